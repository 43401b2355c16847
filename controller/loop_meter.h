/* Each service's traffic by source rack: the sum of the agents' reports, smoothed over time. */
#pragma once

#include "controller/state.h"

struct rates {
    GHashTable *racks; /* A ToR's name, or "" for outside the racks, to a double: its Gbps. */
    double gbps;
    double connections;
};

struct meter;

struct meter *meter_new(void);
void meter_free(struct meter *meter);

/* Takes in the nodes' latest reports. Older samples fade with the time constant `memory_ms`. */
void meter_sample(struct meter *meter, const struct site *site, int64_t now, double memory_ms);

/* Never NULL. Valid until the next sample. */
const struct rates *meter_rates(const struct meter *meter, const struct pool *pool);
