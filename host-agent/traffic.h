/* Reads the datapath's meters: what each service receives, by the rack that sent it. */
#pragma once

#include "host-agent/datapath.h"

struct traffic;

/* Rates count from now, whatever the meters hold. */
struct traffic *traffic_new(struct datapath *datapath, int64_t now);
void traffic_free(struct traffic *traffic);

/* The body of a `traffic` report for the time since the last call, or NULL if this one and the last
 * would both be empty. Deletes the meters of services that are gone. */
json_t *traffic_report(struct traffic *traffic, const struct config *config, int64_t now);

void traffic_metrics(const struct traffic *traffic, const struct config *config,
                     struct metrics *metrics);
