/* What the controller tells agents: services with their tables, the routes of VIPs, and the site.
 * Records are plain data, owned by whoever decoded them, and replaced whole, never edited. */
#pragma once

#include "lib/addr.h"

#define MAX_BUCKETS 65536
#define MAX_BACKENDS 16384 /* In one service, those that still drain included. */
#define NO_BACKEND UINT16_MAX
#define MIN_BLOCK_PORTS 128
#define HANDOFF_OFFSET 1 /* In the transit prefix. Transient addresses follow it. */

enum protocol {
    PROTOCOL_TCP,
    PROTOCOL_UDP,
    PROTOCOL_HTTP,
    PROTOCOL_TLS,
};

enum dispatch {
    DISPATCH_HASH,
    DISPATCH_ADAPTIVE,
    DISPATCH_HUNT,
};

enum check_type {
    CHECK_NONE,
    CHECK_TCP,
    CHECK_HTTP,
    CHECK_UDP,
};

/* The names of the values above, in order, each list ending in NULL. */
extern const char *const protocol_names[], *const dispatch_names[], *const check_names[];

struct health_check {
    enum check_type type;
    char *path; /* For HTTP; else NULL. */
    uint32_t interval_ms, timeout_ms, rise, fall;
};

/* The part of a service that its tenant wrote and agents need. */
struct settings {
    char *tenant, *name;
    struct addr vip;
    enum protocol protocol;
    uint16_t port;
    enum dispatch dispatch;
    bool remember;
    bool snat;                  /* Backends reach the outside as the VIP. */
    bool proxy_protocol;        /* L7: send PROXY protocol v2 to servers. */
    uint32_t rate_mbps;         /* At each mux; 0 for no limit. */
    uint32_t idle_timeout_s;    /* A flow with no packet for this long is forgotten. */
    uint32_t hunt_threshold;    /* Pass a SYN on at this load; 0 for the dynamic threshold. */
    uint32_t adapt_interval_ms; /* How often hosts report capacity. */
    bool published_load;        /* Load is a number that the application publishes. */
    struct health_check health;
    json_t *rules; /* L7: a validated array, highest priority first; else NULL. */
};

struct backend {
    uint32_t id; /* Unique in the site, never 0, never used again. */
    struct addr address;
    uint16_t port;
    struct addr host; /* Where the tunnel ends; unset while no known host has the address. */
    uint32_t weight;
    uint32_t capacity; /* The load that it can carry; 0 if not stated. */
    uint16_t part;     /* It is in part `part % n_parts` of a route with parts. */
    bool healthy;
    bool unreachable; /* Its host answers no probe: relay passes over it. */
    bool isolated;    /* Unreachable, yet running: what it may hold is dropped, never reset. */
    bool agentless;   /* It has a stock VXLAN device, and SMuxes check its health. */
    char *group;      /* L7 servers only; else NULL. */
};

/* A table of service.n_buckets buckets. Entries are indexes into service.backends. */
struct mapping {
    char *rack;       /* The name of its ToR; the empty string for the residual mapping. */
    GArray *sources;  /* Of struct prefix: the clients that a local mapping serves. */
    bool on_tor;      /* The ToR is to install it. SMuxes and hosts always do. */
    uint16_t *owner;  /* NO_BACKEND where nobody takes new connections. */
    uint16_t *second; /* Whom a hunt tries after the owner; NULL unless DISPATCH_HUNT. */
    /* Bucket b's candidates, its owner among them, are candidates[first[b]] up to but without
     * candidates[first[b + 1]], in ascending order. */
    uint32_t *first;
    uint16_t *candidates;
};

/* Ports of the VIP from which connections are opened, and to which replies come. */
struct port_block {
    uint16_t first;
    uint16_t count; /* A power of two, at least MIN_BLOCK_PORTS, that divides `first`. */
    /* SNAT: the index of the backend that has the block, for TCP and UDP. L7: NO_BACKEND, and a TCP
     * packet goes to the owner of bucket `destination port & (n_buckets - 1)`. */
    uint16_t backend;
};

struct service {
    uint32_t id;      /* Unique in the site, never 0. A new VIP, protocol or port is a new id. */
    uint64_t version; /* Grows with each change. */
    struct settings settings;

    /* The L4 pool, by ascending id. For http and tls these are the L7 instances. */
    struct backend *backends;
    size_t n_backends;

    /* For http and tls: the tenant's backends, by ascending id. */
    struct backend *servers;
    size_t n_servers;

    uint32_t n_buckets;       /* A power of two. */
    struct mapping *mappings; /* The residual one, then the local ones. */
    size_t n_mappings;

    struct port_block *blocks;
    size_t n_blocks;
};

/* A share of a pool too large for one switch, behind a transient address. */
struct route_part {
    struct addr address; /* In the site's transit prefix; `holder` announces it. */
    char *holder;
};

/* Where a VIP is served. A VIP with no route is reached through the SMuxes' aggregate. */
struct route {
    struct addr vip;
    char *holder; /* The switch that installs the VIP's services and announces it, or NULL. */
    char *leaver; /* A switch that keeps them installed and yields its route, or NULL. */
    bool covered; /* Every SMux announces the VIP itself, beside the aggregate. */
    struct route_part *parts;
    size_t n_parts;
};

struct rack {
    char *name;       /* Of its ToR. */
    GArray *prefixes; /* Of struct prefix. */
};

struct site_settings {
    GArray *fabric;        /* Of struct prefix: who may send tunnelled packets. */
    GArray *pools;         /* Of struct prefix: every tenant's VIPs. SMuxes announce them. */
    bool tunnel_v6;        /* The family of the outer header. */
    struct prefix transit; /* Of that family. SMuxes announce it and take what is sent to it. */
    struct addr handoff;   /* In `transit`: where switches send what they cannot balance. */
    uint32_t mtu;          /* Of the fabric. */
    bool relay;            /* False only to show what breaks without it. */
    struct rack *racks;
    size_t n_racks;

    /* Sent to L7 instances only. */
    uint8_t secret[32];
    char **stores; /* memcached servers as ADDRESS:PORT, ending in NULL. */
    uint32_t store_replicas;
};

static inline bool protocol_is_l7(enum protocol protocol)
{
    return protocol == PROTOCOL_HTTP || protocol == PROTOCOL_TLS;
}

/* IPPROTO_TCP or IPPROTO_UDP. */
uint8_t protocol_number(enum protocol protocol);

void settings_copy(struct settings *to, const struct settings *from);
void settings_clear(struct settings *settings);

/* The mapping that serves a client: the local one with the longest matching source, else the
 * residual one. */
const struct mapping *service_mapping(const struct service *service, const struct addr *client);

/* The backend with this id, or NULL. */
const struct backend *service_backend(const struct service *service, uint32_t id);

/* The smallest power of two at which `owner` repeats: what the table costs a switch. */
uint32_t table_period(const uint16_t *owner, uint32_t n_buckets);

/* Decoders check every index and bound, and pass over members that they do not know. */
struct service *service_from_json(const json_t *json, GError **error);
json_t *service_to_json(const struct service *service);
void service_free(struct service *service);

struct route *route_from_json(const json_t *json, GError **error);
json_t *route_to_json(const struct route *route);
void route_clear(struct route *route); /* Leaves only the VIP. */
void route_free(struct route *route);

struct site_settings *site_settings_from_json(const json_t *json, GError **error);
void site_settings_free(struct site_settings *site);
