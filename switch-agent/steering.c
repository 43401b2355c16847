#include "switch-agent/steering.h"

#include <linux/rtnetlink.h>
#include <string.h>

enum {
    HELD_TABLE = 7471,
    LOCAL_TABLE = 7472,
};

/* Priorities of rules. What the bridge gives back is routed as usual, and never enters it again. */
enum {
    RULE_RETURNED = 7468,
    RULE_RETURNED_UNROUTABLE,
    RULE_HELD = HELD_TABLE,
    RULE_LOCAL = LOCAL_TABLE,
};

struct steering {
    struct netlink *netlink;
    GHashTable *routes; /* From route_key() to struct kernel_route. */
    GHashTable *rules;  /* A set of GBytes, each a struct kernel_rule. */
};

static GHashTable *set_new(void)
{
    return g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref, NULL);
}

static void add_rule(GHashTable *rules, const struct kernel_rule *rule)
{
    g_hash_table_add(rules, g_bytes_new(rule, sizeof *rule));
}

/* A route's key is its prefix and table, which come first in it. */
static GBytes *route_key(const struct kernel_route *route)
{
    return g_bytes_new(route, offsetof(struct kernel_route, type));
}

static GHashTable *route_map_new(void)
{
    return g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref,
                                 g_free);
}

static void put_route(GHashTable *routes, const struct kernel_route *route)
{
    g_hash_table_insert(routes, route_key(route), g_memdup2(route, sizeof *route));
}

static const struct kernel_route *get_route(GHashTable *routes, const struct kernel_route *like)
{
    g_autoptr(GBytes) key = route_key(like);

    return g_hash_table_lookup(routes, key);
}

struct steering *steering_open(struct netlink *netlink, GError **error)
{
    g_autoptr(GArray) routes = netlink_routes(netlink, error);
    g_autoptr(GArray) rules = routes ? netlink_rules(netlink, error) : NULL;

    if (!rules)
        return NULL;

    struct steering *steering = g_new(struct steering, 1);

    *steering = (struct steering){netlink, route_map_new(), set_new()};
    for (size_t i = 0; i < routes->len; i++) {
        const struct kernel_route *route = &g_array_index(routes, struct kernel_route, i);

        if (route->table == HELD_TABLE || route->table == LOCAL_TABLE)
            put_route(steering->routes, route);
    }
    for (size_t i = 0; i < rules->len; i++) {
        const struct kernel_rule *rule = &g_array_index(rules, struct kernel_rule, i);

        if (rule->priority >= RULE_RETURNED && rule->priority <= RULE_LOCAL)
            add_rule(steering->rules, rule);
    }
    return steering;
}

void steering_close(struct steering *steering)
{
    if (!steering)
        return;
    g_hash_table_unref(steering->routes);
    g_hash_table_unref(steering->rules);
    g_free(steering);
}

static struct prefix whole_family(const struct addr *address)
{
    return prefix_of(address, addr_is_v4(address) ? 96 : 0);
}

static void want_route(struct steering *wanted, const struct kernel_route *route)
{
    const struct prefix any = whole_family(&route->prefix.addr);

    put_route(wanted->routes, route);
    add_rule(wanted->rules, &(struct kernel_rule){any, MUX_NAME, RULE_RETURNED, RT_TABLE_MAIN});
    add_rule(wanted->rules, &(struct kernel_rule){any, MUX_NAME, RULE_RETURNED_UNROUTABLE, 0});
    if (route->table == HELD_TABLE)
        add_rule(wanted->rules, &(struct kernel_rule){any, "", RULE_HELD, HELD_TABLE});
}

/* All routes go through one gateway, so that they take one entry of the neighbour table. */
static void want_routes(struct steering *wanted, const GArray *prefixes, uint32_t table,
                        uint32_t type, uint32_t interface)
{
    for (size_t i = 0; i < prefixes->len; i++) {
        const struct prefix *prefix = &g_array_index(prefixes, struct prefix, i);
        struct kernel_route route = {*prefix, table, type, .interface = interface};

        if (type == RTN_UNICAST)
            addr_parse(addr_is_v4(&prefix->addr) ? GATEWAY_ADDRESS : GATEWAY_ADDRESS6,
                       &route.gateway);
        want_route(wanted, &route);
    }
}

static void want(struct steering *wanted, const struct program *program,
                 const struct bridges *bridges)
{
    const uint32_t mux = bridges_interface(bridges, MUX_BRIDGE);
    const uint32_t underlay = bridges_interface(bridges, UNDERLAY_BRIDGE);

    want_routes(wanted, program->vips, HELD_TABLE, RTN_UNICAST, mux);
    want_routes(wanted, program->local_vips, LOCAL_TABLE, RTN_UNICAST, mux);

    /* With the kernel's datapath, the kernel's own VXLAN socket ends the tunnel. */
    want_routes(wanted, program->transients, HELD_TABLE, underlay ? RTN_UNICAST : RTN_LOCAL,
                underlay ? underlay : mux);
    for (size_t i = 0; i < program->local_sources->len; i++) {
        const struct prefix *source = &g_array_index(program->local_sources, struct prefix, i);

        add_rule(wanted->rules, &(struct kernel_rule){*source, "", RULE_LOCAL, LOCAL_TABLE});
    }
}

static bool sync_routes(struct steering *steering, GHashTable *wanted, GError **error)
{
    TABLE_FOREACH(struct kernel_route *, route, wanted) {
        const struct kernel_route *present = get_route(steering->routes, route);

        if (present && !memcmp(present, route, sizeof *route))
            continue;
        if (!netlink_add_route(steering->netlink, route, error))
            return false;
        put_route(steering->routes, route);
    }
    TABLE_FOREACH(struct kernel_route *, route, steering->routes) {
        if (get_route(wanted, route))
            continue;
        if (!netlink_delete_route(steering->netlink, route, error))
            return false;
        g_hash_table_iter_remove(&route_iter);
    }
    return true;
}

static bool add_rules(struct steering *steering, GHashTable *wanted, uint32_t priority,
                      GError **error)
{
    TABLE_FOREACH(GBytes *, bytes, wanted) {
        const struct kernel_rule *rule = g_bytes_get_data(bytes, NULL);

        if (rule->priority != priority || g_hash_table_contains(steering->rules, bytes))
            continue;
        if (!netlink_add_rule(steering->netlink, rule, error))
            return false;
        add_rule(steering->rules, rule);
    }
    return true;
}

static bool delete_other_rules(struct steering *steering, GHashTable *wanted, uint32_t priority,
                               GError **error)
{
    TABLE_FOREACH(GBytes *, bytes, steering->rules) {
        const struct kernel_rule *rule = g_bytes_get_data(bytes, NULL);

        if (rule->priority != priority || g_hash_table_contains(wanted, bytes))
            continue;
        if (!netlink_delete_rule(steering->netlink, rule, error))
            return false;
        g_hash_table_iter_remove(&bytes_iter);
    }
    return true;
}

/* Each rule relies on those before it, so they come in ascending order and go in descending. */
static bool sync_all(struct steering *steering, const struct steering *wanted, GError **error)
{
    for (uint32_t priority = RULE_RETURNED; priority <= RULE_LOCAL; priority++)
        if (!add_rules(steering, wanted->rules, priority, error))
            return false;
    if (!sync_routes(steering, wanted->routes, error))
        return false;
    for (uint32_t priority = RULE_LOCAL; priority >= RULE_RETURNED; priority--)
        if (!delete_other_rules(steering, wanted->rules, priority, error))
            return false;
    return true;
}

bool steering_install(struct steering *steering, const struct program *program,
                      const struct bridges *bridges, const struct bird *bird, GError **error)
{
    g_autoptr(GHashTable) routes = route_map_new();
    g_autoptr(GHashTable) rules = set_new();
    struct steering wanted = {.routes = routes, .rules = rules};

    TABLE_FOREACH(struct kernel_route *, route, steering->routes) {
        if (route->table == HELD_TABLE && bird_announces(bird, &route->prefix))
            want_route(&wanted, route);
    }
    if (program)
        want(&wanted, program, bridges);
    return sync_all(steering, &wanted, error);
}

GArray *steering_select(const struct steering *steering, const GArray *prefixes)
{
    GArray *selected = g_array_new(false, false, sizeof(struct prefix));

    for (size_t i = 0; i < prefixes->len; i++) {
        const struct kernel_route like = {.prefix = g_array_index(prefixes, struct prefix, i),
                                          .table = HELD_TABLE};

        if (get_route(steering->routes, &like))
            g_array_append_val(selected, like.prefix);
    }
    return selected;
}
