/* Rubik's ILP, exactly, for a group of services and whatever the others leave free. */
#include "controller/planner/ilp.h"
#include "controller/planner/locality.h"

#define CLOSE_ENOUGH 0.002
#define WHOLE_SPOTS 320 /* A problem with no more is one group. */
#define WHOLE_WORK 300000000
#define GROUP_SPOTS 120
#define GROUP_WORK 3000000
#define MAX_GROUPS 400
#define MAX_WORK 200000000
#define FEW_RACKS 16 /* With no more, a backend may go to any; else to those it deals with. */

struct repair {
    struct locality *locality;
    double *entries; /* What no service takes, numbered as in struct locality. */
    int64_t *servers;
    int64_t moves;
    uint64_t work;
};

struct spot_variables {
    struct spot *spot;
    int chosen, count; /* 0 if there is no such variable. */
};

struct model {
    struct repair *repair;
    struct ilp *ilp;
    GArray *variables;
    int *entry_rows, *server_rows, move_row;
    double move_cost; /* Just enough that no backend moves for nothing. */
};

/* With a sign of 1 a service takes its share, and with -1 gives it back. */
static void charge(struct repair *repair, const struct local_service *owner, int sign)
{
    ARRAY_FOREACH(struct spot, spot, owner->spots) {
        repair->servers[spot->rack] -= sign * (int64_t)spot->count;
        repair->moves -= sign * (int64_t)(MAX(spot->count, spot->origin) - spot->origin);
        for (enum switch_table t = 0; spot->chosen && t < N_TABLES; t++)
            repair->entries[spot->rack * N_TABLES + t] -= sign * spot_entries(owner, spot, t);
    }
}

static void put_limited(struct ilp *ilp, int *row, double limit, int variable, double amount)
{
    if (limit > UNLIMITED / 2)
        return;
    if (!*row)
        *row = ilp_row(ilp, -INFINITY, limit);
    ilp_put(ilp, *row, variable, amount);
}

static int model_mapping(struct model *model, const struct local_service *owner,
                         const struct spot *spot, const int *own_rows)
{
    int chosen = ilp_integer(model->ilp, spot->worth, 0, 1, spot->chosen);
    double weights[KNAPSACK_LIMITS];

    spot_weights(owner, spot, weights);
    for (int l = 0; l < KNAPSACK_LIMITS; l++)
        ilp_put(model->ilp, own_rows[l], chosen, weights[l]);
    for (enum switch_table t = 0; t < N_TABLES; t++) {
        uint32_t resource = spot->rack * N_TABLES + t;

        put_limited(model->ilp, &model->entry_rows[resource], model->repair->entries[resource],
                    chosen, spot_entries(owner, spot, t));
    }
    return chosen;
}

/* Adds the row `larger - factor * smaller >= slack`. */
static int at_least(struct ilp *ilp, int larger, double factor, int smaller, double slack)
{
    int row = ilp_row(ilp, slack, INFINITY);

    ilp_put(ilp, row, larger, 1);
    ilp_put(ilp, row, smaller, -factor);
    return row;
}

static void model_moves(struct model *model, const struct spot_variables *variables)
{
    const struct spot *spot = variables->spot;
    int arrivals = ilp_real(model->ilp, -model->move_cost, 0, INFINITY,
                            MAX(spot->count, spot->origin) - spot->origin);

    ilp_put(model->ilp, model->move_row, arrivals, 1);
    at_least(model->ilp, arrivals, 1, variables->count, -(double)spot->origin);
    if (!variables->chosen)
        return;
    at_least(model->ilp, variables->count, spot->need, variables->chosen, 0);
    /* This follows for whole numbers, but tightens the relaxation a great deal. */
    if (spot->need > spot->origin && spot->origin)
        at_least(model->ilp, arrivals, spot->need - spot->origin, variables->chosen, 0);
}

static void model_backends(struct model *model, const struct local_service *owner,
                           struct spot_variables *variables)
{
    const struct plan_service *service = owner->service;
    struct ilp *ilp = model->ilp;
    int total = ilp_row(ilp, service->n_backends, service->n_backends);
    int domains =
        ilp_row(ilp, service->failure_domains > 1 ? service->failure_domains : 0, INFINITY);

    for (struct spot_variables *v = variables; v < variables + owner->spots->len; v++) {
        const struct spot *spot = v->spot;

        v->count = ilp_integer(ilp, 0, owner->movable ? 0 : spot->origin,
                               owner->movable ? service->n_backends : spot->origin, spot->count);
        ilp_put(ilp, total, v->count, 1);
        put_limited(ilp, &model->server_rows[spot->rack], model->repair->servers[spot->rack],
                    v->count, 1);
        model_moves(model, v);
        if (service->failure_domains > 1) {
            int present = ilp_real(ilp, 0, 0, 1, spot->count > 0);

            ilp_put(ilp, domains, present, 1);
            at_least(ilp, v->count, 1, present, 0);
        }
    }
}

static void model_service(struct model *model, struct local_service *owner, bool with_moves)
{
    uint32_t first = model->variables->len;
    double limits[KNAPSACK_LIMITS];
    int own_rows[KNAPSACK_LIMITS];

    local_service_limits(owner, limits);
    for (int l = 0; l < KNAPSACK_LIMITS; l++)
        own_rows[l] = ilp_row(model->ilp, -INFINITY, limits[l]);
    ARRAY_FOREACH(struct spot, spot, owner->spots)
        ARRAY_ADD(struct spot_variables, model->variables, spot,
                  spot->need ? model_mapping(model, owner, spot, own_rows) : 0, 0);
    if (with_moves)
        model_backends(model, owner,
                       &g_array_index(model->variables, struct spot_variables, first));
}

/* GLPK forgives a row a little, and the checker does not. */
static bool holds_exactly(const struct repair *repair, const struct local_service *owner)
{
    double room[KNAPSACK_LIMITS], weights[KNAPSACK_LIMITS];

    local_service_limits(owner, room);
    ARRAY_FOREACH(struct spot, spot, owner->spots) {
        if (!spot->chosen)
            continue;
        spot_weights(owner, spot, weights);
        room[0] -= weights[0];
        if (room[0] < 0 || repair->entries[spot->rack * N_TABLES + TABLE_CONNECTIONS] < -1e-6)
            return false;
    }
    return true;
}

static void charge_group(struct repair *repair, const GPtrArray *group, int sign)
{
    for (uint32_t i = 0; i < group->len; i++)
        charge(repair, group->pdata[i], sign);
}

static bool adopt(struct model *model, const GPtrArray *group)
{
    g_autoptr(GArray) before = ARRAY_OF(struct spot);
    bool exact = true;

    ARRAY_FOREACH(struct spot_variables, v, model->variables) {
        g_array_append_vals(before, v->spot, 1);
        v->spot->chosen = v->chosen && ilp_value(model->ilp, v->chosen) > 0.5;
        if (v->count)
            v->spot->count = lround(ilp_value(model->ilp, v->count));
    }
    charge_group(model->repair, group, 1);
    for (uint32_t i = 0; i < group->len; i++)
        exact &= holds_exactly(model->repair, group->pdata[i]);
    charge_group(model->repair, group, -1);
    for (uint32_t i = 0; !exact && i < before->len; i++)
        *g_array_index(model->variables, struct spot_variables, i).spot =
            g_array_index(before, struct spot, i);
    return exact;
}

static double group_worth(const GPtrArray *group, bool only_chosen)
{
    double worth = 0;

    for (uint32_t i = 0; i < group->len; i++)
        ARRAY_FOREACH(struct spot, spot, ((struct local_service *)group->pdata[i])->spots)
            worth += spot->chosen || !only_chosen ? spot->worth : 0;
    return worth;
}

/* True if the group changed. `bound` is for its worth. */
static bool solve_group(struct repair *repair, const GPtrArray *group, uint64_t max_work,
                        double *bound)
{
    uint32_t n_switches = repair->locality->input->fabric->n_switches;
    g_autofree int *entry_rows = g_new0(int, n_switches *N_TABLES);
    g_autofree int *server_rows = g_new0(int, n_switches);
    g_autoptr(GArray) variables = ARRAY_OF(struct spot_variables);
    struct model model = {repair, ilp_new(), variables, entry_rows, server_rows, 0, 0};
    int64_t backends = 0;
    bool changed;

    charge_group(repair, group, -1);
    for (uint32_t i = 0; i < group->len; i++)
        backends += ((struct local_service *)group->pdata[i])->service->n_backends;
    model.move_cost = 2e-4 * fmax(group_worth(group, false), 1e-6) / (backends + 1);
    model.move_row = ilp_row(model.ilp, -INFINITY, repair->moves);
    for (uint32_t i = 0; i < group->len; i++)
        model_service(&model, group->pdata[i], repair->locality->max_moves > 0);
    changed = ilp_solve(model.ilp, max_work) && adopt(&model, group);
    *bound = ilp_bound(model.ilp) + model.move_cost * MIN(backends, repair->locality->max_moves);
    repair->work += ilp_work(model.ilp);
    charge_group(repair, group, 1);
    ilp_free(model.ilp);
    return changed;
}

static void add_every_rack(const struct fabric *fabric, struct local_service *owner)
{
    ARRAY_FOREACH(uint32_t, rack, fabric->racks) {
        bool known = false;

        ARRAY_FOREACH(struct spot, spot, owner->spots)
            known |= spot->rack == *rack;
        if (!known)
            ARRAY_ADD(struct spot, owner->spots, .rack = *rack);
    }
}

static bool is_small(const struct locality *locality, bool *every_rack)
{
    uint64_t n_spots = 0, n_racks = locality->input->fabric->racks->len;

    *every_rack = n_racks <= FEW_RACKS;
    ARRAY_FOREACH(struct local_service, owner, locality->services)
        n_spots += owner->movable && *every_rack ? n_racks : owner->spots->len;
    return n_spots <= WHOLE_SPOTS;
}

static bool solve_whole(struct repair *repair, bool every_rack, double *bound)
{
    struct locality *locality = repair->locality;
    g_autoptr(GPtrArray) group = g_ptr_array_new();
    double whole_bound;
    bool changed;

    ARRAY_FOREACH(struct local_service, owner, locality->services) {
        if (owner->movable && every_rack)
            add_every_rack(locality->input->fabric, owner);
        g_ptr_array_add(group, owner);
    }
    changed = solve_group(repair, group, WHOLE_WORK, &whole_bound);
    if (every_rack || !locality->max_moves)
        *bound = fmin(*bound, whole_bound);
    return changed;
}

static bool deals_with(const struct local_service *owner, uint32_t rack)
{
    ARRAY_FOREACH(struct spot, spot, owner->spots)
        if (spot->rack == rack && spot->need)
            return true;
    return false;
}

/* Services that compete for one rack, heavy ones more often than light ones. */
static void pick_group(const struct locality *locality, GRand *random, GPtrArray *group)
{
    const GArray *racks = locality->input->fabric->racks;
    uint32_t rack = g_array_index(racks, uint32_t, g_rand_int_range(random, 0, racks->len));
    uint32_t n_spots = 0;

    g_ptr_array_set_size(group, 0);
    for (int tries = 0; tries < GROUP_SPOTS; tries++) {
        uint32_t index = pow(g_rand_double(random), 2) * locality->services->len;
        struct local_service *owner =
            &g_array_index(locality->services, struct local_service, index);

        if (n_spots + owner->spots->len > GROUP_SPOTS || g_ptr_array_find(group, owner, NULL) ||
            (tries < GROUP_SPOTS / 2 && !deals_with(owner, rack)))
            continue;
        g_ptr_array_add(group, owner);
        n_spots += owner->spots->len;
    }
}

static void solve_groups(struct repair *repair, double bound)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GPtrArray) group = g_ptr_array_new();
    double worth = locality_worth(repair->locality), group_bound;

    repair->work = 0;
    for (int n = 0; n < MAX_GROUPS && repair->work < MAX_WORK; n++) {
        if (worth >= bound * (1 - CLOSE_ENOUGH))
            return;
        pick_group(repair->locality, random, group);
        worth -= group_worth(group, true);
        solve_group(repair, group, GROUP_WORK, &group_bound);
        worth += group_worth(group, true);
    }
}

bool locality_repair(struct locality *locality, bool valid, double *bound)
{
    uint32_t n_switches = locality->input->fabric->n_switches;
    g_autofree double *entries =
        g_memdup2(locality->entries, n_switches * N_TABLES * sizeof *entries);
    g_autofree int64_t *servers = g_memdup2(locality->servers, n_switches * sizeof *servers);
    struct repair repair = {locality, entries, servers, locality->max_moves, 0};
    bool every_rack;

    if (valid && locality_worth(locality) >= *bound * (1 - CLOSE_ENOUGH))
        return true;
    ARRAY_FOREACH(struct local_service, owner, locality->services)
        charge(&repair, owner, 1);
    if (is_small(locality, &every_rack))
        valid |= solve_whole(&repair, every_rack, bound);
    if (valid)
        solve_groups(&repair, *bound);
    return valid;
}
