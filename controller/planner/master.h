/* The master problem of a Dantzig-Wolfe decomposition. Blocks of services make their own choices,
 * and are tied together only by shared resources. The master finds a price for each resource at
 * which the blocks' selfish choices about fit, and with it a bound on any choice that does. */
#pragma once

#include "controller/planner/array.h"

struct proposal {
    double worth;
    double *use;   /* By resource; zeroed beforehand. */
    double profit; /* No choice of the block has more worth, less the price of what it uses. */
};

struct master {
    uint32_t n_resources, n_blocks;
    const double *limits;

    /* Fills in the block's most profitable choice. Choosing nothing must be allowed. */
    void (*propose)(void *context, uint32_t block, const double *prices, struct proposal *out);
    void *context;
};

/* Fills in `prices`, by resource, and returns the bound on the total worth. */
double master_solve(const struct master *master, double *prices);
