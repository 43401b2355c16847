/* Tutti's bridges in a running Open vSwitch, from the moment that they are made or adopted until
 * OVS is lost. After any failure, close them and open them again. */
#pragma once

#include "lib/netlink.h"
#include "switch-agent/channel.h"
#include "switch-agent/pipeline.h"

struct bridges;

/* Makes what is missing and deletes nothing. The arguments must outlive the result. */
struct bridges *bridges_open(const char *rundir, const struct switch_profile *profile,
                             struct netlink *netlink, GError **error);
void bridges_close(struct bridges *bridges);

/* Whether every bridge has flows of Tutti's. */
bool bridges_are_filled(const struct bridges *bridges);

/* The mux bridge's flows as they were found, of struct dumped_flow. */
const GArray *bridges_found(const struct bridges *bridges);

/* The kernel's index of a bridge's own port; 0 if this datapath has no such bridge. */
uint32_t bridges_interface(const struct bridges *bridges, enum bridge bridge);

/* The mux bridge's. */
struct channel *bridges_channel(const struct bridges *bridges);

/* Installs the flows and meters that differ. */
bool bridges_install(struct bridges *bridges, const struct program *program,
                     const struct site_settings *site, GError **error);

/* Fails unless OVS answers, has as many flows as it was given, and has its ports up. */
bool bridges_audit(struct bridges *bridges, GError **error);

/* Tutti's flows in a table, with their counters, of struct dumped_flow. */
GArray *bridges_dump(const struct bridges *bridges, enum bridge bridge, enum table table,
                     GError **error);
