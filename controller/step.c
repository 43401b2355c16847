/* Makes the next generation: works out what follows from what has happened, stores it, and only
 * then publishes it. A controller that restarts therefore knows every candidate that any agent
 * knows. */
#include "controller/state.h"
#include "lib/log.h"

#define STORE_RETRY_MS 500

static void spread_changes(struct site *site)
{
    if (site->hosts_changed)
        TABLE_FOREACH(struct member *, member, site->members)
            if (!member->is_server && member->node != member_locate(site, member))
                pool_changed(site, member->pool);
    if (site->instances_changed)
        TABLE_FOREACH(struct pool *, pool, site->pools)
            if (protocol_is_l7(pool->spec.settings.protocol))
                pool_changed(site, pool);
    if (site->switches_changed)
        TABLE_FOREACH(struct vip *, vip, site->vips)
            if (vip_wanted(vip) || vip->route.holder)
                vip_touch(site, vip);
    site->hosts_changed = site->instances_changed = site->switches_changed = false;
}

/* Muxes need not know a candidate, unless the table has no owners: a mux with nobody to send to
 * would reset the connections that another mux begins. */
const struct node *pool_stage_laggard(const struct site *site, const struct pool *pool)
{
    return record_laggard(site, &pool->record, rollout_staged(pool->rollout),
                          rollout_is_ownerless(pool->rollout));
}

static bool may_flip(const struct site *site, const struct pool *pool)
{
    return rollout_staged(pool->rollout) && site->serving && !pool_stage_laggard(site, pool);
}

static void finish_changes(struct site *site, struct pool *pool, uint64_t changes)
{
    if (pool->changes_done != changes)
        pool->done_at = site->generation + 1;
    pool->changes_done = changes;
}

static struct service *compile_and_tally(const struct site *site, struct pool *pool)
{
    struct service *record = pool_compile(site, pool);

    pool_tally(site, pool, record);
    return record;
}

/* Returns whether the owners moved, or are about to. */
static bool advance_rollout(struct site *site, struct pool *pool)
{
    bool flip = may_flip(site, pool);
    struct goals goals;

    if (flip) {
        rollout_flip(pool->rollout, site->generation + 1);
        g_hash_table_remove(site->staged_pools, pool);
        finish_changes(site, pool, pool->changes_staged);
        service_free(compile_and_tally(site, pool)); /* The next goals ask who is in use. */
    }
    if (rollout_staged(pool->rollout))
        return false;

    goals_for_pool(site, pool, &goals);
    pool->changes_staged = pool->changes;
    if (!pool_awaits_newcomers(site, pool) &&
        rollout_stage(pool->rollout, &goals, site->generation + 1))
        g_hash_table_add(site->staged_pools, pool);
    else
        finish_changes(site, pool, pool->changes);
    goals_clear(&goals);
    return flip || rollout_staged(pool->rollout);
}

static char *draft(struct site *site, struct pool *pool)
{
    struct service *record = compile_and_tally(site, pool);

    if (members_retire(site, pool)) {
        service_free(record);
        record = compile_and_tally(site, pool);
    }

    g_autoptr(json_t) json = service_to_json(record);

    service_free(record);
    return json_dumps(json, JSON_COMPACT);
}

static void advance_pool(struct site *site, struct pool *pool)
{
    bool changing = pool->changes_done != pool->changes;
    struct cost cost = pool->cost;
    uint32_t n_buckets = pool->n_buckets;

    members_reconcile(site, pool);
    blocks_reconcile(pool);

    bool moved = advance_rollout(site, pool);
    g_autofree char *body = draft(site, pool);

    if (g_strcmp0(body, pool->body)) {
        g_free(pool->body);
        pool->body = g_steal_pointer(&body);
        pool->redraft = true;
        pool->unsaved |= changing || (moved && pool->spec.settings.dispatch != DISPATCH_ADAPTIVE);
    }
    if (memcmp(&cost, &pool->cost, sizeof cost) || pool->vip->route.n_parts)
        vip_touch(site, pool->vip);
    if (pool->n_buckets != n_buckets)
        site_replan(site);
    if (pool_is_draining(pool))
        g_hash_table_add(site->draining_pools, pool);
    else
        g_hash_table_remove(site->draining_pools, pool);
    g_hash_table_add(site->outgoing_pools, pool);
}

static void advance(struct site *site)
{
    spread_changes(site);
    TABLE_FOREACH(struct pool *, pool, site->staged_pools)
        if (may_flip(site, pool))
            g_hash_table_add(site->dirty_pools, pool);
    TABLE_FOREACH(struct pool *, pool, site->dirty_pools)
        advance_pool(site, pool);
    g_hash_table_remove_all(site->dirty_pools);

    g_autoptr(GList) vips = g_hash_table_get_values(site->dirty_vips);

    for (GList *each = vips; each; each = each->next)
        if (vip_advance(site, each->data))
            g_hash_table_remove(site->dirty_vips, each->data);
}

static bool save(struct site *site, GError **error)
{
    struct store_batch *batch = store_batch_new();
    bool any = persist_counters(site, batch);

    TABLE_FOREACH(struct node *, node, site->unsaved_nodes) {
        persist_node(node, batch);
        any = true;
    }
    TABLE_FOREACH(struct pool *, pool, site->outgoing_pools) {
        if (pool->unsaved)
            persist_pool(site, pool, batch);
        any |= pool->unsaved;
    }
    TABLE_FOREACH(struct vip *, vip, site->outgoing_vips) {
        if (vip->unsaved)
            persist_vip(vip, batch);
        any |= vip->unsaved;
    }
    if (!any) {
        store_batch_free(batch);
        return true;
    }
    if (!store_commit(site->store, batch, error))
        return false;
    site->counters_unsaved = false;
    g_hash_table_remove_all(site->unsaved_nodes);
    return true;
}

static void add_reader(GPtrArray *readers, struct node *node)
{
    if (node && node->role != ROLE_SMUX)
        g_ptr_array_add(readers, node);
}

static void publish_pool(struct site *site, struct pool *pool)
{
    GPtrArray *readers = g_ptr_array_new();
    char *line = NULL;

    if (!pool->deleted) {
        for (size_t i = 0; i < pool->members->len; i++)
            add_reader(readers, ((struct member *)pool->members->pdata[i])->node);
        for (size_t i = 0; i < pool->local_costs->len; i++)
            add_reader(readers, g_array_index(pool->local_costs, struct local_cost, i).tor);
        g_ptr_array_extend(readers, pool->vip->switches, NULL, NULL);
    }
    if (pool->redraft && !pool->deleted) {
        pool->version = site->generation;
        line = g_strdup_printf("{\"type\":\"service\",\"record\":{\"version\":%" PRIu64 ",%s}\n",
                               pool->version, pool->body + 1);
    }
    record_publish(site, &pool->record, pool->redraft, line, readers);
    pool->redraft = pool->unsaved = false;
}

static void publish_vip(struct site *site, struct vip *vip)
{
    g_autoptr(GString) line = g_string_new(NULL);

    if (vip->route.holder || vip->route.covered)
        lines_append(line, "route", json_pack("{so}", "record", route_to_json(&vip->route)));

    char *text = line->len ? g_strdup(line->str) : NULL;

    record_publish(site, &vip->record, g_strcmp0(text, vip->record.line), text,
                   g_ptr_array_copy(vip->switches, NULL, NULL));
    vip->unsaved = false;
    if (!vip->pools->len && !g_hash_table_contains(site->dirty_vips, vip))
        g_hash_table_remove(site->vips, &vip->route.vip);
}

static void publish(struct site *site)
{
    site->generation++;
    if (site->settings_changed) {
        site->settings_changed = false;
        site->settings_generation = site->generation;
        g_clear_pointer(&site->settings_line, g_free);
        TABLE_FOREACH(struct node *, node, site->nodes)
            g_hash_table_add(site->outgoing_nodes, node);
    }
    TABLE_FOREACH(struct node *, node, site->outgoing_nodes)
        node_send_settings(site, node);
    TABLE_FOREACH(struct pool *, pool, site->outgoing_pools)
        publish_pool(site, pool);
    TABLE_FOREACH(struct vip *, vip, site->outgoing_vips)
        publish_vip(site, vip);
    g_hash_table_remove_all(site->outgoing_nodes);
    g_hash_table_remove_all(site->outgoing_pools);
    g_hash_table_remove_all(site->outgoing_vips);
    nodes_commit(site);
    if (!site->serving) {
        site->serving = true;
        site_replan(site);
    }
}

static bool has_news(const struct site *site)
{
    return !site->serving || site->settings_changed || g_hash_table_size(site->outgoing_pools) ||
           g_hash_table_size(site->outgoing_vips) || g_hash_table_size(site->outgoing_nodes) ||
           g_hash_table_size(site->unsaved_nodes);
}

static void make_generation(struct site *site)
{
    g_autoptr(GError) error = NULL;

    /* While a generation cannot be stored it is tried again as it is, and forwarding is frozen. */
    if (!site->store_problem)
        advance(site);
    if (!has_news(site))
        return;
    if (!save(site, &error)) {
        if (!site->store_problem)
            log_warning("tables are frozen until they can be stored: %s", error->message);
        g_free(site->store_problem);
        site->store_problem = g_strdup(error->message);
        site->retry_at = site->now + STORE_RETRY_MS;
        return;
    }
    if (site->store_problem)
        log_info("tables can be stored again");
    g_clear_pointer(&site->store_problem, g_free);
    publish(site);
    site_wake(site); /* The next step may have nobody to wait for. */
}

void site_step(struct site *site)
{
    if (site->started && site->now >= site->retry_at)
        make_generation(site);
    site->hooks.progress(site->hooks.context);
}

void site_tick(struct site *site)
{
    nodes_tick(site);
    site->ticked_at = site->now;
    if (site->serving && !site->store_problem) {
        census_ask(site);
        for (size_t i = site->gone->len; i-- > 0;) {
            const struct pool *pool = site->gone->pdata[i];

            if (!pool->redraft &&
                !record_laggard(site, &pool->record, pool->record.generation, true))
                g_ptr_array_remove_index_fast(site->gone, i);
        }
    }
    site_wake(site);
}
