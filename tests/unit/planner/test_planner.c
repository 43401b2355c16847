#include "controller/planner/check_links.h"
#include "tests/unit/planner/inputs.h"

struct run {
    struct plan_input *input;
    struct solution *solution;
    struct plan_figures *figures;
};

static struct run run_of(const char *yaml, enum plan_mode mode, double max_moves)
{
    struct run run = {.input = input_of(yaml)};

    run.solution = solve(run.input, mode, max_moves);
    run.figures = run.solution->figures;
    return run;
}

static void run_clear(struct run *run)
{
    solution_free(run->solution);
    plan_input_free(run->input);
}

#define HOLDER(run, service) holder_of((run).input, (run).solution, service)
#define SHARE(run, service, rack) share_in((run).input, (run).solution, service, rack)
#define RUN __attribute__((cleanup(run_clear))) struct run

static void replan(struct run *run, struct plan_input *next)
{
    struct plan_options options = run->solution->options;

    next->previous = g_steal_pointer(&run->solution->plan);
    run_clear(run);
    run->input = next;
    run->solution = solve(next, options.mode, options.max_moves);
    run->figures = run->solution->figures;
}

static void link_loads_are_those_worked_by_hand(UNUSED void **state)
{
    RUN run = run_of(SMALL_TREE "}\nservices: [{name: a, pin: agg-0-0, backends: {tor-1-0: 1},"
                                " demand: {tor-0-0: 1, internet: 4}}]",
                     PLAN_DUET, 0);
    const struct fabric *fabric = run.input->fabric;
    static const struct {
        const char *from, *to;
        double gbps;
    } expected[] = {
        /* core-1 has no cable to agg-0-0, and goes round through the ToRs. */
        {"core-0", "agg-0-0", 2},  {"core-1", "agg-0-1", 2},  {"agg-0-1", "tor-0-1", 1},
        {"tor-0-1", "agg-0-0", 1}, {"tor-0-0", "agg-0-0", 2}, {"agg-0-0", "core-0", 5},
        {"agg-1-0", "tor-1-0", 5}, {"agg-1-1", "tor-1-0", 0},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(expected); i++)
        assert_float_equal(
            run.figures->load[fabric_link_between(fabric, fabric_find(fabric, expected[i].from),
                                                  fabric_find(fabric, expected[i].to))],
            expected[i].gbps, 1e-6);
    assert_float_equal(run.figures->peak_utilisation, 0.5, 1e-6);
}

static struct fabric *random_graph(GRand *random)
{
    struct fabric_builder *builder = fabric_builder_new();
    uint32_t n = g_rand_int_range(random, 2, 14);

    for (uint32_t s = 0; s < n; s++) {
        g_autofree char *name = g_strdup_printf("%u", s);

        fabric_add_switch(builder, &(struct fabric_switch){.name = name, .tier = TIER_TOR});
    }
    /* Cables go to blocks of three, which makes twins, with a few left out. */
    for (uint32_t a = 0; a < n; a++)
        for (uint32_t b = 0; b < a; b++)
            if ((a / 3 - b / 3 == 1) != (g_rand_double(random) < 0.08))
                fabric_add_cable(builder, a, b, 1);
    return fabric_build(builder);
}

static void compare_routing(const struct fabric *fabric, struct paths *paths, uint32_t mux,
                            GRand *random)
{
    g_autoptr(GArray) sources = ARRAY_OF(struct endpoint);
    g_autoptr(GArray) sinks = ARRAY_OF(struct endpoint);
    g_autofree double *load = g_new0(double, fabric->n_links);
    g_autofree double *cost = g_new(double, fabric->n_switches);
    struct traffic *traffic = traffic_new(fabric);
    struct flows flows;
    double total = 0;
    bool reachable;

    for (uint32_t s = 0; s < fabric->n_switches; s++) {
        bool sends = g_rand_boolean(random);
        double gbps = 0.1 + g_rand_double(random);

        ARRAY_ADD(struct endpoint, sends ? sources : sinks, s, gbps);
        traffic_add(traffic, sends ? s : mux, sends ? mux : s, gbps);
    }
    flows_init(&flows, fabric);
    reachable = traffic_route(traffic, load);
    assert_int_equal(paths_route(paths, sources, mux, sinks, &flows), reachable);
    paths_costs(paths, sources, sinks, cost);
    for (uint32_t l = 0; reachable && l < fabric->n_links; l++) {
        assert_float_equal(flows.gbps[l], load[l], 1e-5);
        total += load[l];
    }
    assert_true(reachable ? fabs(cost[mux] - total) < 1e-6 : isinf(cost[mux]));
    flows_clear(&flows);
    traffic_free(traffic);
}

static void quick_routing_equals_plain_routing_on_any_graph(UNUSED void **state)
{
    for (uint32_t seed = 0; seed < seeds(100); seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        struct fabric *fabric = random_graph(random);
        struct paths *paths = paths_new(fabric);

        for (uint32_t mux = 0; mux < fabric->n_switches; mux++)
            compare_routing(fabric, paths, mux, random);
        paths_free(paths);
        fabric_free(fabric);
    }
}

static void a_vip_that_does_not_fit_holds_up_no_other(UNUSED void **state)
{
    RUN run = run_of(SMALL_TREE ", tunnel_entries: 4}\nservices:\n"
                                "- {name: wide, backends: {tor-0-0: 5}, demand: {internet: 3}}\n"
                                "- {name: fat, backends: {tor-0-0: 1}, demand: {internet: 50}}\n"
                                "- {name: fits, backends: {tor-0-1: 1}, demand: {internet: 1}}\n"
                                "- {name: idle, backends: {tor-0-1: 1}}",
                     PLAN_DUET, 0);

    assert_string_equal(HOLDER(run, 0), "smux");
    assert_string_equal(HOLDER(run, 1), "smux");
    assert_string_not_equal(HOLDER(run, 2), "smux");
    assert_string_equal(HOLDER(run, 3), "smux");
}

#define ONE_AGENT(tables)                                                                          \
    "fabric:\n  tunnel_entries: 0\n  links: [{a: spine, b: leaf, gbps: 100}]\n"                    \
    "  switches: [{name: leaf, tier: tor}, {name: spine, tier: core, " tables "}]\nservices:\n"

static void glpk_beats_the_greedy(UNUSED void **state)
{
    RUN run = run_of(ONE_AGENT("tunnel_entries: 10") //
                     "- {name: a, backends: {leaf: 6}, demand: {internet: 5}}\n"
                     "- {name: b, backends: {leaf: 5}, demand: {internet: 4}}\n"
                     "- {name: c, backends: {leaf: 5}, demand: {internet: 4}}",
                     PLAN_DUET, 0);

    assert_float_equal(run.figures->on_switches, 8, 1e-6);
    assert_float_equal(run.solution->plan->hmux_bound, 8, 0.01);
}

static void glpk_fills_a_tor_better_than_prices_alone(UNUSED void **state)
{
    RUN run = run_of(
        SMALL_TREE ", tunnel_entries: 10}\nservices:\n"
                   "- {name: a, backends: {tor-0-0: 7}, backend_gbps: 1, demand: {tor-0-0: 6}}\n"
                   "- {name: b, backends: {tor-0-0: 6}, backend_gbps: 1, demand: {tor-0-0: 4.5}}\n"
                   "- {name: c, backends: {tor-0-0: 6}, backend_gbps: 1, demand: {tor-0-0: 4.5}}",
        PLAN_RUBIK_LO, 0);

    assert_float_equal(run.figures->local, 9, 1e-6);
}

static void connection_memory_and_buckets_are_switch_resources(UNUSED void **state)
{
    RUN run = run_of(ONE_AGENT("tunnel_entries: 99, connection_entries: 1000, ecmp_entries: 64") //
                     "- {name: a, backends: {leaf: 1}, connections: 700, demand: {internet: 5}}\n"
                     "- {name: b, backends: {leaf: 1}, connections: 400, demand: {internet: 4}}\n"
                     "- {name: c, backends: {leaf: 1}, connections: 300, demand: {internet: 3}}\n"
                     "- {name: d, backends: {leaf: 1}, buckets: 64, demand: {internet: 2}}\n"
                     "- {name: e, backends: {leaf: 1}, buckets: 32, demand: {internet: 1}}",
                     PLAN_DUET, 0);
    static const char *const expected[] = {"spine", "smux", "spine", "smux", "spine"};

    for (uint32_t s = 0; s < G_N_ELEMENTS(expected); s++)
        assert_string_equal(HOLDER(run, s), expected[s]);
}

static void services_of_one_vip_fit_together_or_not_at_all(UNUSED void **state)
{
    RUN run = run_of(ONE_AGENT("tunnel_entries: 3") //
                     "- {name: http, vip: v, backends: {leaf: 2}, demand: {internet: 5}}\n"
                     "- {name: https, vip: v, backends: {leaf: 2}, demand: {internet: 5}}",
                     PLAN_DUET, 0);

    assert_int_equal(run.figures->vips_on_switches, 0);
}

static void smuxes_cover_what_is_left_and_the_worst_failure(UNUSED void **state)
{
    g_autoptr(GString) yaml = g_string_new(SMALL_TREE ", smux_gbps: 1}\nservices:\n");
    static const char *const pins[] = {"agg-0-0", "agg-0-1", "tor-0-0", "tor-0-1", "smux"};

    for (size_t i = 0; i < G_N_ELEMENTS(pins); i++)
        g_string_append_printf(
            yaml, "- {name: s%zu, pin: %s, backends: {tor-0-0: 1}, demand: {internet: 1}}\n", i,
            pins[i]);
    RUN pod = run_of(yaml->str, PLAN_DUET, 0);
    assert_int_equal(pod.figures->smuxes, 1 + 4);

    g_string_append(yaml,
                    "- {name: t, pin: core-0, backends: {tor-1-0: 1}, demand: {internet: 5}}");
    RUN three = run_of(yaml->str, PLAN_DUET, 0);
    assert_int_equal(three.figures->smuxes, 1 + 5 + 1 + 1);

    RUN software = run_of(yaml->str, PLAN_SOFTWARE, 0);
    assert_int_equal(software.figures->smuxes, 10);
}

static void a_local_mapping_overloads_no_backend(UNUSED void **state)
{
    RUN run = run_of(SMALL_TREE "}\nservices:\n"
                                "- {name: ok, backends: {tor-0-0: 4, tor-1-0: 2}, backend_gbps: 1,"
                                "   demand: {tor-0-0: 1.5, tor-1-1: 0.2, internet: 0.8}}\n"
                                "- {name: rack-short, backends: {tor-0-0: 1, tor-1-0: 9},"
                                "   backend_gbps: 1, demand: {tor-0-0: 1.1}}\n"
                                "- {name: rest-short, backends: {tor-0-0: 1, tor-1-0: 1},"
                                "   backend_gbps: 1, demand: {tor-0-0: 0.5, internet: 1.1}}\n"
                                "- {name: last, backends: {tor-0-0: 1}, demand: {tor-0-0: 0.5}}",
                     PLAN_RUBIK_LO, 0);

    assert_int_equal(SHARE(run, 0, "tor-0-0").local, 2);
    assert_int_equal(run.figures->local_mappings, 1);
}

static void local_mappings_widen_so_that_a_large_pool_fits_a_switch(UNUSED void **state)
{
    RUN run = run_of(SMALL_TREE ", tunnel_entries: 4}\nservices:\n"
                                "- {name: a, backends: {tor-0-0: 4, tor-1-0: 3}, backend_gbps: 1,"
                                "   demand: {tor-0-0: 1, internet: 2}}",
                     PLAN_RUBIK_LO, 0);

    assert_int_equal(SHARE(run, 0, "tor-0-0").local, 3);
    assert_float_equal(run.figures->on_switches, 3, 1e-6);
}

static void callees_follow_their_callers(UNUSED void **state)
{
    RUN run = run_of(SMALL_TREE "}\nservices:\n"
                                "- {name: db, backends: {tor-1-1: 3}, backend_gbps: 9,"
                                "   demand: {'service:app': 2}}\n"
                                "- {name: app, backends: {tor-1-0: 2}, backend_gbps: 9,"
                                "   demand: {tor-0-0: 3}}",
                     PLAN_RUBIK, 1);

    assert_int_equal(SHARE(run, 1, "tor-0-0").local, 1);
    assert_int_equal(SHARE(run, 0, "tor-0-0").local, 1);
    assert_float_equal(run.figures->local, 5, 1e-6);
}

static void a_cycle_of_calls_is_planned_in_place_and_named(UNUSED void **state)
{
    RUN run = run_of(SMALL_TREE "}\nservices:\n"
                                "- {name: a, backends: {tor-0-0: 2}, demand: {'service:c': 1}}\n"
                                "- {name: b, backends: {tor-0-0: 2}, demand: {'service:a': 1}}\n"
                                "- {name: c, backends: {tor-1-0: 2}, demand: {'service:b': 1}}\n"
                                "- {name: d, backends: {tor-0-1: 2}, demand: {'service:c': 1}}\n"
                                "- {name: e, backends: {tor-0-1: 2}, demand: {'service:e': 1}}",
                     PLAN_RUBIK, 1);
    g_autoptr(json_t) json = solution_to_json(run.input, run.solution);

    assert_int_equal(SHARE(run, 0, "tor-0-0").count, 2);
    assert_int_equal(SHARE(run, 1, "tor-0-0").local, 1);
    assert_int_equal(SHARE(run, 3, "tor-1-0").local, 1);
    assert_string_equal(json_string_value(json_array_get(json_object_get(json, "notes"), 0)),
                        "in a cycle of calls, so their backends stay in place: a, b, c, e");
}

static void a_long_chain_of_calls_is_planned(UNUSED void **state)
{
    g_autoptr(GString) yaml = g_string_new(SMALL_TREE "}\nservices:\n");

    for (int i = 0; i < 30; i++)
        g_string_append_printf(yaml,
                               "- {name: s%d, backends: {tor-0-%d: 2}, backend_gbps: 1,"
                               " demand: {'service:s%d': 0.01}}\n",
                               i, i % 2, i + 1);
    g_string_append(yaml, "- {name: s30, backends: {tor-1-1: 2}}");
    RUN run = run_of(yaml->str, PLAN_RUBIK, 1);
    assert_int_equal(SHARE(run, 29, "tor-1-1").local, 1);
}

static void moves_restore_failure_domains_in_full_racks(UNUSED void **state)
{
    RUN run = run_of("fabric: {pods: 1, tors_per_pod: 2, aggs_per_pod: 1, cores: 1,"
                     " servers_per_tor: 2}\nservices:\n"
                     "- {name: a, backends: {tor-0-0: 2}, failure_domains: 2}\n"
                     "- {name: b, backends: {tor-0-1: 2}}",
                     PLAN_RUBIK, 0.5);

    assert_int_equal(SHARE(run, 0, "tor-0-1").count, 1);
    assert_int_equal(run.figures->moves, 2);
}

static void impossible_inputs_name_the_service_and_the_limit(UNUSED void **state)
{
    static const struct {
        const char *service;
        enum plan_mode mode;
        const char *message;
    } cases[] = {
        {"backends: {tor-0-0: 2}, backend_gbps: 1, demand: {internet: 2.5}", PLAN_DUET,
         "service web: its demand of 2.5 Gbps is more than 2 backends carry at backend_gbps 1"},
        {"backends: {tor-0-0: 2}, failure_domains: 3", PLAN_RUBIK,
         "service web: failure_domains is 3, but it has only 2 backends"},
        {"backends: {tor-0-0: 6}, failure_domains: 5", PLAN_RUBIK, "the fabric has only 4 racks"},
        {"backends: {tor-0-0: 2}, failure_domains: 2", PLAN_RUBIK_LO, "only the mode rubik moves"},
        {"backends: {tor-0-0: 2}, failure_domains: 2", PLAN_RUBIK, "max-moves allows only 0"},
        {"backends: {tor-0-0: 9}", PLAN_DUET, "tor-0-0 has 9, but servers_per_tor is 8"},
        {"backends: {tor-0-0: 5}, pin: core-0", PLAN_DUET,
         "service web is pinned to core-0, which would need 5 tunnel_entries and has 4"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *yaml = g_strdup_printf(
            SMALL_TREE ", servers_per_tor: 8, tunnel_entries: 4}\nservices: [{name: web, %s}]",
            cases[i].service);
        struct plan_input *input = input_of(yaml);
        g_autoptr(GError) error = NULL;

        assert_null(
            plan_search(input, &(struct plan_options){cases[i].mode, 0.01, 1}, NULL, &error));
        assert_int_equal(error->code, ERROR_INVALID);
        assert_says(error, cases[i].message);
        plan_input_free(input);
    }
}

#define RIVALS(b_gbps)                                                                             \
    SMALL_TREE ", host_routes: 1}\nservices:\n"                                                    \
               "- {name: a, backends: {tor-0-0: 1}, demand: {internet: 1}}\n"                      \
               "- {name: b, backends: {tor-1-0: 1}, demand: {internet: " b_gbps "}}"

static void a_vip_yields_its_place_only_to_a_clearly_heavier_one(UNUSED void **state)
{
    RUN run = run_of(RIVALS("0.9"), PLAN_DUET, 0);

    replan(&run, input_of(RIVALS("1.1")));
    assert_float_equal(run.figures->moved, 0, 1e-9);
    assert_string_equal(HOLDER(run, 1), "smux");
    replan(&run, input_of(RIVALS("1.5")));
    assert_string_equal(HOLDER(run, 0), "smux");
    assert_string_not_equal(HOLDER(run, 1), "smux");
}

static struct plan_input *synthetic(uint32_t services, double hour)
{
    struct workload workload = workload_scaled(services);

    workload.hour = hour;
    return workload_generate(&workload);
}

static void a_replan_under_drift_moves_little(UNUSED void **state)
{
    RUN run = {.input = synthetic(300, 0)};

    run.solution = solve(run.input, PLAN_RUBIK_LO, 0);
    replan(&run, synthetic(300, 0));
    assert_float_equal(run.figures->moved, 0, 1e-9);
    replan(&run, synthetic(300, 1.0 / 6));
    assert_true(run.figures->moved < 0.03 * run.figures->total);
    assert_true(run.figures->on_switches > 0.99 * run.figures->total);
}

static void check_every_plan(void *context, const struct plan *plan)
{
    const struct plan_options options = {PLAN_RUBIK, 0.05, 0};
    struct plan_figures *figures = plan_check(context, &options, plan, NULL);

    assert_non_null(figures);
    plan_figures_free(figures);
}

static void plans_are_deterministic_and_valid_at_every_step(UNUSED void **state)
{
    struct plan_input *input = synthetic(300, 3);
    struct solution *first = solve(input, PLAN_RUBIK, 0.05);
    const struct search_observer observer = {input, NULL, check_every_plan};
    struct solution second = *first;
    g_autoptr(json_t) one = solution_to_json(input, first);
    g_autoptr(json_t) other = NULL;

    second.plan = plan_search(input, &first->options, &observer, NULL);
    other = solution_to_json(input, &second);
    assert_true(json_equal(one, other));
    assert_true(first->figures->local >= 0.99 * first->plan->local_bound);
    plan_free(second.plan);
    solution_free(first);
    plan_input_free(input);
}

/* Half of each service's capacity is left for a call from any other, so cycles are common. */
static struct plan_input *random_input_with_calls(uint32_t seed, uint32_t calls_seed)
{
    struct plan_input *input = random_input(seed, 7);
    g_autoptr(GRand) random = g_rand_new_with_seed(calls_seed);

    ARRAY_FOREACH(struct plan_service, service, input->services) {
        uint32_t caller = g_rand_int_range(random, 0, 2 * input->services->len);

        service->backend_gbps *= 2;
        if (caller < input->services->len)
            ARRAY_ADD(struct plan_call, service->calls, caller, service->gbps);
    }
    plan_input_finish(input);
    return input;
}

static void random_calls_and_replans_pass_the_checker(UNUSED void **state)
{
    for (uint32_t seed = 0; seed < seeds(9); seed++) {
        RUN run = {.input = random_input_with_calls(seed, seed)};

        run.solution = solve(run.input, PLAN_RUBIK, (double[]){0.05, 0.2, 1}[seed % 3]);
        run.figures = run.solution->figures;
        assert_true(run.figures->local <= run.solution->plan->local_bound + 1e-6);
        replan(&run, random_input_with_calls(seed, seed + 1));
        assert_true(run.figures->local <= run.solution->plan->local_bound + 1e-6);
        assert_true(run.figures->on_switches <= run.solution->plan->hmux_bound + 1e-6);
    }
}

static void the_workload_has_the_statistics_of_the_thesis(UNUSED void **state)
{
    struct plan_input *input = synthetic(3000, 0), *later = synthetic(3000, 6);
    double total = 0, heavy = 0, internet = 0, called = 0, drift = 0;

    for (uint32_t s = 0; s < 3000; s++) {
        const struct plan_service *service = input_service(input, s);

        total += service->gbps;
        heavy += s < 300 ? service->gbps : 0;
        internet += service->internet_gbps;
        called += service->calls->len > 0;
        drift += fabs(input_service(later, s)->gbps - service->gbps);
        assert_int_equal(input_service(later, s)->backends->len, service->backends->len);
    }
    assert_float_equal(total, 1000, 50);
    assert_float_equal(heavy / total, 0.9, 0.02);
    assert_float_equal(internet / total, 0.3, 0.03);
    assert_float_equal(called / 3000, 0.31, 0.02);
    assert_true(drift > 0.1 * total);
    plan_input_free(input);
    plan_input_free(later);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(link_loads_are_those_worked_by_hand),
        cmocka_unit_test(quick_routing_equals_plain_routing_on_any_graph),
        cmocka_unit_test(a_vip_that_does_not_fit_holds_up_no_other),
        cmocka_unit_test(glpk_beats_the_greedy),
        cmocka_unit_test(glpk_fills_a_tor_better_than_prices_alone),
        cmocka_unit_test(connection_memory_and_buckets_are_switch_resources),
        cmocka_unit_test(services_of_one_vip_fit_together_or_not_at_all),
        cmocka_unit_test(smuxes_cover_what_is_left_and_the_worst_failure),
        cmocka_unit_test(a_local_mapping_overloads_no_backend),
        cmocka_unit_test(local_mappings_widen_so_that_a_large_pool_fits_a_switch),
        cmocka_unit_test(callees_follow_their_callers),
        cmocka_unit_test(a_cycle_of_calls_is_planned_in_place_and_named),
        cmocka_unit_test(a_long_chain_of_calls_is_planned),
        cmocka_unit_test(moves_restore_failure_domains_in_full_racks),
        cmocka_unit_test(impossible_inputs_name_the_service_and_the_limit),
        cmocka_unit_test(a_vip_yields_its_place_only_to_a_clearly_heavier_one),
        cmocka_unit_test(a_replan_under_drift_moves_little),
        cmocka_unit_test(plans_are_deterministic_and_valid_at_every_step),
        cmocka_unit_test(random_calls_and_replans_pass_the_checker),
        cmocka_unit_test(the_workload_has_the_statistics_of_the_thesis),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
