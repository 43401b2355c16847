/* Which L7 instances serve which services: the ILP of Yoda's figure 4.7. It uses as few instances
 * as it can, within their traffic and rule capacity, also after failures and while muxes change
 * over, and within a limit on the connections that must move. Pure and deterministic. */
#pragma once

#include "controller/planner/array.h"

struct yoda_service {
    double mbps;
    uint32_t rules;
    uint32_t replicas; /* From 1 to the number of instances. */
    uint32_t failures; /* Fewer than that: how many of them may die without overloading the rest. */
    double connections;
    GArray *before; /* Of uint32_t: the instances that serve it now. May be NULL. */
};

struct yoda_input {
    struct yoda_service *services;
    uint32_t n_services, n_instances;
    double instance_mbps;
    uint32_t instance_rules;
    double max_migrated; /* Connections. */
};

/* One block of memory, for g_free(). */
struct yoda_plan {
    uint32_t n_services, n_instances;
    uint32_t used, bound; /* Instances; no valid plan has fewer than `bound`. */
    double migrated;
    bool
        overloaded; /* No valid plan was found, and this one spreads the load over all instances. */
    bool serves[];  /* By service * n_instances + instance. */
};

static inline size_t yoda_plan_size(uint32_t n_services, uint32_t n_instances)
{
    return sizeof(struct yoda_plan) + (size_t)n_services * n_instances;
}

static inline bool yoda_serves(const struct yoda_plan *plan, uint32_t service, uint32_t instance)
{
    return plan->serves[(size_t)service * plan->n_instances + instance];
}

/* Gives `report`, which may be NULL, the greedy's plan before GLPK starts to improve on it. */
struct yoda_plan *yoda_assign(const struct yoda_input *input,
                              void (*report)(void *context, const struct yoda_plan *plan),
                              void *context);

/* The checker. An overloaded plan need only give each service its replicas. */
bool yoda_check(const struct yoda_input *input, const struct yoda_plan *plan, GError **error);
