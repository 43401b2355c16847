/* Blocks of a VIP's ports, from which backends and L7 instances open connections. They are given
 * out from the top down, away from the ports that services usually have. */
#include "controller/state.h"

#define LOWEST_PORT 1024
#define SNAT_BLOCK_PORTS MIN_BLOCK_PORTS
#define MAX_SNAT_BLOCKS 64 /* For one backend. */
#define L7_BLOCK_PORTS 4096

/* A VIP has room for fifteen L7 blocks. Its first L7 services start with several, later ones with
 * one, and all may ask for more. */
#define L7_FIRST_BLOCKS 4
#define L7_FIRST_SERVICES 2

#define N_GRAINS ((UINT16_MAX + 1) / MIN_BLOCK_PORTS)

static const struct block *block_at(const struct pool *pool, size_t i)
{
    return &g_array_index(pool->blocks, struct block, i);
}

/* The first port of the highest free block of this size, or 0. */
static uint16_t find_free(const struct vip *vip, uint16_t count)
{
    bool used[N_GRAINS] = {0};

    for (size_t p = 0; p < vip->pools->len; p++) {
        const struct pool *pool = vip->pools->pdata[p];

        used[pool->spec.settings.port / MIN_BLOCK_PORTS] = true;
        for (size_t i = 0; i < pool->blocks->len; i++)
            memset(&used[block_at(pool, i)->first / MIN_BLOCK_PORTS], true,
                   block_at(pool, i)->count / MIN_BLOCK_PORTS);
    }
    for (int first = UINT16_MAX + 1 - count; first >= LOWEST_PORT; first -= count)
        if (!memchr(&used[first / MIN_BLOCK_PORTS], true, count / MIN_BLOCK_PORTS))
            return first;
    return 0;
}

size_t blocks_held(const struct pool *pool, uint32_t member)
{
    size_t held = 0;

    for (size_t i = 0; i < pool->blocks->len; i++)
        held += block_at(pool, i)->member == member;
    return held;
}

bool blocks_grant(struct pool *pool, uint32_t member, size_t held)
{
    struct block block = {.count = member ? SNAT_BLOCK_PORTS : L7_BLOCK_PORTS, .member = member};

    if (blocks_held(pool, member) > MIN(held, MAX_SNAT_BLOCKS - 1) ||
        !(block.first = find_free(pool->vip, block.count)))
        return false;
    g_array_append_val(pool->blocks, block);
    pool->unsaved = true;
    return true;
}

void blocks_release(struct pool *pool, uint32_t member)
{
    for (size_t i = pool->blocks->len; i-- > 0;)
        if (block_at(pool, i)->member == member)
            g_array_remove_index(pool->blocks, i);
}

static size_t first_blocks(const struct vip *vip)
{
    size_t served = 0;

    for (size_t p = 0; p < vip->pools->len; p++)
        served += blocks_held(vip->pools->pdata[p], 0) > 0;
    return served < L7_FIRST_SERVICES ? L7_FIRST_BLOCKS : 1;
}

void blocks_reconcile(struct pool *pool)
{
    if (protocol_is_l7(pool->spec.settings.protocol)) {
        for (size_t n = pool->blocks->len ? 0 : first_blocks(pool->vip); n > 0; n--)
            blocks_grant(pool, 0, pool->blocks->len);
    } else if (!pool->spec.settings.snat) {
        g_array_set_size(pool->blocks, 0);
    } else {
        for (size_t i = 0; i < pool->members->len; i++) {
            const struct member *member = pool->members->pdata[i];

            if (!member->retires_at && !member->spec.agentless)
                blocks_grant(pool, member->id, 0);
        }
    }
}

bool site_check_service(const struct site *site, const struct service_spec *spec, GError **error)
{
    const struct settings *settings = &spec->settings;
    const struct vip *vip = g_hash_table_lookup(site->vips, &settings->vip);
    const struct pool *self = pool_find(site, settings->tenant, settings->name);

    for (size_t p = 0; vip && p < vip->pools->len; p++) {
        const struct pool *pool = vip->pools->pdata[p];

        for (size_t i = 0; pool != self && i < pool->blocks->len; i++) {
            const struct block *block = block_at(pool, i);

            if (settings->port >= block->first && settings->port - block->first < block->count)
                return fail(error, ERROR_CONFLICT,
                            "service %s opens connections from ports %u to %u of %s",
                            pool->spec.settings.name, block->first, block->first + block->count - 1,
                            addr_text(&settings->vip).s);
        }
    }
    if (vip && protocol_is_l7(settings->protocol) && !(self && self->vip == vip) &&
        !find_free(vip, L7_BLOCK_PORTS))
        return fail(error, ERROR_CONFLICT, "%s has no ports left for another http or tls service",
                    addr_text(&settings->vip).s);
    return true;
}
