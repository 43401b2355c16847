#include "lib/replica.h"

/* The records of one generation that have come so far. A NULL value stands for a removal. */
struct delta {
    bool snapshot;
    struct site_settings *site;
    bool drained;
    GHashTable *services, *routes;
};

struct replica {
    struct config config;
    struct config_change change;
    bool changed;
    struct delta delta;
    GPtrArray *old_services, *old_routes, *old_sites; /* The datapath may still point at them. */
};

static GHashTable *service_table(void)
{
    return g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)service_free);
}

static GHashTable *route_table(void)
{
    return g_hash_table_new_full(addr_key_hash, addr_key_equal, g_free, (GDestroyNotify)route_free);
}

struct replica *replica_new(void)
{
    struct replica *replica = g_new(struct replica, 1);

    *replica = (struct replica){
        .config = {.services = service_table(), .routes = route_table()},
        .change = {.services = g_hash_table_new(NULL, NULL),
                   .routes = g_hash_table_new_full(addr_key_hash, addr_key_equal, g_free, NULL)},
        .delta = {.snapshot = true, .services = service_table(), .routes = route_table()},
        .old_services = g_ptr_array_new_with_free_func((GDestroyNotify)service_free),
        .old_routes = g_ptr_array_new_with_free_func((GDestroyNotify)route_free),
        .old_sites = g_ptr_array_new_with_free_func((GDestroyNotify)site_settings_free),
    };
    return replica;
}

void replica_free(struct replica *replica)
{
    if (!replica)
        return;
    site_settings_free(replica->config.site);
    site_settings_free(replica->delta.site);
    g_hash_table_unref(replica->config.services);
    g_hash_table_unref(replica->config.routes);
    g_hash_table_unref(replica->change.services);
    g_hash_table_unref(replica->change.routes);
    g_hash_table_unref(replica->delta.services);
    g_hash_table_unref(replica->delta.routes);
    g_ptr_array_unref(replica->old_services);
    g_ptr_array_unref(replica->old_routes);
    g_ptr_array_unref(replica->old_sites);
    g_free(replica);
}

void replica_begin(struct replica *replica)
{
    replica->delta.snapshot = true;
    g_clear_pointer(&replica->delta.site, site_settings_free);
    g_hash_table_remove_all(replica->delta.services);
    g_hash_table_remove_all(replica->delta.routes);
}

static void *same_key(const void *key)
{
    return (void *)key;
}

static void *copy_addr(const void *addr)
{
    return g_memdup2(addr, sizeof(struct addr));
}

/* Moves the records of `delta` into `table`, the replaced ones to `old`, and every key to
 * `changed`, which takes over the keys of both. */
static void merge(GHashTable *table, GHashTable *delta, bool snapshot, GHashTable *changed,
                  GPtrArray *old, void *(*copy_key)(const void *))
{
    GHashTableIter iter;
    void *key, *record, *old_key, *old_record;

    for (g_hash_table_iter_init(&iter, table);
         snapshot && g_hash_table_iter_next(&iter, &old_key, &old_record);) {
        g_hash_table_iter_steal(&iter);
        g_hash_table_add(changed, old_key);
        g_ptr_array_add(old, old_record);
    }
    for (g_hash_table_iter_init(&iter, delta); g_hash_table_iter_next(&iter, &key, &record);) {
        g_hash_table_iter_steal(&iter);
        if (g_hash_table_steal_extended(table, key, &old_key, &old_record)) {
            g_hash_table_add(changed, old_key);
            g_ptr_array_add(old, old_record);
        }
        if (record)
            g_hash_table_insert(table, copy_key(key), record);
        g_hash_table_add(changed, key);
    }
}

static bool take_commit(struct replica *replica, const json_t *message, GError **error)
{
    struct delta *delta = &replica->delta;
    struct config *config = &replica->config;

    if (delta->snapshot && !delta->site)
        return fail(error, ERROR_INVALID, "a snapshot has no site record");
    if (delta->site) {
        g_ptr_array_add(replica->old_sites, config->site);
        config->site = g_steal_pointer(&delta->site);
        config->drained = delta->drained;
        replica->change.site = true;
    }
    merge(config->services, delta->services, delta->snapshot, replica->change.services,
          replica->old_services, same_key);
    merge(config->routes, delta->routes, delta->snapshot, replica->change.routes,
          replica->old_routes, copy_addr);
    config->generation = member_int(message, "generation");
    replica->change.everything |= delta->snapshot;
    replica->changed = true;
    delta->snapshot = false;
    return true;
}

static bool take_site(struct replica *replica, const json_t *message, GError **error)
{
    site_settings_free(replica->delta.site);
    replica->delta.site = site_settings_from_json(json_object_get(message, "record"), error);
    replica->delta.drained = member_bool(message, "drained");
    return replica->delta.site;
}

static bool take_service(struct replica *replica, const json_t *message, GError **error)
{
    struct service *service = service_from_json(json_object_get(message, "record"), error);

    if (service)
        g_hash_table_insert(replica->delta.services, GUINT_TO_POINTER(service->id), service);
    return service;
}

static bool take_route(struct replica *replica, const json_t *message, GError **error)
{
    struct route *route = route_from_json(json_object_get(message, "record"), error);

    if (route)
        g_hash_table_insert(replica->delta.routes, copy_addr(&route->vip), route);
    return route;
}

static bool take_removal(struct replica *replica, const json_t *message, GError **error UNUSED)
{
    uint32_t id = member_int(message, "service");
    struct addr vip;

    if (id)
        g_hash_table_insert(replica->delta.services, GUINT_TO_POINTER(id), NULL);
    if (addr_parse(member_text(message, "route"), &vip))
        g_hash_table_insert(replica->delta.routes, copy_addr(&vip), NULL);
    return true;
}

static const struct taker {
    const char *type;
    bool (*take)(struct replica *replica, const json_t *message, GError **error);
} takers[] = {
    {"service", take_service}, {"commit", take_commit}, {"route", take_route},
    {"remove", take_removal},  {"site", take_site},
};

static const struct taker *taker_for(const char *type)
{
    for (size_t i = 0; i < G_N_ELEMENTS(takers); i++)
        if (!strcmp(takers[i].type, type))
            return &takers[i];
    return NULL;
}

bool replica_takes(const char *type)
{
    return taker_for(type);
}

bool replica_receive(struct replica *replica, const char *type, const json_t *message,
                     GError **error)
{
    const struct taker *taker = taker_for(type);

    return !taker || taker->take(replica, message, error);
}

const struct config *replica_config(const struct replica *replica)
{
    return replica->config.site ? &replica->config : NULL;
}

const struct config_change *replica_change(const struct replica *replica)
{
    return replica->changed ? &replica->change : NULL;
}

void replica_installed(struct replica *replica)
{
    replica->changed = replica->change.everything = replica->change.site = false;
    g_hash_table_remove_all(replica->change.services);
    g_hash_table_remove_all(replica->change.routes);
    g_ptr_array_set_size(replica->old_services, 0);
    g_ptr_array_set_size(replica->old_routes, 0);
    g_ptr_array_set_size(replica->old_sites, 0);
}

void replica_touch_all(struct replica *replica)
{
    if (!replica_config(replica))
        return;
    TABLE_FOREACH(struct service *, service, replica->config.services)
        g_hash_table_add(replica->change.services, GUINT_TO_POINTER(service->id));
    TABLE_FOREACH(struct route *, route, replica->config.routes)
        g_hash_table_add(replica->change.routes, copy_addr(&route->vip));
    replica->changed = replica->change.everything = replica->change.site = true;
}
