#include <stdio.h>
#include <string.h>

#include "api/change.h"
#include "lib/document.h"
#include "tests/support/unit.h"

static json_t *read_checked(const struct schema *schema, const char *text, GError **error)
{
    g_autoptr(Document) document = document_parse("f", text, strlen(text), NULL);
    assert_non_null(document);
    return schema_check(schema, document_root(document), error);
}

static json_t *complete(const char *fields, GError **error)
{
    g_autofree char *text =
        g_strdup_printf("{name: s, tenant: t, vip: 198.18.0.1, port: 80, %s}", fields);
    g_autoptr(json_t) service = read_checked(&service_schema, text, error);
    return service && service_complete(service, error) ? g_steal_pointer(&service) : NULL;
}

static void fields_that_clash_are_pointed_at(void **state UNUSED)
{
    static const char *const cases[][2] = {
        {"rules: [{sticky: g}]", "/rules"},
        {"proxy_protocol: true", "/proxy_protocol"},
        {"protocol: http, snat: true", "/snat"},
        {"protocol: udp, dispatch: hunt", "/dispatch"},
        {"hunt: {threshold: 4}", "/hunt"},
        {"health: {type: udp}", "/health/type"},
        {"health: {type: tcp, path: /}", "/health/path"},
        {"health: {path: healthz}", "/health/path"},
        {"backends: [{address: 'fd00::1'}]", "/backends/0/address"},
        {"backends: [{address: 224.0.0.1}]", "/backends/0/address"},
        {"backends: [{address: 198.18.0.1}]", "/backends/0/address"},
        {"backends: [{address: 10.0.0.1}, {address: 10.0.0.1, port: 80}]", "/backends/1"},
        {"backends: [{address: 10.0.0.1, agent: false}]", "/backends/0/agent"},
        {"remember: true, backends: [{address: 10.0.0.1, agent: no, port: 1}]", "/backends/0/port"},
        {"protocol: http, rules: [{}]", "/rules/0"},
        {"protocol: http, rules: [{sticky: a, split: {a: 1}}]", "/rules/0"},
        {"protocol: http, rules: [{match: {sni: a}, sticky: a}]", "/rules/0/match/sni"},
        {"protocol: tls, rules: [{match: {host: a}, sticky: a}]", "/rules/0/match/host"},
        {"protocol: http, rules: [{match: {path: api}, sticky: a}]", "/rules/0/match/path"},
        {"protocol: http, rules: [{match: {header: {a b: c}}, sticky: a}]",
         "/rules/0/match/header/a b"},
        {"protocol: http, backends: [{address: 10.0.0.1, group: static}], "
         "rules: [{priority: 1, sticky: default}, {priority: 2, split: {statc: 1}}]",
         "/rules/1/split/statc"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        assert_null(complete(cases[i][0], &error));
        assert_string_equal(error_pointer(error), cases[i][1]);
    }
}

static void defaults_follow_the_protocol(void **state UNUSED)
{
    static const struct {
        const char *fields;
        enum check_type check;
        uint32_t idle_timeout_s, hunt_threshold, classes;
    } cases[] = {
        {"protocol: udp", CHECK_NONE, 60, 0, 0},
        {"dispatch: hunt, hunt: {threshold: '7'}", CHECK_TCP, 86400, 7, 0},
        {"dispatch: adaptive", CHECK_TCP, 86400, 0, 4},
        {"protocol: tls, health: {path: /up}", CHECK_HTTP, 300, 0, 0},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(json_t) service = complete(cases[i].fields, NULL);
        struct service_spec spec;
        service_spec_init(&spec, service);
        assert_int_equal(spec.settings.health.type, cases[i].check);
        assert_int_equal(spec.settings.idle_timeout_s, cases[i].idle_timeout_s);
        assert_int_equal(spec.settings.hunt_threshold, cases[i].hunt_threshold);
        assert_int_equal(spec.weight_classes, cases[i].classes);
        service_spec_clear(&spec);
    }
}

static void rules_are_ordered_by_priority_and_then_as_written(void **state UNUSED)
{
    g_autoptr(json_t) service = complete("protocol: http, rules: [{sticky: c}, {sticky: d}, "
                                         "{priority: 5, sticky: a}, {priority: 5, sticky: b}]",
                                         NULL);
    for (size_t i = 0; i < 4; i++)
        assert_int_equal(
            *member_text(json_array_get(json_object_get(service, "rules"), i), "sticky"),
            "abcd"[i]);
}

static void topologies_are_checked(void **state UNUSED)
{
    static const char *const cases[][2] = {
        {"{name: a, tier: agg}]", "/switches/1/name"},
        {"{name: smux, tier: agg}]", "/switches/1/name"},
        {"{name: b, tier: agg, prefixes: 10.1.0.0/24}]", "/switches/1/prefixes"},
        {"{name: b, tier: tor, prefixes: [10.1.0.0/24, 10.0.0.0/16]}]", "/switches/1/prefixes/1"},
        {"], links: [{a: a, b: c, gbps: 1}]", "/links/0/b"},
        {"{name: b, tier: agg}], links: [{a: a, b: b, gbps: 1}, {a: b, b: a, gbps: 1}]",
         "/links/1"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        g_autofree char *text = g_strdup_printf(
            "{switches: [{name: a, tier: tor, prefixes: 10.0.1.0/24}, %s}", cases[i][0]);
        g_autoptr(json_t) topology = read_checked(&topology_schema, text, NULL);
        assert_false(topology_check(topology, &error));
        assert_string_equal(error_pointer(error), cases[i][1]);
    }
}

/* Few names, addresses and ports, so that most documents clash with something. */
static char *random_document(GRand *random)
{
#define PICK(n) g_rand_int_range(random, 0, n)
    GString *text = g_string_new("tenants:\n");
    for (int n = PICK(4) ? 0 : 1 + PICK(2); n; n--)
        g_string_append_printf(
            text,
            "- {name: t%d, pools: 198.18.0.%d/30, backend_prefixes: 10.0.0.0/%d, "
            "quota: {services: %d}}\n",
            PICK(3), 4 * PICK(3), 29 + PICK(2), 2 + PICK(4));
    g_string_append_printf(text, "%sservices:\n", PICK(8) ? "" : "site: {mtu: 9000}\n");
    for (int n = PICK(3); n; n--) {
        g_string_append_printf(text, "- {name: s%d, tenant: t%d, port: %d, ", PICK(4), PICK(3),
                               80 + PICK(2));
        if (!PICK(3))
            g_string_append_printf(text, "vip: 198.18.0.%d, ", PICK(12));
        g_string_append_printf(text, "backends: [{address: 10.0.0.%d}]}\n", PICK(6));
    }
    return g_string_free(text, false);
}

static char *describe(const struct intent *intent)
{
    g_autofree char *settings = json_dumps(intent->settings, 0);
    GString *text = g_string_new(settings);
    for (GTreeNode *node = g_tree_node_first(intent->tenants); node;
         node = g_tree_node_next(node)) {
        const struct tenant *tenant = g_tree_node_value(node);
        g_autofree char *document = json_dumps(tenant->document, 0);
        g_string_append_printf(text, "\n%s %ld %ld %ld", document, tenant->usage[0],
                               tenant->usage[1], tenant->usage[2]);
    }
    for (GTreeNode *node = g_tree_node_first(intent->services); node;
         node = g_tree_node_next(node)) {
        const struct service_record *record = g_tree_node_value(node);
        g_string_append_printf(text, "\n%s", record->text);

        /* A VIP belongs to one tenant. */
        for (GTreeNode *t = g_tree_node_first(intent->tenants); t; t = g_tree_node_next(t)) {
            const struct tenant *tenant = g_tree_node_value(t);
            assert_int_equal(prefixes_contain(tenant->pools, &record->vip),
                             tenant == record->tenant);
        }
    }
    g_string_append_printf(text, "\n%u %u", g_hash_table_size(intent->listeners),
                           g_hash_table_size(intent->vips));
    return g_string_free(text, false);
}

/* Keeps the events of a change out of the test's output. */
static bool change_quietly(struct state *state, GRand *random, bool dry_run)
{
    g_autofree char *text = random_document(random);
    g_autoptr(json_t) document = read_checked(&apply_schema, text, NULL);
    GTreeNode *first = g_tree_node_first(state->intent->services);
    FILE *shown = stderr;
    stderr = fopen("/dev/null", "w");
    bool deleted = !dry_run && first && !PICK(8) &&
                   change_delete_service(state, g_tree_node_value(first), "test", NULL);
    g_autoptr(json_t) results = change_apply(state, document, "test", dry_run, NULL);
    fclose(stderr);
    stderr = shown;
    return deleted || results;
}

static void memory_always_equals_what_a_restart_would_load(void **unused UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    uv_loop_t loop;
    uv_loop_init(&loop);
    struct store *store = store_open(":memory:", NULL, NULL);
    struct state *state = state_load(&loop, store, NULL, NULL, NULL);
    int n_changed = 0, n_refused = 0;

    for (int round = 0; round < 600; round++) {
        g_autofree char *before = describe(state->intent);
        bool dry_run = !PICK(5), done = change_quietly(state, random, dry_run);
        g_autofree char *after = describe(state->intent);
        if (dry_run || !done)
            assert_string_equal(before, after);
        n_changed += !g_str_equal(before, after);
        n_refused += !done;
        if (round % 20)
            continue;
        struct state *fresh = state_load(&loop, store, NULL, NULL, NULL);
        assert_non_null(fresh);
        g_autofree char *loaded = describe(fresh->intent);
        assert_string_equal(after, loaded);
        state_free(fresh);
    }
    assert_true(n_changed > 50 && n_refused > 50);

    state_free(state);
    uv_run(&loop, UV_RUN_DEFAULT);
    uv_loop_close(&loop);
    store_close(store);
}

static void a_token_gets_a_burst_and_then_its_rate(void **state UNUSED)
{
    struct token token = {0};
    int admitted = 0;
    for (int64_t now = G_USEC_PER_SEC; now <= 11 * G_USEC_PER_SEC; now += 1000)
        admitted += token_admit(&token, 100, now);
    assert_int_equal(admitted, 2 * 100 + 10 * 100);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(fields_that_clash_are_pointed_at),
        cmocka_unit_test(defaults_follow_the_protocol),
        cmocka_unit_test(rules_are_ordered_by_priority_and_then_as_written),
        cmocka_unit_test(topologies_are_checked),
        cmocka_unit_test(memory_always_equals_what_a_restart_would_load),
        cmocka_unit_test(a_token_gets_a_burst_and_then_its_rate),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
