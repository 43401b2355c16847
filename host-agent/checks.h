/* Checks the health of this host's backends, and reports it to the controller. */
#pragma once

#include "host-agent/slots.h"

struct checks;

struct checks *checks_new(struct agent *agent, const struct slots *slots);

/* After the loop's handles have been closed. */
void checks_free(struct checks *checks);

/* Call it whenever the slots have changed. */
void checks_update(struct checks *checks, const struct config *config);

void checks_report_all(const struct checks *checks);
