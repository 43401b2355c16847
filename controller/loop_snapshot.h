/* The site at one moment, as a planning problem. A live site must always get a plan, so whatever
 * would make the problem impossible is bent to the facts: an overloaded service just has no spare
 * backends, and an overfull rack no spare servers. */
#pragma once

#include "controller/loop_meter.h"
#include "controller/planner/plan_file.h"

struct snapshot {
    struct plan_input *input; /* Its previous plan is what the site is asked to have now. */
    GArray *pools;            /* Of uint32_t: the id of each of its services. */
    GArray *vips;             /* Of struct addr. */
};

/* Leaves out VIPs that the planner cannot reason about: those with no active backend in a known
 * rack, and those on a switch that is not in the topology or pinned in parts. */
struct snapshot *snapshot_take(const struct site *site, const struct meter *meter, GError **error);
void snapshot_free(struct snapshot *snapshot);

/* NULL if it has been deleted since. */
struct pool *snapshot_pool(const struct snapshot *snapshot, const struct site *site,
                           uint32_t index);

/* The figures of the placement that carries the traffic now, whatever limits it breaks. Spoils the
 * snapshot for planning. NULL if the topology has no way for some of that traffic. */
struct solution *snapshot_measure(struct snapshot *snapshot, const struct site *site);

/* The name of a member's rack, or NULL. */
const char *member_rack(const struct site *site, const struct member *member);

/* A number under a section of the site's settings. */
double site_setting(const struct site *site, const char *section, const char *key, double fallback);

/* Whether the planner may count on a node. One whose agent is only restarting still serves. */
bool node_is_plannable(const struct node *node);
