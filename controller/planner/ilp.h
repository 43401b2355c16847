/* A maximising integer program, for GLPK. The search starts from a known solution and is limited by
 * its effort, never by time, so the same program always gets the same answer. */
#pragma once

#include <math.h>

#include "controller/planner/array.h"

struct ilp;

struct ilp *ilp_new(void);
void ilp_free(struct ilp *ilp);

/* Both return the variable's number. `start` is its value in the known solution. */
int ilp_integer(struct ilp *ilp, double worth, double low, double high, double start);
int ilp_real(struct ilp *ilp, double worth, double low, double high, double start);

/* Returns the row's number, which is never 0. A side may be INFINITY or -INFINITY. */
int ilp_row(struct ilp *ilp, double low, double high);

/* Adds to a coefficient. */
void ilp_put(struct ilp *ilp, int row, int variable, double coefficient);

/* True if it found a solution better than the start, or any if the start breaks a row.
 * `max_work` is in the unit of ilp_work(), of which a core does about a hundred million a second.
 */
bool ilp_solve(struct ilp *ilp, uint64_t max_work);
double ilp_value(const struct ilp *ilp, int variable);

/* After ilp_solve(): what no solution can exceed, or INFINITY if that is not known. */
double ilp_bound(const struct ilp *ilp);

/* After ilp_solve(): the effort, in simplex steps times the size of the program. */
uint64_t ilp_work(const struct ilp *ilp);
