/* Planning problems and plans as documents, in the formats of docs/planner.md. Errors carry a
 * pointer to the place (see lib/schema.h). Results are new references. */
#pragma once

#include "controller/planner/solver.h"
#include "controller/planner/workload.h"

/* plan_read.c */

struct plan_input *plan_input_from_json(const json_t *document, GError **error);

/* Sets input->previous. Services and switches that no longer exist are passed over. */
bool plan_previous_from_json(struct plan_input *input, const json_t *document, GError **error);

/* From a checked document with "switches" and "links". A switch takes what it does not state from
 * `defaults`. Switches named in the set `down`, which may be NULL, lose their cables. */
struct fabric *fabric_from_topology(const json_t *topology, const struct fabric_switch *defaults,
                                    GHashTable *down, GError **error);

/* plan_write.c */

json_t *solution_to_json(const struct plan_input *input, const struct solution *solution);

/* Parts of that. */
json_t *solution_summary(const struct solution *solution);
json_t *solution_moves(const struct plan_input *input, const struct plan *plan);

/* [{"from", "to", "gbps", "utilisation"}] for up to `most` links that carry traffic, busiest first.
 */
json_t *solution_links(const struct plan_input *input, const struct solution *solution,
                       size_t most);

json_t *workload_to_json(const struct workload *workload, const struct plan_input *input);
