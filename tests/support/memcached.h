/* A real memcached on loopback, which ends with the process that started it. */
#pragma once

#include <sys/types.h>

#include "lib/util.h"

struct memcached {
    pid_t pid;
    uint16_t port; /* 0 picks a free one. */
    char name[32]; /* 127.0.0.1:PORT */
};

/* Returns once it answers. It refuses writes past `megabytes`, and never evicts. */
void memcached_start(struct memcached *server, unsigned megabytes);
void memcached_kill(struct memcached *server);

/* Stops or continues the process: a stopped one is silent, and keeps its connections open. */
void memcached_freeze(const struct memcached *server, bool frozen);

/* Sends text on a new connection, and returns the reply, to be freed; NULL if nobody listens. */
char *memcached_ask(const struct memcached *server, const char *command);

/* One figure of "stats". */
uint64_t memcached_figure(const struct memcached *server, const char *name);
