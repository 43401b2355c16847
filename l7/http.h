/* HTTP/1.0 and 1.1 requests (RFC 9112): the head, and where the body ends.
 *
 * Requests reach backends unchanged, so whatever two servers might frame differently is refused.
 * Nothing here allocates or keeps state of its own. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define HTTP_MAX_HEAD 32768        /* More is 431. */
#define HTTP_MAX_REQUEST_LINE 8192 /* More is 414. */
#define HTTP_MAX_FIELDS 200        /* More is 431. */
#define HTTP_MAX_CHUNK_LINE 4096   /* A chunk's size and extensions. */
#define HTTP_MAX_TRAILER 16384

/* Bytes inside the caller's buffer, with no NUL at the end. */
struct span {
    const char *data;
    size_t length;
};

enum http_progress {
    HTTP_MORE, /* Good so far. */
    HTTP_DONE,
    HTTP_BAD,
};

/* The whole state of the framer: 16 bytes with no pointer or padding, to be stored and resumed by
 * another instance. All zeros is a body that has ended. */
struct http_body {
    uint64_t remaining;
    uint32_t line_length;
    uint32_t state;
};

struct http_request {
    size_t head_length; /* With the blank line that ends it, and any that came before it. */
    struct span method;
    struct span path;   /* As sent, without scheme, authority and query. */
    struct span host;   /* From an absolute target, else Host; without port and final dot. */
    struct span fields; /* The header lines, for http_next_field(). */
    uint8_t minor;      /* HTTP/1.minor */
    bool is_head;
    bool upgrade; /* Upgrade or CONNECT: what follows may not be HTTP. */
    struct http_body body;

    /* After HTTP_BAD: the status to answer with, and why, as static text. */
    unsigned status;
    const char *problem;
};

/* Parses the head at the start of `data`. After HTTP_MORE, call again with all the bytes so far;
 * HTTP_MAX_HEAD bytes always get a verdict. The request points into `data`. */
enum http_progress http_parse_request(const void *data, size_t length, struct http_request *out);

/* Takes the first line off a parsed request's `fields`; false at the end. */
bool http_next_field(struct span *fields, struct span *name, struct span *value);

/* Takes the first cookie off the value of a Cookie field; false at the end. */
bool http_next_cookie(struct span *cookies, struct span *name, struct span *value);

/* Advances over the next bytes of the stream. `*used` is how many belong to this body: all of them
 * for HTTP_MORE, and those before the fault for HTTP_BAD, which is final. */
enum http_progress http_body_feed(struct http_body *body, const void *data, size_t length,
                                  size_t *used);

bool http_body_done(const struct http_body *body);

/* How many of the next bytes are payload that the framer need not see: the rest of a body with a
 * length, or of the current chunk. http_body_skip() passes over at most that many. */
uint64_t http_body_opaque(const struct http_body *body);
void http_body_skip(struct http_body *body, uint64_t length);

/* Whether bytes from the store are a state that the framer can be in. */
bool http_body_valid(const struct http_body *body);

#define HTTP_MAX_ERROR_RESPONSE 256

/* Writes a whole response with "Connection: close", and returns its length. It depends on nothing
 * but the arguments, so any instance can retransmit it. Statuses: 400, 408, 414, 417, 431, 501 to
 * 505. */
size_t http_error_response(unsigned status, bool is_head, char out[HTTP_MAX_ERROR_RESPONSE]);
