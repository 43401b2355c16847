/* The closed loop: turns the site's nodes, topology and metered traffic into a planning problem,
 * has it solved in a child process, and steers the site toward the plan. It stores nothing: the
 * site's own state is the previous plan. One thread calls, and no call blocks on the solver. */
#pragma once

#include <uv.h>

#include "lib/metrics.h"

struct loop;
struct site;

/* Does nothing until the first nudge. */
struct loop *loop_new(uv_loop_t *events, struct site *site);

/* Stops the solver and fails waiting previews. `events` must run once more to finish closing. */
void loop_free(struct loop *loop);

/* Asks for a plan soon: the site serves, a node came, died or was drained, or the settings,
 * the topology, a pin or a service changed. Cheap, and never calls back into the site. */
void loop_nudge(struct loop *loop);

/* {"mode", "paused", "plans", "planned_at", "error", "summary", "services", "links",
 * "recommendations", "pending", "l7"}, described in docs/planner.md. */
json_t *loop_placement(const struct loop *loop);

/* Gets either a plan, which it borrows, or an error. */
typedef void loop_preview_done(void *context, json_t *plan, const GError *error);

/* Plans for the present state and changes nothing. `wishes` is NULL, or may have "mode",
 * "max_moves" and "time_limit_s". After true, `done` is called exactly once, from the event loop
 * or from loop_free(). */
bool loop_preview(struct loop *loop, const json_t *wishes, loop_preview_done *done, void *context,
                  GError **error);

void loop_metrics(const struct loop *loop, struct metrics *metrics);
