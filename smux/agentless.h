/* Health checks of the backends that have no host agent to make them. */
#pragma once

#include "lib/agent.h"

struct agentless;

struct agentless *agentless_new(struct agent *agent);
void agentless_free(struct agentless *agentless);

void agentless_follow(struct agentless *agentless, const struct config *config,
                      const struct config_change *change);

/* Sends every verdict. */
void agentless_report(struct agentless *agentless);
