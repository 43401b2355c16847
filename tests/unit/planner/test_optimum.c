/* The planner against GLPK's optimum of each ILP in full, written here as the thesis prints it. */
#include <glpk.h>

#include "controller/planner/check_links.h"
#include "tests/unit/planner/inputs.h"

static int add_integer(glp_prob *ilp, double worth, double low, double high)
{
    int column = glp_add_cols(ilp, 1);

    glp_set_col_kind(ilp, column, GLP_IV);
    glp_set_col_bnds(ilp, column, low == high ? GLP_FX : GLP_DB, low, high);
    glp_set_obj_coef(ilp, column, worth);
    return column;
}

static int add_row(glp_prob *ilp, int type, double limit)
{
    int row = glp_add_rows(ilp, 1);

    glp_set_row_bnds(ilp, row, type, limit, limit);
    return row;
}

static void put(glp_prob *ilp, int row, int column, double value)
{
    int rows[512], n = glp_get_mat_col(ilp, column, rows, NULL);
    double values[512];

    glp_get_mat_col(ilp, column, NULL, values);
    rows[n + 1] = row;
    values[n + 1] = value;
    glp_set_mat_col(ilp, column, n + 1, rows, values);
}

/* a * x + b * y <= limit */
static void add_pair(glp_prob *ilp, double a, int x, double b, int y, double limit)
{
    int row = add_row(ilp, GLP_UP, limit);

    put(ilp, row, x, a);
    put(ilp, row, y, b);
}

static double optimum(glp_prob *ilp)
{
    glp_iocp options;
    double best;

    glp_term_out(GLP_OFF);
    glp_set_obj_dir(ilp, GLP_MAX);
    glp_init_iocp(&options);
    options.presolve = options.mir_cuts = GLP_ON;
    options.br_tech = GLP_BR_PCH;
    assert_int_equal(glp_intopt(ilp, &options), 0);
    assert_int_equal(glp_mip_status(ilp), GLP_OPT);
    best = glp_mip_obj_val(ilp);
    glp_delete_prob(ilp);
    return best;
}

static double demand_from(const struct plan_service *service, uint32_t rack)
{
    ARRAY_FOREACH(struct endpoint, source, service->sources)
        if (source->at == rack)
            return source->gbps;
    return 0;
}

/* Rows 2s + 1 and 2s + 2 are the table and the servers of switch s. */
static void add_rubik_service(glp_prob *ilp, const struct plan_input *input,
                              const struct plan_service *service, int moves)
{
    double n = service->n_backends, capacity = service->backend_gbps;
    int total = add_row(ilp, GLP_FX, n), domains = add_row(ilp, GLP_LO, service->failure_domains);
    int residual_load = add_row(ilp, GLP_UP, n * capacity - service->gbps);
    int residual_size = add_row(ilp, GLP_UP, n - 1);

    ARRAY_FOREACH(uint32_t, rack, input->fabric->racks) {
        double gbps = demand_from(service, *rack);
        int placed = add_integer(ilp, 0, 0, n), mapped = add_integer(ilp, 0, 0, n);
        int has_any = add_integer(ilp, 0, 0, 1), is_local = add_integer(ilp, gbps, 0, 1);
        int arrivals = add_integer(ilp, 0, 0, n);

        put(ilp, 2 * *rack + 1, mapped, 1);
        put(ilp, 2 * *rack + 2, placed, 1);
        put(ilp, total, placed, 1);
        put(ilp, domains, has_any, 1);
        put(ilp, residual_load, mapped, capacity);
        put(ilp, residual_load, is_local, -gbps);
        put(ilp, residual_size, mapped, 1);
        put(ilp, moves, arrivals, 1);
        add_pair(ilp, gbps, is_local, -capacity, mapped, 0);
        add_pair(ilp, 1, placed, -1, arrivals, shares_find(service->backends, *rack).count);
        add_pair(ilp, 1, mapped, -1, placed, 0);
        add_pair(ilp, 1, is_local, -1, mapped, 0);
        add_pair(ilp, 1, has_any, -1, placed, 0);
    }
}

static double rubik_optimum(const struct plan_input *input, const struct plan_options *options)
{
    glp_prob *ilp = glp_create_prob();
    int moves;

    for (uint32_t s = 0; s < input->fabric->n_switches; s++) {
        add_row(ilp, GLP_UP, input->fabric->switches[s].entries[TABLE_TUNNEL]);
        add_row(ilp, GLP_UP, input->fabric->switches[s].servers);
    }
    moves = add_row(ilp, GLP_UP, plan_move_budget(input, options));
    ARRAY_FOREACH(struct plan_service, service, input->services)
        add_rubik_service(ilp, input, service, moves);
    return optimum(ilp);
}

static bool link_loads(const struct fabric *fabric, const struct plan_service *service,
                       uint32_t holder, double *load)
{
    struct traffic *traffic = traffic_new(fabric);
    bool reachable;

    traffic_add(traffic, AT_GATEWAYS, holder, service->internet_gbps);
    ARRAY_FOREACH(struct endpoint, source, service->sources)
        traffic_add(traffic, source->at, holder, source->gbps);
    ARRAY_FOREACH(struct rack_share, share, service->backends)
        traffic_add(traffic, holder, share->rack,
                    service->gbps * share->count / service->n_backends);
    reachable = traffic_route(traffic, load);
    traffic_free(traffic);
    return reachable;
}

static double duet_optimum(const struct plan_input *input)
{
    const struct fabric *fabric = input->fabric;
    glp_prob *ilp = glp_create_prob();
    int routes;

    for (uint32_t l = 0; l < fabric->n_links; l++)
        add_row(ilp, GLP_UP, fabric->links[l].gbps * (1 - input->link_headroom));
    for (uint32_t s = 0; s < fabric->n_switches; s++)
        add_row(ilp, GLP_UP, fabric->switches[s].entries[TABLE_TUNNEL]);
    routes = add_row(ilp, GLP_UP, input->host_routes);
    ARRAY_FOREACH(struct plan_service, service, input->services) {
        int once = add_row(ilp, GLP_UP, 1);

        for (uint32_t s = 0; s < fabric->n_switches; s++) {
            g_autofree double *load = g_new0(double, fabric->n_links);
            int holds = add_integer(ilp, service->gbps, 0, link_loads(fabric, service, s, load));

            put(ilp, once, holds, 1);
            put(ilp, routes, holds, 1);
            put(ilp, fabric->n_links + 1 + s, holds, service->n_backends);
            for (uint32_t l = 0; l < fabric->n_links; l++)
                put(ilp, l + 1, holds, load[l]);
        }
    }
    return optimum(ilp);
}

static void assert_near_optimum(uint32_t seed, double reached, double best, double bound)
{
    if (reached < 0.99 * best - 1e-6 || reached > best + 1e-5 || bound < best - 1e-5) {
        print_error("seed %u: reached %g, optimum %g, bound %g\n", seed, reached, best, bound);
        assert_true(false);
    }
}

static void duet_is_within_a_percent(UNUSED void **state)
{
    uint32_t tight = 0;

    for (uint32_t seed = 0; seed < seeds(20); seed++) {
        struct plan_input *input = random_input(seed, 8);
        struct solution *solution = solve(input, PLAN_DUET, 0);
        double best = duet_optimum(input);

        assert_near_optimum(seed, solution->figures->on_switches, best, solution->plan->hmux_bound);
        tight += best < 0.95 * solution->figures->total;
        solution_free(solution);
        plan_input_free(input);
    }
    assert_true(tight > seeds(20) / 2);
}

static void compare_rubik(enum plan_mode mode, double max_moves, uint32_t n_seeds)
{
    for (uint32_t seed = 0; seed < seeds(n_seeds); seed++) {
        struct plan_input *input = random_input(seed, 5);
        struct solution *solution = solve(input, mode, max_moves);

        assert_near_optimum(seed, solution->figures->local,
                            rubik_optimum(input, &solution->options), solution->plan->local_bound);
        solution_free(solution);
        plan_input_free(input);
    }
}

static void rubik_lo_is_within_a_percent(UNUSED void **state)
{
    compare_rubik(PLAN_RUBIK_LO, 0, 15);
}

static void rubik_is_within_a_percent_on_a_budget(UNUSED void **state)
{
    compare_rubik(PLAN_RUBIK, 0.15, 10);
}

static void rubik_is_within_a_percent_with_free_moves(UNUSED void **state)
{
    compare_rubik(PLAN_RUBIK, 1, 8);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(duet_is_within_a_percent),
        cmocka_unit_test(rubik_lo_is_within_a_percent),
        cmocka_unit_test(rubik_is_within_a_percent_on_a_budget),
        cmocka_unit_test(rubik_is_within_a_percent_with_free_moves),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
