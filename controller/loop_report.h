/* What /v1/placement says about the present placement and about backends. Results are new
 * references, in the shapes of docs/planner.md. */
#pragma once

#include "controller/loop_snapshot.h"

/* {"summary", "services", "links"} */
json_t *report_placement(const struct site *site, const struct meter *meter);

/* The backend moves of a plan, as recommendations for the operator's scheduler. */
json_t *report_moves(const struct site *site, const struct snapshot *snapshot,
                     const struct plan *plan);
