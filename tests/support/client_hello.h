/* What a real TLS client sends first. */
#pragma once

#include <glib.h>

/* GnuTLS's ClientHello for `name`, which may be NULL, in records of at most `record_size` bytes. */
GByteArray *client_hello(const char *name, size_t record_size);
