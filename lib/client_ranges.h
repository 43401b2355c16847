/* service_mapping() for datapaths: the address space cut into ranges whose clients share a mapping.
 */
#pragma once

#include "lib/model.h"

/* From this address, in host order, up to the next range's. */
struct client_range {
    uint64_t high, low;
    uint32_t mapping; /* An index of service->mappings. */
};

/* A GArray of struct client_range, in ascending order from address zero. */
GArray *client_ranges(const struct service *service);

/* The `mapping` of the range that holds a client. */
uint32_t client_ranges_find(const GArray *ranges, const struct addr *client);
