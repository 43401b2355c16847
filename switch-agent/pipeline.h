/* Compiles a configuration into everything that the switch should have: flows, meters, kernel
 * routes and announcements, within its budgets. It keeps each service's flows from one call to the
 * next, and the versions of its tables. No I/O. */
#pragma once

#include "lib/agent.h"
#include "switch-agent/flows.h"

struct pipeline;

struct meter {
    uint32_t id, mbps;
};

struct refusal {
    struct addr vip;
    char reason[256];
};

struct program {
    GPtrArray *flows[N_BRIDGES]; /* Of struct flow *. */
    GArray *meters;              /* Of struct meter. */

    /* Of struct prefix: what the kernel must route into the bridges. */
    GArray *vips;       /* From anywhere. */
    GArray *local_vips; /* From `local_sources`. */
    GArray *local_sources;
    GArray *transients;

    GArray *announced, *yielding; /* Of struct prefix. */
    GArray *refusals;             /* Of struct refusal. */
    struct budget used;
};

/* The profile must outlive the pipeline. */
struct pipeline *pipeline_new(const struct switch_profile *profile);
void pipeline_free(struct pipeline *pipeline);

/* Starts over from the flows that are in the mux bridge (of struct dumped_flow): their services are
 * the first to get room, and their versions keep their numbers. */
void pipeline_adopt(struct pipeline *pipeline, const GArray *dumped);

/* The result lasts until the next call of this or of pipeline_adopt(). */
const struct program *pipeline_compile(struct pipeline *pipeline, const struct config *config,
                                       const struct config_change *change);

/* Frees the old versions for which in_use(context, the cookie of its connections) is false. Returns
 * whether there were any, and so whether to compile again. */
bool pipeline_sweep(struct pipeline *pipeline, bool (*in_use)(void *context, uint64_t cookie),
                    void *context);

size_t pipeline_old_versions(const struct pipeline *pipeline);
