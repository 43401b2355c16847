/* Shortens candidate lists, by asking hosts where old owners still have connections.
 *
 * An answer counts only for candidates that had stopped getting new connections when the question
 * was put. So each round notes what every node has applied, and the next round, by when packets in
 * flight have landed, asks about that. */
#include "controller/state.h"

#define CENSUS_INTERVAL_MS 1000
#define MAX_RACKS 4096
#define PATIENCE_ROUNDS 30 /* Then a host that has not answered is asked again. */

static uint64_t applied_by(const struct site *site, const struct node *node)
{
    return node_has(node, site->generation) ? site->generation : node->applied;
}

static uint64_t oldest_applied(const struct site *site, const GPtrArray *nodes, uint64_t oldest)
{
    for (size_t i = 0; i < nodes->len; i++)
        if (node_is_awaited(site, nodes->pdata[i]))
            oldest = MIN(oldest, applied_by(site, nodes->pdata[i]));
    return oldest;
}

/* The generation before which no node starts a connection any more. A silent mux alone starts none,
 * as hosts pass its SYNs on to today's owner. A silent host does, while any mux sends to it. */
static uint64_t settled_generation(const struct site *site, const struct pool *pool)
{
    uint64_t live = oldest_applied(site, site->smuxes, site->generation);

    live = oldest_applied(site, pool->record.readers, live);
    live = oldest_applied(site, pool->record.former, live);

    uint64_t settled = live;

    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];

        if (member->node && !node_is_dead(member->node) && !member_is_instance(member) &&
            (site->stale_muxes || member->chosen || member->chosen_until > live))
            settled = MIN(settled, applied_by(site, member->node));
    }
    return settled;
}

static bool may_ask(const struct site *site, const struct node *node)
{
    return node->outbox && (!node->census || node->census == site->census ||
                            node->census + PATIENCE_ROUNDS < site->census);
}

static void add_question(GHashTable *questions, struct node *node, uint32_t service)
{
    json_t *ids = g_hash_table_lookup(questions, node);

    if (!ids)
        g_hash_table_insert(questions, node, ids = json_array());
    if (json_integer_value(json_array_get(ids, json_array_size(ids) - 1)) != service)
        json_array_append_new(ids, json_integer(service));
}

static void survey(struct site *site, struct member *member, GHashTable *questions)
{
    struct pool *pool = member->pool;
    bool expired = member->retires_at && site->now >= member->retires_at;

    if (expired || member->spec.agentless || member_is_instance(member)) {
        if (rollout_prune(pool->rollout, &(struct holding){.backend = member->id}, pool->settled))
            pool_touch(site, pool);
    } else if (member->node && may_ask(site, member->node)) {
        member->census = member->node->census = site->census;
        member->census_settled = pool->settled;
        add_question(questions, member->node, pool->id);
    }
}

void census_ask(struct site *site)
{
    if (site->now < site->census_at)
        return;

    g_autoptr(GHashTable) questions = g_hash_table_new(NULL, NULL);
    GHashTableIter iter;
    void *node, *ids;

    site->census_at = site->now + CENSUS_INTERVAL_MS;
    site->census++;
    TABLE_FOREACH(struct pool *, pool, site->draining_pools) {
        uint64_t settled = settled_generation(site, pool);

        pool->settled = MIN(pool->settled, settled);
        for (size_t i = 0; pool->settled && i < pool->members->len; i++) {
            struct member *member = pool->members->pdata[i];

            if (member->lingers || (member->retires_at && blocks_held(pool, member->id)))
                survey(site, member, questions);
            if (member_has_drained(site, member))
                pool_touch(site, pool);
        }
        for (size_t i = 0; i < pool->servers->len; i++)
            if (member_has_drained(site, pool->servers->pdata[i]))
                pool_touch(site, pool);
        pool->settled = settled;
    }
    for (g_hash_table_iter_init(&iter, questions); g_hash_table_iter_next(&iter, &node, &ids);)
        node_send(site, node, "census",
                  json_pack("{sI so}", "token", (json_int_t)site->census, "services", ids));
}

static GHashTable *read_held(json_t *held, uint32_t n_buckets)
{
    GHashTable *racks = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, g_free);
    const char *rack;
    json_t *buckets;

    json_object_foreach(held, rack, buckets) {
        bool *flags = g_new0(bool, n_buckets);

        for (size_t i = 0; i < json_array_size(buckets); i++)
            flags[json_integer_value(json_array_get(buckets, i)) & (n_buckets - 1)] = true;
        g_hash_table_insert(racks, (void *)rack, flags);
    }
    return racks;
}

static void take_count(struct site *site, const struct node *node, const json_t *count,
                       int64_t n_buckets)
{
    struct member *member =
        g_hash_table_lookup(site->members, GUINT_TO_POINTER(member_int(count, "id")));
    json_t *held = json_object_get(count, "held");

    if (!member || member->node != node || member->census != node->census ||
        json_object_size(held) > MAX_RACKS)
        return;

    /* Tables only ever double, so any size that the host may have used divides the present one. */
    if (n_buckets <= 0 || member->pool->n_buckets % n_buckets)
        return;

    g_autoptr(GHashTable) racks = read_held(held, n_buckets);
    const struct holding holding = {member->id, n_buckets, racks};

    member->connections = MAX(member_int(count, "connections"), 0);
    if (rollout_prune(member->pool->rollout, &holding, member->census_settled) ||
        member_has_drained(site, member))
        pool_touch(site, member->pool);
}

void census_answer(struct site *site, struct node *node, json_t *message)
{
    json_t *service, *count;
    size_t i, j;

    if (!node->census || (uint64_t)member_int(message, "token") != node->census)
        return;
    json_array_foreach(json_object_get(message, "services"), i, service)
        json_array_foreach(json_object_get(service, "backends"), j, count)
            take_count(site, node, count, member_int(service, "buckets"));
    node->census = 0;
}
