/* The planner as its users call it: the search runs in a child process, and the last plan that it
 * reported, when it ends or is stopped, goes through the checker. */
#pragma once

#include <uv.h>

#include "controller/planner/check.h"

struct solution {
    struct plan_options options;
    struct plan *plan;
    struct plan_figures *figures;
    char *interruption; /* Why the search did not finish, or NULL. */
    double seconds;
};

void solution_free(struct solution *solution);

struct solver;

/* Gets a solution, which it then owns, or else an error. The solver is already freed. */
typedef void solver_done(void *context, struct solution *solution, const GError *error);
typedef void solver_stage(void *context, const char *name);

/* Borrows `input` until done() or solver_cancel(). `stage` may be NULL. */
struct solver *solver_start(uv_loop_t *events, const struct plan_input *input,
                            const struct plan_options *options, solver_stage *stage,
                            solver_done *done, void *context, GError **error);
void solver_cancel(struct solver *solver);

/* The same, for a caller that can wait. */
struct solution *solver_run(const struct plan_input *input, const struct plan_options *options,
                            solver_stage *stage, void *context, GError **error);
