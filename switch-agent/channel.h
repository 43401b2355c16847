/* A standing OpenFlow 1.3 connection to a bridge. It closes the moment that OVS dies, and carries
 * the few fixed messages that are too frequent to start ovs-ofctl for. A call gives up after 2 s.
 */
#pragma once

#include "lib/util.h"

struct channel;

struct meter_reading {
    uint32_t id;
    uint64_t dropped;
};

#define ALL_TABLES 0xff

/* A blocking connection to a Unix socket of OVS, with that same patience; or -1. */
int ovs_dial(const char *path, GError **error);

struct channel *channel_open(const char *path, GError **error);
void channel_close(struct channel *channel);

/* Becomes readable when the other end has gone. */
int channel_fd(const struct channel *channel);

bool channel_count_flows(struct channel *channel, uint8_t table, uint64_t cookie, uint64_t mask,
                         uint32_t *count, GError **error);

/* A rate of 0 deletes the meter, and with it the flows that use it. */
bool channel_set_meter(struct channel *channel, uint32_t id, uint32_t mbps, bool exists,
                       GError **error);

/* An array of struct meter_reading. */
GArray *channel_read_meters(struct channel *channel, GError **error);
