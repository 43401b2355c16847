#include "smux/liveness.h"
#include "tests/support/sample.h"

#include <setjmp.h>

#include <cmocka.h>

static struct {
    struct liveness *liveness;
    int64_t now;
    unsigned dead_paths; /* A bit for each. */
    bool cannot_send;
    unsigned sent;
    bool answer_due;
} net;

#define ALL_PATHS ((1 << PROBE_PATHS) - 1)

static bool send_probe(void *data UNUSED, const struct addr *host UNUSED, unsigned path)
{
    net.sent++;
    net.answer_due |= !net.cannot_send && !(net.dead_paths & 1 << path);
    return !net.cannot_send;
}

static void watch(uint32_t id, enum protocol protocol, bool unreachable)
{
    struct service *service =
        sample_service((struct sample){.id = id, "198.18.0.1:80", protocol, 1});

    service->backends[0].unreachable = unreachable;
    liveness_watch(net.liveness, id, service);
    service_free(service);
}

static bool is_unreachable(void)
{
    g_autoptr(json_t) hosts = liveness_unreachable(net.liveness);

    return json_array_size(hosts);
}

/* Returns how long it took until the verdict changed, or 0 if it did not in 3 s. */
static int64_t run(int64_t tick_ms)
{
    const struct addr host = sample_host(0, false);

    for (int64_t time = tick_ms; time <= 3000; time += tick_ms) {
        if (net.answer_due)
            liveness_heard(net.liveness, &host);
        net.answer_due = false;
        if (liveness_tick(net.liveness, net.now += tick_ms))
            return time;
    }
    return 0;
}

static int start(void **state UNUSED)
{
    memset(&net, 0, sizeof(net));
    net.liveness = liveness_new(send_probe, NULL);
    return 0;
}

static int finish(void **state UNUSED)
{
    liveness_free(net.liveness);
    return 0;
}

static void three_missed_rounds_make_a_host_unreachable(void **state UNUSED)
{
    watch(1, PROTOCOL_TCP, false);
    assert_int_equal(run(PROBE_TICK_MS), 0);
    assert_int_equal(net.sent, 15);
    net.dead_paths = ALL_PATHS;
    assert_in_range(run(PROBE_TICK_MS), 600, 800);
    assert_true(is_unreachable());
    net.dead_paths = 0;
    assert_in_range(run(PROBE_TICK_MS), 50, 250);
    assert_false(is_unreachable());
}

static void an_l7_instance_is_found_sooner(void **state UNUSED)
{
    watch(1, PROTOCOL_TCP, false);
    watch(2, PROTOCOL_HTTP, false);
    assert_int_equal(run(PROBE_TICK_MS), 0);
    net.dead_paths = ALL_PATHS;
    assert_in_range(run(PROBE_TICK_MS), 150, 200);
}

static void trouble_at_the_mux_is_not_blamed_on_the_host(void **state UNUSED)
{
    watch(1, PROTOCOL_HTTP, false);
    net.dead_paths = ALL_PATHS;
    assert_int_equal(run(150), 0);
    net.cannot_send = true;
    assert_int_equal(run(PROBE_TICK_MS), 0);
}

static void one_good_path_is_enough(void **state UNUSED)
{
    watch(1, PROTOCOL_HTTP, false);
    net.dead_paths = ALL_PATHS - 1;
    assert_int_equal(run(PROBE_TICK_MS), 0);
}

static void a_verdict_outlasts_restarts_and_changes_but_not_its_last_service(void **state UNUSED)
{
    net.dead_paths = ALL_PATHS;
    watch(1, PROTOCOL_TCP, true);
    assert_true(is_unreachable());
    watch(1, PROTOCOL_TCP, false);
    watch(2, PROTOCOL_UDP, false);
    liveness_watch(net.liveness, 1, NULL);
    assert_true(is_unreachable());
    liveness_watch(net.liveness, 2, NULL);
    assert_false(is_unreachable());
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, start, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(three_missed_rounds_make_a_host_unreachable),
        TEST(an_l7_instance_is_found_sooner),
        TEST(trouble_at_the_mux_is_not_blamed_on_the_host),
        TEST(one_good_path_is_enough),
        TEST(a_verdict_outlasts_restarts_and_changes_but_not_its_last_service),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
