#include "controller/loop_snapshot.h"

#define ANY_NUMBER_OF_SERVERS 1000000000

struct taker {
    const struct site *site;
    const struct meter *meter;
    struct snapshot *snapshot;
    struct fabric *fabric;
    double min_gbps;
    GArray *holders;  /* Of uint32_t, by VIP. */
    GPtrArray *local; /* By service: its shares, with the present local mappings. */
};

double site_setting(const struct site *site, const char *section, const char *key, double fallback)
{
    const json_t *value = json_object_get(json_object_get(site->settings, section), key);

    return json_is_number(value) ? json_number_value(value) : fallback;
}

bool node_is_plannable(const struct node *node)
{
    return node && !node->drained && !node->silent && !node->problem;
}

const char *member_rack(const struct site *site, const struct member *member)
{
    const struct rack *rack = site_rack(site, &member->spec.address);

    if (!rack && member->node)
        rack = site_rack(site, &member->node->address) ?: site_rack(site, &member->node->address6);
    return rack ? rack->name : NULL;
}

static const struct node *find_agent(const struct site *site, const char *name)
{
    const struct node *node = node_find(site, name);

    return node && node->role == ROLE_SWITCH ? node : NULL;
}

/* A silent agg or core is taken for dead. A dead ToR shows in the health of its backends. */
static GHashTable *switches_down(const struct site *site)
{
    GHashTable *down = g_hash_table_new(g_str_hash, g_str_equal);

    TABLE_FOREACH(struct node *, node, site->nodes)
        if (node->role == ROLE_SWITCH && node->silent &&
            !g_hash_table_contains(site->racks, node->name))
            g_hash_table_add(down, node->name);
    return down;
}

static struct fabric *take_fabric(const struct site *site, GError **error)
{
    static const struct fabric_switch unstated = {.servers = ANY_NUMBER_OF_SERVERS,
                                                  .entries[TABLE_TUNNEL] = UNLIMITED};
    g_autoptr(GHashTable) down = switches_down(site);
    struct fabric *fabric = fabric_from_topology(site->topology, &unstated, down, error);

    for (uint32_t s = 0; fabric && s < fabric->n_switches; s++) {
        const struct node *agent = find_agent(site, fabric->switches[s].name);
        double *entries = fabric->switches[s].entries;
        bool usable = node_is_plannable(agent);

        entries[TABLE_TUNNEL] = usable ? fmin(entries[TABLE_TUNNEL], agent->budget.tunnel) : 0;
        entries[TABLE_ECMP] = usable ? agent->budget.ecmp : 0;
        entries[TABLE_CONNECTIONS] = usable ? agent->connection_entries : 0;
    }
    return fabric;
}

static uint32_t find_switch(const struct fabric *fabric, const char *name)
{
    return name ? fabric_find(fabric, name) : NO_SWITCH;
}

static uint32_t find_rack(const struct fabric *fabric, const char *name)
{
    uint32_t rack = find_switch(fabric, name);

    return rack != NO_SWITCH && fabric->switches[rack].tier == TIER_TOR ? rack : NO_SWITCH;
}

/* The pool's active members by rack. Those in no known rack are added to `unplaced`. */
static GArray *take_shares(const struct taker *taker, const struct pool *pool, uint32_t *unplaced)
{
    GArray *shares = ARRAY_OF(struct rack_share);

    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];
        const char *name = member_rack(taker->site, member);
        uint32_t rack = find_rack(taker->fabric, name);

        if (!member_is_active(taker->site, member))
            continue;
        if (rack == NO_SWITCH)
            ++*unplaced;
        else
            ARRAY_ADD(struct rack_share, shares, rack, 1, !g_strcmp0(member->local, name));
    }
    shares_tidy(shares);
    return shares;
}

static bool has_agentless(const struct pool *pool)
{
    for (size_t i = 0; i < pool->members->len; i++)
        if (((struct member *)pool->members->pdata[i])->spec.agentless)
            return true;
    return false;
}

/* Dispatch by load wants the whole pool to choose from, and each mux applies a rate limit anew. */
static bool may_split(const struct settings *settings)
{
    return !protocol_is_l7(settings->protocol) && settings->dispatch == DISPATCH_HASH &&
           !settings->rate_mbps;
}

static void take_demand(const struct taker *taker, const struct rates *rates,
                        struct plan_service *service)
{
    GHashTableIter racks;
    void *name, *gbps;

    g_hash_table_iter_init(&racks, rates->racks);
    while (g_hash_table_iter_next(&racks, &name, &gbps)) {
        uint32_t rack = find_rack(taker->fabric, name);

        if (rack == NO_SWITCH)
            service->internet_gbps += *(double *)gbps;
        else
            ARRAY_ADD(struct endpoint, service->sources, rack, *(double *)gbps);
    }
}

static void take_service(struct taker *taker, const struct pool *pool, uint32_t vip, GArray *shares)
{
    struct plan_service *service = plan_input_add_service(taker->snapshot->input, pool->key, vip);
    const struct rates *rates = meter_rates(taker->meter, pool);

    ARRAY_FOREACH(struct rack_share, share, shares)
        ARRAY_ADD(struct rack_share, service->backends, share->rack, share->count, 0);
    take_demand(taker, rates, service);
    service->backend_gbps = pool->spec.backend_gbps;
    service->failure_domains = CLAMP(pool->spec.failure_domains, 1, shares->len);
    service->connections = pool->spec.settings.remember ? rates->connections : 0;
    service->min_local_gbps = may_split(&pool->spec.settings) ? taker->min_gbps : INFINITY;
    service->buckets = pool->cost.ecmp;
    ARRAY_FOREACH(struct local_cost, local, pool->local_costs)
        service->buckets = MAX(service->buckets, local->cost.ecmp);
    g_array_append_val(taker->snapshot->pools, pool->id);
    g_ptr_array_add(taker->local, g_array_ref(shares));
}

/* Where the VIP must be, or NOT_PINNED. */
static uint32_t find_pin(const struct taker *taker, const struct vip *vip, uint32_t holder)
{
    bool has_local = false, fixed = vip->pin;
    double gbps = 0;

    for (size_t p = 0; p < vip->pools->len; p++) {
        const struct pool *pool = vip->pools->pdata[p];

        /* With no agent to relay, a connection lives on what its mux remembers. */
        fixed |= has_agentless(pool);
        has_local |= pool->local_costs->len > 0;
        gbps += meter_rates(taker->meter, pool)->gbps;
    }
    if (fixed)
        return g_str_equal(vip_mux(taker->site, vip), SMUX) ? ON_SMUX : holder;
    return holder == ON_SMUX && !has_local && gbps < taker->min_gbps ? ON_SMUX : NOT_PINNED;
}

static bool take_vip(struct taker *taker, const struct vip *vip)
{
    g_autoptr(GPtrArray) shares = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    uint32_t holder = find_switch(taker->fabric, vip_wanted(vip)), extra = 0, racks = 0, index;
    struct plan_vip *planned;

    for (size_t p = 0; p < vip->pools->len; p++) {
        const struct pool *pool = vip->pools->pdata[p];

        g_ptr_array_add(shares, take_shares(taker, pool, &extra));
        racks += ((GArray *)shares->pdata[p])->len;
        extra += pool->blocks->len - blocks_held(pool, 0);
    }
    if (!racks || (vip_wanted(vip) && holder == NO_SWITCH) || (vip->pin && vip->route.n_parts))
        return false;

    index = plan_input_add_vip(taker->snapshot->input);
    planned = input_vip(taker->snapshot->input, index);
    planned->pin = find_pin(taker, vip, holder);
    planned->extra_tunnels = extra;
    if (taker->site->now < vip->refused_until)
        planned->avoid = find_switch(taker->fabric, vip->refused_by);
    g_array_append_val(taker->snapshot->vips, vip->route.vip);
    g_array_append_val(taker->holders, holder);
    for (size_t p = 0; p < vip->pools->len; p++)
        if (((GArray *)shares->pdata[p])->len)
            take_service(taker, vip->pools->pdata[p], index, shares->pdata[p]);
    return true;
}

/* A VIP that is left out keeps what it has. */
static void reserve_room(struct taker *taker, const struct vip *vip)
{
    struct plan_input *input = taker->snapshot->input;

    input->host_routes -= vip->route.holder && input->host_routes;
    for (size_t i = 0; i < vip->switches->len; i++) {
        const struct node *node = vip->switches->pdata[i];
        struct cost with = switch_load(node, NULL), without = switch_load(node, vip);
        uint32_t s = fabric_find(taker->fabric, node->name);
        double *entries;

        if (s == NO_SWITCH)
            continue;
        entries = taker->fabric->switches[s].entries;
        entries[TABLE_TUNNEL] = fmax(0, entries[TABLE_TUNNEL] - (with.tunnel - without.tunnel));
        entries[TABLE_ECMP] = fmax(0, entries[TABLE_ECMP] - (with.ecmp - without.ecmp));
    }
}

static int compare_addresses(const void *a, const void *b)
{
    return memcmp(&((const struct vip *)a)->route.vip, &((const struct vip *)b)->route.vip,
                  sizeof(struct addr));
}

static void make_room_for_pins(struct plan_input *input)
{
    g_autofree double *pinned = g_new0(double, input->fabric->n_switches *N_TABLES);
    uint32_t routes = 0;

    ARRAY_FOREACH(struct plan_vip, vip, input->vips) {
        if (vip->pin == NOT_PINNED || vip->pin == ON_SMUX)
            continue;
        routes++;
        pinned[vip->pin * N_TABLES + TABLE_TUNNEL] += vip->extra_tunnels;
        ARRAY_FOREACH(uint32_t, index, vip->services) {
            const struct plan_service *service = input_service(input, *index);

            for (enum switch_table t = 0; t < N_TABLES; t++)
                pinned[vip->pin * N_TABLES + t] +=
                    mapping_entries(service, t, service->n_backends, service->gbps);
        }
    }
    input->host_routes = MAX(input->host_routes, routes);
    for (uint32_t r = 0; r < input->fabric->n_switches * N_TABLES; r++) {
        double *size = &input->fabric->switches[r / N_TABLES].entries[r % N_TABLES];

        *size = fmax(*size, ceil(pinned[r]));
    }
}

static void make_feasible(struct plan_input *input)
{
    g_autofree uint32_t *backends = g_new0(uint32_t, input->fabric->n_switches);

    ARRAY_FOREACH(struct plan_service, service, input->services) {
        if (service->backend_gbps > 0)
            service->backend_gbps =
                fmax(service->backend_gbps, service->gbps / service->n_backends);
        ARRAY_FOREACH(struct rack_share, share, service->backends) {
            uint32_t *servers = &input->fabric->switches[share->rack].servers;

            backends[share->rack] += share->count;
            *servers = MAX(*servers, backends[share->rack]);
        }
    }
    make_room_for_pins(input);
}

static void set_previous(const struct taker *taker)
{
    struct plan *previous = taker->snapshot->input->previous = plan_new(taker->snapshot->input);

    for (uint32_t v = 0; v < previous->n_vips; v++)
        previous->holders[v] = g_array_index(taker->holders, uint32_t, v);
    for (uint32_t s = 0; s < previous->n_services; s++) {
        g_array_unref(previous->backends[s]);
        previous->backends[s] = taker->local->pdata[s];
    }
}

struct snapshot *snapshot_take(const struct site *site, const struct meter *meter, GError **error)
{
    g_autoptr(GList) vips = g_list_sort(g_hash_table_get_values(site->vips), compare_addresses);
    g_autoptr(GArray) holders = ARRAY_OF(uint32_t);
    g_autoptr(GPtrArray) local = g_ptr_array_new();
    struct taker taker = {.site = site,
                          .meter = meter,
                          .fabric = take_fabric(site, error),
                          .min_gbps = site_setting(site, "planner", "min_mbps", 10) / 1000,
                          .holders = holders,
                          .local = local};
    struct plan_input *input;

    if (!taker.fabric)
        return NULL;
    input = plan_input_new(taker.fabric);
    input->host_routes = site_setting(site, "planner", "host_routes", input->host_routes);
    input->link_headroom = site_setting(site, "planner", "link_headroom", input->link_headroom);
    input->smux_gbps = site_setting(site, "planner", "smux_gbps", input->smux_gbps);
    taker.snapshot = g_new(struct snapshot, 1);
    *taker.snapshot = (struct snapshot){input, ARRAY_OF(uint32_t), ARRAY_OF(struct addr)};
    for (GList *each = vips; each; each = each->next)
        if (!take_vip(&taker, each->data))
            reserve_room(&taker, each->data);
    plan_input_finish(input);
    make_feasible(input);
    set_previous(&taker);
    return taker.snapshot;
}

void snapshot_free(struct snapshot *snapshot)
{
    if (!snapshot)
        return;
    plan_input_free(snapshot->input);
    g_array_unref(snapshot->pools);
    g_array_unref(snapshot->vips);
    g_free(snapshot);
}

struct pool *snapshot_pool(const struct snapshot *snapshot, const struct site *site, uint32_t index)
{
    return g_hash_table_lookup(site->pools,
                               GUINT_TO_POINTER(g_array_index(snapshot->pools, uint32_t, index)));
}

static void lift_limits(struct plan_input *input)
{
    input->host_routes = UINT32_MAX;
    input->link_headroom = -UNLIMITED;
    for (uint32_t r = 0; r < input->fabric->n_switches * N_TABLES; r++)
        input->fabric->switches[r / N_TABLES].entries[r % N_TABLES] = UNLIMITED;
    ARRAY_FOREACH(struct plan_service, service, input->services)
        service->backend_gbps = UNLIMITED;
    ARRAY_FOREACH(struct plan_vip, vip, input->vips) {
        vip->pin = NOT_PINNED;
        vip->avoid = NO_SWITCH;
    }
}

struct solution *snapshot_measure(struct snapshot *snapshot, const struct site *site)
{
    struct plan_input *input = snapshot->input;
    struct solution *solution = g_new0(struct solution, 1);
    struct plan *plan = solution->plan = g_steal_pointer(&input->previous);

    for (uint32_t v = 0; v < plan->n_vips; v++) {
        const struct vip *vip =
            g_hash_table_lookup(site->vips, &g_array_index(snapshot->vips, struct addr, v));

        plan->holders[v] = fabric_find(input->fabric, vip_mux(site, vip));
    }
    /* The site sets local mappings aside while they would leave the residual one empty. */
    for (uint32_t s = 0; s < plan->n_services; s++)
        if (!shares_residual(plan->backends[s]))
            ARRAY_FOREACH(struct rack_share, share, plan->backends[s])
                share->local = 0;
    lift_limits(input);
    solution->options.mode = PLAN_RUBIK_LO;
    solution->figures = plan_check(input, &solution->options, plan, NULL);
    if (!solution->figures)
        g_clear_pointer(&solution, solution_free);
    return solution;
}
