/* Reports that steer the controller between health verdicts: the spare capacity of backends with
 * adaptive dispatch, and the need for more SNAT ports. */
#pragma once

#include "host-agent/slots.h"

struct demand;

struct demand *demand_new(struct agent *agent, const struct slots *slots);

/* After the loop's handles have been closed. */
void demand_free(struct demand *demand);

/* Call it whenever the slots have changed. */
void demand_update(struct demand *demand, const struct config *config);
