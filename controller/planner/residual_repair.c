/* Duet's assignment as an ILP, for a group of VIPs and switches and whatever the rest leave free.
 * A small problem is one group. In a large one, each group is a VIP that the greedy left out, a few
 * switches that could take it, and the VIPs that are in its way there. */
#include "controller/planner/ilp.h"
#include "controller/planner/residual.h"

#define CLOSE_ENOUGH 0.001
#define WHOLE_VARIABLES 1200
#define WHOLE_WORK 300000000
#define GROUP_SWITCHES 4
#define SWITCHES_TRIED 32
#define GROUP_VIPS 120
#define GROUP_LEFT_OUT 5
#define GROUP_WORK 2000000
#define MAX_GROUPS 300
#define MAX_WORK 100000000

struct group {
    GPtrArray *vips;
    GArray *switches; /* Of uint32_t. */
};

struct option {
    struct residual_vip *vip;
    uint32_t holder;
    int variable;
};

struct crossing {
    uint32_t link;
    int variable;
    double gbps;
};

struct model {
    struct residual *residual;
    struct ilp *ilp;
    GArray *options, *crossings;
    int *table_rows, route_row;
    double *worst, *worst_of_vip; /* By link: the most that the group, or one VIP, could add. */
};

static void model_option(struct model *model, struct residual_vip *vip, uint32_t holder,
                         bool present, int vip_row)
{
    const struct residual *residual = model->residual;
    const struct flows *flows = &residual->flows;
    /* The slight favour keeps the greedy's choice where another is only as good. */
    int variable = ilp_integer(model->ilp, residual_worth(vip, holder) * (present ? 1.0001 : 1), 0,
                               1, present);

    ARRAY_ADD(struct option, model->options, vip, holder, variable);
    ilp_put(model->ilp, vip_row, variable, 1);
    ilp_put(model->ilp, model->route_row, variable, 1);
    for (enum switch_table t = 0; t < N_TABLES; t++) {
        double size = residual->input->fabric->switches[holder].entries[t];
        int *row = &model->table_rows[holder * N_TABLES + t];

        if (size == UNLIMITED || vip->entries[t] == 0)
            continue;
        if (!*row)
            *row = ilp_row(model->ilp, -INFINITY, size - residual->entries[holder * N_TABLES + t]);
        ilp_put(model->ilp, *row, variable, vip->entries[t]);
    }
    for (uint32_t i = 0; i < flows->n_links; i++) {
        uint32_t l = flows->links[i];

        ARRAY_ADD(struct crossing, model->crossings, l, variable, flows->gbps[l]);
        model->worst[l] += fmax(0, flows->gbps[l] - model->worst_of_vip[l]);
        model->worst_of_vip[l] = fmax(model->worst_of_vip[l], flows->gbps[l]);
    }
}

static void model_vip(struct model *model, struct residual_vip *vip, uint32_t present,
                      const GArray *switches)
{
    uint32_t first = model->crossings->len;
    int row = ilp_row(model->ilp, -INFINITY, 1);

    ARRAY_FOREACH(uint32_t, s, switches)
        if (residual_fits(model->residual, vip, *s))
            model_option(model, vip, *s, *s == present, row);
    for (uint32_t i = first; i < model->crossings->len; i++)
        model->worst_of_vip[g_array_index(model->crossings, struct crossing, i).link] = 0;
}

/* Only a link that the group could overfill gets a row. */
static void model_links(struct model *model)
{
    const struct residual *residual = model->residual;
    g_autofree int *rows = g_new0(int, residual->input->fabric->n_links);

    ARRAY_FOREACH(struct crossing, crossing, model->crossings) {
        uint32_t l = crossing->link;
        double room = residual->capacity[l] - residual->load[l];

        if (model->worst[l] <= room)
            continue;
        if (!rows[l])
            rows[l] = ilp_row(model->ilp, -INFINITY, room);
        ilp_put(model->ilp, rows[l], crossing->variable, crossing->gbps);
    }
}

static void assign_group(struct residual *residual, const struct group *group,
                         const uint32_t *holders)
{
    for (uint32_t i = 0; i < group->vips->len; i++)
        residual_assign(residual, group->vips->pdata[i], holders ? holders[i] : ON_SMUX);
}

/* GLPK forgives a row a little, so its answer is tried against the exact limits. */
static bool adopt(const struct model *model)
{
    ARRAY_FOREACH(struct option, option, model->options) {
        if (ilp_value(model->ilp, option->variable) < 0.5)
            continue;
        if (!residual_fits(model->residual, option->vip, option->holder))
            return false;
        residual_assign(model->residual, option->vip, option->holder);
    }
    return true;
}

/* Returns a bound on the group's worth, and adds to `work`. */
static double solve_group(struct residual *residual, const struct group *group, uint64_t max_work,
                          uint64_t *work)
{
    const struct fabric *fabric = residual->input->fabric;
    g_autofree uint32_t *before = g_new(uint32_t, group->vips->len);
    g_autofree int *table_rows = g_new0(int, fabric->n_switches *N_TABLES);
    g_autofree double *worst = g_new0(double, fabric->n_links);
    g_autofree double *worst_of_vip = g_new0(double, fabric->n_links);
    g_autoptr(GArray) options = ARRAY_OF(struct option);
    g_autoptr(GArray) crossings = ARRAY_OF(struct crossing);
    struct model model = {residual,   ilp_new(), options, crossings,
                          table_rows, 0,         worst,   worst_of_vip};
    double bound;

    for (uint32_t i = 0; i < group->vips->len; i++)
        before[i] = ((struct residual_vip *)group->vips->pdata[i])->holder;
    assign_group(residual, group, NULL);
    model.route_row = ilp_row(model.ilp, -INFINITY, residual->routes_left);
    for (uint32_t i = 0; i < group->vips->len; i++)
        model_vip(&model, group->vips->pdata[i], before[i], group->switches);
    model_links(&model);

    if (!ilp_solve(model.ilp, max_work) || !adopt(&model))
        assign_group(residual, group, before);
    for (uint32_t i = 0; i < group->vips->len; i++)
        if (((struct residual_vip *)group->vips->pdata[i])->holder == ON_SMUX)
            residual_place(residual, group->vips->pdata[i]);
    bound = options->len ? ilp_bound(model.ilp) : 0;
    *work += ilp_work(model.ilp) + 10 * crossings->len;
    ilp_free(model.ilp);
    return bound;
}

static double solve_whole(struct residual *residual)
{
    g_autoptr(GPtrArray) vips = g_ptr_array_new();
    g_autoptr(GArray) switches = ARRAY_OF(uint32_t);
    uint64_t work = 0;

    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        if (vip->gbps > 0 || vip->holder != ON_SMUX)
            g_ptr_array_add(vips, vip);
    for (uint32_t s = 0; s < residual->input->fabric->n_switches; s++)
        g_array_append_val(switches, s);
    return residual->settled_gbps +
           solve_group(residual, &(struct group){vips, switches}, WHOLE_WORK, &work);
}

/* The room in the tables once every VIP that is not pinned has gone. */
static double *spare_entries(const struct residual *residual)
{
    const struct fabric *fabric = residual->input->fabric;
    double *spare = g_new0(double, fabric->n_switches *N_TABLES);

    for (uint32_t r = 0; r < fabric->n_switches * N_TABLES; r++)
        spare[r] = fabric->switches[r / N_TABLES].entries[r % N_TABLES] - residual->entries[r];
    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        for (enum switch_table t = 0; vip->holder != ON_SMUX && t < N_TABLES; t++)
            spare[vip->holder * N_TABLES + t] += vip->entries[t];
    return spare;
}

static bool could_hold(const double *spare, const struct residual_vip *vip)
{
    for (enum switch_table t = 0; t < N_TABLES; t++)
        if (vip->entries[t] > spare[t] + 1e-6)
            return false;
    return true;
}

/* Switches whose tables could take the VIP, with some chance in the order: first those that have
 * much bandwidth and little traffic, and among them those whose links have room already. */
static GArray *rank_switches(struct residual *residual, const struct residual_vip *wanting,
                             const double *spare, GRand *random)
{
    uint32_t n_switches = residual->input->fabric->n_switches;
    g_autofree double *held = g_new0(double, n_switches);
    GArray *order = ARRAY_OF(struct ranked);

    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        if (vip->holder != ON_SMUX)
            held[vip->holder] += vip->gbps;
    for (uint32_t s = 0; s < n_switches; s++) {
        double appeal = g_rand_double(random) * residual->bandwidth[s] / (held[s] + wanting->gbps);

        if (could_hold(&spare[s * N_TABLES], wanting))
            ARRAY_ADD(struct ranked, order, appeal, s);
    }
    g_array_sort(order, ranked_compare);
    g_array_set_size(order, MIN(order->len, SWITCHES_TRIED));
    ARRAY_FOREACH(struct ranked, next, order)
        if (residual_link_use(residual, wanting, next->index) > 1)
            next->key = -1 / (next->key + 1e-9);
    g_array_sort(order, ranked_compare);
    return order;
}

static int compare_addresses(const void *a, const void *b)
{
    return COMPARE(*(char *const *)a, *(char *const *)b);
}

static void pick_group(struct residual *residual, struct residual_vip *wanting, const double *spare,
                       GRand *random, const struct group *group)
{
    g_autoptr(GArray) order = rank_switches(residual, wanting, spare, random);

    g_ptr_array_add(group->vips, wanting);
    ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
        if (vip->holder == ON_SMUX && vip != wanting && vip->gbps > 0 &&
            group->vips->len < GROUP_LEFT_OUT && g_rand_boolean(random))
            g_ptr_array_add(group->vips, vip);
    ARRAY_FOREACH(struct ranked, next, order) {
        if (group->switches->len == GROUP_SWITCHES || group->vips->len >= GROUP_VIPS / 2)
            break;
        g_array_append_val(group->switches, next->index);
        ARRAY_FOREACH(struct residual_vip, vip, residual->vips)
            if (vip->holder == next->index && group->vips->len < GROUP_VIPS)
                g_ptr_array_add(group->vips, vip);
    }
    g_ptr_array_sort(group->vips, compare_addresses); /* That is, most worthy first. */
}

/* Goes round the VIPs that are left out, among those that the host routes have room for. */
static struct residual_vip *next_wanting(const struct residual *residual, const bool *possible,
                                         uint32_t *cursor)
{
    uint32_t n = MIN(residual->vips->len, 2 * (uint64_t)residual->input->host_routes);
    double worthwhile = CLOSE_ENOUGH * residual->plan->hmux_bound / MAX_GROUPS;

    for (uint32_t tried = 0; tried < n; tried++) {
        uint32_t index = (*cursor)++ % n;
        struct residual_vip *vip = &g_array_index(residual->vips, struct residual_vip, index);

        if (vip->holder == ON_SMUX && possible[index] && vip->gbps > worthwhile)
            return vip;
    }
    return NULL;
}

static bool is_close_enough(const struct residual *residual)
{
    return residual_hmux_gbps(residual) >= residual->plan->hmux_bound * (1 - CLOSE_ENOUGH);
}

static void solve_groups(struct residual *residual, const double *spare, const bool *possible)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    uint32_t cursor = 0;
    uint64_t work = 0;

    for (int n = 0; n < MAX_GROUPS && work < MAX_WORK && !is_close_enough(residual); n++) {
        struct residual_vip *wanting = next_wanting(residual, possible, &cursor);
        g_autoptr(GPtrArray) vips = g_ptr_array_new();
        g_autoptr(GArray) switches = ARRAY_OF(uint32_t);
        const struct group group = {vips, switches};

        if (!wanting)
            return;
        pick_group(residual, wanting, spare, random, &group);
        solve_group(residual, &group, GROUP_WORK, &work);
    }
}

void residual_repair(struct residual *residual)
{
    uint32_t n_switches = residual->input->fabric->n_switches, n_vips = residual->vips->len;
    g_autofree double *spare = spare_entries(residual);
    g_autofree bool *possible = g_new0(bool, n_vips);
    struct plan *plan = residual->plan;

    for (uint32_t i = 0; i < n_vips; i++)
        for (uint32_t s = 0; s < n_switches && !possible[i]; s++)
            possible[i] = could_hold(&spare[s * N_TABLES],
                                     &g_array_index(residual->vips, struct residual_vip, i));
    residual_price(residual, spare, possible);
    if (!is_close_enough(residual) && (uint64_t)n_vips * n_switches <= WHOLE_VARIABLES)
        plan->hmux_bound = fmin(plan->hmux_bound, solve_whole(residual));
    solve_groups(residual, spare, possible);
}
