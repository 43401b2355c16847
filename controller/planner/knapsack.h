/* One service's own problem: which racks to serve locally with the backends that it has. */
#pragma once

#include "controller/planner/array.h"

#define KNAPSACK_LIMITS 3

struct knapsack_item {
    double profit;                  /* Above 0. */
    double weight[KNAPSACK_LIMITS]; /* The first should be the limit that is most often met. */
    uint32_t id;                    /* The caller's; it breaks ties. */
    bool taken;
    double density; /* Scratch. */
};

/* Sets `taken` in the best choice that a short search finds, and reorders the items. Returns a
 * profit that no choice exceeds. */
double knapsack_solve(GArray *items, const double limits[KNAPSACK_LIMITS]);
