/* Lays a service's tables out as the cells that the datapath reads. Pure. */
#pragma once

#include "host-agent/layout.h"
#include "lib/model.h"

/* Cuts the address space into ranges whose clients share a mapping, in ascending order from address
 * zero. A GArray of struct range, in which `mapping` is an index of service->mappings. */
GArray *tables_ranges(const struct service *service);

/* The `mapping` of the range that holds a client. */
uint32_t tables_mapping_of(const GArray *ranges, const struct addr *client);

size_t tables_cell_count(const struct service *service, const GArray *ranges);

/* Fills that many cells from cells[first], and returns the entry that points to them. `slots` has,
 * for each backend, its slot on this host or NO_INDEX. */
struct service_entry tables_write(const struct service *service, const GArray *ranges,
                                  const uint16_t *slots, union cell *cells, uint32_t first);
