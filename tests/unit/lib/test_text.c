#include "lib/addr.h"
#include "lib/log.h"
#include "lib/metrics.h"
#include "tests/support/unit.h"

static void prefixes_round_trip_or_are_refused(void **state UNUSED)
{
    static const char *const good[] = {"10.0.0.0/8", "0.0.0.0/0", "10.1.2.3/32", "2001:db8::/33"};
    static const char *const bad[] = {"10.0.0.1/8", "10.0.0.0/33", "10.0.0.0/", "10.0.0/8",
                                      "::/129",     "/8",          "",          "10.0.0.0/-1"};
    struct prefix prefix;

    for (size_t i = 0; i < G_N_ELEMENTS(good); i++) {
        assert_true(prefix_parse(good[i], &prefix));
        assert_string_equal(prefix_text(&prefix).s, good[i]);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        assert_false(prefix_parse(bad[i], &prefix));
}

static void a_prefix_holds_only_its_own_family(void **state UNUSED)
{
    struct prefix all6, net;
    struct addr address;

    assert_true(prefix_parse("::/0", &all6) && prefix_parse("10.0.0.0/30", &net));
    assert_true(prefix_nth(&net, 3, &address));
    assert_string_equal(addr_text(&address).s, "10.0.0.3");
    assert_true(prefix_contains(&net, &address));
    assert_false(prefix_contains(&all6, &address));
    assert_false(prefix_nth(&net, 4, &address));
}

static void endpoints_need_brackets_for_ipv6_only(void **state UNUSED)
{
    static const char *const good[] = {"10.0.0.1:80", "[2001:db8::1]:65535"};
    static const char *const bad[] = {"10.0.0.1", "[10.0.0.1]:80",  "2001:db8::1:80", "[:80",
                                      ":80",      "10.0.0.1:65536", "[]:80"};
    struct addr address;
    uint16_t port;

    for (size_t i = 0; i < G_N_ELEMENTS(good); i++) {
        assert_true(endpoint_parse(good[i], &address, &port));
        assert_string_equal(endpoint_text(&address, port).s, good[i]);
    }
    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        assert_false(endpoint_parse(bad[i], &address, &port));
}

static void hostile_text_stays_text_in_logs_and_metrics(void **state UNUSED)
{
    g_autofree char *logged = printable("caf\xc3\xa9\n\x1b[2J\xff\xc2\x9b");
    struct metrics *metrics = metrics_new();

    assert_string_equal(logged, "caf\xc3\xa9\\x0a\\x1b[2J\\xff\\xc2\\x9b");
    metrics_add(metrics, "a_total", "A.", 1, "name", "x\"} 2\nb\\", NULL);
    metrics_add(metrics, "b", "B.", 0.5, NULL);
    metrics_add(metrics, "a_total", "A.", 2, "name", "y", "kind", "z", NULL);

    g_autofree char *text = metrics_finish(metrics);

    assert_string_equal(text, "# HELP a_total A.\n# TYPE a_total counter\n"
                              "a_total{name=\"x\\\"} 2\\nb\\\\\"} 1\n"
                              "a_total{name=\"y\",kind=\"z\"} 2\n"
                              "# HELP b B.\n# TYPE b gauge\nb 0.5\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(prefixes_round_trip_or_are_refused),
        cmocka_unit_test(a_prefix_holds_only_its_own_family),
        cmocka_unit_test(endpoints_need_brackets_for_ipv6_only),
        cmocka_unit_test(hostile_text_stays_text_in_logs_and_metrics),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
