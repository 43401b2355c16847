/* Walks the tables of connections, a little in each turn of the loop: removes the dead ones, and
 * counts the living for the controller's census. */
#pragma once

#include "host-agent/census.h"
#include "host-agent/datapath.h"

struct sweeper;

/* Takes the reference to the answer. */
typedef void sweeper_callback(void *data, json_t *answer);

struct sweeper *sweeper_new(uv_loop_t *loop, struct datapath *datapath, sweeper_callback *callback,
                            void *data);

/* After the loop's handles have been closed. */
void sweeper_free(struct sweeper *sweeper);

/* Has a walk start as soon as the one under way has ended. */
void sweeper_hurry(struct sweeper *sweeper);

/* The same, and takes a census for that walk to answer. */
void sweeper_ask(struct sweeper *sweeper, struct census *census);

void sweeper_metrics(const struct sweeper *sweeper, struct metrics *metrics);
