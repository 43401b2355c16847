/* The controller's decisions, one story at a time. */
#include "tests/unit/controller/world.h"

#define VIP "198.18.0.1"
#define OTHER_VIP "198.18.0.2"

static int set_up(void **state)
{
    struct world *world = *state = world_new();

    world_add(world, "a", ROLE_HOST, "10.0.0.2", 0);
    world_add(world, "b", ROLE_HOST, "10.0.1.2", 0);
    world_add(world, "smux-0", ROLE_SMUX, "10.0.2.2", 0);
    world_add(world, "tor-0", ROLE_SWITCH, "10.0.0.1", 4);
    world_add(world, "tor-1", ROLE_SWITCH, "10.0.1.1", 4);
    return 0;
}

static int tear_down(void **state)
{
    world_free(*state);
    return 0;
}

static struct service_spec *serve(struct world *world, const char *name, const char *vip, int n)
{
    struct service_spec *spec = world_service(world, name, vip);

    for (int i = 0; i < n; i++)
        spec_set_backend(spec, i % 2 ? "10.0.1.2" : "10.0.0.2", 8000 + i, 1);
    site_put_service(world->site, spec);
    world_run(world, 500);
    return spec;
}

static const struct service *installed(struct world *world, const char *peer)
{
    return peer_service(world_peer(world, peer), world_pool(world, "web")->id);
}

static unsigned buckets_of(struct world *world, size_t backend)
{
    const struct service *service = installed(world, "smux-0");
    unsigned n = 0;

    for (uint32_t b = 0; b < service->n_buckets; b++)
        n += service->mappings[0].owner[b] == backend;
    return n;
}

static void assert_waiting(struct world *world, const char *name, const char *expected)
{
    g_autofree char *waiting = site_service_waiting(world->site, "default", name);

    assert_string_equal(waiting ? waiting : "", expected);
}

static void move(struct world *world, const char *name, const char *to)
{
    assert_true(site_migrate(world->site, "default", name, to, NULL));
    world_settle(world);
}

static void hosts_learn_a_candidate_before_a_mux_uses_it(void **state)
{
    struct world *world = *state;
    struct service_spec *spec = serve(world, "web", VIP, 2);

    world_peer(world, "a")->stopped = true;
    spec_set_backend(spec, "10.0.1.2", 8001, 3);
    site_put_service(world->site, spec);
    world_run(world, SILENCE_MS - 600);
    assert_waiting(world, "web", "a to install it");
    assert_int_equal(buckets_of(world, 1), 32);

    /* Once it is declared down, it delays nothing and gets nothing. */
    world_run(world, 1000);
    assert_waiting(world, "web", "");
    assert_int_equal(buckets_of(world, 1), 64);
}

static void losing_sight_of_every_host_does_not_empty_the_table(void **state)
{
    struct world *world = *state;

    serve(world, "web", VIP, 2);
    world_peer(world, "a")->stopped = world_peer(world, "b")->stopped = true;
    world_run(world, 2 * SILENCE_MS);
    assert_int_equal(buckets_of(world, 0), 32);
    assert_int_equal(buckets_of(world, 1), 32);
}

static void an_unreachable_host_is_isolated_until_it_is_silent_too(void **state)
{
    struct world *world = *state;

    serve(world, "web", VIP, 2);
    peer_say(world_peer(world, "smux-0"), "{'type':'unreachable','hosts':['10.0.0.2']}");
    world_settle(world);
    assert_int_equal(buckets_of(world, 0), 0);
    assert_true(installed(world, "b")->backends[0].isolated);

    world_peer(world, "a")->stopped = true;
    world_run(world, 2000);
    assert_true(installed(world, "b")->backends[0].unreachable);
    assert_false(installed(world, "b")->backends[0].isolated);
}

static void a_host_lost_between_stage_and_flip_leaves_the_site_at_rest(void **state)
{
    struct world *world = *state;
    struct service_spec *spec = world_service(world, "web", VIP);

    spec->settings.health.type = CHECK_NONE;
    spec_set_backend(spec, "10.0.0.2", 8000, 1);
    world_peer(world, "a")->stopped = true;
    site_put_service(world->site, spec);
    world_run(world, SILENCE_MS + 3000);

    uint64_t generation = world->site->generation;

    world_run(world, 3000);
    assert_int_equal(world->site->generation, generation);
}

static void old_owners_serve_until_a_whole_new_pool_is_checked(void **state)
{
    struct world *world = *state;
    struct service_spec *spec = serve(world, "web", VIP, 1);

    spec_drop_backend(spec, 0);
    spec_set_backend(spec, "10.0.1.2", 9000, 1);
    site_put_service(world->site, spec);
    world_settle(world);
    assert_waiting(world, "web", "the first health check of 10.0.1.2:9000");
    assert_int_equal(buckets_of(world, 0), 64);
    world_run(world, 500);
    assert_int_equal(buckets_of(world, 1), 64);
}

static void a_backend_stays_down_across_a_restart_and_an_apply(void **state)
{
    struct world *world = *state;
    struct service_spec *spec = serve(world, "web", VIP, 2);

    g_hash_table_add(world->failing, GUINT_TO_POINTER(8000));
    world_run(world, 500);
    world_restart_controller(world);
    peer_connect(world_peer(world, "smux-0"));
    site_put_service(world->site, spec);
    world_settle(world);
    assert_int_equal(buckets_of(world, 0), 0);

    g_hash_table_remove_all(world->failing);
    peer_connect(world_peer(world, "a"));
    peer_connect(world_peer(world, "b"));
    world_run(world, 500);
    assert_int_equal(buckets_of(world, 0), 32);
}

static void a_removed_backend_goes_when_its_drain_times_out(void **state)
{
    struct world *world = *state;
    struct service_spec *spec = serve(world, "web", VIP, 2);
    const struct service *service = installed(world, "b");

    for (uint16_t port = 1; port <= 20; port++)
        g_array_append_vals(world->connections,
                            &(struct connection){address_of("203.0.113.9"), port, service->id,
                                                 service->backends[1].id, world_peer(world, "b")},
                            1);
    spec->drain_timeout_s = 10;
    spec_drop_backend(spec, 1);
    site_put_service(world->site, spec);
    world_run(world, 5000);
    world_restart_controller(world);
    for (size_t i = 0; i < world->peers->len; i++)
        peer_connect(world->peers->pdata[i]);
    world_run(world, 4000);

    g_autoptr(json_t) status = site_service_status(world->site, "default", "web");
    const json_t *backend = json_array_get(json_object_get(status, "backends"), 1);

    assert_string_equal(member_text(backend, "state"), "draining");
    assert_int_equal(member_int(backend, "connections"), 20);
    world_run(world, 2500);
    assert_null(installed(world, "b"));
    assert_int_equal(installed(world, "a")->n_backends, 1);
}

static void a_move_covers_before_it_withdraws_and_survives_restarts(void **state)
{
    struct world *world = *state;
    struct peer *smux = world_peer(world, "smux-0"), *from = world_peer(world, "tor-0");

    serve(world, "web", VIP, 2);
    move(world, "web", "tor-0");
    smux->stopped = true;
    move(world, "web", "tor-1");
    assert_string_equal(peer_route(from, VIP)->holder, "tor-0");

    world_restart_controller(world);
    for (size_t i = 0; i < world->peers->len; i++)
        peer_connect(world->peers->pdata[i]);
    world_settle(world);
    assert_string_equal(peer_route(from, VIP)->holder, "tor-0");

    smux->stopped = false;
    from->stopped = true;
    world_settle(world);
    assert_true(peer_route(smux, VIP)->covered);
    assert_null(peer_route(world_peer(world, "tor-1"), VIP));

    from->stopped = false;
    world_settle(world);
    assert_waiting(world, "web", "");
    assert_string_equal(peer_route(smux, VIP)->holder, "tor-1");
    assert_false(peer_route(smux, VIP)->covered);
    assert_null(installed(world, "tor-0"));
}

static void two_full_switches_swap(void **state)
{
    struct world *world = *state;

    serve(world, "web", VIP, 3);
    serve(world, "db", OTHER_VIP, 3);
    move(world, "web", "tor-0");
    assert_false(site_migrate(world->site, "default", "db", "tor-0", NULL));
    move(world, "db", "tor-1");

    move(world, "web", "tor-1");
    assert_waiting(world, "web",
                   "room: 198.18.0.1 needs 3 tunnel and 64 ECMP entries, and tor-1 has room for 1 "
                   "and 4032");
    move(world, "db", "tor-0");
    assert_waiting(world, "web", "");
    assert_waiting(world, "db", "");
    assert_string_equal(peer_route(world_peer(world, "tor-1"), VIP)->holder, "tor-1");
    assert_string_equal(peer_route(world_peer(world, "tor-0"), OTHER_VIP)->holder, "tor-0");
}

static void a_large_pool_is_split_and_a_silent_part_moves(void **state)
{
    struct world *world = *state;

    world_add(world, "agg-0", ROLE_SWITCH, "10.0.3.1", 4);
    world_add(world, "agg-1", ROLE_SWITCH, "10.0.3.2", 4);
    serve(world, "web", VIP, 7);
    move(world, "web", "tor-0");

    const struct route *route = peer_route(world_peer(world, "tor-0"), VIP);

    assert_int_equal(route->n_parts, 2);
    assert_string_equal(addr_text(&route->parts[0].address).s, "198.19.0.2");
    assert_non_null(installed(world, "agg-0"));
    assert_null(installed(world, "tor-1"));

    world_peer(world, "agg-0")->stopped = true;
    world_run(world, SILENCE_MS + 500);
    assert_non_null(installed(world, "tor-1"));
    TABLE_FOREACH(struct node *, node, world->site->nodes)
        assert_in_range(switch_load(node, NULL).tunnel, 0, 4);
}

static void draining_empties_a_node_and_undraining_fills_it(void **state)
{
    struct world *world = *state;

    serve(world, "web", VIP, 2);
    move(world, "web", "tor-0");
    assert_false(site_drain(world->site, "smux-0", true, NULL));
    for (int drained = 1; drained >= 0; drained--) {
        assert_true(site_drain(world->site, "tor-0", drained, NULL));
        assert_true(site_drain(world->site, "a", drained, NULL));
        world_settle(world);
        assert_null(site_node_waiting(world->site, "tor-0"));
        assert_null(site_node_waiting(world->site, "a"));
        assert_int_equal(installed(world, "tor-0") == NULL, drained);
        assert_int_equal(buckets_of(world, 0), drained ? 0 : 32);
    }
}

static void port_blocks_come_on_demand_and_only_to_their_host(void **state)
{
    struct world *world = *state;
    struct service_spec *spec = serve(world, "web", VIP, 2);

    spec->settings.snat = true;
    site_put_service(world->site, spec);
    world_settle(world);

    uint32_t service = installed(world, "a")->id, backend = installed(world, "a")->backends[0].id;

    /* The second asks again for what the first got, and the third for another host's backend. */
    for (int i = 0; i < 3; i++)
        peer_say(world_peer(world, i < 2 ? "a" : "b"),
                 "{'type':'ports','service':%u,'backend':%u,'blocks':%d}", service, backend,
                 i < 2 ? 1 : 2);
    world_settle(world);
    assert_int_equal(installed(world, "smux-0")->n_blocks, 3);
    assert_int_equal(installed(world, "smux-0")->blocks[2].first, 65536 - 3 * MIN_BLOCK_PORTS);

    spec = world_service(world, "late", VIP);
    spec->settings.port = 65500;
    assert_false(site_check_service(world->site, spec, NULL));
}

static void adaptive_weights_are_classes_and_are_not_stored(void **state)
{
    struct world *world = *state;
    struct service_spec *spec = serve(world, "web", VIP, 2);

    spec->settings.dispatch = DISPATCH_ADAPTIVE;
    site_put_service(world->site, spec);
    world_settle(world);

    uint64_t revision = store_revision(world->store);
    const struct backend *backends = installed(world, "a")->backends;

    peer_say(world_peer(world, "a"), "{'type':'capacity','backends':[[%u,100]]}", backends[0].id);
    peer_say(world_peer(world, "b"), "{'type':'capacity','backends':[[%u,45]]}", backends[1].id);
    world_run(world, 3000);
    assert_in_range(buckets_of(world, 0), 50, 52); /* Classes 4 and 1. */
    assert_int_equal(store_revision(world->store), revision);
    assert_false(pool_is_draining(world_pool(world, "web")));
}

static void a_node_speaks_only_for_itself(void **state)
{
    struct world *world = *state;

    serve(world, "web", VIP, 2);
    peer_say(world_peer(world, "b"), "{'type':'health','down':[%u]}",
             installed(world, "a")->backends[0].id);
    peer_say(world_peer(world, "b"), "{'type':'unreachable','hosts':['10.0.0.2']}");
    world_settle(world);
    assert_int_equal(buckets_of(world, 0), 32);
    assert_null(node_identify(world->site, world_peer(world, "a")->hello, "b", NULL));
    assert_string_equal(world_add(world, "thief", ROLE_HOST, "10.0.0.2", 0)->refusal,
                        "10.0.0.2/32 belongs to node a");
}

static void an_older_or_foreign_controller_refuses_agents(void **state)
{
    struct world *world = *state;
    struct peer *smux = world_peer(world, "smux-0");

    serve(world, "web", VIP, 2);
    world_restart_controller(world);
    json_object_set_new(smux->hello, "revision", json_integer(store_revision(world->store) + 1));
    peer_connect(smux);
    assert_non_null(strstr(smux->refusal, "older"));
    json_object_set_new(smux->hello, "site", json_string("elsewhere"));
    peer_connect(smux);
    assert_non_null(strstr(smux->refusal, "another site"));
    assert_int_equal(buckets_of(world, 0), 32);
}

static void trace_names_the_mux_and_the_owner(void **state)
{
    struct world *world = *state;
    struct addr vip = address_of(VIP), neighbour = address_of("10.0.1.9");

    serve(world, "web", VIP, 2);
    move(world, "web", "tor-0");
    pool_set_local(world->site, world_pool(world, "web"), "tor-1",
                   &installed(world, "a")->backends[1].id, 1);
    world_settle(world);

    g_autoptr(json_t) local = site_trace(world->site, &neighbour, 1, &vip, 80, false, NULL);
    g_autoptr(json_t) far = site_trace(world->site, &vip, 1, &vip, 80, false, NULL);

    assert_string_equal(member_text(local, "mux"), "tor-1");
    assert_string_equal(member_text(local, "backend"), "10.0.1.2:8001");
    assert_string_equal(member_text(far, "mux"), "tor-0");
    assert_string_equal(member_text(far, "backend"), "10.0.0.2:8000");
    assert_null(site_trace(world->site, &neighbour, 1, &vip, 80, true, NULL));
}

static void a_deleted_service_leaves_nothing_behind(void **state)
{
    struct world *world = *state;

    serve(world, "web", VIP, 2);
    move(world, "web", "tor-0");
    site_delete_service(world->site, "default", "web");
    assert_waiting(world, "web", "the next generation");
    world_run(world, 200);
    assert_waiting(world, "web", "");
    for (size_t i = 0; i < world->peers->len; i++) {
        const struct config *config =
            replica_config(((struct peer *)world->peers->pdata[i])->replica);

        assert_int_equal(g_hash_table_size(config->services) + g_hash_table_size(config->routes),
                         0);
    }

    g_autoptr(json_t) entries = store_export(world->store, NULL);
    g_autofree char *text = json_dumps(entries, 0);

    assert_null(strstr(text, VIP));
}

#define STORY(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        STORY(hosts_learn_a_candidate_before_a_mux_uses_it),
        STORY(losing_sight_of_every_host_does_not_empty_the_table),
        STORY(an_unreachable_host_is_isolated_until_it_is_silent_too),
        STORY(a_host_lost_between_stage_and_flip_leaves_the_site_at_rest),
        STORY(old_owners_serve_until_a_whole_new_pool_is_checked),
        STORY(a_backend_stays_down_across_a_restart_and_an_apply),
        STORY(a_removed_backend_goes_when_its_drain_times_out),
        STORY(a_move_covers_before_it_withdraws_and_survives_restarts),
        STORY(two_full_switches_swap),
        STORY(a_large_pool_is_split_and_a_silent_part_moves),
        STORY(draining_empties_a_node_and_undraining_fills_it),
        STORY(port_blocks_come_on_demand_and_only_to_their_host),
        STORY(adaptive_weights_are_classes_and_are_not_stored),
        STORY(a_node_speaks_only_for_itself),
        STORY(an_older_or_foreign_controller_refuses_agents),
        STORY(trace_names_the_mux_and_the_owner),
        STORY(a_deleted_service_leaves_nothing_behind),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
