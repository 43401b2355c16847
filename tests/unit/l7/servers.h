/* The servers of the simulated world. */
#pragma once

#include "tests/unit/l7/peer.h"

#define FIRST_SERVER_PORT 8000

void servers_input(const struct segment *segment, const uint8_t *payload);
void servers_run(void);
void servers_clear(void);

/* From world.c: a packet leaves a server. */
void world_from_server(const struct segment *segment, const uint8_t *payload);
