/* The flows that keep a mapping's connection table. */
#pragma once

#include "switch-agent/flows.h"
#include "switch-agent/versions.h"

void add_remember_flows(GPtrArray *flows, const struct service *service, enum mapping_kind kind,
                        const struct versions *versions);
