#include "host-agent/demand.h"

#define TICK_MS 25
#define PORTS_INTERVAL_MS 100
#define CAPACITY_PER_WEIGHT 100 /* For a backend that states no capacity. */

/* A local backend with something to report. */
struct member {
    struct local_backend *slot;
    uint32_t capacity;
    uint32_t n_blocks;
};

struct pool {
    uint32_t id;
    uint32_t adapt_interval_ms; /* 0 unless its dispatch is adaptive. */
    bool snat;
    GArray *members;
};

struct demand {
    uv_timer_t timer;
    struct agent *agent;
    const struct slots *slots;
    GPtrArray *pools;
    int64_t last_tick;
};

static void pool_free(void *pointer)
{
    struct pool *pool = pointer;

    g_array_unref(pool->members);
    g_free(pool);
}

static void report_capacity(const struct demand *demand, const struct pool *pool)
{
    json_t *backends = json_array();

    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = &g_array_index(pool->members, struct member, i);
        json_int_t available = (json_int_t)member->capacity - backend_load(member->slot);

        json_array_append_new(backends,
                              json_pack("[II]", (json_int_t)member->slot->id, MAX(available, 0)));
    }
    agent_send(demand->agent, "capacity",
               json_pack("{sI so}", "service", (json_int_t)pool->id, "backends", backends));
}

static void ask_for_ports(const struct demand *demand, const struct pool *pool)
{
    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = &g_array_index(pool->members, struct member, i);

        if (!member->slot->short_of_ports)
            continue;
        member->slot->short_of_ports = false;
        agent_send(demand->agent, "ports",
                   json_pack("{sI sI sI}", "service", (json_int_t)pool->id, "backend",
                             (json_int_t)member->slot->id, "blocks", (json_int_t)member->n_blocks));
    }
}

static bool is_due(const struct demand *demand, int64_t now, uint32_t interval)
{
    return interval && now / interval != demand->last_tick / interval;
}

static void on_tick(uv_timer_t *timer)
{
    struct demand *demand = timer->data;
    int64_t now = now_ms();

    for (size_t i = 0; i < demand->pools->len; i++) {
        const struct pool *pool = demand->pools->pdata[i];

        if (is_due(demand, now, pool->adapt_interval_ms))
            report_capacity(demand, pool);
        if (pool->snat && is_due(demand, now, PORTS_INTERVAL_MS))
            ask_for_ports(demand, pool);
    }
    demand->last_tick = now;
}

struct demand *demand_new(struct agent *agent, const struct slots *slots)
{
    struct demand *demand = g_new(struct demand, 1);

    *demand = (struct demand){
        .agent = agent, .slots = slots, .pools = g_ptr_array_new_with_free_func(pool_free)};
    uv_timer_init(agent_loop(agent), &demand->timer);
    demand->timer.data = demand;
    return demand;
}

void demand_free(struct demand *demand)
{
    if (!demand)
        return;
    g_ptr_array_unref(demand->pools);
    g_free(demand);
}

static GArray *find_members(const struct slots *slots, const struct service *service)
{
    GArray *members = g_array_new(false, false, sizeof(struct member));

    for (size_t i = 0; i < service->n_backends; i++) {
        const struct backend *backend = &service->backends[i];
        struct member member = {slots_find(slots, backend->id), backend->capacity, 0};

        if (!member.slot)
            continue;
        if (!member.capacity)
            member.capacity = backend->weight * CAPACITY_PER_WEIGHT;
        for (size_t b = 0; b < service->n_blocks; b++)
            member.n_blocks += service->blocks[b].backend == i;
        g_array_append_val(members, member);
    }
    return members;
}

void demand_update(struct demand *demand, const struct config *config)
{
    g_ptr_array_set_size(demand->pools, 0);
    TABLE_FOREACH(const struct service *, service, config->services) {
        const struct settings *settings = &service->settings;
        bool adaptive = settings->dispatch == DISPATCH_ADAPTIVE;

        if (!adaptive && !settings->snat)
            continue;

        struct pool pool = {service->id, adaptive ? settings->adapt_interval_ms : 0, settings->snat,
                            find_members(demand->slots, service)};

        g_ptr_array_add(demand->pools, g_memdup2(&pool, sizeof pool));
    }
    if (!demand->pools->len)
        uv_timer_stop(&demand->timer);
    else if (!uv_is_active((uv_handle_t *)&demand->timer))
        uv_timer_start(&demand->timer, on_tick, TICK_MS, TICK_MS);
}
