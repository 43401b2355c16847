#include "api/terms.h"

/* Fails if a pool of any tenant but `owner` overlaps `prefix`. */
static bool check_unclaimed(const struct intent *intent, const struct prefix *prefix,
                            const struct tenant *owner, GError **error)
{
    for (GTreeNode *node = g_tree_node_first(intent->tenants); node;
         node = g_tree_node_next(node)) {
        const struct tenant *other = g_tree_node_value(node);
        for (size_t i = 0; other != owner && i < other->pools->len; i++) {
            const struct prefix *pool = &g_array_index(other->pools, struct prefix, i);
            if (prefixes_overlap(prefix, pool))
                return fail(error, ERROR_CONFLICT, "%s overlaps the pool %s of the tenant %s",
                            prefix_text(prefix).s, prefix_text(pool).s, other->name);
        }
    }
    return true;
}

static const char *const transits[] = {"transit", "transit6"};

bool terms_check_transits(const struct intent *intent, GError **error)
{
    for (size_t i = 0; i < G_N_ELEMENTS(transits); i++) {
        struct prefix transit = member_prefix(intent->settings, transits[i]);
        if (!check_unclaimed(intent, &transit, NULL, error)) {
            error_in_member(error, transits[i]);
            return error_in_member(error, "site");
        }
    }
    return true;
}

static bool check_pool(const struct intent *intent, const struct prefix *pool,
                       const struct tenant *owner, GError **error)
{
    for (size_t i = 0; i < G_N_ELEMENTS(transits); i++) {
        struct prefix transit = member_prefix(intent->settings, transits[i]);
        if (prefixes_overlap(pool, &transit))
            return fail(error, ERROR_CONFLICT, "%s overlaps the site's %s prefix %s",
                        prefix_text(pool).s, transits[i], prefix_text(&transit).s);
    }
    return check_unclaimed(intent, pool, owner, error);
}

/* The index of the first backend that is outside the tenant's prefixes, or -1. */
static ssize_t stray_backend(const struct tenant *tenant, const json_t *service)
{
    size_t i;
    json_t *backend;
    json_array_foreach(json_object_get(service, "backends"), i, backend) {
        struct addr address = member_addr(backend, "address");
        if (!prefixes_contain(tenant->backend_prefixes, &address))
            return i;
    }
    return -1;
}

static bool prefixes_cover(const GArray *wide, const json_t *narrow)
{
    g_autoptr(GArray) list = prefixes_from_json(narrow);
    for (size_t i = 0; i < list->len; i++) {
        const struct prefix *inner = &g_array_index(list, struct prefix, i);
        bool covered = false;
        for (size_t j = 0; !covered && j < wide->len; j++) {
            const struct prefix *outer = &g_array_index(wide, struct prefix, j);
            covered = outer->length <= inner->length && prefix_contains(outer, &inner->addr);
        }
        if (!covered)
            return false;
    }
    return true;
}

bool terms_check_tenant(const struct intent *intent, const struct tenant *tenant, const json_t *old,
                        GError **error)
{
    for (size_t i = 0; i < tenant->pools->len; i++)
        if (!check_pool(intent, &g_array_index(tenant->pools, struct prefix, i), tenant, error))
            return error_in_element(error, "pools", i);
    for (enum resource r = 0; r < N_RESOURCES; r++)
        if (tenant->usage[r] > tenant_quota(tenant, r))
            return fail_at(error, ERROR_CONFLICT, "/quota", "the tenant already has %ld %s",
                           tenant->usage[r], resource_names[r]);

    bool narrowed =
        !prefixes_cover(tenant->backend_prefixes, json_object_get(old, "backend_prefixes"));
    g_autofree char *start = g_strconcat(tenant->name, "/", NULL);
    for (GTreeNode *node = g_tree_lower_bound(intent->services, start);
         node && g_str_has_prefix(g_tree_node_key(node), start); node = g_tree_node_next(node)) {
        const struct service_record *record = g_tree_node_value(node);
        if (!prefixes_contain(tenant->pools, &record->vip))
            return fail_at(error, ERROR_CONFLICT, "/pools", "must still hold %s, the VIP of %s",
                           addr_text(&record->vip).s, record->name);
        g_autoptr(json_t) service = narrowed ? service_record_document(record) : NULL;
        if (stray_backend(tenant, service) >= 0)
            return fail_at(error, ERROR_CONFLICT, "/backend_prefixes",
                           "must still hold the backends of %s", record->name);
    }
    return true;
}

static bool fail_outside(const struct tenant *tenant, const char *list, const char *address,
                         GError **error)
{
    g_autofree char *prefixes = json_dumps(json_object_get(tenant->document, list), 0);
    return fail(error, ERROR_INVALID, "%s is outside the %s of the tenant %s, which are %.200s",
                address, list, tenant->name, prefixes);
}

bool terms_check_service(const struct tenant *tenant, const json_t *service, GError **error)
{
    struct addr vip = member_addr(service, "vip");
    if (!prefixes_contain(tenant->pools, &vip)) {
        fail_outside(tenant, "pools", member_text(service, "vip"), error);
        return error_in_member(error, "vip");
    }
    ssize_t stray = stray_backend(tenant, service);
    if (stray < 0)
        return true;
    const json_t *backend = json_array_get(json_object_get(service, "backends"), stray);
    fail_outside(tenant, "backend_prefixes", member_text(backend, "address"), error);
    error_in_member(error, "address");
    return error_in_element(error, "backends", stray);
}
