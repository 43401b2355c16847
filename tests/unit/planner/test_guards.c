/* What stands between the search and its users: the reader, the checker and the child process. */
#include <signal.h>
#include <unistd.h>

#include "controller/planner/job.h"
#include "tests/unit/planner/inputs.h"

static void bad_files_are_refused_at_their_line(UNUSED void **state)
{
#define WITH(services) SMALL_TREE "}\nservices:\n- {name: ok, backends: {tor-0-0: 1}}\n" services
#define LISTED(rest) "services: []\nfabric:\n  switches:\n  - {name: t, tier: tor}\n" rest
    static const char *const cases[][2] = {
        {WITH("- {name: a, backends: {tor-9-0: 1}}"),
         "test:4: services[1].backends.tor-9-0: service a: tor-9-0 is not one of the ToRs"},
        {WITH("- {name: a, backends: {agg-0-0: 1}}"), "agg-0-0 is not one of the ToRs"},
        {WITH("- {name: a, backends: {tor-0-0: 0}}"), "must have from 1 to"},
        {WITH("- {name: a, backends: {tor-0-0: 1.5}}"), "test:4: services[1].backends.tor-0-0"},
        {WITH("- {name: a, backends: {tor-0-0: 1}, demand: {internet: -1}}"), "demand.internet"},
        {WITH("- {name: a, backends: {tor-0-0: 1}, demand: {inet: 1}}"), "nor internet"},
        {WITH("- {name: a, backends: {tor-0-0: 1},\n   demand: {'service:b': 1}}"), "test:5: "},
        {WITH("- {name: a, backend: {tor-0-0: 1}}"), "backends"},
        {WITH("- {name: a, backends: {tor-0-0: 1}, pin: core-7}"), "neither a switch nor smux"},
        {WITH("- {name: ok, backends: {tor-0-0: 1}}"), "there is already a service ok"},
        {SMALL_TREE "}\nservices: web", "test:2: services: expected a list"},
        {"fabric: {pods: 2}\nservices: []", "a fat-tree needs tors_per_pod"},
        {"fabric: {pods: 999, tors_per_pod: 999, aggs_per_pod: 1, cores: 1}\nservices: []",
         "the limits are 8192"},
        {LISTED("  - {name: t, tier: core}"), "test:5: fabric.switches[1].name"},
        {LISTED("  links: [{a: t, b: u, gbps: 1}]"), "there is no switch u"},
        {LISTED("  pods: 2"), "give either pods or a list of switches"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;

        assert_null(try_input(cases[i][0], &error));
        assert_int_equal(error->code, ERROR_INVALID);
        assert_says(error, cases[i][1]);
    }
}

/* Switches 4, 5 and 8 are tor-0-0, tor-0-1 and tor-1-0; switch 0 is core-0. */
static void the_checker_finds_each_broken_limit(UNUSED void **state)
{
    static const char yaml[] = SMALL_TREE
        ", tunnel_entries: 4, servers_per_tor: 5, host_routes: 1, agg_core_gbps: 4}\nservices:\n"
        "- {name: a, backends: {tor-0-0: 3, tor-0-1: 2}, backend_gbps: 1, failure_domains: 2,\n"
        "   demand: {tor-0-0: 1.5, internet: 2}}\n"
        "- {name: b, backends: {tor-0-0: 1}, demand: {internet: 4}}";
    static const struct {
        enum plan_mode mode;
        struct rack_share shares[2];
        uint32_t holders[2];
        const char *message;
    } cases[] = {
        {PLAN_RUBIK, {{4, 3, 2}, {5, 2, 0}}, {5, ON_SMUX}, NULL},
        {PLAN_DUET, {{4, 3, 2}, {5, 2, 0}}, {5, ON_SMUX}, "cannot have 2 local backends"},
        {PLAN_RUBIK, {{4, 3, 4}, {5, 2, 0}}, {5, ON_SMUX}, "cannot have 4 local backends"},
        {PLAN_RUBIK, {{4, 3, 1}, {5, 2, 0}}, {5, ON_SMUX}, "1 backends would get 1.5 Gbps"},
        {PLAN_RUBIK, {{4, 3, 3}, {5, 2, 1}}, {5, ON_SMUX}, "1 backends would get 2 Gbps"},
        {PLAN_RUBIK, {{4, 3, 3}, {5, 2, 2}}, {5, ON_SMUX}, "residual mapping has no backend"},
        {PLAN_RUBIK, {{4, 3, 2}, {5, 1, 0}}, {5, ON_SMUX}, "it has 4 backends, not 5"},
        {PLAN_RUBIK, {{5, 5, 0}}, {ON_SMUX, ON_SMUX}, "failure_domains is 2"},
        {PLAN_RUBIK, {{4, 3, 2}, {8, 2, 0}}, {5, ON_SMUX}, "2 moves are more than max-moves"},
        {PLAN_RUBIK, {{0, 2, 0}, {4, 3, 0}}, {5, ON_SMUX}, "malformed"},
        {PLAN_RUBIK, {{4, 3, 2}, {5, 2, 0}}, {4, ON_SMUX}, "tor-0-0 needs 5 tunnel_entries"},
        {PLAN_RUBIK, {{4, 3, 2}, {5, 2, 0}}, {5, 4}, "host_routes is 1"},
        {PLAN_RUBIK, {{4, 3, 2}, {5, 2, 0}}, {99, ON_SMUX}, "may not hold it"},
        {PLAN_RUBIK, {{4, 3, 2}, {5, 2, 0}}, {ON_SMUX, 0}, "would carry 4 Gbps of 3.2"},
    };
    struct plan_input *input = input_of(yaml);

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct plan *plan = plan_new(input);
        g_autoptr(GError) error = NULL;

        g_array_append_vals(g_array_set_size(plan->backends[0], 0), cases[i].shares,
                            cases[i].shares[1].count ? 2 : 1);
        memcpy(plan->holders, cases[i].holders, sizeof cases[i].holders);
        plan_figures_free(
            plan_check(input, &(struct plan_options){cases[i].mode, 0.2, 0}, plan, &error));
        if (cases[i].message)
            assert_says(error, cases[i].message);
        else
            assert_null(error);
        plan_free(plan);
    }
    plan_input_free(input);
}

struct outcome {
    size_t bytes;
    GError *error;
    bool done;
};

static void count_bytes(void *context, UNUSED uint8_t kind, GBytes *message)
{
    ((struct outcome *)context)->bytes += g_bytes_get_size(message);
}

static void keep_ending(void *context, const GError *error)
{
    struct outcome *outcome = context;

    outcome->error = error ? g_error_copy(error) : NULL;
    outcome->done = true;
}

static struct outcome run_job(job_work *work, double time_limit_s, bool cancel)
{
    const struct job_ops ops = {work, count_bytes, keep_ending};
    struct outcome outcome = {0};
    struct job *job;
    uv_loop_t events;

    uv_loop_init(&events);
    job = job_start(&events, &ops, &outcome, time_limit_s, NULL);
    assert_non_null(job);
    if (cancel)
        job_cancel(job);
    uv_run(&events, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&events), 0);
    return outcome;
}

static bool hang(UNUSED void *context, UNUSED int channel, UNUSED GError **error)
{
    signal(SIGTERM, SIG_IGN);
    sleep(60);
    return true;
}

static bool report_and_crash(UNUSED void *context, int channel, UNUSED GError **error)
{
    static const char large[300000];

    job_send(channel, 0, large, sizeof large);
    return raise(SIGKILL);
}

static void a_child_that_hangs_is_killed_at_the_deadline(UNUSED void **state)
{
    struct outcome outcome = run_job(hang, 0.02, false);

    assert_says(outcome.error, "reached its time limit of 0.02 s");
    g_error_free(outcome.error);
    assert_false(run_job(hang, 60, true).done);
}

static void a_child_that_dies_leaves_what_it_reported(UNUSED void **state)
{
    struct outcome outcome = run_job(report_and_crash, 60, false);

    assert_int_equal(outcome.bytes, 300000);
    assert_says(outcome.error, "the solver died");
    g_error_free(outcome.error);
}

static void the_child_gives_the_plan_of_the_search(UNUSED void **state)
{
    struct plan_input *input = random_input(7, 8);
    struct solution *direct = solve(input, PLAN_RUBIK, 0.3), *forked;
    g_autoptr(json_t) one = solution_to_json(input, direct);
    g_autoptr(json_t) other = NULL;

    direct->options.time_limit_s = 60;
    forked = solver_run(input, &direct->options, NULL, NULL, NULL);
    assert_non_null(forked);
    other = solution_to_json(input, forked);
    assert_true(json_equal(one, other));
    solution_free(direct);
    solution_free(forked);
    plan_input_free(input);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(bad_files_are_refused_at_their_line),
        cmocka_unit_test(the_checker_finds_each_broken_limit),
        cmocka_unit_test(a_child_that_hangs_is_killed_at_the_deadline),
        cmocka_unit_test(a_child_that_dies_leaves_what_it_reported),
        cmocka_unit_test(the_child_gives_the_plan_of_the_search),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
