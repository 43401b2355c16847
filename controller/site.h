/* The running site: nodes, tables, rollouts and migrations. The API hands it intent that is already
 * valid and stored, and asks it for status. It keeps its own state in the store under "site/".
 * One thread calls. JSON results are new references, in the shapes of docs/api.md. */
#pragma once

#include <uv.h>

#include "controller/spec.h"
#include "controller/store.h"
#include "lib/metrics.h"

struct loop;
struct site;

struct site_hooks {
    void *context;
    /* Something happened that belongs in the event log. `tenant` is NULL for operators' events. */
    void (*event)(void *context, const char *tenant, const char *kind, const char *subject,
                  const char *message);
    /* A step has ended, so whoever waits for a rollout or a migration should look again. */
    void (*progress)(void *context);
};

/* Loads the stored tables. The caller then puts every stored service, the settings and the
 * topology, and calls site_start(), before which nothing is published or removed. */
struct site *site_new(uv_loop_t *loop, struct store *store, const struct site_hooks *hooks,
                      GError **error);
void site_start(struct site *site);

/* Has it take a step before the loop next sleeps. */
void site_wake(struct site *site);

/* Ends every session. The loop must run once more to finish closing. */
void site_free(struct site *site);

/* Both are validated documents with their defaults filled in. `settings` also has "pools", the VIP
 * pools of all tenants. */
void site_set_settings(struct site *site, json_t *settings);
void site_set_topology(struct site *site, json_t *topology);

/* Refuses what only the site can see to be wrong: a port that is in a block of the VIP. */
bool site_check_service(const struct site *site, const struct service_spec *spec, GError **error);

/* Creates or replaces. The site copies what it needs. */
void site_put_service(struct site *site, const struct service_spec *spec);
void site_delete_service(struct site *site, const char *tenant, const char *name);

/* {"mux", "pinned", "ready", "waiting", "version", "buckets", "local": [rack], "backends":
 * [{"address", "port", "host", "state", "weight", "buckets", "connections"}]}, or NULL if there is
 * no such service. `state` is "up", "down", "unknown" or "draining". */
json_t *site_service_status(const struct site *site, const char *tenant, const char *name);

/* NULL once every live node has installed the service's latest state and it is reachable, or has
 * removed a deleted one. Until then, what it waits for, to be freed. */
char *site_service_waiting(const struct site *site, const char *tenant, const char *name);

/* The same for the settings and the topology. */
char *site_waiting(const struct site *site);

/* Pins the service's VIP to a switch or to "smux", or with "auto" gives it back to the planner.
 * The move is stored before this returns, and is done when the service waits for nothing. */
bool site_migrate(struct site *site, const char *tenant, const char *name, const char *to,
                  GError **error);

/* [{"vip", "from", "to", "step"}] for the moves under way. */
json_t *site_migrations(const struct site *site);

/* [{"name", "role", "address", "address6", "rack", "state", "problem", "drained", "generation",
 * "usage"}], by name. `state` is "up", "unready", "silent" or "dead". */
json_t *site_nodes(const struct site *site);
bool site_drain(struct site *site, const char *node, bool drained, GError **error);

/* NULL once a drain or undrain has taken effect; else what it waits for, to be freed. */
char *site_node_waiting(const struct site *site, const char *node);

/* Forgets a node that has no session. */
bool site_delete_node(struct site *site, const char *node, GError **error);

/* {"service", "tenant", "mux", "mapping", "hash", "bucket", "candidates": [ADDRESS:PORT],
 * "backend", "host", "why": [sentence]} */
json_t *site_trace(const struct site *site, const struct addr *source, uint16_t source_port,
                   const struct addr *vip, uint16_t port, bool udp, GError **error);

struct loop *site_loop(struct site *site);

void site_metrics(const struct site *site, struct metrics *metrics);

/* Takes over a connection that was upgraded to the agent protocol. `node` is the only name that its
 * token may speak for, or NULL for any. The site never closes `fd`: it calls release(context). */
void site_attach(struct site *site, int fd, const char *node, void (*release)(void *context),
                 void *context);
