/* HTTP for the API: libmicrohttpd, driven from the controller's one event loop. */
#pragma once

#include <uv.h>

#include "lib/addr.h"

#define HTTP_IDLE_TIMEOUT_S 30
#define HTTP_HEADER_BYTES 32768
#define HTTP_BUFFERED_BYTES (1 << 30) /* Of all the bodies that are being received. */

struct http_listener;

/* One request and its answer. It lives until end() returns. */
struct http_exchange;

struct http_handlers {
    void *context;
    /* The headers have come. Calls http_accept_body() or answers; returns the request's state. */
    void *(*begin)(void *context, struct http_exchange *exchange);
    /* The body has come, or outgrown its limit. If this does not answer, the connection is held
     * until something does, which must be before the listener is freed. */
    void (*run)(void *request);
    void (*end)(void *request);
};

struct http_options {
    const char *socket_path; /* A Unix socket; if NULL, the address and port. */
    struct addr address;
    uint16_t port;
    const char *certificate, *key; /* PEM text for TLS, or NULL. */
    unsigned max_connections;
    unsigned max_connections_per_address; /* 0 for no limit. */
};

struct http_listener *http_listen(uv_loop_t *loop, const struct http_options *options,
                                  const struct http_handlers *handlers, GError **error);

/* The loop must run once more to finish closing. */
void http_listener_free(struct http_listener *listener);

const char *http_method(const struct http_exchange *exchange);
const char *http_path(const struct http_exchange *exchange);
const char *http_header(const struct http_exchange *exchange, const char *name); /* Or NULL. */

/* The query as an object of texts; NULL if a name is repeated or anything is not UTF-8. */
json_t *http_query(const struct http_exchange *exchange);

/* The user at the other end of a Unix socket. False over TCP. */
bool http_peer_user(const struct http_exchange *exchange, uid_t *user);

void http_accept_body(struct http_exchange *exchange, size_t limit);

/* NULL if the body was over the limit. */
const GString *http_body(const struct http_exchange *exchange);

/* Sets a header of the answer that follows. */
void http_set_header(struct http_exchange *exchange, const char *name, const char *value);

/* Takes `body`, which came from malloc(). */
void http_answer(struct http_exchange *exchange, unsigned status, const char *type, char *body,
                 size_t length);

/* Answers 101 and hands `take` a plain socket, even under TLS. It stays ours: give it back with
 * http_release(). */
void http_upgrade(struct http_exchange *exchange, const char *protocol,
                  void (*take)(void *request, int fd));
void http_release(struct http_exchange *exchange);
