/* The checker's own routing: a traffic matrix, poured hop by hop toward each destination. */
#pragma once

#include "controller/planner/plan.h"

/* As a source: evenly from the fabric's gateways. ON_SMUX, at either end, is evenly at all racks.
 */
#define AT_GATEWAYS (NO_SWITCH - 2)

struct traffic;

struct traffic *traffic_new(const struct fabric *fabric);
void traffic_free(struct traffic *traffic);
void traffic_add(struct traffic *traffic, uint32_t from, uint32_t to, double gbps);

/* Adds to `load`, by link. False if some traffic has no way; the rest is still added. */
bool traffic_route(const struct traffic *traffic, double *load);
