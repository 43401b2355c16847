/* Traffic that cannot be local still crosses the fabric twice: to its switch, and on to a backend.
 * Backends that sit below that switch save most of the second crossing. */
#include "controller/planner/levels.h"
#include "controller/planner/residual.h"

/* A move must shorten the way of this part of the traffic that an average backend gets. */
#define WORTH_A_MOVE 0.25

struct gatherer {
    struct residual *residual;
    int64_t *room; /* By switch: free servers. */
    int64_t moves_left;
    double least_gbps; /* For each backend. */
    double peak;       /* The busiest link before gathering, which it must not outdo. */
    uint16_t *hops;    /* From the VIP's switch. */
    uint32_t *nearest; /* Switches in that order. */
};

/* Lists `wanted` free servers, nearest first, and evenly over racks that are as near. */
static void find_servers(const struct gatherer *gatherer, uint32_t n_reached, uint32_t wanted,
                         GArray *racks)
{
    const uint32_t *nearest = gatherer->nearest;

    for (uint32_t begin = 0, end = 0; begin < n_reached && racks->len < wanted; begin = end) {
        uint32_t found;
        int64_t depth = 0;

        while (end < n_reached && gatherer->hops[nearest[end]] == gatherer->hops[nearest[begin]])
            end++;
        do {
            found = racks->len;
            for (uint32_t i = begin; i < end && racks->len < wanted; i++)
                if (gatherer->room[nearest[i]] > depth)
                    g_array_append_vals(racks, &nearest[i], 1);
            depth++;
        } while (racks->len > found);
    }
}

/* Moves each residual backend of `shares` that has a nearer server. Returns how many. */
static uint32_t propose_moves(struct gatherer *gatherer, const struct residual_vip *vip,
                              GArray *shares)
{
    uint32_t n_reached = fabric_distances(gatherer->residual->input->fabric, vip->holder,
                                          gatherer->hops, gatherer->nearest);
    g_autoptr(GArray) racks = ARRAY_OF(uint32_t);
    uint32_t moves = 0;

    find_servers(gatherer, n_reached, MIN(shares_residual(shares), gatherer->moves_left), racks);
    ARRAY_FOREACH(struct rack_share, share, shares) {
        while (share->count > share->local && moves < racks->len &&
               gatherer->hops[g_array_index(racks, uint32_t, moves)] <
                   gatherer->hops[share->rack]) {
            share->count--;
            moves++;
        }
    }
    for (uint32_t i = 0; i < moves; i++)
        ARRAY_ADD(struct rack_share, shares, g_array_index(racks, uint32_t, i), 1, 0);
    shares_tidy(shares);
    return moves;
}

static void set_sinks(struct residual_vip *vip, const GArray *shares)
{
    uint32_t backends = shares_residual(shares);

    g_array_set_size(vip->sinks, 0);
    ARRAY_FOREACH(struct rack_share, share, shares)
        if (share->count > share->local)
            ARRAY_ADD(struct endpoint, vip->sinks, share->rack,
                      vip->gbps * (share->count - share->local) / backends);
}

static void occupy(struct gatherer *gatherer, const GArray *shares, int sign)
{
    ARRAY_FOREACH(struct rack_share, share, shares)
        gatherer->room[share->rack] -= sign * (int64_t)share->count;
}

static void gather(struct gatherer *gatherer, struct residual_vip *vip, uint32_t service)
{
    struct residual *residual = gatherer->residual;
    GArray **present = &residual->plan->backends[service];
    g_autoptr(GArray) proposed = g_array_copy(*present);
    uint32_t moves = propose_moves(gatherer, vip, proposed), holder = vip->holder;

    if (!moves || proposed->len < input_service(residual->input, service)->failure_domains)
        return;
    residual_assign(residual, vip, ON_SMUX);
    set_sinks(vip, proposed);
    if (residual_link_use(residual, vip, holder) <= gatherer->peak) {
        occupy(gatherer, *present, -1);
        occupy(gatherer, proposed, 1);
        gatherer->moves_left -= moves;
        g_array_unref(*present);
        *present = g_steal_pointer(&proposed);
    }
    set_sinks(vip, *present);
    residual_assign(residual, vip, holder);
}

static void take_stock(struct gatherer *gatherer)
{
    const struct residual *residual = gatherer->residual;
    const struct fabric *fabric = residual->input->fabric;
    double gbps = 0, backends = 0;

    for (uint32_t s = 0; s < fabric->n_switches; s++)
        gatherer->room[s] = fabric->switches[s].servers;
    for (uint32_t l = 0; l < fabric->n_links; l++)
        gatherer->peak = fmax(gatherer->peak, fmin(1, residual->load[l] / residual->capacity[l]));
    for (uint32_t s = 0; s < residual->plan->n_services; s++) {
        const struct plan_service *service = input_service(residual->input, s);

        occupy(gatherer, residual->plan->backends[s], 1);
        ARRAY_FOREACH(struct rack_share, share, residual->plan->backends[s])
            gatherer->moves_left -=
                MAX(0, (int64_t)share->count - shares_find(service->backends, share->rack).count);
        gbps += service->gbps;
        backends += service->n_backends;
    }
    gatherer->least_gbps = WORTH_A_MOVE * gbps / fmax(1, backends);
}

/* A caller stays, since its backends are the sources that other services were planned for. */
void residual_gather(struct residual *residual, int64_t budget)
{
    uint32_t n_switches = residual->input->fabric->n_switches;
    g_autofree struct service_level *levels = service_levels(residual->input);
    g_autofree int64_t *room = g_new(int64_t, n_switches);
    g_autofree uint16_t *hops = g_new(uint16_t, n_switches);
    g_autofree uint32_t *nearest = g_new(uint32_t, n_switches);
    struct gatherer gatherer = {
        .residual = residual, .room = room, .moves_left = budget, .hops = hops, .nearest = nearest};

    take_stock(&gatherer);
    ARRAY_FOREACH(struct residual_vip, vip, residual->vips) {
        const GArray *services = input_vip(residual->input, vip->index)->services;
        uint32_t service = g_array_index(services, uint32_t, 0);

        if (gatherer.moves_left > 0 && vip->holder != ON_SMUX && services->len == 1 &&
            !levels[service].calls && vip->gbps > gatherer.least_gbps * vip->entries[TABLE_TUNNEL])
            gather(&gatherer, vip, service);
    }
}
