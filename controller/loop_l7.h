/* Keeps each http and tls service on as few L7 instances as its load allows. An instance with no
 * service is a spare: it stays connected, and is brought in when load rises or another dies. */
#pragma once

#include "controller/loop_snapshot.h"

struct l7_loop;

struct l7_loop *l7_loop_new(uv_loop_t *events, struct site *site, const struct meter *meter);
void l7_loop_free(struct l7_loop *loop);

/* Starts a new assignment in a child process, and installs it when it comes. False if one is still
 * under way. */
bool l7_loop_plan(struct l7_loop *loop);

/* Drops the assignment that is under way, if any. */
void l7_loop_cancel(struct l7_loop *loop);

/* {"instances": [{"name", "services", "spare"}], "bound", "overloaded"} */
json_t *l7_loop_json(const struct l7_loop *loop);
void l7_loop_metrics(const struct l7_loop *loop, struct metrics *metrics);
