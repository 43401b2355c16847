/* The real controller and the agents' real replicas, joined by queues that a test empties as it
 * likes, on a clock that it moves. Hosts and muxes are modelled by what docs/protocol.md says. */
#pragma once

#include "controller/state.h"
#include "lib/replica.h"
#include "tests/support/unit.h"

struct peer {
    struct world *world;
    json_t *hello;
    const char *name;
    enum role role;
    struct addr address;

    struct node *node; /* While it has a session. */
    GQueue reports;    /* Of json_t *, on their way to the controller. */
    struct replica *replica;
    bool stopped;  /* Its agent does nothing; its datapath goes on. */
    bool greeted;  /* It has installed this session's snapshot. */
    bool overrun;  /* The controller has gone on without it. */
    int64_t lease; /* Until when it may reset connections. */
    char *refusal;
};

struct connection {
    struct addr client;
    uint16_t port;
    uint32_t service, backend;
    struct peer *host;
};

struct world {
    struct store *store;
    struct site *site;
    int64_t now;
    GPtrArray *peers;
    GHashTable *specs;   /* By name: the intent, which outlives a controller. */
    GHashTable *failing; /* The set of ports whose backends fail their health checks. */
    GArray *connections;
    GPtrArray *events; /* "KIND SUBJECT" */
};

/* Racks tor-0 and tor-1 are 10.0.0.0/24 and 10.0.1.0/24. */
struct world *world_new(void);
void world_free(struct world *world);

/* `tunnel_entries` matters for switches only. */
struct peer *world_add(struct world *world, const char *name, enum role role, const char *address,
                       int tunnel_entries);
struct peer *world_peer(const struct world *world, const char *name);
void world_restart_controller(struct world *world);

/* A TCP service on port 80 with no backends, which the test edits and then applies. */
struct service_spec *world_service(struct world *world, const char *name, const char *vip);
void spec_set_backend(struct service_spec *spec, const char *address, uint16_t port,
                      uint32_t weight);
void spec_drop_backend(struct service_spec *spec, size_t index);
struct pool *world_pool(const struct world *world, const char *name);

/* Moves the clock, and lets every running agent ping and report health. */
void world_wait(struct world *world, int64_t ms);

/* Delivers everything, again and again, until nothing more happens at this time. */
void world_settle(struct world *world);

/* Both, for `ms`. */
void world_run(struct world *world, int64_t ms);

void peer_connect(struct peer *peer);
void peer_disconnect(struct peer *peer);

/* Each moves one message, and returns false if there was none. */
bool peer_receive(struct peer *peer);
bool peer_report(struct peer *peer);

/* Queues a report given as JSON text. */
void peer_say(struct peer *peer, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* What it has installed, or NULL. */
const struct service *peer_service(const struct peer *peer, uint32_t id);
const struct route *peer_route(const struct peer *peer, const char *vip);

struct addr address_of(const char *text);
