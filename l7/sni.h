/* The server name in a TLS ClientHello (RFC 8446, RFC 6066), however it is cut into records. */
#pragma once

#include <stddef.h>

#define SNI_MAX_NAME 255
#define SNI_MAX_HELLO 32768 /* Bytes of the stream, record headers included. */

enum sni_progress {
    SNI_MORE,
    SNI_DONE, /* The whole ClientHello is there. */
    SNI_BAD,  /* Not TLS, malformed or too long. */
};

/* Reads the start of a client's stream, without allocating. After SNI_MORE, call again with all
 * the bytes so far; SNI_MAX_HELLO bytes always get a verdict. With SNI_DONE, `name` is printable
 * ASCII in lower case without a final dot, or empty if the client sent none. */
enum sni_progress sni_parse(const void *data, size_t length, char name[SNI_MAX_NAME + 1]);
