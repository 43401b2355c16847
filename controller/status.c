/* The site as the API and Prometheus show it. */
#include "controller/loop.h"
#include "controller/migration.h"
#include "controller/state.h"

static const char *node_state(const struct node *node)
{
    if (node_is_dead(node))
        return "dead";
    if (node->silent || (node->hung_up && node->role == ROLE_L7))
        return "silent";
    return node_is_up(node) ? "up" : "unready";
}

static const char *node_problem(const struct node *node)
{
    if (node->problem || !node->unreachable)
        return node->problem;
    return "it answers no SMux through the tunnel";
}

/* Why a member cannot serve although its health check may pass, or NULL. */
static const char *member_problem(const struct site *site, const struct member *member)
{
    struct addr host = member_host(site, member);

    if (member->is_server)
        return NULL;
    if (!member->node && !member->spec.agentless)
        return "no host agent has this address";
    if (!addr_is_set(&host))
        return "its host has no address of the tunnel's family";
    if (!member->node || node_is_up(member->node))
        return NULL;
    return node_problem(member->node) ? node_problem(member->node) : "its host is silent";
}

static const char *member_state(const struct site *site, const struct member *member)
{
    if (member_problem(site, member) ||
        (member->health == HEALTH_DOWN && !member_is_healthy(member)))
        return "down";
    if (member->retires_at || !member->spec.weight || (member->node && member->node->drained))
        return "draining";
    return member_is_healthy(member) ? "up" : "unknown";
}

/* Counted only for a member that takes no new connections. */
static json_t *remaining_connections(const struct member *member)
{
    if (member->is_server || member->chosen || member->spec.agentless)
        return json_null();
    if (!member->lingers)
        return json_integer(0);
    return member->connections < 0 ? json_null() : json_integer(member->connections);
}

static json_t *members_status(const struct site *site, const GPtrArray *members)
{
    json_t *list = json_array();

    for (size_t i = 0; i < members->len; i++) {
        const struct member *member = members->pdata[i];

        /* One that is kept only for a silent mux's sake has drained, as far as anyone cares. */
        if (member->retires_at && !member->chosen && !member->lingers && !member->spec.agentless)
            continue;
        json_array_append_new(
            list,
            json_pack("{ss si ss? ss ss? si si so ss?}", "address",
                      addr_text(&member->spec.address).s, "port", member->spec.port, "host",
                      member->node ? member->node->name : NULL, "state", member_state(site, member),
                      "problem", member_problem(site, member), "weight",
                      member->retires_at ? 0 : member->spec.weight, "buckets", member->buckets,
                      "connections", remaining_connections(member), "local", member->local));
    }
    return list;
}

static const char *service_problem(const struct site *site, const struct pool *pool)
{
    bool announced = strcmp(vip_mux(site, pool->vip), SMUX), served = false;

    for (size_t i = 0; i < site->smuxes->len; i++)
        announced |= node_is_up(site->smuxes->pdata[i]);
    for (size_t i = 0; i < pool->members->len; i++)
        served |= ((struct member *)pool->members->pdata[i])->buckets > 0;
    if (!announced)
        return "no SMux is up to announce it";
    if (!served)
        return protocol_is_l7(pool->spec.settings.protocol) ? "no L7 instance is up"
                                                            : "no backend takes new connections";
    return pool->vip->blocked;
}

json_t *site_service_status(const struct site *site, const char *tenant, const char *name)
{
    const struct pool *pool = pool_find(site, tenant, name);

    if (!pool)
        return NULL;

    g_autofree char *waiting = site_service_waiting(site, tenant, name);
    bool l7 = protocol_is_l7(pool->spec.settings.protocol);
    json_t *local = json_array(), *parts = json_array();

    for (size_t i = 0; i < pool->local_costs->len; i++)
        json_array_append_new(
            local, json_string(g_array_index(pool->local_costs, struct local_cost, i).tor->name));
    for (size_t i = 0; i < pool->vip->route.n_parts; i++)
        json_array_append_new(parts, json_string(pool->vip->route.parts[i].holder));
    return json_pack("{ss sb sb ss? ss? sI si so so so so*}", "mux", vip_mux(site, pool->vip),
                     "pinned", pool->vip->pin != NULL, "ready", !waiting, "waiting", waiting,
                     "problem", service_problem(site, pool), "version", (json_int_t)pool->version,
                     "buckets", pool->n_buckets, "local", local, "parts", parts, "backends",
                     members_status(site, l7 ? pool->servers : pool->members), "instances",
                     l7 ? members_status(site, pool->members) : NULL);
}

json_t *site_migrations(const struct site *site)
{
    json_t *list = json_array();

    TABLE_FOREACH(struct vip *, vip, site->dirty_vips) {
        const char *to = vip_wanted(vip);
        const char *step = migration_step_name(&vip->route, vip->blocked ? NULL : to);

        if (!step && vip_is_moving(vip))
            step = vip->route.holder && !strcmp(vip->origin, SMUX) ? "announce" : "release";
        if (step || vip->blocked)
            json_array_append_new(
                list, json_pack("{ss ss ss ss ss?}", "vip", addr_text(&vip->route.vip).s, "from",
                                vip->origin ? vip->origin : SMUX, "to", to ? to : SMUX, "step",
                                step ? step : "blocked", "blocked", vip->blocked));
    }
    return list;
}

static int by_name(const void *a, const void *b)
{
    return strcmp(((const struct node *)a)->name, ((const struct node *)b)->name);
}

static json_t *node_status(const struct site *site, const struct node *node)
{
    const struct rack *rack =
        site_rack(site, addr_is_set(&node->address) ? &node->address : &node->address6);
    json_t *status = json_pack(
        "{ss ss ss? ss? ss? ss ss? sb sI sO?}", "name", node->name, "role", role_names[node->role],
        "address", addr_is_set(&node->address) ? addr_text(&node->address).s : NULL, "address6",
        addr_is_set(&node->address6) ? addr_text(&node->address6).s : NULL, "rack",
        rack ? rack->name : NULL, "state", node_state(node), "problem", node_problem(node),
        "drained", node->drained, "generation", (json_int_t)node->applied, "usage", node->usage);

    if (node->role == ROLE_SWITCH)
        json_object_set_new(status, "budget",
                            json_pack("{sI sI sI}", "tunnel_entries",
                                      (json_int_t)node->budget.tunnel, "ecmp_entries",
                                      (json_int_t)node->budget.ecmp, "connection_entries",
                                      (json_int_t)node->connection_entries));
    return status;
}

json_t *site_nodes(const struct site *site)
{
    g_autoptr(GList) nodes = g_list_sort(g_hash_table_get_values(site->nodes), by_name);
    json_t *list = json_array();

    for (GList *each = nodes; each; each = each->next)
        json_array_append_new(list, node_status(site, each->data));
    return list;
}

static void pool_metrics(const struct site *site, const struct pool *pool, struct metrics *metrics)
{
    const struct settings *settings = &pool->spec.settings;
    const GPtrArray *members = protocol_is_l7(settings->protocol) ? pool->servers : pool->members;
    unsigned active = 0;

    for (size_t i = 0; i < members->len; i++)
        active += member_is_active(site, members->pdata[i]);
    metrics_add(metrics, "tutti_service_backends_active", "Backends that take new connections.",
                active, "tenant", settings->tenant, "service", settings->name, NULL);
}

void site_metrics(const struct site *site, struct metrics *metrics)
{
    unsigned on_switches = 0, moving = 0;

    TABLE_FOREACH(struct node *, node, site->nodes)
        metrics_add(metrics, "tutti_node_up",
                    "Whether the node is heard from, ready and reachable.", node_is_up(node),
                    "node", node->name, "role", role_names[node->role], NULL);
    TABLE_FOREACH(struct pool *, pool, site->pools)
        pool_metrics(site, pool, metrics);
    TABLE_FOREACH(struct vip *, vip, site->vips) {
        on_switches += strcmp(vip_mux(site, vip), SMUX) != 0;
        moving += vip_is_moving(vip);
    }
    metrics_add(metrics, "tutti_vips", "VIPs, by the kind of mux that serves them.", on_switches,
                "mux", "switch", NULL);
    metrics_add(metrics, "tutti_vips", "", g_hash_table_size(site->vips) - on_switches, "mux", SMUX,
                NULL);
    metrics_add(metrics, "tutti_migrations", "VIPs that are being moved.", moving, NULL);
    metrics_add(metrics, "tutti_rollouts", "Services whose next owners wait for the hosts.",
                g_hash_table_size(site->staged_pools), NULL);
    metrics_add(metrics, "tutti_generation", "The last generation that was published.",
                site->generation, NULL);
    metrics_add(metrics, "tutti_tables_frozen", "Whether changes wait because the store fails.",
                site->store_problem != NULL, NULL);
    if (site->loop)
        loop_metrics(site->loop, metrics);
}
