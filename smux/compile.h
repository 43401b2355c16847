/* Turns a service into what the XDP program reads: blobs in the heap, and entries that point at
 * them. No I/O. */
#pragma once

#include "lib/model.h"
#include "smux/heap.h"
#include "smux/tables.h"

/* The key of the service's own port. */
struct service_key compile_key(const struct service *service);

/* Appends the service's entries to `entries`, its own port first, and holds their views. `mux`
 * tells which families it can tunnel over. Targets keep the numbers that they have in `previous`,
 * the service's view until now, or 0. Returns false, having added nothing, if the heap is full. */
bool compile_service(struct heap *heap, const struct mux *mux, const struct service *service,
                     uint64_t previous, GArray *entries);

/* Fills all of a card but its tag. Returns false if the entry cannot have one. */
bool compile_card(const struct heap *heap, const struct entry *entry, struct card *card);

/* Holds and releases every blob that a view leads to. */
void view_hold(struct heap *heap, uint64_t view);
void view_release(struct heap *heap, uint64_t view);
