#include "l7/table.h"

#include <sched.h>

/* A packet may still be using a flow that was just returned, so this many wait before reuse. */
#define QUARANTINE 1024

struct table {
    struct table_memory memory;
    uint32_t extent;
    uint32_t n_free, oldest_free, newest_free; /* A queue, threaded through `approved`. */
};

struct table *table_new(const struct table_memory *memory)
{
    struct table *table = g_new0(struct table, 1);

    table->memory = *memory;
    return table;
}

void table_free(struct table *table)
{
    g_free(table);
}

struct flow *table_take(struct table *table)
{
    if (table->n_free <= QUARANTINE && table->extent < table->memory.n_flows)
        return &table->memory.flows[table->extent++];
    if (!table->n_free)
        return NULL;

    struct flow *flow = &table->memory.flows[table->oldest_free];

    table->oldest_free = flow->approved;
    table->n_free--;
    *flow = (struct flow){0};
    return flow;
}

void table_return(struct table *table, struct flow *flow)
{
    const uint32_t index = flow - table->memory.flows;

    flow->mode = 0;
    if (table->n_free++)
        table->memory.flows[table->newest_free].approved = index;
    else
        table->oldest_free = index;
    table->newest_free = index;
}

uint32_t table_extent(const struct table *table)
{
    return table->extent;
}

static uint32_t *chain_of(const struct table *table, const struct tuple *tuple)
{
    const uint32_t chain = tuple_hash(tuple, &table->memory.key) & (table->memory.n_chains - 1);

    return &table->memory.heads[chain / 2].link[chain % 2];
}

static struct flow *flow_at(const struct table *table, uint32_t link)
{
    return &table->memory.flows[(link - 1) / 2];
}

static struct flow_end *end_at(const struct table *table, uint32_t link)
{
    return &flow_at(table, link)->ends[(link - 1) % 2];
}

static uint32_t link_of(const struct table *table, const struct flow *flow, enum side side)
{
    return 1 + 2 * (flow - table->memory.flows) + side;
}

struct flow *table_find(const struct table *table, const struct tuple *tuple, enum side *side)
{
    for (uint32_t link = *chain_of(table, tuple); link; link = end_at(table, link)->next_link) {
        if (flow_matches(flow_at(table, link), end_at(table, link), tuple)) {
            *side = (link - 1) % 2;
            return flow_at(table, link);
        }
    }
    return NULL;
}

bool table_insert(struct table *table, struct flow *flow, enum side side, const struct tuple *tuple)
{
    uint32_t *head = chain_of(table, tuple);
    unsigned length = 0;

    for (uint32_t link = *head; link; link = end_at(table, link)->next_link) {
        if (++length == MAX_CHAIN)
            return false;
    }
    flow->vip = tuple->vip;
    flow->ends[side] =
        (struct flow_end){tuple->remote, tuple->remote_port, tuple->local_port, *head};
    __atomic_store_n(head, link_of(table, flow, side), __ATOMIC_RELEASE);
    return true;
}

void table_remove(struct table *table, struct flow *flow, enum side side)
{
    const struct tuple tuple = flow_tuple(flow, side);
    uint32_t *link = chain_of(table, &tuple);

    while (*link && *link != link_of(table, flow, side))
        link = &end_at(table, *link)->next_link;
    if (*link)
        __atomic_store_n(link, flow->ends[side].next_link, __ATOMIC_RELEASE);
}

/* The BPF program holds the lock for one segment, and never waits for it. */
static void lock_response(struct flow *flow)
{
    while (__atomic_exchange_n(&flow->response_lock, 1, __ATOMIC_ACQUIRE))
        sched_yield();
}

static void unlock_response(struct flow *flow)
{
    __atomic_store_n(&flow->response_lock, 0, __ATOMIC_RELEASE);
}

struct response flow_get_response(struct flow *flow)
{
    lock_response(flow);

    const struct response response = flow->response;

    unlock_response(flow);
    return response;
}

void flow_set_response(struct flow *flow, struct response response)
{
    lock_response(flow);
    flow->response = response;
    unlock_response(flow);
}
