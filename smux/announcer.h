/* Keeps the program attached, and announces through BIRD only what it can serve. It owns the node's
 * `problem`. */
#pragma once

#include "lib/agent.h"
#include "smux/attach.h"
#include "smux/program.h"

struct announcer;

/* Attaches the program, unless an earlier version is forwarding and this one has no tables yet. The
 * arguments must outlive it. */
struct announcer *announcer_new(struct agent *agent, struct program *program,
                                const struct attachment *attachment, const char *bird_socket,
                                GError **error);

/* After the loop's handles are closed. Withdraws nothing. */
void announcer_free(struct announcer *announcer);

/* Call it once the maps hold the configuration. Returns when BIRD has its routes. */
bool announcer_follow(struct announcer *announcer, const struct config *config,
                      const struct config_change *change, GError **error);

size_t announcer_count(const struct announcer *announcer);
