/* Keeps the engine and the datapath in step with the services that the controller has given this
 * instance, checks their servers, and reports on both. */
#pragma once

#include "l7/datapath.h"
#include "l7/engine.h"
#include "lib/agent.h"

struct services;

struct services *services_new(struct agent *agent, struct engine *engine,
                              struct datapath *datapath);
void services_free(struct services *services);

bool services_install(struct services *services, const struct config *config,
                      const struct config_change *change, GError **error);

/* Sends every verdict, for a new session. */
void services_report_health(struct services *services);

/* Sends what has happened in the last `elapsed_ms`. */
void services_report_usage(struct services *services, int64_t elapsed_ms);
