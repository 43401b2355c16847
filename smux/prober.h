/* Sends the probes that liveness.h asks for, reads the answers, and reports to the controller. */
#pragma once

#include "lib/agent.h"

struct prober;

struct prober *prober_new(struct agent *agent, GError **error);

/* After the loop's handles are closed. */
void prober_free(struct prober *prober);

void prober_follow(struct prober *prober, const struct config *config,
                   const struct config_change *change);

/* Sends the `unreachable` report. */
void prober_report(struct prober *prober);

size_t prober_unreachable(const struct prober *prober);
