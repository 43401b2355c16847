/* The relaxation in which links have no limit and all switches' tables are one. It gives a bound,
 * and a price for each entry and host route, which shows the heavy VIPs that cost too much room. */
#include "controller/planner/master.h"
#include "controller/planner/residual.h"

#define ROUTES N_TABLES /* The resource after the tables. */
#define N_BLOCKS 16
#define WORTH_A_RETRY 0.005

struct relaxation {
    const struct residual *residual;
    const bool *possible;
};

static double profit_of(const struct residual_vip *vip, const double *prices)
{
    double profit = vip->gbps - prices[ROUTES];

    for (enum switch_table t = 0; t < N_TABLES; t++)
        profit -= prices[t] * vip->entries[t];
    return profit;
}

static void propose(void *context, uint32_t block, const double *prices, struct proposal *out)
{
    const struct relaxation *relaxation = context;
    const GArray *vips = relaxation->residual->vips;

    for (uint32_t i = block; i < vips->len; i += N_BLOCKS) {
        const struct residual_vip *vip = &g_array_index(vips, struct residual_vip, i);
        double profit = profit_of(vip, prices);

        if (profit <= 0 || !relaxation->possible[i])
            continue;
        out->worth += vip->gbps;
        out->profit += profit;
        out->use[ROUTES]++;
        for (enum switch_table t = 0; t < N_TABLES; t++)
            out->use[t] += vip->entries[t];
    }
}

/* The greedy again, first for the VIPs that pay their price. The better placement stays. */
static void place_by_prices(struct residual *residual, const double *prices)
{
    const struct plan *plan = residual->plan;
    g_autofree uint32_t *before = g_memdup2(plan->holders, plan->n_vips * sizeof *before);
    double to_beat = residual_hmux_gbps(residual);

    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        residual_assign(residual, vip, ON_SMUX);
    for (int pays = 1; pays >= 0; pays--)
        ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
            if ((profit_of(vip, prices) > 0) == pays)
                residual_place(residual, vip);
    if (residual_hmux_gbps(residual) <= to_beat)
        ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
            residual_assign(residual, vip, before[vip->index]);
}

void residual_price(struct residual *residual, const double *spare, const bool *possible)
{
    double limits[ROUTES + 1] = {[ROUTES] = residual->routes_left}, prices[ROUTES + 1];
    struct relaxation relaxation = {residual, possible};
    const struct master master = {ROUTES + 1, N_BLOCKS, limits, propose, &relaxation};
    bool tables_are_scarce = false;

    for (uint32_t r = 0; r < residual->input->fabric->n_switches * N_TABLES; r++)
        limits[r % N_TABLES] += fmax(0, spare[r]);
    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        limits[ROUTES] += vip->holder != ON_SMUX;
    residual->plan->hmux_bound = residual->settled_gbps + master_solve(&master, prices);

    for (enum switch_table t = 0; t < N_TABLES; t++)
        tables_are_scarce |= prices[t] > 0;
    if (tables_are_scarce && !residual->input->previous &&
        residual_hmux_gbps(residual) < residual->plan->hmux_bound * (1 - WORTH_A_RETRY))
        place_by_prices(residual, prices);
}
