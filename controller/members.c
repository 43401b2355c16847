/* The members of a pool: joining, health, and leaving once drained. */
#include "controller/state.h"

/* An instance that is no longer wanted keeps the service for this long at most. Its connections are
 * in the store, so it has nothing to drain. */
#define INSTANCE_DRAIN_MS 60000

struct member *member_new(struct site *site, struct pool *pool, uint32_t id, bool is_server)
{
    struct member *member = g_new(struct member, 1);

    *member = (struct member){.pool = pool, .id = id, .is_server = is_server, .connections = -1};
    g_ptr_array_add(is_server ? pool->servers : pool->members, member);
    g_hash_table_insert(site->members, GUINT_TO_POINTER(id), member);
    return member;
}

void member_free(struct member *member)
{
    g_free(member->spec.group);
    g_free(member->local);
    g_free(member);
}

bool member_is_instance(const struct member *member)
{
    return !member->is_server && protocol_is_l7(member->pool->spec.settings.protocol);
}

struct node *member_locate(const struct site *site, const struct member *member)
{
    struct node *node = directory_find(site->node_directory, &member->spec.address);
    enum role role = member_is_instance(member) ? ROLE_L7 : ROLE_HOST;

    return node && node->role == role && !member->is_server && !member->spec.agentless ? node
                                                                                       : NULL;
}

bool member_is_healthy(const struct member *member)
{
    return member->health == HEALTH_UP || member_is_instance(member) ||
           member->pool->spec.settings.health.type == CHECK_NONE;
}

static bool has_checker(const struct site *site, const struct member *member)
{
    const GPtrArray *instances = member->pool->members;

    for (size_t i = 0; member->spec.agentless && i < site->smuxes->len; i++)
        if (node_is_up(site->smuxes->pdata[i]))
            return true;
    for (size_t i = 0; member->is_server && i < instances->len; i++)
        if (member_is_active(site, instances->pdata[i]))
            return true;
    return member->node && node_is_up(member->node);
}

bool member_awaits_check(const struct site *site, const struct member *member)
{
    return member->health == HEALTH_UNKNOWN && !member->retires_at && !member_is_healthy(member) &&
           has_checker(site, member);
}

void member_set_health(struct site *site, struct member *member, enum health health)
{
    const struct settings *settings = &member->pool->spec.settings;
    bool news = health == HEALTH_DOWN || member->health == HEALTH_DOWN;

    if (member->health == health)
        return;
    member->health = health;
    member->pool->unsaved |= health == HEALTH_DOWN; /* The record has only "healthy". */
    pool_changed(site, member->pool);
    if (news && !member->retires_at)
        site_event(site, settings->tenant, health == HEALTH_UP ? "backend-up" : "backend-down",
                   settings->name, "backend %s of %s is %s",
                   endpoint_text(&member->spec.address, member->spec.port).s, settings->name,
                   health == HEALTH_UP ? "up" : "down");
    site_replan(site);
}

static guint spec_hash(gconstpointer key)
{
    const struct backend_spec *spec = key;

    return addr_key_hash(&spec->address) * 31 + spec->port;
}

static gboolean spec_equal(gconstpointer a, gconstpointer b)
{
    const struct backend_spec *x = a, *y = b;

    return addr_equal(&x->address, &y->address) && x->port == y->port &&
           x->agentless == y->agentless;
}

static void adopt_spec(struct member *member, const struct backend_spec *spec)
{
    g_free(member->spec.group);
    member->spec = *spec;
    member->spec.group = g_strdup(spec->group);
    member->retires_at = 0;
}

/* Makes the pool's members or servers those of `specs`. One that is listed again while it drains is
 * the same member, with the same connections. */
static void follow(struct site *site, struct pool *pool, bool servers,
                   const struct backend_spec *specs, size_t n_specs, int64_t drain_ms)
{
    g_autoptr(GHashTable) missing = g_hash_table_new(spec_hash, spec_equal);
    GPtrArray *members = servers ? pool->servers : pool->members;
    const size_t n_parts = members->len + n_specs; /* A newcomer finds a free one among these. */
    g_autofree bool *parts_used = g_new0(bool, n_parts);
    uint16_t part = 0;

    for (size_t i = 0; i < n_specs; i++)
        g_hash_table_add(missing, (void *)&specs[i]);
    for (size_t i = 0; i < members->len; i++) {
        struct member *member = members->pdata[i];
        const struct backend_spec *spec = g_hash_table_lookup(missing, &member->spec);

        if (member->part < n_parts)
            parts_used[member->part] = true;
        if (spec) {
            g_hash_table_remove(missing, spec);
            adopt_spec(member, spec);
        } else if (!member->retires_at || member->retires_at > site->now + drain_ms) {
            pool->unsaved = true;
            member->retires_at = site->now + drain_ms;
            member->connections = -1;
        }
    }

    /* Past the limit, newcomers wait until others have drained. */
    pool->spec_changed = members->len + g_hash_table_size(missing) > MAX_BACKENDS;
    for (size_t i = 0; i < n_specs && members->len < MAX_BACKENDS; i++) {
        if (!g_hash_table_contains(missing, &specs[i]))
            continue;

        struct member *member = member_new(site, pool, site->next_id++, servers);

        adopt_spec(member, &specs[i]);
        while (parts_used[part])
            part++;
        member->part = part++;
    }
}

static bool is_assigned(const struct pool *pool, const struct node *node)
{
    return !pool->instances || g_strv_contains((const char **)pool->instances, node->name);
}

/* The instances that the planner chose, or every instance while none of those can serve. */
static void follow_instances(struct site *site, struct pool *pool)
{
    struct backend_spec specs[L7_BUCKETS];
    bool chosen_serve = false;
    size_t n = 0;

    for (size_t i = 0; i < site->instances->len; i++) {
        const struct node *node = site->instances->pdata[i];

        chosen_serve |= is_assigned(pool, node) && node_is_up(node) && !node->drained;
    }
    for (size_t i = 0; i < site->instances->len && n < L7_BUCKETS; i++) {
        const struct node *node = site->instances->pdata[i];

        if (!chosen_serve || is_assigned(pool, node))
            specs[n++] = (struct backend_spec){
                .address = addr_is_set(&node->address) ? node->address : node->address6,
                .port = pool->spec.settings.port,
                .weight = 1,
            };
    }
    follow(site, pool, false, specs, n, INSTANCE_DRAIN_MS);
}

void members_reconcile(struct site *site, struct pool *pool)
{
    const struct service_spec *spec = &pool->spec;
    bool l7 = protocol_is_l7(spec->settings.protocol);

    if (pool->spec_changed)
        follow(site, pool, l7, spec->backends, spec->n_backends, spec->drain_timeout_s * 1000LL);
    if (l7)
        follow_instances(site, pool);
    for (size_t i = 0; i < pool->members->len; i++) {
        struct member *member = pool->members->pdata[i];

        member->node = member_locate(site, member);
    }
}

bool member_has_drained(const struct site *site, const struct member *member)
{
    if (!member->retires_at || member->chosen || member->lingers)
        return false;
    if (site->now >= member->retires_at)
        return true;

    /* Nobody counts the connections of a backend with no agent. A mux that is silent may still
     * send to this one, whose host must then be able to relay. */
    if (member->spec.agentless || member->is_server ||
        (member->node && site->stale_muxes && !member_is_instance(member)))
        return false;
    return !member->node || !member->connections || !blocks_held(member->pool, member->id);
}

static bool remove_drained(struct site *site, GPtrArray *members)
{
    size_t before = members->len;

    for (size_t i = members->len; i-- > 0;) {
        struct member *member = members->pdata[i];

        if (!member_has_drained(site, member))
            continue;
        blocks_release(member->pool, member->id);
        g_hash_table_remove(site->members, GUINT_TO_POINTER(member->id));
        member->pool->unsaved = true;
        g_ptr_array_remove_index(members, i);
    }
    return members->len < before;
}

bool members_retire(struct site *site, struct pool *pool)
{
    return remove_drained(site, pool->members) + remove_drained(site, pool->servers) > 0;
}

bool pool_is_draining(const struct pool *pool)
{
    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];

        if (member->lingers || member->retires_at)
            return true;
    }
    for (size_t i = 0; i < pool->servers->len; i++)
        if (((struct member *)pool->servers->pdata[i])->retires_at)
            return true;
    return false;
}
