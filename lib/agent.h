/* What every agent has in common: the command line, the event loop, the watch on the controller,
 * and the metrics listener. A daemon fills in struct agent_ops and calls agent_main(). Everything
 * runs on the loop's thread. */
#pragma once

#include <uv.h>

#include "lib/metrics.h"
#include "lib/model.h"

struct agent;

/* Everything that this node should have installed. Records stay valid until the next install(). */
struct config {
    uint64_t generation;
    struct site_settings *site;
    bool drained;         /* A mux announces nothing, but forwards what still arrives. */
    GHashTable *services; /* GUINT_TO_POINTER(id) to struct service *. */
    GHashTable *routes;   /* struct addr * to struct route *. */
};

/* How the configuration differs from the last one that was installed. */
struct config_change {
    bool everything;      /* A snapshot: also remove whatever is installed and not in it. */
    bool site;            /* `site` or `drained` changed. True in a snapshot. */
    GHashTable *services; /* The set of ids that were added, replaced or removed. */
    GHashTable *routes;   /* The same for VIPs, as struct addr *. */
};

/* From the options that all agents share. */
struct agent_identity {
    char *name;                    /* --name; the host name by default. */
    struct addr address, address6; /* --address, once for each family; at least one is set. */
    char *state_dir;               /* --state-dir; /run/tutti/ROLE by default. It exists. */
};

/* `self` is the pointer given to agent_main(). Only start() and install() are required. */
struct agent_ops {
    const char *role; /* "switch", "smux", "host" or "l7". */
    const char *summary;
    const GOptionEntry *options; /* The daemon's own, or NULL. */
    uint16_t metrics_port;       /* On loopback, unless --metrics says otherwise. */

    /* Adopts what an earlier run installed, and deletes nothing. On failure the daemon exits. */
    bool (*start)(void *self, struct agent *agent, GError **error);

    /* Makes the datapath match a complete configuration. True reports the generation as applied.
     * After false the node reports itself unready, and the call is made again shortly, with the
     * same changes and any newer ones. */
    bool (*install)(void *self, const struct config *config, const struct config_change *change,
                    GError **error);

    /* Adds the role's own members to the hello message. */
    void (*describe)(void *self, json_t *hello);

    /* A new session has begun, and its snapshot is installed: send every standing report again. */
    void (*connected)(void *self);

    /* A message from the controller that is for the role, such as a census. */
    void (*receive)(void *self, const char *type, const json_t *message);

    /* The controller will not go on without this node before now_ms() reaches `until`. */
    void (*renew)(void *self, int64_t until);

    void (*metrics)(void *self, struct metrics *metrics);

    /* On SIGTERM and SIGINT, after every handle of the loop is closed. Frees memory, and leaves
     * the datapath and the routes as they are. */
    void (*stop)(void *self);
};

/* Returns the exit status. */
int agent_main(int argc, char **argv, const struct agent_ops *ops, void *self);

uv_loop_t *agent_loop(struct agent *agent);
const struct agent_identity *agent_identity(const struct agent *agent);

/* NULL until the first complete configuration has come. */
const struct config *agent_config(const struct agent *agent);

/* Sends a report, and takes the reference to `body`. With no session it is dropped. */
void agent_send(struct agent *agent, const char *type, json_t *body);

/* Says why this node cannot do its job, or with NULL that it can again. */
void agent_set_problem(struct agent *agent, const char *problem);

/* Has install() called again with `everything` set, for a datapath that lost its state. */
void agent_reinstall(struct agent *agent);
