/* Accepts TLS connections and passes each on as a plain local socket.
 *
 * libmicrohttpd 0.9.75 has TLS of its own, but after an upgrade it sends four bytes a record, and
 * under epoll it spins for as long as a handshake waits for its peer. */
#pragma once

#include <uv.h>

#include "lib/util.h"

struct tls;

/* Gets a socket to own, before the handshake. Closing it ends the connection, so its owner's
 * timeouts and limits hold for handshakes too. */
typedef void tls_accepted(void *context, int fd, const struct sockaddr *peer, socklen_t size);

/* Takes the listening socket, even on failure. `certificate` and `key` are PEM text. */
struct tls *tls_new(uv_loop_t *loop, int fd, const char *certificate, const char *key,
                    tls_accepted *accepted, void *context, GError **error);

/* Ends every connection. The loop must run once more to finish closing. */
void tls_free(struct tls *tls);
