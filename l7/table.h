/* The daemon's side of the flow table. It is the only writer, and the BPF program reads at the same
 * time with no lock: a reader that loses its way in a chain hands its packet to the daemon. */
#pragma once

#include "l7/flow.h"
#include "lib/util.h"

/* Zeroed memory, which outlives the table. */
struct table_memory {
    struct flow *flows;
    struct flow_heads *heads;
    uint32_t n_flows;
    uint32_t n_chains; /* A power of two; `heads` has half as many elements. */
    struct hash_key key;
};

struct table;

struct table *table_new(const struct table_memory *memory);
void table_free(struct table *table);

/* A zeroed flow that is in no chain, or NULL. */
struct flow *table_take(struct table *table);

/* For a flow whose ends have been removed. */
void table_return(struct table *table, struct flow *flow);

/* How many flows, from the first, have ever been taken. */
uint32_t table_extent(const struct table *table);

struct flow *table_find(const struct table *table, const struct tuple *tuple, enum side *side);

/* False if the tuple's chain is full. */
bool table_insert(struct table *table, struct flow *flow, enum side side,
                  const struct tuple *tuple);

/* Does nothing if that end is not in the table. */
void table_remove(struct table *table, struct flow *flow, enum side side);

struct response flow_get_response(struct flow *flow);
void flow_set_response(struct flow *flow, struct response response);
