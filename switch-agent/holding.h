/* What this switch has to do for one service, and the flows that do it. No I/O. */
#pragma once

#include "switch-agent/flows.h"
#include "switch-agent/versions.h"

struct duty {
    const struct service *service;
    const struct route *route;   /* May be NULL. */
    bool head;                   /* The VIP's traffic is routed here. */
    bool part_holder;            /* A head sends some of it here. */
    const struct mapping *local; /* The mapping of this switch's rack, or NULL. */
};

struct duty duty_of(const struct switch_profile *profile, const struct service *service,
                    const struct route *route);

static inline bool duty_is_none(const struct duty *duty)
{
    return !duty->head && !duty->part_holder && !duty->local;
}

struct holding {
    uint32_t id;                                /* The service's. */
    bool fits;                                  /* Else its packets are left to other muxes. */
    bool stale;                                 /* `flows` and the costs must be made again. */
    GPtrArray *flows;                           /* Of struct flow *. */
    struct budget cost;                         /* Of the current tables. */
    struct budget history_cost;                 /* Of the older versions. */
    struct versions *versions[N_MAPPING_KINDS]; /* NULL unless connections are remembered. */
};

struct holding *holding_new(uint32_t id);
void holding_free(struct holding *holding);

/* Makes the flows and the costs. */
void holding_compile(struct holding *holding, const struct switch_profile *profile,
                     const struct duty *duty);

/* Makes the flows for a service that does not fit, and leaves `cost` at what it would need. */
void holding_refuse(struct holding *holding, const struct duty *duty);

/* Lets the older half of the old versions go; false if there are none. Compile it again after. */
bool holding_shed_history(struct holding *holding);
