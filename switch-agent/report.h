/* What the switch tells the controller and Prometheus. */
#pragma once

#include "switch-agent/hmux.h"

/* Sends `usage`, and `refused` for each service that has no room. A program must be installed. */
void report_usage(struct hmux *hmux);

void report_metrics(struct hmux *hmux, struct metrics *metrics);
