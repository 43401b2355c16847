/* The command line that all agents share. */
#pragma once

#include "lib/agent.h"
#include "lib/uplink.h"

struct agent_options {
    struct agent_identity identity;
    char **servers;
    char *token_file, *ca_file;
    struct addr metrics_address; /* Unset for no metrics. */
    uint16_t metrics_port;
    gboolean version;
};

/* Also sets the role's own options. Exits after --help. Clear the options even after a failure. */
bool agent_options_parse(struct agent_options *options, int argc, char **argv,
                         const struct agent_ops *ops, GError **error);
void agent_options_clear(struct agent_options *options);
