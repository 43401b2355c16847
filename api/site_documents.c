/* What operators write: the site's settings, the topology and tenants. */
#include "api/documents.h"

#include <string.h>

#define MAX_PREFIXES 4096
#define MAX_POOLS 256

static const struct schema planner_members[] = {
    MEMBER("mode", CHOICE, "duet makes no local mappings; rubik also recommends backend moves.",
           .fallback = "rubik-lo", CHOICES("duet", "rubik-lo", "rubik")),
    MEMBER("paused", BOOLEAN, "Plans are not carried out.", .fallback = "false"),
    MEMBER("interval_s", NUMBER, "Between plans.", .fallback = "60", .min = 0.2, .max = 604800),
    MEMBER("min_mbps", NUMBER, "A VIP with less stays on the SMuxes.", .fallback = "10",
           .max = 1e9),
    MEMBER("max_in_flight_gbps", NUMBER, "Traffic that may be migrating at once.", .fallback = "10",
           .max = 1e9),
    MEMBER("max_moves", NUMBER, "The share of backends that a plan may move.", .fallback = "0.01",
           .max = 1),
    MEMBER("link_headroom", NUMBER, "The share of each link that is kept free.", .fallback = "0.2",
           .max = 0.99),
    MEMBER("smux_gbps", NUMBER, "What one SMux carries.", .fallback = "3.6", .min = 1e-6,
           .max = 1e6),
    MEMBER("host_routes", INTEGER, "VIPs that may be on switches.", .fallback = "16384",
           .max = 1e9),
    {0},
};

static const struct schema l7_members[] = {
    MEMBER("instance_mbps", NUMBER, "What one instance carries.", .fallback = "1000", .min = 1e-3,
           .max = 1e9),
    MEMBER("instance_rules", INTEGER, "Rules that one instance holds.", .fallback = "50000",
           .min = 1, .max = 1e9),
    MEMBER("min_instances", INTEGER, "For each service.", .fallback = "2", .min = 1, .max = 1024),
    MEMBER("max_migrated_connections", INTEGER, "That one reassignment may move.",
           .fallback = "100000", .max = 1e9),
    {0},
};

static const struct schema site_members[] = {
    MEMBER("fabric", LIST, "Who may send tunnelled packets.", .fallback = "[]", .max = MAX_POOLS,
           ITEMS(PREFIX)),
    MEMBER("tunnel", CHOICE, "The family of the outer header.", .fallback = "ipv4",
           CHOICES("ipv4", "ipv6")),
    MEMBER("transit", PREFIX, "Addresses for the muxes' own use.", .fallback = "198.19.0.0/24"),
    MEMBER("transit6", PREFIX, "The same with an IPv6 tunnel.", .fallback = "2001:db8:e::/64"),
    MEMBER("mtu", INTEGER, "Of the fabric.", .fallback = "1500", .min = 1350, .max = 65535),
    MEMBER("relay", BOOLEAN, "False only to show what breaks without it.", .fallback = "true"),
    MEMBER("stores", LIST, "The memcached servers of the L7 tier.", .fallback = "[]", .max = 256,
           ITEMS(ENDPOINT)),
    MEMBER("store_replicas", INTEGER, "Copies of each L7 connection's record.", .fallback = "2",
           .max = 8),
    MEMBER("planner", OBJECT, "Placement.", .fallback = "{}", .members = planner_members),
    MEMBER("l7", OBJECT, "Assignment of L7 instances.", .fallback = "{}", .members = l7_members),
    {0},
};

const struct schema site_schema = {.type = SCHEMA_OBJECT, .title = "Site", .members = site_members};

static const struct schema switch_members[] = {
    MEMBER("name", NAME, "As its agent gives it.", .required = true),
    MEMBER("tier", CHOICE, "Its layer.", .required = true, CHOICES("core", "agg", "tor")),
    MEMBER("pod", INTEGER, "Of an agg or a ToR.", .max = 1e6),
    MEMBER("prefixes", LIST, "A ToR's rack.", .fallback = "[]", .max = 64, ITEMS(PREFIX)),
    MEMBER("servers", INTEGER, "Backends that a ToR's rack has room for.", .max = 1e6),
    MEMBER("tunnel_entries", INTEGER, "By default what its agent reports.", .max = 1e9),
    {0},
};

static const struct schema link_members[] = {
    MEMBER("a", NAME, "A switch.", .required = true),
    MEMBER("b", NAME, "Another.", .required = true),
    MEMBER("gbps", NUMBER, "In each direction.", .required = true, .min = 1e-6, .max = 1e6),
    {0},
};

static const struct schema topology_members[] = {
    MEMBER("switches", LIST, "With or without an agent.", .fallback = "[]", .max = 20000,
           ITEMS(OBJECT, .members = switch_members)),
    MEMBER("links", LIST, "Each once.", .fallback = "[]", .max = 500000,
           ITEMS(OBJECT, .members = link_members)),
    {0},
};

const struct schema topology_schema = {
    .type = SCHEMA_OBJECT, .title = "Topology", .members = topology_members};

const struct schema tenant_schema = {
    .type = SCHEMA_OBJECT,
    .title = "Tenant",
    MEMBERS(MEMBER("name", NAME, "Unique in the site.", .required = true),
            MEMBER("pools", LIST, "Its VIPs, which no other tenant may have.", .fallback = "[]",
                   .max = MAX_POOLS, ITEMS(PREFIX)),
            MEMBER("backend_prefixes", LIST, "Where its backends may be.", .fallback = "[]",
                   .max = MAX_PREFIXES, ITEMS(PREFIX)),
            MEMBER("quota", OBJECT, "The most that it may have.", .fallback = "{}",
                   MEMBERS(MEMBER("services", INTEGER, "Services.", .fallback = "100000"),
                           MEMBER("backends", INTEGER, "In all services.", .fallback = "1000000"),
                           MEMBER("vips", INTEGER, "Addresses.", .fallback = "100000"))),
            MEMBER("usage", ANY, "What counts against the quota.", .read_only = true)),
};

const struct schema apply_schema = {
    .type = SCHEMA_OBJECT,
    .title = "Apply",
    MEMBERS(
        MEMBER("site", OBJECT, "Operators only.", .title = "Site", .members = site_members),
        MEMBER("topology", OBJECT, "Operators only.", .title = "Topology",
               .members = topology_members),
        MEMBER("tenants", LIST, "Operators only.", .max = 10000, .items = &tenant_schema),
        MEMBER("services", LIST, "To create or replace.", .max = 100000, .items = &service_schema)),
};

struct prefix member_prefix(const json_t *object, const char *key)
{
    struct prefix prefix = {0};
    prefix_parse(member_text(object, key), &prefix);
    return prefix;
}

bool site_document_check(const json_t *site, GError **error)
{
    struct prefix transit = member_prefix(site, "transit");
    struct prefix transit6 = member_prefix(site, "transit6");
    if (!addr_is_v4(&transit.addr) || transit.length > 126)
        return fail_at(error, ERROR_INVALID, "/transit", "must be IPv4, and /30 or larger");
    if (addr_is_v4(&transit6.addr) || transit6.length > 126)
        return fail_at(error, ERROR_INVALID, "/transit6", "must be IPv6, and /126 or larger");

    const json_t *stores = json_object_get(site, "stores");
    for (size_t i = 0; i < json_array_size(stores); i++) {
        for (size_t j = 0; j < i; j++) {
            if (json_equal(json_array_get(stores, i), json_array_get(stores, j))) {
                fail(error, ERROR_INVALID, "this store is listed twice");
                return error_in_element(error, "stores", i);
            }
        }
    }
    return true;
}

/* Orders prefixes that do not overlap, and takes those that do as equal. */
static int by_range(const void *a, const void *b, void *context UNUSED)
{
    const struct prefix *first = a, *second = b;
    return prefixes_overlap(first, second)
               ? 0
               : memcmp(&first->addr, &second->addr, sizeof first->addr);
}

static bool check_switch(const json_t *node, GHashTable *names, GTree *racks, GError **error)
{
    const char *name = member_text(node, "name");
    if (g_str_equal(name, "smux") || g_str_equal(name, "auto"))
        return fail_at(error, ERROR_INVALID, "/name", "\"%s\" is kept for migrations", name);
    if (!g_hash_table_add(names, (char *)name))
        return fail_at(error, ERROR_INVALID, "/name", "\"%s\" is listed twice", name);

    g_autoptr(GArray) prefixes = prefixes_from_json(json_object_get(node, "prefixes"));
    if (prefixes->len && !g_str_equal(member_text(node, "tier"), "tor"))
        return fail_at(error, ERROR_INVALID, "/prefixes", "only a ToR has a rack");
    for (size_t i = 0; i < prefixes->len; i++) {
        const struct prefix *prefix = &g_array_index(prefixes, struct prefix, i);
        const char *other = g_tree_lookup(racks, prefix);
        if (other) {
            fail(error, ERROR_INVALID, "%s overlaps the rack of %s", prefix_text(prefix).s, other);
            return error_in_element(error, "prefixes", i);
        }
        g_tree_insert(racks, g_memdup2(prefix, sizeof *prefix), (char *)name);
    }
    return true;
}

static bool check_link(const json_t *link, GHashTable *names, GHashTable *pairs, GError **error)
{
    const char *a = member_text(link, "a"), *b = member_text(link, "b");
    if (!g_hash_table_contains(names, a))
        return fail_at(error, ERROR_INVALID, "/a", "\"%s\" is not among the switches", a);
    if (!g_hash_table_contains(names, b))
        return fail_at(error, ERROR_INVALID, "/b", "\"%s\" is not among the switches", b);
    int order = strcmp(a, b);
    if (!order)
        return fail_at(error, ERROR_INVALID, "/b", "a link needs two different switches");
    if (!g_hash_table_add(pairs, g_strjoin(" ", order < 0 ? a : b, order < 0 ? b : a, NULL)))
        return fail(error, ERROR_INVALID, "%s and %s are joined twice: give one link the sum", a,
                    b);
    return true;
}

bool topology_check(const json_t *topology, GError **error)
{
    g_autoptr(GHashTable) names = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GHashTable) pairs = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autoptr(GTree) racks = g_tree_new_full(by_range, NULL, g_free, NULL);
    size_t i;
    json_t *item;
    json_array_foreach(json_object_get(topology, "switches"), i, item)
        if (!check_switch(item, names, racks, error))
            return error_in_element(error, "switches", i);
    json_array_foreach(json_object_get(topology, "links"), i, item)
        if (!check_link(item, names, pairs, error))
            return error_in_element(error, "links", i);
    return true;
}

bool tenant_check(const json_t *tenant, GError **error)
{
    g_autoptr(GArray) list = prefixes_from_json(json_object_get(tenant, "pools"));
    const struct prefix *pools = (const struct prefix *)list->data;
    for (size_t i = 0; i < list->len; i++) {
        /* SMuxes announce pools, so a slip here would draw in traffic that is not theirs. */
        if (pools[i].length < (addr_is_v4(&pools[i].addr) ? 96 + 8 : 16)) {
            fail(error, ERROR_INVALID, "a pool may be at most a /8, or a /16 of IPv6");
            return error_in_element(error, "pools", i);
        }
        for (size_t j = 0; j < i; j++) {
            if (prefixes_overlap(&pools[i], &pools[j])) {
                fail(error, ERROR_INVALID, "overlaps the pool %s", prefix_text(&pools[j]).s);
                return error_in_element(error, "pools", i);
            }
        }
    }
    return true;
}
