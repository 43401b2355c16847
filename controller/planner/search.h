/* The planner: pure and deterministic, with no clock. It reports a series of plans, each valid and
 * as a rule better than the last, so that whoever cannot wait has one to use. job.h runs it in a
 * child process. */
#pragma once

#include "controller/planner/plan.h"

struct search_observer {
    void *context;
    void (*stage)(void *context, const char *name);       /* May be NULL. */
    void (*plan)(void *context, const struct plan *plan); /* May be NULL. Borrows the plan. */
};

/* Returns the last plan. `observer` may be NULL. */
struct plan *plan_search(const struct plan_input *input, const struct plan_options *options,
                         const struct search_observer *observer, GError **error);
