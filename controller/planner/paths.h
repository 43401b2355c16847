/* Where traffic flows, quickly enough to try many switches for each of many VIPs.
 *
 * Switches with the same neighbours, such as the ToRs of a pod, are twins: routes to and from them
 * differ only in the first and last hop. So a route is worked out once for each pair of families of
 * twins, and a family's traffic crosses the middle of it as one sum. A missing cable only makes one
 * more family. */
#pragma once

#include "controller/planner/fabric.h"

/* Traffic that starts or ends at a switch. */
struct endpoint {
    uint32_t at;
    double gbps;
};

/* Traffic on a few links, of many. */
struct flows {
    double *gbps;    /* By link. */
    uint32_t *links; /* Those that carry any. */
    uint32_t n_links;
};

void flows_init(struct flows *flows, const struct fabric *fabric);
void flows_reset(struct flows *flows);
void flows_clear(struct flows *flows);

struct paths;

/* Borrows the fabric. */
struct paths *paths_new(const struct fabric *fabric);
void paths_free(struct paths *paths);

/* Adds the traffic from `sources` to `mux`, and from there to `sinks`. Both are of struct endpoint,
 * and quickest when ordered by switch. False if some of it has no way. */
bool paths_route(struct paths *paths, const GArray *sources, uint32_t mux, const GArray *sinks,
                 struct flows *flows);

/* Fills cost[s] with the Gbps times hops of that traffic if s were the mux, or with INFINITY. */
void paths_costs(struct paths *paths, const GArray *sources, const GArray *sinks, double *cost);
