/* Lays a service's tables out as the cells that the datapath reads. Pure. */
#pragma once

#include "host-agent/layout.h"
#include "lib/client_ranges.h"

/* `ranges` are the service's client_ranges(). */
size_t tables_cell_count(const struct service *service, const GArray *ranges);

/* Fills that many cells from cells[first], and returns the entry that points to them. `slots` has,
 * for each backend, its slot on this host or NO_INDEX. */
struct service_entry tables_write(const struct service *service, const GArray *ranges,
                                  const uint16_t *slots, union cell *cells, uint32_t first);
