/* The nodes of the site: who they are, and whether they are alive. */
#include "controller/state.h"

#define MAX_GUEST_PREFIXES 1024

/* An unreachable host that has also been quiet this long is dead, not merely cut off. */
#define DEAD_AFTER_MS 1500

const char *const role_names[] = {"switch", "smux", "host", "l7", NULL};

struct node *node_new(struct site *site, const char *name, enum role role)
{
    struct node *node = g_new(struct node, 1);

    *node = (struct node){
        .name = g_strdup(name),
        .role = role,
        .guests = prefixes_from_json(NULL),
        .sent = site->generation,
        .heard_at = site->now,
        .unanswered = g_hash_table_new(NULL, NULL),
        .records = g_hash_table_new(NULL, NULL),
        .vips = g_hash_table_new(NULL, NULL),
    };
    g_hash_table_insert(site->nodes, node->name, node);
    if (role == ROLE_SMUX)
        g_ptr_array_add(site->smuxes, node);
    if (role == ROLE_L7)
        g_ptr_array_add(site->instances, node);
    return node;
}

void node_free(struct node *node)
{
    if (node->outbox)
        g_string_free(node->outbox, true);
    g_hash_table_unref(node->unanswered);
    g_hash_table_unref(node->records);
    g_hash_table_unref(node->vips);
    g_array_unref(node->guests);
    json_decref(node->usage);
    json_decref(node->traffic);
    g_free(node->problem);
    g_free(node->name);
    g_free(node);
}

struct node *node_find(const struct site *site, const char *name)
{
    return name ? g_hash_table_lookup(site->nodes, name) : NULL;
}

json_t *node_describe(const struct node *node)
{
    return json_pack("{ss ss ss* ss* so sI sI sI}", "name", node->name, "role",
                     role_names[node->role], "address",
                     addr_is_set(&node->address) ? addr_text(&node->address).s : NULL, "address6",
                     addr_is_set(&node->address6) ? addr_text(&node->address6).s : NULL, "guests",
                     prefixes_to_json(node->guests), "tunnel_entries",
                     (json_int_t)node->budget.tunnel, "ecmp_entries", (json_int_t)node->budget.ecmp,
                     "connection_entries", (json_int_t)node->connection_entries);
}

/* The addresses for which tunnelled packets go to a node. A mux has none, so it may share a machine
 * with a host agent. */
static GArray *claims_of(enum role role, const struct addr *address, const struct addr *address6,
                         const GArray *guests)
{
    GArray *claims = prefixes_from_json(NULL);

    if (role == ROLE_HOST)
        g_array_append_vals(claims, guests->data, guests->len);
    if (role == ROLE_HOST || role == ROLE_L7) {
        if (addr_is_set(address))
            g_array_append_vals(claims, &(struct prefix){128, *address}, 1);
        if (addr_is_set(address6))
            g_array_append_vals(claims, &(struct prefix){128, *address6}, 1);
    }
    return claims;
}

static void enter_claims(struct site *site, const struct node *node, struct node *value)
{
    g_autoptr(GArray) claims = claims_of(node->role, &node->address, &node->address6, node->guests);

    for (size_t i = 0; i < claims->len; i++)
        directory_set(site->node_directory, &g_array_index(claims, struct prefix, i), value);
    site->hosts_changed |= claims->len > 0;
}

static bool check_claims(const struct site *site, const struct node *node, const GArray *claims,
                         GError **error)
{
    for (size_t i = 0; i < claims->len; i++) {
        const struct prefix *claim = &g_array_index(claims, struct prefix, i);
        const struct node *other = directory_get(site->node_directory, claim);

        /* A new claim inside another host's guest prefix would take those guests' traffic. */
        if (!other && site->started)
            other = directory_find(site->node_directory, &claim->addr);
        if (other && other != node)
            return fail(error, ERROR_CONFLICT, "%s belongs to node %s", prefix_text(claim).s,
                        other->name);
    }
    return true;
}

static bool read_address(const json_t *description, const char *key, bool v4, struct addr *address)
{
    const char *text = member_text(description, key);

    return !*text || (addr_parse(text, address) && addr_is_v4(address) == v4);
}

bool node_update(struct site *site, struct node *node, const json_t *description, GError **error)
{
    g_autoptr(GArray) guests = prefixes_from_json(json_object_get(description, "guests"));
    g_autoptr(json_t) before = node_describe(node);
    struct addr address = {0}, address6 = {0};

    if (!read_address(description, "address", true, &address) ||
        !read_address(description, "address6", false, &address6) ||
        (!addr_is_set(&address) && !addr_is_set(&address6)))
        return fail(error, ERROR_INVALID, "node %s has no valid address", node->name);
    if (!guests || guests->len > MAX_GUEST_PREFIXES)
        return fail(error, ERROR_INVALID, "node %s may have up to %d valid guest prefixes",
                    node->name, MAX_GUEST_PREFIXES);

    g_autoptr(GArray) claims = claims_of(node->role, &address, &address6, guests);
    bool hosts_changed = site->hosts_changed;

    if (!check_claims(site, node, claims, error))
        return false;
    enter_claims(site, node, NULL);
    node->address = address;
    node->address6 = address6;
    g_array_unref(node->guests);
    node->guests = g_steal_pointer(&guests);
    node->budget = (struct cost){member_int(description, "tunnel_entries"),
                                 member_int(description, "ecmp_entries")};
    node->connection_entries = member_int(description, "connection_entries");
    enter_claims(site, node, node);

    g_autoptr(json_t) after = node_describe(node);

    if (json_equal(before, after)) {
        site->hosts_changed = hosts_changed;
    } else if (site->started) {
        g_hash_table_add(site->unsaved_nodes, node);
        node_changed(site, node);
    }
    return true;
}

bool node_is_mux(const struct node *node)
{
    return node->role == ROLE_SWITCH || node->role == ROLE_SMUX;
}

/* An L7 instance's connections need its daemon, so it is out as soon as its session ends. */
static bool is_absent(const struct node *node)
{
    return node->silent || node->unreachable || (node->role == ROLE_L7 && node->hung_up);
}

bool node_is_up(const struct node *node)
{
    return !is_absent(node) && !node->problem;
}

bool node_is_dead(const struct node *node)
{
    return node->silent && node->unreachable;
}

bool node_is_awaited(const struct site *site, const struct node *node)
{
    return !is_absent(node) && !(node->problem && site->now - node->problem_at > SILENCE_MS);
}

bool node_has(const struct node *node, uint64_t generation)
{
    return node->applied >= MIN(generation, node->sent);
}

struct addr node_tunnel_address(const struct site *site, const struct node *node)
{
    return addr_is_v4(&site->transit.addr) ? node->address : node->address6;
}

void node_changed(struct site *site, struct node *node)
{
    TABLE_FOREACH(struct record *, record, node->records)
        if (record->pool)
            pool_changed(site, record->pool);
    site->instances_changed |= node->role == ROLE_L7;
    site->switches_changed |= node->role == ROLE_SWITCH;
    site_wake(site);
    site_replan(site);
}

/* What was known of a dead host's backends is void: it may come back with nothing running. */
static void forget_health(struct site *site, struct node *node)
{
    TABLE_FOREACH(struct record *, record, node->records) {
        for (size_t i = 0; record->pool && i < record->pool->members->len; i++) {
            struct member *member = record->pool->members->pdata[i];

            if (member->node == node && member->health == HEALTH_UP)
                member_set_health(site, member, HEALTH_UNKNOWN);
        }
    }
}

static void set_stale(struct site *site, struct node *node, bool stale)
{
    site->stale_muxes += stale - node->stale_mux;
    node->stale_mux = stale;
}

static void set_silent(struct site *site, struct node *node, bool silent)
{
    node->silent = silent;
    set_stale(site, node,
              silent && (node->role == ROLE_SMUX ||
                         (node->role == ROLE_SWITCH && g_hash_table_size(node->records))));
    if (silent)
        site_event(site, NULL, "node-down", node->name, "%s is silent", node->name);
    else
        site_event(site, NULL, "node-up", node->name, "%s is back", node->name);
    node_changed(site, node);
    if (node->role == ROLE_SMUX)
        nodes_judge_reach(site);
}

void node_heard(struct site *site, struct node *node)
{
    node->heard_at = site->now;
    if (node->silent) {
        if (node->unreachable && node->role == ROLE_HOST)
            forget_health(site, node);
        set_silent(site, node, false);
    }
}

void node_set_problem(struct site *site, struct node *node, const char *problem)
{
    if (!g_strcmp0(problem, node->problem))
        return;
    if (!node->problem)
        node->problem_at = site->now;
    g_free(node->problem);
    node->problem = g_strdup(problem);
    if (problem)
        site_event(site, NULL, "node-unready", node->name, "%s is unready: %s", node->name,
                   problem);
    else
        site_event(site, NULL, "node-ready", node->name, "%s is ready", node->name);
    node_changed(site, node);
    if (node->role == ROLE_SMUX)
        nodes_judge_reach(site);
}

/* One SMux may itself be cut off, so a node is unreachable only by the word of all that are up. */
void nodes_judge_reach(struct site *site)
{
    g_autoptr(GPtrArray) witnesses = g_ptr_array_new();

    for (size_t i = 0; i < site->smuxes->len; i++)
        if (node_is_up(site->smuxes->pdata[i]))
            g_ptr_array_add(witnesses, ((struct node *)site->smuxes->pdata[i])->unanswered);

    TABLE_FOREACH(struct node *, node, site->nodes) {
        bool unreachable = witnesses->len > 0;

        for (size_t i = 0; unreachable && i < witnesses->len; i++)
            unreachable = g_hash_table_contains(witnesses->pdata[i], node);
        if (unreachable == node->unreachable)
            continue;
        node->unreachable = unreachable;
        site_event(site, NULL, unreachable ? "node-unreachable" : "node-reachable", node->name,
                   unreachable ? "%s answers no SMux through the tunnel"
                               : "%s is no longer unreachable",
                   node->name);
        node_changed(site, node);
    }
}

void nodes_tick(struct site *site)
{
    /* Time in which the controller itself was not listening is not held against anyone. */
    int64_t deaf = MAX(site->now - site->ticked_at - 2 * SITE_TICK_MS, 0);

    TABLE_FOREACH(struct node *, node, site->nodes) {
        node->heard_at = site->serving ? MIN(node->heard_at + deaf, site->now) : site->now;
        if (!node->silent &&
            site->now - node->heard_at > (node->unreachable ? DEAD_AFTER_MS : SILENCE_MS))
            set_silent(site, node, true);
    }
}

static bool is_last_smux(const struct site *site, const struct node *node)
{
    for (size_t i = 0; i < site->smuxes->len; i++) {
        const struct node *other = site->smuxes->pdata[i];

        if (other != node && node_is_up(other) && !other->drained)
            return false;
    }
    return node->role == ROLE_SMUX && node_is_up(node);
}

static bool store_node(struct site *site, const struct node *node, GError **error)
{
    struct store_batch *batch = store_batch_new();

    persist_node(node, batch);
    return store_commit(site->store, batch, error);
}

bool site_drain(struct site *site, const char *name, bool drained, GError **error)
{
    struct node *node = node_find(site, name);

    if (!node)
        return fail(error, ERROR_NOT_FOUND, "there is no node %s", name);
    if (node->drained == drained)
        return true;
    if (drained && is_last_smux(site, node))
        return fail(error, ERROR_CONFLICT, "%s is the last SMux in service", name);
    node->drained = drained;
    if (!store_node(site, node, error)) {
        node->drained = !drained;
        return false;
    }
    g_hash_table_add(site->outgoing_nodes, node);
    node_changed(site, node);

    /* A drained ToR reads none of the pools whose local mappings it is to take back. */
    if (node->role == ROLE_SWITCH)
        TABLE_FOREACH(struct member *, member, site->members)
            if (!g_strcmp0(member->local, name))
                pool_changed(site, member->pool);
    return true;
}

void node_forget(struct site *site, struct node *node)
{
    enter_claims(site, node, NULL);
    set_stale(site, node, false);
    node->silent = node->forgotten = true;
    g_hash_table_steal(site->nodes, node->name);
    g_ptr_array_remove(site->smuxes, node);
    g_ptr_array_remove(site->instances, node);
    g_hash_table_remove(site->unsaved_nodes, node);
}

bool site_delete_node(struct site *site, const char *name, GError **error)
{
    struct node *node = node_find(site, name);

    if (!node)
        return fail(error, ERROR_NOT_FOUND, "there is no node %s", name);
    if (node->outbox)
        return fail(error, ERROR_CONFLICT, "%s is connected: drain it and stop its agent first",
                    name);
    node->forgotten = true;
    if (!store_node(site, node, error)) {
        node->forgotten = false;
        return false;
    }
    node_forget(site, node);
    g_ptr_array_add(site->forgotten, node);
    node_changed(site, node);
    nodes_judge_reach(site);
    return true;
}
