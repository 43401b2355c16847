/* Simulated agents on the real protocol, in a thread of their own. They ping, read every byte and
 * acknowledge each commit, but install nothing. They dial again when the controller comes back. */
#pragma once

#include "lib/addr.h"

#define FLEET_SMUXES 2

struct fleet;

/* `size` agents: FLEET_SMUXES SMuxes, and hosts for the rest. */
struct fleet *fleet_start(const char *socket_path, unsigned size);
void fleet_stop(struct fleet *fleet);

/* How many have had the snapshot of their present session. */
unsigned fleet_in_step(struct fleet *fleet);

struct addr fleet_address(unsigned agent);
