/* The flows that depend on no service. */
#pragma once

#include "lib/model.h"
#include "switch-agent/flows.h"

void add_mux_flows(GPtrArray *flows, const struct switch_profile *profile,
                   const struct site_settings *site);
void add_underlay_flows(GPtrArray *flows, const struct switch_profile *profile);
