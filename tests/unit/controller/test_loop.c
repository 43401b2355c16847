/* The closed loop's parts around a real site, on the test's clock. */
#include "controller/loop_changes.h"
#include "controller/loop_l7.h"
#include "controller/planner/search.h"
#include "tests/unit/controller/world.h"

struct rig {
    struct world *world;
    struct site *site;
    struct meter *meter;
    struct changes *changes;
};

/* Two leaves under one spine that has no agent. */
static const char topology[] =
    "{\"switches\": [{\"name\": \"spine\", \"tier\": \"core\"},"
    " {\"name\": \"tor-0\", \"tier\": \"tor\", \"prefixes\": [\"10.0.0.0/24\"]},"
    " {\"name\": \"tor-1\", \"tier\": \"tor\", \"prefixes\": [\"10.0.1.0/24\"]}],"
    " \"links\": [{\"a\": \"spine\", \"b\": \"tor-0\", \"gbps\": 100},"
    " {\"a\": \"spine\", \"b\": \"tor-1\", \"gbps\": 100}]}";

static int set_up(void **state)
{
    struct rig *rig = *state = g_new(struct rig, 1);
    struct world *world = world_new();
    g_autoptr(json_t) fabric = json_loads(topology, 0, NULL);

    *rig = (struct rig){world, world->site, meter_new(), changes_new(world->site)};
    site_set_topology(rig->site, fabric);
    world_add(world, "a", ROLE_HOST, "10.0.0.2", 0);
    world_add(world, "b", ROLE_HOST, "10.0.1.2", 0);
    world_add(world, "smux-0", ROLE_SMUX, "10.0.1.3", 0);
    world_add(world, "tor-0", ROLE_SWITCH, "10.0.0.1", 16);
    world_add(world, "tor-1", ROLE_SWITCH, "10.0.1.1", 16);
    return 0;
}

static int tear_down(void **state)
{
    struct rig *rig = *state;

    changes_free(rig->changes);
    meter_free(rig->meter);
    world_free(rig->world);
    g_free(rig);
    return 0;
}

static struct service_spec *draft(struct rig *rig, const char *name, const char *vip)
{
    struct service_spec *spec = world_service(rig->world, name, vip);

    spec->backend_gbps = 10;
    spec_set_backend(spec, "10.0.0.2", 8000, 1);
    spec_set_backend(spec, "10.0.1.2", 8000, 1);
    return spec;
}

static struct pool *serve(struct rig *rig, struct service_spec *spec)
{
    site_put_service(rig->site, spec);
    world_run(rig->world, 500);
    return world_pool(rig->world, spec->settings.name);
}

/* `node` reports `gbps` from `rack` and 100 connections for every service, and is believed at once.
 */
static void send_traffic(struct rig *rig, const char *node, const char *rack, double gbps)
{
    g_autoptr(json_t) services = json_array();
    g_autofree char *text = NULL;

    TABLE_FOREACH(struct pool *, pool, rig->site->pools)
        json_array_append_new(services, json_pack("{si si s{sf}}", "id", pool->id, "connections",
                                                  100, "bps", rack, gbps * 1e9));
    text = json_dumps(services, 0);
    peer_say(world_peer(rig->world, node), "{\"type\": \"traffic\", \"services\": %s}", text);
    world_run(rig->world, 100);
    meter_free(rig->meter);
    rig->meter = meter_new();
    meter_sample(rig->meter, rig->site, rig->site->now, 1000);
}

static void plan(struct rig *rig)
{
    struct snapshot *snapshot = snapshot_take(rig->site, rig->meter, NULL);
    struct plan *found = plan_search(snapshot->input, &PLAN_DEFAULT_OPTIONS, NULL, NULL);
    struct plan_figures *figures;

    assert_non_null(found);
    figures = plan_check(snapshot->input, &PLAN_DEFAULT_OPTIONS, found, NULL);
    assert_non_null(figures);
    changes_plan(rig->changes, snapshot, found);
    plan_figures_free(figures);
    plan_free(found);
    snapshot_free(snapshot);
}

static void plan_and_follow(struct rig *rig)
{
    plan(rig);
    changes_advance(rig->changes, INFINITY);
    world_run(rig->world, 500);
    changes_advance(rig->changes, INFINITY);
}

static const char *mux_of(const struct rig *rig, const struct pool *pool)
{
    return vip_mux(rig->site, pool->vip);
}

static unsigned lifted(const struct rig *rig)
{
    unsigned n = 0;

    TABLE_FOREACH(struct vip *, vip, rig->site->vips)
        n += vip->planned != NULL;
    return n;
}

static void no_more_than_the_cap_is_in_flight(void **state)
{
    struct rig *rig = *state;

    serve(rig, draft(rig, "one", "198.18.0.1"));
    serve(rig, draft(rig, "two", "198.18.0.2"));
    serve(rig, draft(rig, "three", "198.18.0.3"));
    serve(rig, draft(rig, "four", "198.18.0.4"));
    send_traffic(rig, "a", "", 2);
    plan(rig);

    /* Moves cannot end while the switches install nothing. */
    world_peer(rig->world, "tor-0")->stopped = world_peer(rig->world, "tor-1")->stopped = true;
    for (int round = 0; round < 3; round++) {
        changes_advance(rig->changes, 5);
        world_run(rig->world, 200);
        assert_int_equal(lifted(rig), 2);
    }
    world_peer(rig->world, "tor-0")->stopped = world_peer(rig->world, "tor-1")->stopped = false;
    world_run(rig->world, 200);

    /* A VIP that is over the cap by itself goes alone. */
    changes_advance(rig->changes, 1);
    assert_int_equal(lifted(rig), 3);
    assert_int_equal(changes_waiting(rig->changes), 1);
}

static void a_pin_made_after_the_plan_wins(void **state)
{
    struct rig *rig = *state;
    struct pool *pool = serve(rig, draft(rig, "web", "198.18.0.1"));

    send_traffic(rig, "a", "tor-0", 1);
    plan(rig);
    assert_int_equal(changes_waiting(rig->changes), 1);
    assert_true(site_migrate(rig->site, "default", "web", SMUX, NULL));
    changes_advance(rig->changes, INFINITY);
    world_run(rig->world, 500);
    assert_string_equal(mux_of(rig, pool), SMUX);
    assert_int_equal(pool->local_costs->len, 0);
}

static void a_local_mapping_outlasts_a_dip_but_not_idleness(void **state)
{
    struct rig *rig = *state;
    struct pool *pool = serve(rig, draft(rig, "web", "198.18.0.1"));
    static const struct {
        double mbps;
        unsigned mappings;
    } steps[] = {{8, 0}, {12, 1}, {8, 1}, {4, 0}};

    for (size_t i = 0; i < G_N_ELEMENTS(steps); i++) {
        send_traffic(rig, "a", "tor-0", steps[i].mbps / 1000);
        plan_and_follow(rig);
        assert_int_equal(pool->local_costs->len, steps[i].mappings);
    }
}

static void an_overloaded_service_still_gets_a_switch(void **state)
{
    struct rig *rig = *state;
    struct service_spec *spec = draft(rig, "web", "198.18.0.1");
    struct pool *pool;

    spec->backend_gbps = 0.1;
    spec->failure_domains = 5;
    pool = serve(rig, spec);
    send_traffic(rig, "a", "tor-0", 1);
    plan_and_follow(rig);
    assert_string_not_equal(mux_of(rig, pool), SMUX);
    assert_int_equal(pool->local_costs->len, 0);
}

static void remembered_connections_need_a_switch_with_memory(void **state)
{
    struct rig *rig = *state;
    struct service_spec *spec = draft(rig, "web", "198.18.0.1");
    struct pool *pool;

    spec->settings.remember = true;
    pool = serve(rig, spec);
    send_traffic(rig, "a", "", 1);
    node_find(rig->site, "tor-0")->connection_entries = 99;
    plan_and_follow(rig);
    assert_string_equal(mux_of(rig, pool), SMUX);
    node_find(rig->site, "tor-1")->connection_entries = 100;
    plan_and_follow(rig);
    assert_string_equal(mux_of(rig, pool), "tor-1");
}

static void a_drained_switch_loses_its_vips_to_another(void **state)
{
    struct rig *rig = *state;
    struct pool *pool = serve(rig, draft(rig, "web", "198.18.0.1"));
    const char *first;

    send_traffic(rig, "a", "", 1);
    plan_and_follow(rig);
    first = mux_of(rig, pool);
    plan(rig);
    assert_int_equal(changes_waiting(rig->changes), 0);
    assert_true(site_drain(rig->site, first, true, NULL));
    plan_and_follow(rig);
    assert_string_equal(mux_of(rig, pool), g_str_equal(first, "tor-0") ? "tor-1" : "tor-0");
}

static void a_host_is_believed_only_about_its_own_services(void **state)
{
    struct rig *rig = *state;
    struct pool *pool = serve(rig, draft(rig, "web", "198.18.0.1"));

    world_add(rig->world, "stranger", ROLE_HOST, "10.0.1.9", 0);
    world_run(rig->world, 200);
    send_traffic(rig, "stranger", "", 5);
    assert_true(meter_rates(rig->meter, pool)->gbps == 0);
}

static unsigned instances_at(struct rig *rig, const struct pool *pool, double gbps)
{
    struct l7_loop *loop;
    uv_loop_t events;

    send_traffic(rig, "l7-0", "", gbps);
    uv_loop_init(&events);
    loop = l7_loop_new(&events, rig->site, rig->meter);
    assert_true(l7_loop_plan(loop));
    uv_run(&events, UV_RUN_DEFAULT);
    l7_loop_free(loop);
    assert_int_equal(uv_loop_close(&events), 0);
    world_run(rig->world, 500);
    return g_strv_length(pool->instances);
}

static void spare_instances_come_and_go_with_the_load(void **state)
{
    struct rig *rig = *state;
    struct service_spec *spec = draft(rig, "site", "198.18.0.1");
    static const char *const addresses[] = {"10.0.1.10", "10.0.1.11", "10.0.1.12", "10.0.1.13"};
    struct pool *pool;

    for (size_t i = 0; i < G_N_ELEMENTS(addresses); i++) {
        g_autofree char *name = g_strdup_printf("l7-%zu", i);

        world_add(rig->world, name, ROLE_L7, addresses[i], 0);
    }
    spec->settings.protocol = PROTOCOL_HTTP;
    pool = serve(rig, spec);
    assert_int_equal(instances_at(rig, pool, 0.1), 2);
    assert_int_equal(instances_at(rig, pool, 1.2), 3);
    assert_int_equal(instances_at(rig, pool, 0.9), 3);
    assert_int_equal(instances_at(rig, pool, 9), 4);
    assert_int_equal(instances_at(rig, pool, 0.7), 2);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(no_more_than_the_cap_is_in_flight),
        TEST(a_pin_made_after_the_plan_wins),
        TEST(a_local_mapping_outlasts_a_dip_but_not_idleness),
        TEST(an_overloaded_service_still_gets_a_switch),
        TEST(remembered_connections_need_a_switch_with_memory),
        TEST(a_drained_switch_loses_its_vips_to_another),
        TEST(a_host_is_believed_only_about_its_own_services),
        TEST(spare_instances_come_and_go_with_the_load),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
