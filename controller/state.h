/* The inside of the site, shared by the controller's own files and by nobody else.
 *
 * Inputs (intent, agents' messages, the passing of time) only record facts and mark pools and VIPs
 * as dirty. site_step() then works out what follows, stores it, and publishes it as one generation.
 * Apart from the store, none of this does I/O or reads a clock: messages go to each node's outbox,
 * and the time is site->now. driver.c and session.c connect it to the world. */
#pragma once

#include <inttypes.h>

#include "controller/directory.h"
#include "controller/rollout.h"
#include "controller/site.h"
#include "lib/lines.h"

/* The name of the SMuxes as a place for a VIP. */
#define SMUX "smux"

/* The table size of every http and tls service: a reply port has its bucket in its low bits. */
#define L7_BUCKETS 64

enum role {
    ROLE_SWITCH,
    ROLE_SMUX,
    ROLE_HOST,
    ROLE_L7,
};

extern const char *const role_names[];

/* Entries in a switch's tables. */
struct cost {
    uint32_t tunnel, ecmp;
};

struct local_cost {
    struct node *tor;
    struct cost cost;
};

struct node {
    /* Stored. */
    char *name;
    enum role role;
    struct addr address, address6;
    GArray *guests; /* Of struct prefix. */
    struct cost budget;
    uint32_t connection_entries;
    bool drained;
    bool forgotten;

    /* Its session. */
    GString *outbox; /* NULL while it has none. */
    struct session *session;
    uint64_t sent, applied; /* The last generation that concerns it, and the last that it has. */
    uint64_t census;        /* The token of a census that it has not answered, or 0. */

    uint64_t settings_generation; /* In which its site record last changed. */

    /* Its condition. */
    int64_t heard_at, problem_at;
    char *problem;
    bool silent;
    bool hung_up;     /* Its session ended, and it has not come back. */
    bool unreachable; /* By the word of every SMux that is up. */
    bool stale_mux;   /* It is silent, and may still forward by old tables. */

    /* Its latest reports. */
    GHashTable *unanswered; /* An SMux: the set of nodes that do not answer its probes. */
    json_t *usage, *traffic;
    int64_t traffic_at;

    GHashTable *records; /* The set that it reads. An SMux reads all, and has none here. */
    GHashTable *vips;    /* A switch: the set whose routes name it. */
};

/* A service or a route as the agents have it. */
struct record {
    char *line;          /* The message; NULL if there is no such record. */
    char *removal;       /* The message that takes it away. */
    GPtrArray *readers;  /* Of struct node *, without the SMuxes. */
    GPtrArray *former;   /* Readers that it was taken from, and may not know yet. */
    uint64_t generation; /* In which it or its readers last changed. */
    struct pool *pool;   /* NULL for a route. */
};

enum health {
    HEALTH_UNKNOWN,
    HEALTH_UP,
    HEALTH_DOWN,
};

/* A backend, an L7 instance or an L7 server of a pool. */
struct member {
    struct pool *pool;
    uint32_t id;
    struct backend_spec spec;
    struct node *node; /* Where it runs; NULL if no known node has its address. */
    bool is_server;
    enum health health;
    uint16_t part;
    char *local;        /* The rack whose local mapping it is to serve, or NULL. */
    int64_t retires_at; /* 0 while it is in the spec; then the end of its drain, by site->now. */

    double available; /* Adaptive dispatch: the capacity that it last reported. */
    bool has_available;

    /* From the last record: the buckets that it owns in the residual mapping and in all of them,
     * those where it is a first or second choice, and those where it is only a candidate. */
    uint32_t residual_buckets, buckets, chosen, lingers;
    uint64_t chosen_until; /* The generation from which `chosen` has been 0, if it is. */

    uint64_t census, census_settled; /* The question that it is part of, and what had settled. */
    int64_t connections;             /* By the last census; -1 if not known. */
};

struct block {
    uint16_t first, count;
    uint32_t member; /* 0 for an L7 service's. */
};

/* A service as it runs. */
struct pool {
    uint32_t id;
    char *key; /* TENANT/NAME */
    struct service_spec spec;
    bool has_spec;     /* False for stored tables whose service has not been put yet. */
    bool spec_changed; /* The members do not follow the spec yet. */
    bool deleted;
    struct vip *vip;

    GPtrArray *members, *servers; /* By ascending id. */
    GArray *blocks;
    char **instances; /* L7: the names that the planner chose; NULL for every instance. */
    struct rollout *rollout;
    struct cost cost;    /* Of the residual mapping and the blocks. */
    GArray *local_costs; /* Of struct local_cost: the local mappings that are on their ToRs. */
    uint32_t n_buckets;

    /* A change is something that must be stored and that callers wait for, unlike an adaptive
     * reweighing or a shorter candidate list. These count changes. */
    uint64_t changes, changes_staged, changes_done;
    uint64_t done_at; /* The generation that completed the last of them. */
    uint64_t settled; /* What every node had applied at the last census. */
    int64_t adapts_at;

    char *body;            /* The record without its version, as last compiled. */
    bool redraft, unsaved; /* The body is not yet published; not yet stored. */
    uint64_t version;
    struct record record;
};

struct vip {
    struct route route;
    GPtrArray *pools;
    char *pin;     /* The operator's choice: a switch, SMUX, or NULL. */
    char *planned; /* The planner's: a switch, or NULL. */
    char *origin;  /* Where the move under way began, or NULL. */
    char *blocked; /* Why it is not on the switch that is wanted, or NULL. */
    char *refused_by;
    int64_t refused_until;
    bool move_asked; /* An operator pinned it, and it has not got there yet. */
    bool unsaved;
    GPtrArray *switches; /* Of struct node *: those that have it in their `vips`. */
    struct record record;
};

struct site {
    struct store *store;
    struct site_hooks hooks;
    struct driver *driver;
    struct loop *loop;
    int64_t now;         /* Monotonic milliseconds. */
    int64_t wall_offset; /* Add to `now` for the time since 1970. */

    char *run;               /* Names this run of the controller. */
    uint64_t first_revision; /* Of the store, when the run began. */
    uint64_t generation;     /* The last one published. */
    uint32_t next_id;
    uint64_t generations_reserved, ids_reserved; /* The store's promise that none is used twice. */
    bool counters_unsaved;
    uint8_t secret[32];
    bool started, serving;

    json_t *settings, *topology;
    struct prefix transit;
    GHashTable *racks;                /* A ToR's name to its struct rack. */
    struct directory *rack_directory; /* An address to the same. */
    uint64_t settings_generation;
    char *settings_line; /* The site record, once it has been needed. */

    GHashTable *nodes;                /* By name. */
    GPtrArray *smuxes, *instances;    /* Of struct node *. */
    struct directory *node_directory; /* Nodes' own addresses and their guests'. */
    GPtrArray *forgotten;             /* Deleted nodes, which records may still point at. */
    unsigned stale_muxes;

    GHashTable *pools;   /* By id. */
    GHashTable *named;   /* The same by key. */
    GHashTable *members; /* By id. */
    GHashTable *vips;    /* By struct addr *. */
    GPtrArray *gone;     /* Deleted pools that some node may still have. */

    GHashTable *parted_vips; /* The set whose routes have parts. */

    /* Sets of work for site_step(). */
    GHashTable *dirty_pools, *staged_pools, *draining_pools, *outgoing_pools;
    GHashTable *dirty_vips, *outgoing_vips;
    GHashTable *unsaved_nodes, *outgoing_nodes;
    GHashTable *uncommitted; /* Nodes that were sent a part of this generation. */
    GHashTable *talking;     /* Nodes with something in their outbox. */
    bool hosts_changed;      /* Members may be on other nodes. */
    bool switches_changed;   /* VIPs may have other targets. */
    bool instances_changed;  /* L7 services may have other members. */
    bool settings_changed;
    int64_t ticked_at, census_at, retry_at;
    uint64_t census;
    char *store_problem; /* Why the last generation could not be stored, or NULL. */
};

/* site.c */

/* A site with no event loop: the caller sets site->now and calls site_tick() and site_step(). */
struct site *site_open(struct store *store, const struct site_hooks *hooks, int64_t now,
                       int64_t wall_offset, GError **error);

/* Does what time alone brings about. Call it every SITE_TICK_MS or so. */
#define SITE_TICK_MS 100
void site_tick(struct site *site);

void site_event(struct site *site, const char *tenant, const char *kind, const char *subject,
                const char *format, ...) G_GNUC_PRINTF(5, 6);

/* Tells the planner that its input has changed. */
void site_replan(struct site *site);

const struct rack *site_rack(const struct site *site, const struct addr *address);

/* step.c */

/* Advances every rollout and migration as far as the nodes' reports allow. */
void site_step(struct site *site);

/* A node that must still learn the staged candidates, or NULL. */
const struct node *pool_stage_laggard(const struct site *site, const struct pool *pool);

/* nodes.c */

struct node *node_new(struct site *site, const char *name, enum role role);
void node_free(struct node *node);

/* Takes it out of the site, and leaves it to the caller to free. */
void node_forget(struct site *site, struct node *node);
struct node *node_find(const struct site *site, const char *name);

/* Takes the addresses and budgets of a hello, or of the stored form, which node_describe() gives.
 */
bool node_update(struct site *site, struct node *node, const json_t *description, GError **error);
json_t *node_describe(const struct node *node);

/* Heard from lately, with no problem, and reachable: fit for new work unless drained. */
bool node_is_up(const struct node *node);
bool node_is_mux(const struct node *node);
bool node_is_dead(const struct node *node);

/* Whether a rollout waits for this node. */
bool node_is_awaited(const struct site *site, const struct node *node);
bool node_has(const struct node *node, uint64_t generation);

/* The address at which it takes tunnelled packets; unset if it has none of the tunnel's family. */
struct addr node_tunnel_address(const struct site *site, const struct node *node);

void node_heard(struct site *site, struct node *node);
void node_set_problem(struct site *site, struct node *node, const char *problem);
void node_changed(struct site *site, struct node *node);
void nodes_judge_reach(struct site *site);
void nodes_tick(struct site *site);

/* reports.c */

/* The node that a hello speaks for, which joins the site if it is new. `allowed` is the only name
 * that it may have, or NULL for any. */
struct node *node_identify(struct site *site, const json_t *hello, const char *allowed,
                           GError **error);

/* Begins a session with the welcome and the snapshot. An earlier one must have been hung up. */
void node_welcome(struct site *site, struct node *node);
void node_receive(struct site *site, struct node *node, const char *type, json_t *message);
void node_hang_up(struct site *site, struct node *node);

/* records.c */

void record_init(struct record *record, struct pool *pool, json_t *removal);
void record_clear(struct record *record);

/* Takes `line` and `readers`. With `changed` false, the line stays and only the readers change. */
void record_publish(struct site *site, struct record *record, bool changed, char *line,
                    GPtrArray *readers);

/* An awaited node that the record concerns and that lacks `generation`, or NULL. */
const struct node *record_laggard(const struct site *site, const struct record *record,
                                  uint64_t generation, bool with_muxes);

/* Takes the reference to `body`. Dropped if the node has no session. */
void node_send(struct site *site, struct node *node, const char *type, json_t *body);
void node_send_settings(struct site *site, struct node *node);
void node_send_snapshot(struct site *site, struct node *node);

/* Ends the generation at every node that was sent a part of it. */
void nodes_commit(struct site *site);

/* pools.c */

struct pool *pool_new(struct site *site, uint32_t id, const struct settings *settings);
void pool_free(struct pool *pool);
struct pool *pool_find(const struct site *site, const char *tenant, const char *name);
void pool_delete(struct site *site, struct pool *pool);

/* Has the pool looked at again; after pool_changed(), also stored and waited for. */
void pool_touch(struct site *site, struct pool *pool);
void pool_changed(struct site *site, struct pool *pool);

/* For the planner. `members` are the ids that serve the rack, and none dissolves its mapping.
 * `names` ends in NULL, or is NULL for every instance. Both copy what they need. */
void pool_set_local(struct site *site, struct pool *pool, const char *rack, const uint32_t *members,
                    size_t n_members);
void pool_set_instances(struct site *site, struct pool *pool, char *const *names);

/* members.c */

struct member *member_new(struct site *site, struct pool *pool, uint32_t id, bool is_server);
void member_free(struct member *member);

/* Makes the members follow the spec, the nodes and the choice of L7 instances. */
void members_reconcile(struct site *site, struct pool *pool);

/* Removes those that have drained, and returns whether there were any. */
bool members_retire(struct site *site, struct pool *pool);

struct node *member_locate(const struct site *site, const struct member *member);
bool member_is_instance(const struct member *member);
bool member_has_drained(const struct site *site, const struct member *member);

/* Whether it has no verdict yet, and a node that is up will give one. */
bool member_awaits_check(const struct site *site, const struct member *member);
bool member_is_healthy(const struct member *member);
void member_set_health(struct site *site, struct member *member, enum health health);

/* Whether a member is on its way out of a bucket or of the pool. */
bool pool_is_draining(const struct pool *pool);

/* goals.c */

/* Whether it should get new connections. */
bool member_is_active(const struct site *site, const struct member *member);

/* Whether nobody is active yet, but some await their first health check. The old owners then keep
 * their buckets, so that replacing a whole pool refuses no connection. */
bool pool_awaits_newcomers(const struct site *site, const struct pool *pool);

void goals_for_pool(const struct site *site, const struct pool *pool, struct goals *goals);
void goals_clear(struct goals *goals);

/* Has an adaptive pool reweighed by what its hosts reported, if its interval has passed. */
void pool_adapt(struct site *site, struct pool *pool);

/* blocks.c */

/* Gives the pool and its members the blocks that they start with, and takes those not needed. */
void blocks_reconcile(struct pool *pool);

/* Grants one more to a member, or with 0 to an L7 pool, if it still has no more than `held`. */
bool blocks_grant(struct pool *pool, uint32_t member, size_t held);
size_t blocks_held(const struct pool *pool, uint32_t member);
void blocks_release(struct pool *pool, uint32_t member);

/* compile.c */

/* Where the tunnel to a member ends; unset if there is no such place. */
struct addr member_host(const struct site *site, const struct member *member);

/* The record of the pool's present state, for service_free(). */
struct service *pool_compile(const struct site *site, const struct pool *pool);

/* Updates the members' counts and the pool's costs from its record. */
void pool_tally(const struct site *site, struct pool *pool, const struct service *record);

/* census.c */

void census_ask(struct site *site);
void census_answer(struct site *site, struct node *node, json_t *message);

/* vips.c */

struct vip *vip_get(struct site *site, const struct addr *address);
void vip_free(struct vip *vip);
void vip_touch(struct site *site, struct vip *vip);

/* For the planner: the switch that it wants, or NULL. A pin overrides it. */
void vip_set_planned(struct site *site, struct vip *vip, const char *name);

/* The switch that is wanted, by pin or plan, or NULL. */
const char *vip_wanted(const struct vip *vip);

/* Where its traffic goes now: a switch's name, or SMUX. */
const char *vip_mux(const struct site *site, const struct vip *vip);
bool vip_is_moving(const struct vip *vip);

/* Takes the next step of a move. Returns whether the VIP is at rest where it should be. */
bool vip_advance(struct site *site, struct vip *vip);

/* Takes up a route that was loaded from the store. */
void vip_resume(struct site *site, struct vip *vip);

/* room.c */

/* What a switch has installed, leaving out `except`, which may be NULL. */
struct cost switch_load(const struct node *node, const struct vip *except);

/* Whether the VIP fits on the switch, either whole or in parts on other switches too, which are
 * then returned in `layout`. With `alone`, it asks about switches that hold nothing else. */
bool room_for(const struct site *site, const struct vip *vip, const struct node *node, bool alone,
              struct route *layout, GError **error);

/* persist.c */

bool site_load(struct site *site, GError **error);

/* Reserves more generations and ids if they are running out, and returns whether it did. */
bool persist_counters(struct site *site, struct store_batch *batch);
void persist_node(const struct node *node, struct store_batch *batch);
void persist_pool(const struct site *site, const struct pool *pool, struct store_batch *batch);
void persist_vip(const struct vip *vip, struct store_batch *batch);
