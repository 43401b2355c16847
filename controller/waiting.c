/* What a change still waits for before it can be called done. */
#include "controller/state.h"

static char *for_node(const struct node *node)
{
    return node ? g_strdup_printf("%s to install it", node->name) : NULL;
}

static char *for_step(const struct site *site)
{
    return site->store_problem ? g_strconcat("the store: ", site->store_problem, NULL)
                               : g_strdup("the next generation");
}

static char *for_first_check(const struct site *site, const GPtrArray *members)
{
    for (size_t i = 0; i < members->len; i++) {
        const struct member *member = members->pdata[i];

        if (member_awaits_check(site, member))
            return g_strdup_printf("the first health check of %s",
                                   endpoint_text(&member->spec.address, member->spec.port).s);
    }
    return NULL;
}

static char *for_tables(const struct site *site, const struct pool *pool)
{
    if (pool->changes_done != pool->changes || pool->redraft) {
        char *node =
            rollout_staged(pool->rollout) ? for_node(pool_stage_laggard(site, pool)) : NULL;

        return node ? node : for_step(site);
    }
    return for_node(record_laggard(site, &pool->record, pool->done_at, true));
}

static char *for_route(const struct site *site, const struct vip *vip)
{
    const struct node *wanted = node_find(site, vip_wanted(vip));
    const struct node *laggard = record_laggard(site, &vip->record, vip->record.generation, true);

    if (vip_is_moving(vip))
        return laggard ? g_strdup_printf("%s to take the next step of the move", laggard->name)
                       : for_step(site);

    /* A VIP that cannot be where it is wanted is served all the same. Only an operator's move to a
     * switch that lacks room is waited for. */
    if (vip->blocked)
        return vip->pin && vip->move_asked && wanted && node_is_up(wanted) && !wanted->drained
                   ? g_strconcat("room: ", vip->blocked, NULL)
                   : NULL;
    return g_hash_table_contains(site->dirty_vips, vip) ? for_step(site) : NULL;
}

char *site_service_waiting(const struct site *site, const char *tenant, const char *name)
{
    const struct pool *pool = pool_find(site, tenant, name);
    char *waiting = NULL;

    for (size_t i = 0; !pool && !waiting && i < site->gone->len; i++) {
        const struct pool *gone = site->gone->pdata[i];

        if (!strcmp(gone->spec.settings.name, name) && !strcmp(gone->spec.settings.tenant, tenant))
            waiting =
                gone->redraft
                    ? for_step(site)
                    : for_node(record_laggard(site, &gone->record, gone->record.generation, true));
    }
    if (!pool || (waiting = for_tables(site, pool)) ||
        (waiting = for_first_check(site, pool->members)) ||
        (waiting = for_first_check(site, pool->servers)))
        return waiting;
    return for_route(site, pool->vip);
}

char *site_waiting(const struct site *site)
{
    if (site->settings_changed)
        return for_step(site);
    TABLE_FOREACH(struct node *, node, site->nodes)
        if (node_is_awaited(site, node) && !node_has(node, site->settings_generation))
            return for_node(node);
    TABLE_FOREACH(struct pool *, pool, site->staged_pools)
        if (pool->changes_done != pool->changes)
            return for_tables(site, pool);
    return NULL;
}

char *site_node_waiting(const struct site *site, const char *name)
{
    const struct node *node = node_find(site, name);
    char *waiting = NULL;

    if (!node)
        return NULL;
    if (g_hash_table_contains(site->outgoing_nodes, node) || site->switches_changed ||
        site->instances_changed)
        return for_step(site);
    TABLE_FOREACH(struct record *, record, node->records)
        if (record->pool && (waiting = for_tables(site, record->pool)))
            return waiting;
    TABLE_FOREACH(struct vip *, vip, site->dirty_vips)
        if ((g_hash_table_contains(node->vips, vip) || !g_strcmp0(vip_wanted(vip), name) ||
             !g_strcmp0(vip->origin, name)) &&
            (waiting = for_route(site, vip)))
            return waiting;
    return node_is_awaited(site, node) && !node_has(node, node->settings_generation)
               ? for_node(node)
               : NULL;
}
