/* The host's BPF programs and their maps: loads or adopts them, and makes them match a
 * configuration. */
#pragma once

#include "host-agent/slots.h"

#include "host.skel.h"

struct datapath_options {
    const char *pin_dir; /* NULL to pin nothing. */
    uint32_t connections, transients;
    uint32_t table_kib;
    const struct agent_identity *self; /* It must outlive the datapath. */
    const GArray *guests;              /* Of struct prefix. */
};

struct datapath;

struct datapath *datapath_open(const struct datapath_options *options, GError **error);

/* Leaves pinned maps and attached programs as they are. */
void datapath_close(struct datapath *datapath);

/* Whether the maps have a configuration, from this run or from an earlier one. */
bool datapath_is_filled(const struct datapath *datapath);

/* Attaches whichever program the interface does not have. */
bool datapath_attach(struct datapath *datapath, const char *interface, GError **error);

/* Each service changes atomically. One that fails keeps its old tables and does not hold up the
 * others. *departed is set if a backend has left, whose connections are then dead. */
bool datapath_install(struct datapath *datapath, const struct config *config,
                      const struct config_change *change, bool *departed, GError **error);

/* Lets the datapath send resets until now_ms() reaches `until`. */
void datapath_renew(struct datapath *datapath, int64_t until);

struct host_bpf *datapath_bpf(const struct datapath *datapath);
struct slots *datapath_slots(const struct datapath *datapath);

/* Adds drops, events, and the load of each backend. `config` may be NULL. */
void datapath_metrics(const struct datapath *datapath, const struct config *config,
                      struct metrics *metrics);
