/* Duet's greedy: each VIP, heaviest first, goes to the switch that leaves the least maximum
 * resource utilisation (MRU) among the tables and links that it touches. Utilisations within one
 * step count as a tie, and a tie goes to emptier links and shorter paths. */
#include "controller/planner/residual.h"

#define MRU_STEP 0.05

/* Routing a VIP is the costly part, so a cheap estimate picks the switches to try in each tier. */
#define TRY_ALL_SWITCHES 64
#define TRIES 4
#define TRIES_IF_NONE_FITS 40
#define NEGLIGIBLE 2e-5 /* Of the fabric's bandwidth: not worth the longer search. */

#define BUSY_LINK 0.9
#define RELIEF_SHARE 0.005 /* Of the traffic on switches, in one plan. */

/* Lower is better. The part that breaks ties is below 1. */
static double score(double tables, double links, double hops)
{
    double mru = MAX(tables, links);

    if (mru > 1 || isinf(hops))
        return INFINITY;
    return floor(mru / MRU_STEP) + 0.5 * links + 0.48 * hops / (hops + 8) + 0.01 * tables;
}

static void mark_own_traffic(struct residual *residual, const struct residual_vip *vip, bool on)
{
    ARRAY_FOREACH(struct endpoint, source, vip->sources)
        residual->own_in[source->at] = on ? residual->own_in[source->at] + source->gbps : 0;
    ARRAY_FOREACH(struct endpoint, sink, vip->sinks)
        residual->own_out[sink->at] = on ? residual->own_out[sink->at] + sink->gbps : 0;
}

/* The mean utilisation of the switch's own links, in the busier direction. */
static double port_use(const struct residual *residual, const struct residual_vip *vip, uint32_t s)
{
    double in = residual->inflow[s] + vip->gbps - residual->own_in[s];
    double out = residual->outflow[s] + vip->gbps - residual->own_out[s];

    return residual->bandwidth[s] > 0 ? MAX(in, out) / residual->bandwidth[s] * (1 - 1e-9) : 0;
}

static void estimate(struct residual *residual, const struct residual_vip *vip, double *hops)
{
    paths_costs(residual->paths, vip->sources, vip->sinks, hops);
    mark_own_traffic(residual, vip, true);
    for (uint32_t s = 0; s < residual->input->fabric->n_switches; s++) {
        hops[s] /= vip->gbps;
        residual->scores[s] =
            score(residual_table_use(residual, vip, s), port_use(residual, vip, s), hops[s]);
    }
    mark_own_traffic(residual, vip, false);
}

/* Takes the tier's best estimate off the list, if it is below `limit`. */
static uint32_t next_to_try(struct residual *residual, enum tier tier, double limit)
{
    const struct fabric *fabric = residual->input->fabric;
    uint32_t next = NO_SWITCH;

    for (uint32_t s = 0; s < fabric->n_switches; s++) {
        if (residual->scores[s] < limit && fabric->switches[s].tier == tier) {
            limit = residual->scores[s];
            next = s;
        }
    }
    if (next != NO_SWITCH)
        residual->scores[next] = INFINITY;
    return next;
}

struct choice {
    uint32_t holder;
    double score;
};

static void try_switches(struct residual *residual, const struct residual_vip *vip,
                         const double *hops, int tries, struct choice *best)
{
    static const enum tier tiers[] = {TIER_AGG, TIER_TOR, TIER_CORE};

    for (size_t t = 0; t < G_N_ELEMENTS(tiers); t++) {
        for (int tried = 0; tried < tries; tried++) {
            uint32_t s = next_to_try(residual, tiers[t], best->score);
            double found;

            if (s == NO_SWITCH)
                break;
            found = score(residual_table_use(residual, vip, s), residual_link_use(residual, vip, s),
                          hops[s]);
            if (found < best->score)
                *best = (struct choice){s, found};
        }
    }
}

static bool is_negligible(const struct residual *residual, const struct residual_vip *vip)
{
    double bandwidth = 0;

    ARRAY_FOREACH(uint32_t, rack, residual->input->fabric->racks)
        bandwidth += residual->bandwidth[*rack];
    return vip->gbps < NEGLIGIBLE * bandwidth;
}

static uint32_t best_switch(struct residual *residual, const struct residual_vip *vip)
{
    uint32_t n_switches = residual->input->fabric->n_switches;
    g_autofree double *hops = g_new(double, n_switches);
    struct choice best = {ON_SMUX, INFINITY};

    estimate(residual, vip, hops);
    try_switches(residual, vip, hops, n_switches <= TRY_ALL_SWITCHES ? n_switches : TRIES, &best);
    if (best.holder == ON_SMUX && !is_negligible(residual, vip))
        try_switches(residual, vip, hops, TRIES_IF_NONE_FITS, &best);
    return best.holder;
}

static bool stay(struct residual *residual, struct residual_vip *vip)
{
    if (vip->previous == ON_SMUX || !residual_fits(residual, vip, vip->previous))
        return false;
    residual_assign(residual, vip, vip->previous);
    return true;
}

bool residual_place(struct residual *residual, struct residual_vip *vip)
{
    if (!stay(residual, vip) && vip->gbps > 0 && residual->routes_left > 0)
        residual_assign(residual, vip, best_switch(residual, vip));
    return vip->holder != ON_SMUX;
}

static bool is_overfull(const struct residual *residual, uint32_t link)
{
    return residual->load[link] > residual->capacity[link] * (1 + 1e-9);
}

/* The most that the VIP puts on one overfull link, as a part of its traffic. */
static double blame(struct residual *residual, const struct residual_vip *vip)
{
    const struct flows *flows = &residual->flows;
    double most = 0;

    if (vip->holder == ON_SMUX)
        return 0;
    residual_link_use(residual, vip, vip->holder);
    for (uint32_t i = 0; i < flows->n_links; i++)
        if (is_overfull(residual, flows->links[i]))
            most = fmax(most, flows->gbps[flows->links[i]] / vip->gbps);
    return most;
}

/* One VIP that hogs a link should go, not the many that each cross it with a little. */
static void unload_links(struct residual *residual)
{
    struct residual_vip *vips = (struct residual_vip *)residual->vips->data;
    g_autoptr(GArray) culprits = ARRAY_OF(struct ranked);

    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        ARRAY_ADD(struct ranked, culprits, blame(residual, vip), vip - vips);
    g_array_sort(culprits, ranked_compare);
    ARRAY_FOREACH(struct ranked, culprit, culprits)
        if (culprit->key > 0 && blame(residual, &vips[culprit->index]) > 0)
            residual_assign(residual, &vips[culprit->index], ON_SMUX);
}

/* VIPs beyond the host routes stay only if heavier newcomers leave some unused. */
void residual_keep(struct residual *residual)
{
    int64_t routes = residual->routes_left;
    bool overfull = false;

    ARRAY_FOREACH(struct residual_vip, vip, residual->vips) {
        double use;

        if (routes-- <= 0 || vip->previous == ON_SMUX ||
            residual_table_use(residual, vip, vip->previous) > 1)
            continue;
        use = residual_link_use(residual, vip, vip->previous);
        if (!isinf(use))
            residual_assign(residual, vip, vip->previous);
        overfull |= use > 1;
    }
    if (overfull)
        unload_links(residual);
}

static bool has_busy_link(const struct residual *residual)
{
    for (uint32_t l = 0; l < residual->input->fabric->n_links; l++)
        if (residual->load[l] > BUSY_LINK * residual->capacity[l])
            return true;
    return false;
}

/* The paper's sticky rule: a VIP moves only if that lowers its MRU by a step. */
static bool move_if_better(struct residual *residual, struct residual_vip *vip)
{
    uint32_t holder = vip->holder, other = ON_SMUX;
    double use;

    residual_assign(residual, vip, ON_SMUX);
    use = residual_link_use(residual, vip, holder);
    if (use > BUSY_LINK)
        other = best_switch(residual, vip);
    if (other == ON_SMUX || residual_link_use(residual, vip, other) > use - MRU_STEP)
        other = holder;
    residual_assign(residual, vip, other);
    return other != holder;
}

void residual_relieve(struct residual *residual)
{
    double allowance = RELIEF_SHARE * residual_hmux_gbps(residual);

    ARRAY_FOREACH(struct residual_vip, vip, residual->vips) {
        if (is_negligible(residual, vip) || !has_busy_link(residual))
            return;
        if (vip->holder != ON_SMUX && vip->holder == vip->previous && vip->gbps <= allowance &&
            move_if_better(residual, vip))
            allowance -= vip->gbps;
    }
}
