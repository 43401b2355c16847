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

/* For a role's own options. `name` is without its dashes. */
bool agent_option_in_range(const char *name, int value, int least, int most, GError **error);
bool agent_interfaces_exist(char *const *interfaces, GError **error);
