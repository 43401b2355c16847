/* The memcached servers: which ones a key belongs on, how each is doing, and the way to them. */
#pragma once

#include "tcpstore/worker.h"

enum server_state {
    SERVER_UP,
    SERVER_LATE, /* It still gets its commands, but nobody waits for it who has a choice. */
    SERVER_DOWN, /* It gets only probes. */
};

struct server;
struct cluster;

/* One command to one server. Whoever sends it owns it, and keeps it until it is answered. */
struct request {
    struct command command;
    struct server *server;
    void (*answered)(struct request *request);
};

struct cluster_hooks {
    void *context;
    /* A server is now late or down, so it may be time to stop waiting for it. */
    void (*faltered)(void *context);
    /* Servers have changed or lost data, so any record may lack a replica. */
    void (*damaged)(void *context);
    /* Called a few times a second, and after cluster_wake(). */
    void (*tick)(void *context);
};

struct cluster *cluster_new(uv_loop_t *loop, uint32_t patience_ms, uint32_t timeout_ms,
                            const struct cluster_hooks *hooks);

/* Drops all servers. Blocks until every request is answered. */
void cluster_stop(struct cluster *cluster);

/* After cluster_stop(). */
void cluster_free(struct cluster *cluster);

bool cluster_configure(struct cluster *cluster, char *const *servers, unsigned replicas,
                       GError **error);

unsigned cluster_size(const struct cluster *cluster);

/* The number of copies to aim for: as configured, or one on each server if there are fewer. */
unsigned cluster_replicas(const struct cluster *cluster);

/* All servers, in the key's order of preference. Returns how many. */
size_t cluster_rank(const struct cluster *cluster, const struct item *item,
                    struct server *out[TCPSTORE_MAX_SERVERS]);

enum server_state server_state(const struct server *server);

/* The caller has set `answered`. The request holds on to the server until request_clear(). */
void server_send(struct server *server, struct request *request, enum verb verb,
                 const struct item *item);
void request_clear(struct request *request);

void cluster_wake(struct cluster *cluster);

const char *cluster_problem(const struct cluster *cluster);
void cluster_metrics(const struct cluster *cluster, struct metrics *metrics);
