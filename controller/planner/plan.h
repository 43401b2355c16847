/* The planner's question and its answer. Switches, services and VIPs are named by their index. */
#pragma once

#include <math.h>

#include "controller/planner/paths.h"

#define PLAN_MAX_SERVICES 1000000
#define PLAN_MAX_BACKENDS 1000000 /* Of one service. */
#define ON_SMUX NO_SWITCH
#define NOT_PINNED (NO_SWITCH - 1)

enum plan_mode {
    PLAN_DUET,     /* No local mappings. */
    PLAN_RUBIK_LO, /* Local mappings for backends where they are. */
    PLAN_RUBIK,    /* Backends may move too. */
    PLAN_SOFTWARE, /* Nothing on switches: the yardstick. */
};

/* In the order above, ending in NULL. */
extern const char *const plan_mode_names[];

/* A service's backends in one rack, `local` of which are in the rack's local mapping. */
struct rack_share {
    uint32_t rack, count, local;
};

struct plan_call {
    uint32_t caller; /* The traffic comes from that service's backends, in equal parts. */
    double gbps;
};

struct plan_service {
    char *name;
    uint32_t vip;
    GArray *backends; /* Of struct rack_share, by rack; `local` is not used. */
    GArray *sources;  /* Of struct endpoint, by rack. */
    GArray *calls;    /* Of struct plan_call. */
    double internet_gbps;
    double backend_gbps; /* What one backend may be given; 0 for twice an even share. */
    uint32_t failure_domains;
    uint32_t buckets;      /* The ECMP entries of a mapping; 0 for one for each backend. */
    double connections;    /* That a switch must remember, shared out like the traffic. */
    double min_local_gbps; /* A rack that sends less gets no local mapping, or keeps it to half. */

    /* Set by plan_input_finish(). */
    uint32_t n_backends;
    double gbps;
};

/* Routing is by address, so the services of one VIP have one holder. */
struct plan_vip {
    GArray *services; /* Of uint32_t. */
    uint32_t pin;     /* A switch, ON_SMUX or NOT_PINNED. A pinned VIP has no local mappings. */
    uint32_t avoid;   /* A switch that must not hold it, or NO_SWITCH. */
    uint32_t extra_tunnels; /* Entries that its holder needs beside those for its backends. */
};

struct plan {
    GArray **backends; /* For each service: struct rack_share, by rack, with no count of 0. */
    uint32_t *holders; /* For each VIP: the switch of its residual mappings, or ON_SMUX. */
    uint32_t n_services, n_vips;

    /* In Gbps: no plan keeps more in the racks, and none with these local mappings puts more on
     * switches. */
    double local_bound, hmux_bound;
    bool finished; /* False if the search was stopped here. */
};

struct plan_input {
    struct fabric *fabric;
    uint32_t host_routes; /* How many VIPs switches may announce, in the whole fabric. */
    double link_headroom; /* The part of each link that is kept free. */
    double smux_gbps;
    GArray *services;      /* Of struct plan_service. */
    GArray *vips;          /* Of struct plan_vip. */
    struct plan *previous; /* The holders and local mappings to stay close to, or NULL. */
};

struct plan_options {
    enum plan_mode mode;
    double max_moves; /* For PLAN_RUBIK: the part of all backends that may move. */
    double time_limit_s;
};

#define PLAN_DEFAULT_OPTIONS                                                                       \
    ((struct plan_options){.mode = PLAN_RUBIK_LO, .max_moves = 0.01, .time_limit_s = 120})

/* Takes the fabric. The limits start as the Duet paper's. */
struct plan_input *plan_input_new(struct fabric *fabric);
void plan_input_free(struct plan_input *input);

uint32_t plan_input_add_vip(struct plan_input *input);

/* The result is to be filled in, and is valid until the next service is added. */
struct plan_service *plan_input_add_service(struct plan_input *input, const char *name,
                                            uint32_t vip);

/* To be called after the last change: sorts, merges and totals each service's lists. */
void plan_input_finish(struct plan_input *input);

static inline struct plan_service *input_service(const struct plan_input *input, uint32_t index)
{
    return &g_array_index(input->services, struct plan_service, index);
}

static inline struct plan_vip *input_vip(const struct plan_input *input, uint32_t index)
{
    return &g_array_index(input->vips, struct plan_vip, index);
}

/* Refuses an input that has no valid plan, naming the service and the limit. */
bool plan_input_feasible(const struct plan_input *input, const struct plan_options *options,
                         GError **error);

uint64_t plan_move_budget(const struct plan_input *input, const struct plan_options *options);

/* Backends where the input has them, and every VIP on the SMuxes or where it is pinned. */
struct plan *plan_new(const struct plan_input *input);
void plan_free(struct plan *plan);

/* Replaces `demand` (of struct endpoint) with what each rack sends to a service, by rack, once its
 * callers' backends are where `plan` has them. */
void plan_demand(const struct plan_input *input, const struct plan *plan, uint32_t service,
                 GArray *demand);

/* Sort by switch, merge entries for the same one, and drop empty ones. */
void endpoints_tidy(GArray *endpoints);
void shares_tidy(GArray *shares);

/* How many backends are in no local mapping. */
uint32_t shares_residual(const GArray *shares);

/* The entry for a rack, or one with no backends. */
struct rack_share shares_find(const GArray *shares, uint32_t rack);

static inline double service_backend_gbps(const struct plan_service *service)
{
    return service->backend_gbps > 0 ? service->backend_gbps
                                     : fmax(2 * service->gbps / service->n_backends, 1e-9);
}

/* How many backends it takes to carry this, forgiving the rounding of sums. */
static inline double service_backends_for(const struct plan_service *service, double gbps)
{
    return fmax(1, ceil(gbps / service_backend_gbps(service) - 1e-9));
}

/* What a mapping of `backends` that carries `gbps` takes of a switch's table. */
static inline double mapping_entries(const struct plan_service *service, enum switch_table table,
                                     uint32_t backends, double gbps)
{
    if (table == TABLE_CONNECTIONS)
        return service->gbps > 0 ? service->connections * gbps / service->gbps : 0;
    return table == TABLE_ECMP && service->buckets ? service->buckets : backends;
}
