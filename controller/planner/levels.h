/* The order in which services are placed, so that a caller's backends are known before those of
 * the services it calls. */
#pragma once

#include "controller/planner/plan.h"

struct service_level {
    uint32_t level; /* 0 if no service calls it; else one more than its deepest caller. */
    bool calls;     /* It sends to some service. */
    bool in_cycle;  /* It calls itself, perhaps through others, so its backends stay in place. */
};

/* By service, for g_free(). */
struct service_level *service_levels(const struct plan_input *input);
