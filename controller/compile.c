/* From a pool to the record that agents get, and from that record to what it costs. */
#include "controller/state.h"

struct addr member_host(const struct site *site, const struct member *member)
{
    const struct addr *own = &member->spec.address;

    if (member->node)
        return node_tunnel_address(site, member->node);
    if (member->spec.agentless && addr_is_v4(own) == addr_is_v4(&site->transit.addr))
        return *own;
    return (struct addr){0};
}

static struct backend *compile_members(const struct site *site, const GPtrArray *members)
{
    struct backend *backends = g_new(struct backend, members->len);

    for (size_t i = 0; i < members->len; i++) {
        const struct member *member = members->pdata[i];
        const struct node *node = member->node;
        struct addr host = member_host(site, member);

        backends[i] = (struct backend){
            .id = member->id,
            .address = member->spec.address,
            .port = member->spec.port,
            .host = host,
            .weight = member->retires_at ? 0 : member->spec.weight,
            .capacity = member->spec.capacity,
            .part = member->part,
            .healthy = member_is_healthy(member),
            .unreachable = node ? node->unreachable : !member->is_server && !addr_is_set(&host),
            .isolated = node && node->unreachable && !node_is_dead(node),
            .agentless = member->spec.agentless,
            .group = g_strdup(member->spec.group),
        };
    }
    return backends;
}

struct service *pool_compile(const struct site *site, const struct pool *pool)
{
    struct service *record = g_new(struct service, 1);

    *record = (struct service){
        .id = pool->id,
        .backends = compile_members(site, pool->members),
        .n_backends = pool->members->len,
        .servers = compile_members(site, pool->servers),
        .n_servers = pool->servers->len,
        .blocks = g_new(struct port_block, pool->blocks->len),
        .n_blocks = pool->blocks->len,
    };
    settings_copy(&record->settings, &pool->spec.settings);
    for (size_t i = 0; i < record->n_blocks; i++) {
        const struct block *block = &g_array_index(pool->blocks, struct block, i);

        record->blocks[i] = (struct port_block){
            block->first, block->count,
            block->member ? service_backend(record, block->member) - record->backends : NO_BACKEND};
    }
    rollout_compile(pool->rollout, record);
    for (size_t m = 1; m < record->n_mappings; m++) {
        const struct node *tor = node_find(site, record->mappings[m].rack);

        record->mappings[m].on_tor &= tor && tor->role == ROLE_SWITCH && !tor->drained;
    }
    return record;
}

static struct cost tally_mapping(struct pool *pool, const struct service *record,
                                 const struct mapping *mapping)
{
    struct member **members = (struct member **)pool->members->pdata;
    struct cost cost = {.ecmp = table_period(mapping->owner, record->n_buckets)};
    g_autofree bool *owns = g_new0(bool, record->n_backends);

    for (uint32_t b = 0; b < record->n_buckets; b++) {
        uint16_t owner = mapping->owner[b];

        for (uint32_t i = mapping->first[b]; i < mapping->first[b + 1]; i++) {
            uint16_t candidate = mapping->candidates[i];

            if (candidate == owner || (mapping->second && candidate == mapping->second[b]))
                members[candidate]->chosen++;
            else
                members[candidate]->lingers++;
        }
        if (owner == NO_BACKEND)
            continue;
        members[owner]->buckets++;
        members[owner]->residual_buckets += mapping == record->mappings;
        cost.tunnel += !owns[owner];
        owns[owner] = true;
    }
    return cost;
}

void pool_tally(const struct site *site, struct pool *pool, const struct service *record)
{
    for (size_t i = 0; i < pool->members->len; i++) {
        struct member *member = pool->members->pdata[i];

        if (member->chosen || !member->chosen_until)
            member->chosen_until = site->generation + 1;
        member->residual_buckets = member->buckets = member->chosen = member->lingers = 0;
    }
    pool->n_buckets = record->n_buckets;
    pool->cost = tally_mapping(pool, record, &record->mappings[0]);
    pool->cost.tunnel += pool->blocks->len - blocks_held(pool, 0);

    g_array_set_size(pool->local_costs, 0);
    for (size_t m = 1; m < record->n_mappings; m++) {
        const struct mapping *mapping = &record->mappings[m];
        struct local_cost local = {node_find(site, mapping->rack),
                                   tally_mapping(pool, record, mapping)};

        if (mapping->on_tor)
            g_array_append_val(pool->local_costs, local);
    }
}
