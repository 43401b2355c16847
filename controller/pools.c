/* The coming and going of services. */
#include "controller/state.h"

static char *key_of(const char *tenant, const char *name)
{
    return g_strconcat(tenant, "/", name, NULL);
}

struct pool *pool_new(struct site *site, uint32_t id, const struct settings *settings)
{
    struct pool *pool = g_new(struct pool, 1);

    *pool = (struct pool){
        .id = id,
        .key = key_of(settings->tenant, settings->name),
        .vip = vip_get(site, &settings->vip),
        .members = g_ptr_array_new_with_free_func((GDestroyNotify)member_free),
        .servers = g_ptr_array_new_with_free_func((GDestroyNotify)member_free),
        .blocks = g_array_new(false, false, sizeof(struct block)),
        .local_costs = g_array_new(false, false, sizeof(struct local_cost)),
        .redraft = true,
    };
    settings_copy(&pool->spec.settings, settings);
    record_init(&pool->record, pool, json_pack("{sI}", "service", (json_int_t)id));
    g_ptr_array_add(pool->vip->pools, pool);
    g_hash_table_insert(site->pools, GUINT_TO_POINTER(id), pool);
    g_hash_table_replace(site->named, pool->key, pool);
    return pool;
}

static void clear_spec(struct service_spec *spec)
{
    for (size_t i = 0; i < spec->n_backends; i++)
        g_free(spec->backends[i].group);
    g_free(spec->backends);
    settings_clear(&spec->settings);
}

void pool_free(struct pool *pool)
{
    clear_spec(&pool->spec);
    g_ptr_array_unref(pool->members);
    g_ptr_array_unref(pool->servers);
    g_array_unref(pool->blocks);
    g_array_unref(pool->local_costs);
    g_strfreev(pool->instances);
    rollout_free(pool->rollout);
    record_clear(&pool->record);
    g_free(pool->body);
    g_free(pool->key);
    g_free(pool);
}

struct pool *pool_find(const struct site *site, const char *tenant, const char *name)
{
    g_autofree char *key = key_of(tenant, name);

    return g_hash_table_lookup(site->named, key);
}

void pool_touch(struct site *site, struct pool *pool)
{
    if (pool->deleted)
        return;
    g_hash_table_add(site->dirty_pools, pool);
    site_wake(site);
}

void pool_changed(struct site *site, struct pool *pool)
{
    pool->changes++;
    pool_touch(site, pool);
}

static void unlist_members(struct site *site, const GPtrArray *members)
{
    for (size_t i = 0; i < members->len; i++)
        g_hash_table_remove(site->members,
                            GUINT_TO_POINTER(((struct member *)members->pdata[i])->id));
}

void pool_delete(struct site *site, struct pool *pool)
{
    unlist_members(site, pool->members);
    unlist_members(site, pool->servers);
    g_ptr_array_remove(pool->vip->pools, pool);
    vip_touch(site, g_steal_pointer(&pool->vip));
    if (g_hash_table_lookup(site->named, pool->key) == pool)
        g_hash_table_remove(site->named, pool->key);
    g_hash_table_steal(site->pools, GUINT_TO_POINTER(pool->id));
    g_hash_table_remove(site->dirty_pools, pool);
    g_hash_table_remove(site->staged_pools, pool);
    g_hash_table_remove(site->draining_pools, pool);
    g_hash_table_add(site->outgoing_pools, pool);
    g_ptr_array_add(site->gone, pool);
    pool->deleted = pool->redraft = pool->unsaved = true;
}

static bool same_listener(const struct settings *a, const struct settings *b)
{
    return addr_equal(&a->vip, &b->vip) && a->protocol == b->protocol && a->port == b->port;
}

/* The planner asks who takes connections, and not in what shares. */
static bool same_to_planner(const struct service_spec *a, const struct service_spec *b)
{
    const struct settings *x = &a->settings, *y = &b->settings;
    bool same = a->n_backends == b->n_backends && a->instances == b->instances &&
                a->failure_domains == b->failure_domains && a->backend_gbps == b->backend_gbps &&
                x->dispatch == y->dispatch && x->remember == y->remember && x->snat == y->snat &&
                x->rate_mbps == y->rate_mbps && x->health.type == y->health.type &&
                json_array_size(x->rules) == json_array_size(y->rules);

    for (size_t i = 0; same && i < a->n_backends; i++) {
        const struct backend_spec *was = &a->backends[i], *is = &b->backends[i];

        same = addr_equal(&was->address, &is->address) && was->port == is->port &&
               was->agentless == is->agentless && !was->weight == !is->weight;
    }
    return same;
}

void site_put_service(struct site *site, const struct service_spec *spec)
{
    struct pool *pool = pool_find(site, spec->settings.tenant, spec->settings.name);

    if (pool && !same_listener(&pool->spec.settings, &spec->settings))
        pool_delete(site, g_steal_pointer(&pool));
    if (!pool) {
        pool = pool_new(site, site->next_id++, &spec->settings);
        pool->rollout = rollout_new();
    }
    if (!pool->has_spec || !same_to_planner(&pool->spec, spec))
        site_replan(site);
    clear_spec(&pool->spec);
    pool->spec = *spec;
    settings_copy(&pool->spec.settings, &spec->settings);
    pool->spec.backends = g_memdup2(spec->backends, spec->n_backends * sizeof *spec->backends);
    for (size_t i = 0; i < spec->n_backends; i++)
        pool->spec.backends[i].group = g_strdup(spec->backends[i].group);
    pool->has_spec = pool->spec_changed = true;
    pool_changed(site, pool);
}

void site_delete_service(struct site *site, const char *tenant, const char *name)
{
    struct pool *pool = pool_find(site, tenant, name);

    if (pool) {
        pool_delete(site, pool);
        site_replan(site);
    }
}

static bool has_id(const uint32_t *ids, size_t n, uint32_t id)
{
    for (size_t i = 0; i < n; i++)
        if (ids[i] == id)
            return true;
    return false;
}

void pool_set_local(struct site *site, struct pool *pool, const char *rack, const uint32_t *members,
                    size_t n_members)
{
    g_autofree char *name = g_strdup(rack); /* `rack` may be a member's own copy. */

    for (size_t i = 0; i < pool->members->len; i++) {
        struct member *member = pool->members->pdata[i];
        bool wanted = has_id(members, n_members, member->id);

        if (wanted == !g_strcmp0(member->local, name))
            continue;
        g_free(member->local);
        member->local = wanted ? g_strdup(name) : NULL;
        pool->unsaved = true;
        pool_changed(site, pool);
    }
}

void pool_set_instances(struct site *site, struct pool *pool, char *const *names)
{
    char **old = pool->instances;

    if (names && old ? g_strv_equal((const char **)names, (const char **)old) : !names && !old)
        return;
    pool->instances = g_strdupv((char **)names);
    g_strfreev(old);
    pool->unsaved = true;
    pool_changed(site, pool);
}
