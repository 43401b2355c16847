/* Open vSwitch's command-line tools and control socket. `rundir` holds its sockets. Calls block. */
#pragma once

#include "lib/util.h"

/* Runs ovs-vsctl, which returns once ovs-vswitchd has made the change. `words` are separated by
 * single spaces, and hold nothing that a user wrote. */
bool ovs_configure(const char *rundir, const char *words, GError **error);

/* Carries out the "add" and "delete" lines of `script`, all at one instant or not at all. */
bool ovs_change_flows(const char *rundir, const char *bridge, const GString *script,
                      GError **error);

/* Tutti's flows in one table, or in all with -1, as an array of struct dumped_flow. */
GArray *ovs_dump_flows(const char *rundir, const char *bridge, int table, GError **error);

/* Gives ovs-vswitchd a command, as ovs-appctl would. `words` are as above. */
bool ovs_control(const char *rundir, const char *words, GError **error);
