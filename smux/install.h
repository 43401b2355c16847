/* Brings the program's maps in line with a configuration. */
#pragma once

#include "lib/agent.h"
#include "smux/directory.h"

/* Adds before it removes, so a port that passes from one service to another is never unused. */
bool install_config(struct program *program, struct directory *directory,
                    const struct config *config, const struct config_change *change,
                    GError **error);
