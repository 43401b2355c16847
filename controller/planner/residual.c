#include "controller/planner/residual.h"

static void add_local_mappings(struct residual *residual, const struct plan_service *service,
                               const GArray *shares, const GArray *demand, GArray *rest)
{
    ARRAY_FOREACH(struct endpoint, source, demand) {
        uint32_t local = shares_find(shares, source->at).local;

        if (!local) {
            g_array_append_vals(rest, source, 1);
            continue;
        }
        residual->settled_gbps += source->gbps;
        for (enum switch_table t = 0; t < N_TABLES; t++)
            residual->entries[source->at * N_TABLES + t] +=
                mapping_entries(service, t, local, source->gbps);
    }
}

static void add_service(struct residual *residual, struct residual_vip *vip, uint32_t index,
                        GArray *demand)
{
    const struct plan_service *service = input_service(residual->input, index);
    const GArray *shares = residual->plan->backends[index];
    const GArray *gateways = residual->input->fabric->gateways;
    uint32_t first = vip->sources->len, backends = shares_residual(shares);
    double gbps = service->internet_gbps;

    plan_demand(residual->input, residual->plan, index, demand);
    add_local_mappings(residual, service, shares, demand, vip->sources);
    for (uint32_t i = first; i < vip->sources->len; i++)
        gbps += g_array_index(vip->sources, struct endpoint, i).gbps;
    if (service->internet_gbps > 0)
        ARRAY_FOREACH(uint32_t, gateway, gateways)
            ARRAY_ADD(struct endpoint, vip->sources, *gateway,
                      service->internet_gbps / gateways->len);

    ARRAY_FOREACH(struct rack_share, share, shares)
        if (gbps > 0 && share->count > share->local)
            ARRAY_ADD(struct endpoint, vip->sinks, share->rack,
                      gbps * (share->count - share->local) / backends);
    for (enum switch_table t = 0; t < N_TABLES; t++)
        vip->entries[t] += mapping_entries(service, t, backends, gbps);
    vip->gbps += gbps;
}

static void vip_clear(void *data)
{
    struct residual_vip *vip = data;

    g_array_unref(vip->sources);
    g_array_unref(vip->sinks);
}

static void add_vip(struct residual *residual, uint32_t index, GArray *demand)
{
    const struct plan_vip *given = input_vip(residual->input, index);
    const struct plan *previous = residual->input->previous;
    struct residual_vip vip = {.index = index,
                               .holder = ON_SMUX,
                               .previous = previous ? previous->holders[index] : ON_SMUX,
                               .avoid = given->avoid,
                               .entries[TABLE_TUNNEL] = given->extra_tunnels,
                               .sources = ARRAY_OF(struct endpoint),
                               .sinks = ARRAY_OF(struct endpoint)};

    residual->plan->holders[index] = ON_SMUX;
    ARRAY_FOREACH(uint32_t, service, given->services)
        add_service(residual, &vip, *service, demand);
    if (given->pin == NOT_PINNED) {
        g_array_append_val(residual->vips, vip);
        return;
    }
    residual_assign(residual, &vip, given->pin);
    residual->settled_gbps += given->pin == ON_SMUX ? 0 : vip.gbps;
    vip_clear(&vip);
}

static int compare_worth(const void *left, const void *right)
{
    const struct residual_vip *a = left, *b = right;

    return COMPARE(fmax(b->gbps, residual_worth(b, b->previous)),
                   fmax(a->gbps, residual_worth(a, a->previous)));
}

struct residual *residual_new(const struct plan_input *input, struct plan *plan)
{
    const struct fabric *fabric = input->fabric;
    struct residual *residual = g_new(struct residual, 1);
    g_autoptr(GArray) demand = ARRAY_OF(struct endpoint);

    *residual = (struct residual){.input = input,
                                  .plan = plan,
                                  .vips = ARRAY_OF(struct residual_vip),
                                  .entries = g_new0(double, fabric->n_switches *N_TABLES),
                                  .load = g_new0(double, fabric->n_links),
                                  .capacity = g_new(double, fabric->n_links),
                                  .inflow = g_new0(double, fabric->n_switches),
                                  .outflow = g_new0(double, fabric->n_switches),
                                  .bandwidth = g_new0(double, fabric->n_switches),
                                  .routes_left = input->host_routes,
                                  .paths = paths_new(fabric),
                                  .scores = g_new(double, fabric->n_switches),
                                  .own_in = g_new0(double, fabric->n_switches),
                                  .own_out = g_new0(double, fabric->n_switches)};
    flows_init(&residual->flows, fabric);
    g_array_set_clear_func(residual->vips, vip_clear);
    for (uint32_t l = 0; l < fabric->n_links; l++) {
        residual->capacity[l] = fabric->links[l].gbps * (1 - input->link_headroom);
        residual->bandwidth[fabric->links[l].from] += residual->capacity[l];
    }
    for (uint32_t v = 0; v < input->vips->len; v++)
        add_vip(residual, v, demand);
    g_array_sort(residual->vips, compare_worth);
    return residual;
}

void residual_free(struct residual *residual)
{
    if (!residual)
        return;
    g_array_unref(residual->vips);
    g_free(residual->entries);
    g_free(residual->load);
    g_free(residual->capacity);
    g_free(residual->inflow);
    g_free(residual->outflow);
    g_free(residual->bandwidth);
    paths_free(residual->paths);
    flows_clear(&residual->flows);
    g_free(residual->scores);
    g_free(residual->own_in);
    g_free(residual->own_out);
    g_free(residual);
}

double residual_table_use(const struct residual *residual, const struct residual_vip *vip,
                          uint32_t holder)
{
    const double *size = residual->input->fabric->switches[holder].entries;
    double use = 0;

    if (holder == vip->avoid)
        return INFINITY;
    for (enum switch_table t = 0; t < N_TABLES; t++) {
        double needed = residual->entries[holder * N_TABLES + t] + vip->entries[t];

        if (vip->entries[t] == 0)
            continue;
        if (needed > size[t])
            return INFINITY;
        use = MAX(use, needed / size[t]);
    }
    return use;
}

static bool route(struct residual *residual, const struct residual_vip *vip, uint32_t holder)
{
    flows_reset(&residual->flows);
    return paths_route(residual->paths, vip->sources, holder, vip->sinks, &residual->flows);
}

double residual_link_use(struct residual *residual, const struct residual_vip *vip, uint32_t holder)
{
    const struct flows *flows = &residual->flows;
    double use = 0;

    if (!route(residual, vip, holder))
        return INFINITY;
    for (uint32_t i = 0; i < flows->n_links; i++) {
        uint32_t l = flows->links[i];

        use = MAX(use, (residual->load[l] + flows->gbps[l]) / residual->capacity[l]);
    }
    /* A link that is exactly full must not be refused for the rounding of its sum. */
    return use * (1 - 1e-10);
}

bool residual_fits(struct residual *residual, const struct residual_vip *vip, uint32_t holder)
{
    return residual->routes_left > 0 && residual_table_use(residual, vip, holder) <= 1 &&
           residual_link_use(residual, vip, holder) <= 1;
}

static void charge(struct residual *residual, const struct residual_vip *vip, int sign)
{
    const struct flows *flows = &residual->flows;

    if (vip->holder == ON_SMUX)
        return;
    residual->routes_left -= sign;
    for (enum switch_table t = 0; t < N_TABLES; t++)
        residual->entries[vip->holder * N_TABLES + t] += sign * vip->entries[t];
    route(residual, vip, vip->holder);
    for (uint32_t i = 0; i < flows->n_links; i++) {
        const struct fabric_link *link = &residual->input->fabric->links[flows->links[i]];
        double gbps = sign * flows->gbps[flows->links[i]];

        residual->load[flows->links[i]] += gbps;
        residual->outflow[link->from] += gbps;
        residual->inflow[link->to] += gbps;
    }
}

void residual_assign(struct residual *residual, struct residual_vip *vip, uint32_t holder)
{
    charge(residual, vip, -1);
    residual->plan->holders[vip->index] = vip->holder = holder;
    charge(residual, vip, 1);
}

double residual_hmux_gbps(const struct residual *residual)
{
    double gbps = residual->settled_gbps;

    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        gbps += vip->holder == ON_SMUX ? 0 : vip->gbps;
    return gbps;
}
