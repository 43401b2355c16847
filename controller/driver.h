/* Runs a site on an event loop: gives it the time, steps it when it has work, and carries its
 * nodes' messages over their sessions. */
#pragma once

#include "controller/site.h"

struct driver;
struct session;

/* Has the site stepped before the loop next sleeps. */
void driver_wake(struct driver *driver);

/* Ends every session. The loop must run once more to finish closing. */
void driver_free(struct driver *driver);

/* `sessions` is the set of open ones, which each joins and leaves by itself. */
void session_open(uv_loop_t *loop, struct site *site, GHashTable *sessions, int fd,
                  const char *allowed, void (*release)(void *context), void *context);
void session_close(struct session *session);

/* Syncs the store, and writes as much of its node's outbox as the socket takes. May close the
 * session. */
void session_transmit(struct session *session);

/* Closes it if it has said nothing for too long. */
void session_check(struct session *session);
