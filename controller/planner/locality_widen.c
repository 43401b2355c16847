#include "controller/planner/locality.h"

/* What local mappings and pinned VIPs leave of each switch's tunnel table. */
static double *free_tunnels(const struct plan_input *input, const struct plan *plan)
{
    double *room = g_new(double, input->fabric->n_switches);

    for (uint32_t s = 0; s < input->fabric->n_switches; s++)
        room[s] = input->fabric->switches[s].entries[TABLE_TUNNEL];
    ARRAY_FOREACH(struct plan_vip, vip, input->vips)
        if (vip->pin != NOT_PINNED && vip->pin != ON_SMUX)
            room[vip->pin] -= vip->extra_tunnels;
    for (uint32_t s = 0; s < plan->n_services; s++) {
        const struct plan_service *service = input_service(input, s);
        uint32_t pin = input_vip(input, service->vip)->pin;

        if (pin != NOT_PINNED && pin != ON_SMUX)
            room[pin] -= service->n_backends;
        ARRAY_FOREACH(struct rack_share, share, plan->backends[s])
            room[share->rack] -= share->local;
    }
    return room;
}

static double residual_gbps(const struct plan_input *input, const struct plan *plan, uint32_t index)
{
    g_autoptr(GArray) demand = ARRAY_OF(struct endpoint);
    double gbps = input_service(input, index)->internet_gbps;

    plan_demand(input, plan, index, demand);
    ARRAY_FOREACH(struct endpoint, source, demand)
        gbps += shares_find(plan->backends[index], source->at).local ? 0 : source->gbps;
    return gbps;
}

/* A wider mapping must not take ECMP entries that nobody has counted. */
static uint32_t spare_backends(const struct plan_input *input, const struct plan_service *service,
                               const struct rack_share *share, const double *room)
{
    bool takes_ecmp =
        !service->buckets && input->fabric->switches[share->rack].entries[TABLE_ECMP] < UNLIMITED;

    return share->local && !takes_ecmp ? fmin(share->count - share->local, room[share->rack]) : 0;
}

static void widen(const struct plan_input *input, struct plan *plan, uint32_t index, uint32_t size,
                  double *room)
{
    const struct plan_service *service = input_service(input, index);
    uint32_t excess = shares_residual(plan->backends[index]) - size, spare = 0;
    double gbps = residual_gbps(input, plan, index);

    ARRAY_FOREACH(struct rack_share, share, plan->backends[index])
        spare += spare_backends(input, service, share, room);
    if (gbps == 0 || spare < excess || service_backends_for(service, gbps) > size)
        return;
    ARRAY_FOREACH(struct rack_share, share, plan->backends[index]) {
        uint32_t added = MIN(excess, spare_backends(input, service, share, room));

        share->local += added;
        room[share->rack] -= added;
        excess -= added;
    }
}

void locality_widen(const struct plan_input *input, struct plan *plan)
{
    g_autofree double *room = free_tunnels(input, plan);
    double largest = 0;

    for (uint32_t s = 0; s < input->fabric->n_switches; s++)
        largest = fmax(largest, room[s]);
    for (uint32_t s = 0; s < plan->n_services; s++)
        if (shares_residual(plan->backends[s]) > largest)
            widen(input, plan, s, largest, room);
}
