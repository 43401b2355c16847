#include <string.h>

#include "lib/replica.h"
#include "switch-agent/dump.h"
#include "switch-agent/pipeline.h"
#include "switch-agent/versions.h"
#include "tests/support/unit.h"

#define N_BACKENDS 8

static struct switch_profile profile;
static struct replica *replica;
static struct pipeline *pipeline;
static const struct program *program;
static unsigned dead; /* Bit n is set if backend n is unhealthy. */

/* Takes a message in JSON, with single quotes for double. */
static void G_GNUC_PRINTF(2, 3) tell(const char *type, const char *format, ...)
{
    va_list arguments;

    va_start(arguments, format);
    g_autofree char *text = g_strdelimit(g_strdup_vprintf(format, arguments), "'", '"');
    va_end(arguments);
    g_autoptr(json_t) message = json_loads(text, 0, NULL);

    assert_non_null(message);
    assert_true(replica_receive(replica, type, message, NULL));
}

static void put_site(bool drained)
{
    tell("site",
         "{'record': {'fabric': ['10.0.0.0/8'], 'transit': '198.19.0.0/24'}, 'drained': %s}",
         drained ? "true" : "false");
}

/* Service n has the VIP 198.18.0.n. Backend index i has the id i + 1, and is in part i. */
static void put_service(unsigned id, const char *owner, const char *local, const char *more)
{
    g_autoptr(GString) backends = g_string_new(NULL);

    for (int n = 1; n <= N_BACKENDS; n++)
        g_string_append_printf(
            backends,
            "%s{'id': %d, 'address': '10.0.0.%d', 'host': '10.0.0.%d', 'part': %d, 'healthy': %s}",
            n > 1 ? "," : "", n, n, n, n - 1, dead >> n & 1 ? "false" : "true");
    tell("service",
         "{'record': {'id': %u, 'vip': '198.18.0.%u', 'protocol': 'tcp', 'port': 80, 'dispatch': "
         "'hash', 'health': {'type': 'none'}, 'buckets': 64, 'backends': [%s], 'mappings': "
         "[{'owner': '%s'}%s]%s}}",
         id, id, backends->str, owner, local, more);
}

static void put_route(unsigned id, const char *members)
{
    tell("route", "{'record': {'vip': '198.18.0.%u', %s}}", id, members);
}

static void commit(void)
{
    tell("commit", "{}");
    program = pipeline_compile(pipeline, replica_config(replica), replica_change(replica));
    replica_installed(replica);
}

static void hold(unsigned id, const char *owner, const char *more)
{
    put_service(id, owner, "", more);
    put_route(id, "'holder': 'me'");
    commit();
}

static void remember(const char *owner)
{
    hold(1, owner, ", 'remember': true");
}

static size_t count_flows(const char *pattern)
{
    const GPtrArray *flows = program->flows[MUX_BRIDGE];
    size_t count = 0;

    for (size_t i = 0; i < flows->len; i++)
        count += g_pattern_match_simple(pattern, ((struct flow *)flows->pdata[i])->text);
    return count;
}

static void assert_used(int64_t tunnels, int64_t buckets)
{
    assert_int_equal(program->used.tunnels, tunnels);
    assert_int_equal(program->used.buckets, buckets);
}

static void assert_current_version(unsigned number)
{
    g_autofree char *pattern = g_strdup_printf("table=30,*set_field:%u->reg4*", number);

    assert_int_equal(count_flows(pattern), 1);
}

static int set_up(void **state UNUSED)
{
    profile =
        (struct switch_profile){"me", .budget = {512, 4096}, .connections = 100, .userspace = true};
    addr_parse("10.255.0.1", &profile.address);
    dead = 0;
    pipeline = pipeline_new(&profile);
    replica = replica_new();
    replica_begin(replica);
    put_site(false);
    return 0;
}

static int tear_down(void **state UNUSED)
{
    pipeline_free(pipeline);
    replica_free(replica);
    return 0;
}

static void a_table_costs_its_period_and_its_owners(void **state UNUSED)
{
    hold(1, "0 1 2 2 0 1 2 2", ", 'blocks': [{'first': 1024, 'count': 128, 'backend': 5}]");
    assert_used(3 + 1, 4);
    assert_int_equal(count_flows("table=40,*reg0=3/0x3 actions=set_field:3->reg5,goto_table:51"),
                     1);
    assert_int_equal(count_flows("table=51,*reg5=3 *02:00:00:00:00:03->eth_dst*10.0.0.3->tun_dst*"),
                     1);
    assert_int_equal(count_flows("table=10,*tp_dst=1024/0xff80 *10.0.0.6->tun_dst*"), 2);
}

static void a_head_pays_for_parts_and_a_holder_for_its_own(void **state UNUSED)
{
    put_service(1, "0 1 2 3 4 5 6 7", "", "");
    put_route(1, "'holder': 'me', 'parts': [{'address': '198.19.0.2', 'holder': 'a'},"
                 "{'address': '198.19.0.3', 'holder': 'b'}]");
    commit();
    assert_used(2, 8);
    assert_int_equal(count_flows("table=40,*reg0=5/0x7 actions=set_field:1->reg5,goto_table:50"),
                     1);

    put_route(1, "'holder': 'head', 'parts': [{'address': '198.19.0.2', 'holder': 'a'},"
                 "{'address': '198.19.0.3', 'holder': 'me'}]");
    commit();
    assert_used(4, 4);
    assert_int_equal(program->vips->len, 0);
    assert_int_equal(program->announced->len, 1);
    assert_string_equal(addr_text(&g_array_index(program->announced, struct prefix, 0).addr).s,
                        "198.19.0.3");
}

static void a_local_mapping_waits_to_be_put_on_the_tor(void **state UNUSED)
{
    put_service(1, "0", ", {'rack': 'me', 'sources': ['10.1.0.0/24'], 'owner': '1 2'}", "");
    commit();
    assert_used(0, 0);
    put_service(1, "0",
                ", {'rack': 'me', 'sources': ['10.1.0.0/24'], 'owner': '1 2', 'on_tor': true}", "");
    commit();
    assert_used(2, 2);
    assert_int_equal(program->local_vips->len, 1);
    assert_int_equal(program->vips->len + program->announced->len, 0);
}

static void a_drained_holder_yields(void **state UNUSED)
{
    put_site(true);
    hold(1, "0", "");
    assert_int_equal(program->announced->len, 0);
    assert_int_equal(program->yielding->len, 1);
}

static void the_service_that_grew_is_the_one_refused(void **state UNUSED)
{
    profile.budget.buckets = 4;
    hold(1, "0 1", "");
    hold(2, "0 1", "");
    hold(1, "0 1 2 3", ", 'rate_mbps': 10");
    assert_used(2, 2);
    assert_int_equal(program->refusals->len, 1);
    assert_string_equal(addr_text(&g_array_index(program->refusals, struct refusal, 0).vip).s,
                        "198.18.0.1");
    assert_int_equal(count_flows("*reg2=1*") + program->meters->len, 0);

    tell("remove", "{'service': 2}");
    commit();
    assert_used(4, 4);
    assert_int_equal(program->meters->len, 1);
}

static void an_old_version_costs_only_its_differences(void **state UNUSED)
{
    remember("0 1 2 3");
    remember("0 1 2 4");
    assert_used(5, 5);
    assert_int_equal(count_flows("table=40,*reg4=1/*reg0=3/0x3 actions=set_field:4->reg5*"), 1);
}

static void a_rolling_upgrade_reuses_its_first_version(void **state UNUSED)
{
    static const char *const drained[] = {"1 1 2 3", "4 2 2 3", "4 5 3 3", "4 5 6 4"};
    static const char *const replaced[] = {"4 1 2 3", "4 5 2 3", "4 5 6 3", "4 5 6 7"};

    remember("0 1 2 3");
    for (size_t i = 0; i < G_N_ELEMENTS(drained); i++) {
        remember(drained[i]);
        dead |= 2 << i;
        remember(replaced[i]);
        assert_current_version(1);
    }
    assert_int_equal(pipeline_old_versions(pipeline), G_N_ELEMENTS(drained));
}

static void old_versions_give_way_to_other_services(void **state UNUSED)
{
    profile.budget.tunnels = 3;
    remember("0");
    remember("1");
    remember("2");
    hold(2, "0", "");
    assert_int_equal(program->refusals->len, 0);
    assert_int_equal(pipeline_old_versions(pipeline), 1);
    assert_int_equal(count_flows("table=40,*reg4=2/*"), 1);
}

static void the_oldest_version_goes_when_numbers_run_out(void **state UNUSED)
{
    for (int i = 0; i <= MAX_VERSIONS; i++) {
        g_autofree char *owner = g_strdup_printf("%d %d", i / N_BACKENDS, i % N_BACKENDS);

        remember(owner);
    }
    assert_int_equal(pipeline_old_versions(pipeline), MAX_VERSIONS - 1);
    assert_current_version(1);
}

static bool only_second(void *context UNUSED, uint64_t cookie)
{
    return cookie == connection_cookie(1, RESIDUAL, 2);
}

static void idle_versions_are_swept(void **state UNUSED)
{
    remember("0");
    remember("1");
    remember("2");
    assert_true(pipeline_sweep(pipeline, only_second, NULL));
    assert_false(pipeline_sweep(pipeline, only_second, NULL));
    commit();
    assert_used(2, 2);
    assert_current_version(3);
}

static void change_at_random(GRand *random)
{
    static const char parted[] = "'holder': 'me', 'parts': [{'address': '198.19.0.2', 'holder': "
                                 "'me'}, {'address': '198.19.0.3', 'holder': 'b'}]";
    static const char *const routes[] = {"'holder': 'me'", "'holder': 'me'", "'holder': 'other'",
                                         "'leaver': 'me'", parted};
    const unsigned id = g_rand_int_range(random, 1, 5);
    g_autoptr(GString) owner = g_string_new("0");

    for (int n = 1 << g_rand_int_range(random, 0, 4); n > 1; n--)
        g_string_append_printf(owner, " %d", g_rand_int_range(random, 0, N_BACKENDS));
    dead = 1u << g_rand_int_range(random, 0, 2 * N_BACKENDS);
    if (g_rand_int_range(random, 0, 4))
        put_service(
            id, owner->str,
            g_rand_boolean(random)
                ? ""
                : ", {'rack': 'me', 'sources': ['10.1.0.0/24'], 'owner': '1 2', 'on_tor': true}",
            id % 2 ? ", 'remember': true" : "");
    else
        put_route(id, routes[g_rand_int_range(random, 0, G_N_ELEMENTS(routes))]);
}

/* A new agent that reads the flows back, and compiles everything afresh, has nothing to change. */
static void a_restart_changes_no_flow(void **state UNUSED)
{
    const struct config_change everything = {.everything = true};
    g_autoptr(GRand) random = g_rand_new_with_seed(7);

    profile.budget = (struct budget){14, 40};
    for (int step = 0; step < 150; step++) {
        g_autoptr(GHashTable) installed = cookies_new();
        struct pipeline *restarted = pipeline_new(&profile);

        change_at_random(random);
        commit();
        assert_in_range(count_flows("table=40,*reg2=*"), 0, profile.budget.buckets);
        assert_in_range(count_flows("table=5?,*reg2=*"), 0, profile.budget.tunnels);

        g_autoptr(GString) additions = flows_reconcile(installed, program->flows[MUX_BRIDGE]);
        g_autoptr(GArray) dumped = dump_parse(additions->str);

        pipeline_adopt(restarted, dumped);

        const struct program *fresh =
            pipeline_compile(restarted, replica_config(replica), &everything);
        g_autoptr(GString) changes = flows_reconcile(installed, fresh->flows[MUX_BRIDGE]);

        assert_string_equal(changes->str, "");
        pipeline_free(restarted);
    }
}

static void a_dump_yields_only_tuttis_flows(void **state UNUSED)
{
    g_autoptr(GArray) flows = dump_parse(
        "OFPST_FLOW reply (OF1.4) (xid=0x2):\n"
        " cookie=0x99, table=40, n_packets=1, priority=1,reg2=0x1 actions=drop\n"
        " cookie=0x7475000000000abc, duration=2.1s, table=40, n_packets=12, n_bytes=720, "
        "priority=1,reg0=0x2/0x3,reg2=0x11 actions=set_field:0x1f->reg5,goto_table:51\n");
    const struct dumped_flow *flow = &g_array_index(flows, struct dumped_flow, 0);

    assert_int_equal(flows->len, 1);
    assert_true(flow->table == 40 && flow->packets == 12 && flow->bytes == 720);
    assert_true(flow->match[REG_HASH] == 2 && flow->mask[REG_HASH] == 3);
    assert_true(flow->match[REG_SERVICE] == 17 && flow->loaded[REG_TARGET] == 31);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_table_costs_its_period_and_its_owners),
        TEST(a_head_pays_for_parts_and_a_holder_for_its_own),
        TEST(a_local_mapping_waits_to_be_put_on_the_tor),
        TEST(a_drained_holder_yields),
        TEST(the_service_that_grew_is_the_one_refused),
        TEST(an_old_version_costs_only_its_differences),
        TEST(a_rolling_upgrade_reuses_its_first_version),
        TEST(old_versions_give_way_to_other_services),
        TEST(the_oldest_version_goes_when_numbers_run_out),
        TEST(idle_versions_are_swept),
        TEST(a_restart_changes_no_flow),
        TEST(a_dump_yields_only_tuttis_flows),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
