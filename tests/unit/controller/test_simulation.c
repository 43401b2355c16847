/* Drives the controller through random changes, delays and crashes, and checks after every step
 * that each open connection can be reached from each mux. TUTTI_SEEDS=N runs more histories. */
#include <netinet/in.h>

#include "lib/hash.h"
#include "tests/unit/controller/world.h"

#define VIP "198.18.0.1"
#define DEFAULT_SEEDS 24
#define STEPS 2500
#define MAX_OPEN 40
#define N_BACKENDS 9

static const char *const host_addresses[] = {"10.0.0.2", "10.0.0.3", "10.0.1.2", "10.0.1.3"};
static const char *const places[] = {"tor-0", "tor-1", SMUX};

/* A SYN between a mux and its first host. */
struct syn {
    struct connection connection;
    int64_t lands_at;
};

struct simulation {
    struct world *world;
    GRand *random;
    struct service_spec *spec;
    uint32_t id;
    GArray *syns;
    uint16_t next_port;
    bool relay;
    unsigned relayed, broken;
};

static int pick(struct simulation *sim, size_t n)
{
    return g_rand_int_range(sim->random, 0, n);
}

static struct peer *any_peer(struct simulation *sim)
{
    return sim->world->peers->pdata[pick(sim, sim->world->peers->len)];
}

static struct peer *host_of(const struct simulation *sim, const struct backend *backend)
{
    for (size_t i = 0; i < sim->world->peers->len; i++) {
        struct peer *peer = sim->world->peers->pdata[i];

        if (addr_equal(&peer->address, &backend->host))
            return peer;
    }
    g_error("backend %u has no host", backend->id);
}

/* One bucket, as one node sees it. */
struct view {
    const struct service *service;
    const uint16_t *candidates;
    size_t n_candidates;
    uint16_t owner, second;
};

static struct view view_of(const struct peer *peer, const struct connection *connection)
{
    const struct service *service = peer_service(peer, connection->service);

    if (!service)
        return (struct view){.owner = NO_BACKEND};

    const struct mapping *mapping = service_mapping(service, &connection->client);
    uint32_t b = flow_hash(&connection->client, htons(connection->port)) & (service->n_buckets - 1);

    return (struct view){service, mapping->candidates + mapping->first[b],
                         mapping->first[b + 1] - mapping->first[b], mapping->owner[b],
                         mapping->second ? mapping->second[b] : mapping->owner[b]};
}

static bool lists(const struct view *view, uint32_t backend)
{
    for (size_t i = 0; i < view->n_candidates; i++)
        if (view->service->backends[view->candidates[i]].id == backend)
            return true;
    return false;
}

static bool carries(const struct simulation *sim, const struct peer *peer)
{
    return peer->role == ROLE_SMUX || (peer->role == ROLE_SWITCH && peer_service(peer, sim->id));
}

/* False if a packet of the connection that comes to this mux is lost or answered with a reset. */
static bool reaches(struct simulation *sim, const struct peer *mux,
                    const struct connection *connection)
{
    struct view view = view_of(mux, connection);

    /* A switch hands an ownerless bucket to an SMux, and a frozen SMux can do no better. */
    if (view.owner == NO_BACKEND &&
        (mux->role == ROLE_SWITCH || (!view.n_candidates && mux->overrun)))
        return true;
    if (!view.n_candidates)
        return false;

    uint16_t chosen = view.owner == NO_BACKEND ? view.candidates[0] : view.owner;
    const struct peer *first = host_of(sim, &view.service->backends[chosen]);

    /* In an ownerless bucket the mux may try a staged candidate whose host is yet to hear of the
     * service. That host drops the packet, and the client sends it again. */
    if (first == connection->host || (view.owner == NO_BACKEND && !peer_service(first, sim->id)))
        return true;
    view = view_of(first, connection);
    if (sim->relay && lists(&view, connection->backend)) {
        sim->relayed++;
        return true;
    }

    /* A host that was passed over may not know the holder. It must know that it may not. */
    return sim->relay && first->overrun && first->lease <= sim->world->now;
}

static void check(struct simulation *sim)
{
    const struct world *world = sim->world;

    for (size_t i = 0; i < world->connections->len; i++) {
        const struct connection *open = &g_array_index(world->connections, struct connection, i);
        const struct service *service = peer_service(open->host, sim->id);

        sim->broken += !service || !service_backend(service, open->backend);
        for (size_t m = 0; m < world->peers->len; m++)
            if (carries(sim, world->peers->pdata[m]))
                sim->broken += !reaches(sim, world->peers->pdata[m], open);
    }

    /* A VIP is announced only from where it can be served. */
    for (size_t m = 0; m < world->peers->len; m++)
        if (peer_route(world->peers->pdata[m], VIP))
            assert_non_null(peer_service(world->peers->pdata[m], sim->id));
}

static void send_syn(struct simulation *sim)
{
    static const char *const clients[] = {"10.0.0.9", "10.0.1.9", "203.0.113.9"};
    struct syn syn = {
        .connection = {address_of(clients[pick(sim, 3)]), sim->next_port++, sim->id},
        .lands_at = sim->world->now + pick(sim, 2) * pick(sim, 800),
    };
    const struct peer *mux = any_peer(sim);
    struct view view = view_of(mux, &syn.connection);

    if (!carries(sim, mux) || view.owner == NO_BACKEND)
        return;
    syn.connection.host = host_of(sim, &view.service->backends[view.owner]);
    g_array_append_val(sim->syns, syn);
}

/* The first host passes a SYN to its own table's choice, which takes it if it is a candidate. */
static void land(struct simulation *sim, struct connection connection)
{
    for (int hops = 0; hops < 4; hops++) {
        struct view view = view_of(connection.host, &connection);

        if (view.owner == NO_BACKEND)
            return;

        const struct backend *choice =
            &view.service->backends[pick(sim, 2) ? view.owner : view.second];

        connection.backend = choice->id;
        connection.host = host_of(sim, choice);
        view = view_of(connection.host, &connection);
        if (lists(&view, connection.backend)) {
            g_array_append_val(sim->world->connections, connection);
            return;
        }
    }
}

static void land_syns(struct simulation *sim)
{
    for (size_t i = sim->syns->len; i-- > 0;) {
        if (g_array_index(sim->syns, struct syn, i).lands_at <= sim->world->now) {
            land(sim, g_array_index(sim->syns, struct syn, i).connection);
            g_array_remove_index_fast(sim->syns, i);
        }
    }
}

static void close_one(struct simulation *sim)
{
    GArray *open = sim->world->connections;

    if (open->len > (size_t)pick(sim, MAX_OPEN))
        g_array_remove_index_fast(open, pick(sim, open->len));
}

static void deliver(struct simulation *sim)
{
    struct peer *peer = any_peer(sim);

    for (int n = pick(sim, 12); n > 0 && peer_receive(peer); n--)
        check(sim);
}

static void report(struct simulation *sim)
{
    struct peer *peer = any_peer(sim);

    for (int n = pick(sim, 16); n > 0 && peer_report(peer);)
        n--;
}

static void step(struct simulation *sim)
{
    site_step(sim->world->site);
}

static void pass_time(struct simulation *sim)
{
    world_wait(sim->world, SITE_TICK_MS);
}

static void change_pool(struct simulation *sim)
{
    int b = pick(sim, N_BACKENDS);

    if (sim->spec->n_backends && !pick(sim, 3))
        spec_drop_backend(sim->spec, pick(sim, sim->spec->n_backends));
    else
        spec_set_backend(sim->spec, host_addresses[b % 4], 8000 + b, pick(sim, 4));
    if (!pick(sim, 8))
        sim->spec->settings.dispatch = pick(sim, 3);
    site_put_service(sim->world->site, sim->spec);
}

static void flip_health(struct simulation *sim)
{
    void *port = GUINT_TO_POINTER(8000 + pick(sim, N_BACKENDS));

    if (!g_hash_table_remove(sim->world->failing, port) && !pick(sim, 3))
        g_hash_table_add(sim->world->failing, port);
}

static void report_capacity(struct simulation *sim)
{
    const GPtrArray *members = world_pool(sim->world, "web")->members;

    for (size_t i = 0; sim->spec->settings.dispatch == DISPATCH_ADAPTIVE && i < members->len; i++) {
        const struct member *member = members->pdata[i];

        peer_say(world_peer(sim->world, member->node->name),
                 "{'type':'capacity','backends':[[%u,%d]]}", member->id, pick(sim, 10));
    }
}

static void change_local_mapping(struct simulation *sim)
{
    struct site *site = sim->world->site;
    struct pool *pool = world_pool(sim->world, "web");
    const char *rack = places[pick(sim, 2)];
    uint32_t ids[N_BACKENDS];
    size_t n = 0;

    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];

        if (!strcmp(site_rack(site, &member->spec.address)->name, rack) && !pick(sim, 3))
            ids[n++] = member->id;
    }
    pool_set_local(site, pool, rack, ids, n);
}

static void migrate(struct simulation *sim)
{
    site_migrate(sim->world->site, "default", "web", places[pick(sim, 3)], NULL);
}

static void drain(struct simulation *sim)
{
    site_drain(sim->world->site, any_peer(sim)->name, !pick(sim, 4), NULL);
}

static void stop_agent(struct simulation *sim)
{
    struct peer *peer = any_peer(sim);

    peer->stopped = true;
    if (pick(sim, 2))
        peer_disconnect(peer);
}

static void resume_agent(struct simulation *sim)
{
    struct peer *peer = any_peer(sim);

    peer->stopped = peer->stopped && pick(sim, 12);
    if (!peer->node && !peer->stopped)
        peer_connect(peer);
    assert_null(peer->refusal);
}

static void crash_controller(struct simulation *sim)
{
    world_restart_controller(sim->world);
}

static const struct {
    int odds;
    void (*happen)(struct simulation *sim);
} events[] = {
    {300, deliver},
    {300, report},
    {120, step},
    {100, pass_time},
    {100, send_syn},
    {50, close_one},
    {60, resume_agent},
    {25, change_pool},
    {10, flip_health},
    {10, report_capacity},
    {8, change_local_mapping},
    {8, migrate},
    {4, drain},
    {3, stop_agent},
    {1, crash_controller},
};

static void happen(struct simulation *sim)
{
    int total = 0;
    size_t e = 0;

    for (size_t i = 0; i < G_N_ELEMENTS(events); i++)
        total += events[i].odds;
    for (int draw = pick(sim, total); (draw -= events[e].odds) >= 0;)
        e++;
    events[e].happen(sim);
    land_syns(sim);
    check(sim);
}

static json_t *installed(const struct peer *peer, uint32_t id)
{
    const struct service *service = peer_service(peer, id);
    const struct route *route = peer_route(peer, VIP);
    json_t *record = service ? service_to_json(service) : NULL;

    json_object_del(record, "version");
    return json_pack("[o? o?]", record, route ? route_to_json(route) : NULL);
}

/* Left alone, the site comes to rest with short lists, and what the deltas built on each agent is
 * what a new controller works out from scratch. */
static void check_convergence(struct simulation *sim)
{
    struct world *world = sim->world;
    g_autoptr(json_t) before = json_array(), after = json_array();

    sim->spec->settings.dispatch = DISPATCH_HASH;
    site_put_service(world->site, sim->spec);
    g_array_set_size(world->connections, 0);
    for (size_t i = 0; i < world->peers->len; i++) {
        struct peer *peer = world->peers->pdata[i];

        peer->stopped = false;
        if (!peer->node)
            peer_connect(peer);
    }
    world_run(world, 5000);
    assert_null(site_service_waiting(world->site, "default", "web"));
    assert_int_equal(world_pool(world, "web")->members->len, sim->spec->n_backends);
    assert_false(pool_is_draining(world_pool(world, "web")));

    for (size_t i = 0; i < world->peers->len; i++)
        json_array_append_new(before, installed(world->peers->pdata[i], sim->id));
    world_restart_controller(world);
    for (size_t i = 0; i < world->peers->len; i++)
        peer_connect(world->peers->pdata[i]);
    world_run(world, 3000);
    for (size_t i = 0; i < world->peers->len; i++)
        json_array_append_new(after, installed(world->peers->pdata[i], sim->id));
    assert_true(json_equal(before, after));
}

/* Returns the number of checks that failed, and adds those that needed relay to *relayed. */
static unsigned simulate(uint32_t seed, bool relay, unsigned *relayed)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    g_autoptr(GArray) syns = g_array_new(false, false, sizeof(struct syn));
    struct simulation sim = {.world = world_new(), .random = random, .syns = syns, .relay = relay};
    int steps = 0;

    for (size_t i = 0; i < G_N_ELEMENTS(host_addresses); i++)
        world_add(sim.world, host_addresses[i], ROLE_HOST, host_addresses[i], 0);
    world_add(sim.world, "smux-0", ROLE_SMUX, "10.0.2.2", 0);
    world_add(sim.world, "smux-1", ROLE_SMUX, "10.0.2.3", 0);
    world_add(sim.world, "tor-0", ROLE_SWITCH, "10.0.0.1", 7);
    world_add(sim.world, "tor-1", ROLE_SWITCH, "10.0.1.1", 512);
    sim.spec = world_service(sim.world, "web", VIP);
    for (int b = 0; b < 3; b++)
        spec_set_backend(sim.spec, host_addresses[b], 8000 + b, 1);
    site_put_service(sim.world->site, sim.spec);
    sim.id = world_pool(sim.world, "web")->id;
    site_step(sim.world->site);

    for (; steps < STEPS && !sim.broken; steps++)
        happen(&sim);
    if (!sim.broken)
        check_convergence(&sim);
    else if (relay)
        print_error("seed %u broke a connection at step %d\n", seed, steps);
    world_free(sim.world);
    *relayed += sim.relayed;
    return sim.broken;
}

static void every_connection_stays_reachable(void **state UNUSED)
{
    const char *seeds = g_getenv("TUTTI_SEEDS");
    unsigned relayed = 0, broken = 0;

    for (uint32_t seed = 1; seed <= (seeds ? strtoul(seeds, NULL, 10) : DEFAULT_SEEDS); seed++)
        broken += simulate(seed, true, &relayed);
    assert_int_equal(broken, 0);
    assert_true(relayed > 0);
}

static void without_relay_connections_break(void **state UNUSED)
{
    unsigned relayed = 0;

    assert_true(simulate(1, false, &relayed) > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_connection_stays_reachable),
        cmocka_unit_test(without_relay_connections_break),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
