/* The backends on this host and its guests, in the datapath's array of them. A connection names its
 * backend by slot and id, so freeing a slot ends the connections at once. */
#pragma once

#include "host-agent/layout.h"
#include "lib/agent.h"

struct slots;

/* Adopts what the array holds. `self` must outlive the result. */
struct slots *slots_new(struct local_backend *array, const struct agent_identity *self);
void slots_free(struct slots *slots);

/* Brings the slots of the service's local backends up to date, and makes those that are missing.
 * `numbers` gets, for each of its backends, the slot or NO_INDEX. */
bool slots_assign(struct slots *slots, const struct service *service, uint16_t *numbers,
                  GError **error);

/* Frees the slots of backends that the configuration does not have on this host, and returns
 * whether there were any. */
bool slots_prune(struct slots *slots, const struct config *config);

/* NULL unless the backend with this id is local. */
struct local_backend *slots_find(const struct slots *slots, uint32_t id);
uint16_t slots_number(const struct slots *slots, const struct local_backend *backend);

/* GUINT_TO_POINTER(id) to struct local_backend *, for reading. */
GHashTable *slots_table(const struct slots *slots);
