/* Rubik's first stage, inside the planner: local mappings, and the backend moves that allow them.
 *
 * A rack that sends b Gbps needs ceil(b / backend_gbps) backends for a local mapping, so each pair
 * of a service and a rack is one yes or no. A service's choices form a knapsack, since enough
 * backends must be left for the rest of its demand. Only the ToRs' tables, the racks' servers and
 * the move budget tie services together, and the master problem puts prices on those. */
#pragma once

#include "controller/planner/knapsack.h"
#include "controller/planner/plan.h"

/* A service in a rack. */
struct spot {
    uint32_t rack;
    uint32_t origin, count; /* Its backends before and after the moves. */
    uint32_t need;          /* The size of a local mapping here; 0 if there can be none. */
    bool chosen;
    double gbps;
    double worth; /* The traffic, and a little more if the mapping is already there. */
};

struct local_service {
    uint32_t index;
    const struct plan_service *service;
    GArray *spots;
    bool movable;
};

/* The services that are still to be decided, and what is left for them. */
struct locality {
    const struct plan_input *input;
    GArray *services; /* Of struct local_service, heaviest first. */
    double *entries;  /* By switch * N_TABLES + table. */
    int64_t *servers; /* By switch. */
    int64_t max_moves;
};

static inline uint32_t spot_local(const struct spot *spot)
{
    return spot->chosen ? spot->need : 0;
}

static inline double spot_entries(const struct local_service *owner, const struct spot *spot,
                                  enum switch_table table)
{
    return mapping_entries(owner->service, table, spot->need, spot->gbps);
}

/* A service's own limits, and what a local mapping takes of each. */
void local_service_limits(const struct local_service *owner, double limits[KNAPSACK_LIMITS]);
void spot_weights(const struct local_service *owner, const struct spot *spot,
                  double weights[KNAPSACK_LIMITS]);

double locality_worth(const struct locality *locality);

/* locality_choose.c: sets `chosen` and `count` everywhere, by prices from the master problem or, if
 * `bound` is NULL, greedily. False if no moves were found that give every service its racks. */
bool locality_choose(struct locality *locality, double *bound);
double locality_bound(struct locality *locality);

/* locality_moves.c: sets `count` so that the chosen mappings, the racks' sizes and the failure
 * domains all hold. Returns the number of moves, or -1 if it found no way. */
int64_t locality_move_backends(struct locality *locality);

/* locality_repair.c: has GLPK decide a few services at a time exactly, or all at once if they are
 * few. `valid` says whether the present choice is. Returns whether it is now, and may lower
 * `bound`. */
bool locality_repair(struct locality *locality, bool valid, double *bound);

/* locality_widen.c: where a residual mapping is too large for every switch, moves spare backends
 * into the local mappings of their racks, if that makes it fit. */
void locality_widen(const struct plan_input *input, struct plan *plan);

/* locality.c: fills in the plan's backends, local mappings and local_bound. Without `thorough` it
 * is greedy, and moves no backend. */
bool locality_plan(const struct plan_input *input, const struct plan_options *options,
                   bool thorough, struct plan *plan, GError **error);
