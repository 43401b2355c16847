#include "tests/unit/controller/world.h"

#include <netinet/in.h>

#include "lib/hash.h"

struct addr address_of(const char *text)
{
    struct addr address;

    assert_true(addr_parse(text, &address));
    return address;
}

static void on_event(void *world, const char *tenant UNUSED, const char *kind, const char *subject,
                     const char *message UNUSED)
{
    g_ptr_array_add(((struct world *)world)->events, g_strconcat(kind, " ", subject, NULL));
}

static void on_progress(void *world UNUSED)
{
}

static void start_controller(struct world *world)
{
    const struct site_hooks hooks = {world, on_event, on_progress};
    g_autoptr(json_t) settings =
        json_pack("{s[s] s[s] ss ss si sb}", "fabric", "10.0.0.0/8", "pools", "198.18.0.0/16",
                  "tunnel", "ipv4", "transit", "198.19.0.0/24", "mtu", 1500, "relay", true);
    g_autoptr(json_t) topology =
        json_pack("{s[{ss s[s]} {ss s[s]}]}", "switches", "name", "tor-0", "prefixes",
                  "10.0.0.0/24", "name", "tor-1", "prefixes", "10.0.1.0/24");

    world->site = site_open(world->store, &hooks, world->now, 0, NULL);
    assert_non_null(world->site);
    site_set_settings(world->site, settings);
    site_set_topology(world->site, topology);
    TABLE_FOREACH(struct service_spec *, spec, world->specs)
        site_put_service(world->site, spec);
    site_start(world->site);
    site_step(world->site);
}

void world_restart_controller(struct world *world)
{
    for (size_t i = 0; i < world->peers->len; i++)
        peer_disconnect(world->peers->pdata[i]);
    site_free(world->site);
    start_controller(world);
}

static void peer_free(void *pointer)
{
    struct peer *peer = pointer;

    g_queue_clear_full(&peer->reports, (GDestroyNotify)json_delete);
    replica_free(peer->replica);
    json_decref(peer->hello);
    g_free(peer->refusal);
    g_free(peer);
}

static void spec_free(void *pointer)
{
    struct service_spec *spec = pointer;

    settings_clear(&spec->settings);
    g_free(spec->backends);
    g_free(spec);
}

struct world *world_new(void)
{
    struct world *world = g_new(struct world, 1);

    *world = (struct world){
        .store = store_open(":memory:", NULL, NULL),
        .now = 1000,
        .peers = g_ptr_array_new_with_free_func(peer_free),
        .specs = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, spec_free),
        .failing = g_hash_table_new(NULL, NULL),
        .connections = g_array_new(false, false, sizeof(struct connection)),
        .events = g_ptr_array_new_with_free_func(g_free),
    };
    start_controller(world);
    return world;
}

void world_free(struct world *world)
{
    site_free(world->site);
    store_close(world->store);
    g_ptr_array_unref(world->peers);
    g_hash_table_unref(world->specs);
    g_hash_table_unref(world->failing);
    g_array_unref(world->connections);
    g_ptr_array_unref(world->events);
    g_free(world);
}

struct peer *world_add(struct world *world, const char *name, enum role role, const char *address,
                       int tunnel_entries)
{
    struct peer *peer = g_new0(struct peer, 1);

    peer->world = world;
    peer->hello = json_pack("{ss ss ss si si}", "name", name, "role", role_names[role], "address",
                            address, "tunnel_entries", tunnel_entries, "ecmp_entries", 4096);
    peer->name = member_text(peer->hello, "name");
    peer->role = role;
    peer->address = address_of(address);
    peer->replica = replica_new();
    g_ptr_array_add(world->peers, peer);
    peer_connect(peer);
    return peer;
}

struct peer *world_peer(const struct world *world, const char *name)
{
    for (size_t i = 0; i < world->peers->len; i++)
        if (!strcmp(((struct peer *)world->peers->pdata[i])->name, name))
            return world->peers->pdata[i];
    g_error("no peer %s", name);
}

struct service_spec *world_service(struct world *world, const char *name, const char *vip)
{
    struct service_spec *spec = g_new(struct service_spec, 1);

    *spec = (struct service_spec){
        .settings = {.tenant = g_strdup("default"),
                     .name = g_strdup(name),
                     .vip = address_of(vip),
                     .port = 80,
                     .adapt_interval_ms = 100,
                     .health.type = CHECK_TCP},
        .drain_timeout_s = 3600,
        .weight_classes = 4,
    };
    g_hash_table_insert(world->specs, spec->settings.name, spec);
    return spec;
}

void spec_set_backend(struct service_spec *spec, const char *address, uint16_t port,
                      uint32_t weight)
{
    struct backend_spec backend = {.address = address_of(address), .port = port, .weight = weight};
    size_t i = 0;

    while (i < spec->n_backends && !(addr_equal(&spec->backends[i].address, &backend.address) &&
                                     spec->backends[i].port == port))
        i++;
    if (i == spec->n_backends)
        spec->backends = g_renew(struct backend_spec, spec->backends, ++spec->n_backends);
    spec->backends[i] = backend;
}

void spec_drop_backend(struct service_spec *spec, size_t index)
{
    spec->backends[index] = spec->backends[--spec->n_backends];
}

struct pool *world_pool(const struct world *world, const char *name)
{
    return pool_find(world->site, "default", name);
}

void peer_say(struct peer *peer, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    g_autofree char *text = g_strdup_vprintf(format, args);
    va_end(args);

    json_t *message = json_loads(g_strdelimit(text, "'", '"'), 0, NULL);

    assert_non_null(message);
    g_queue_push_tail(&peer->reports, message);
}

void peer_connect(struct peer *peer)
{
    g_autoptr(GError) error = NULL;

    peer_disconnect(peer);
    peer->node = node_identify(peer->world->site, peer->hello, NULL, &error);
    g_free(peer->refusal);
    peer->refusal = error ? g_strdup(error->message) : NULL;
    if (peer->node) {
        replica_begin(peer->replica);
        node_welcome(peer->world->site, peer->node);
    }
}

void peer_disconnect(struct peer *peer)
{
    if (peer->node)
        node_hang_up(peer->world->site, g_steal_pointer(&peer->node));
    g_queue_clear_full(&peer->reports, (GDestroyNotify)json_delete);
    peer->greeted = false;
}

const struct service *peer_service(const struct peer *peer, uint32_t id)
{
    const struct config *config = replica_config(peer->replica);

    return config ? g_hash_table_lookup(config->services, GUINT_TO_POINTER(id)) : NULL;
}

const struct route *peer_route(const struct peer *peer, const char *vip)
{
    const struct config *config = replica_config(peer->replica);
    struct addr address = address_of(vip);

    return config ? g_hash_table_lookup(config->routes, &address) : NULL;
}

static json_t *count_connections(const struct peer *peer, const struct service *service,
                                 uint32_t backend)
{
    const GArray *all = peer->world->connections;
    json_t *held = json_object();
    int count = 0;

    for (size_t i = 0; i < all->len; i++) {
        const struct connection *connection = &g_array_index(all, struct connection, i);
        const char *rack = service_mapping(service, &connection->client)->rack;

        if (connection->backend != backend)
            continue;
        count++;
        if (!json_object_get(held, rack))
            json_object_set_new(held, rack, json_array());
        json_array_append_new(json_object_get(held, rack),
                              json_integer(flow_hash(&connection->client, htons(connection->port)) &
                                           (service->n_buckets - 1)));
    }
    return json_pack("{si si so}", "id", backend, "connections", count, "held", held);
}

static void answer_census(struct peer *peer, const json_t *question)
{
    json_t *services = json_array(), *id;
    size_t i;

    json_array_foreach(json_object_get(question, "services"), i, id) {
        const struct service *service = peer_service(peer, json_integer_value(id));
        json_t *backends = json_array();

        for (size_t b = 0; service && b < service->n_backends; b++)
            if (addr_equal(&service->backends[b].host, &peer->address))
                json_array_append_new(backends,
                                      count_connections(peer, service, service->backends[b].id));
        json_array_append_new(services,
                              json_pack("{sO si so}", "id", id, "buckets",
                                        service ? service->n_buckets : 0, "backends", backends));
    }
    g_queue_push_tail(&peer->reports,
                      json_pack("{ss sO so}", "type", "census", "token",
                                json_object_get(question, "token"), "services", services));
}

/* Reports each verdict that the record does not show yet. */
static void check_health(struct peer *peer)
{
    TABLE_FOREACH(struct service *, service, replica_config(peer->replica)->services) {
        for (size_t i = 0; i < service->n_backends; i++) {
            const struct backend *backend = &service->backends[i];
            bool up = !g_hash_table_contains(peer->world->failing, GUINT_TO_POINTER(backend->port));

            if (addr_equal(&backend->host, &peer->address) && (!up || !backend->healthy))
                peer_say(peer, "{'type':'health','%s':[%u]}", up ? "up" : "down", backend->id);
        }
    }
}

static bool on_message(void *context, const char *type, json_t *message, GError **error UNUSED)
{
    struct peer *peer = context;

    assert_true(replica_receive(peer->replica, type, message, NULL));
    if (!strcmp(type, "welcome")) {
        json_object_update(peer->hello, message);
    } else if (!strcmp(type, "commit")) {
        json_object_set(peer->hello, "revision", json_object_get(message, "revision"));
        replica_installed(peer->replica);
        peer->greeted = true;
        peer_say(peer, "{'type':'applied','generation':%" PRIu64 "}",
                 replica_config(peer->replica)->generation);
    } else if (!strcmp(type, "pong")) {
        peer->lease = member_int(message, "time") + LEASE_MS;
        peer->overrun &= peer->lease <= peer->world->now;
    } else if (!strcmp(type, "census")) {
        answer_census(peer, message);
    }
    return true;
}

bool peer_receive(struct peer *peer)
{
    if (!peer->node || peer->stopped || !peer->node->outbox->len)
        return false;

    GString *outbox = peer->node->outbox;
    size_t length = strchr(outbox->str, '\n') + 1 - outbox->str;

    assert_true(lines_feed(&(struct lines){.limit = SIZE_MAX}, outbox->str, length, on_message,
                           peer, NULL));
    g_string_erase(outbox, 0, length);
    return true;
}

bool peer_report(struct peer *peer)
{
    if (!peer->node || peer->stopped || g_queue_is_empty(&peer->reports))
        return false;

    g_autoptr(json_t) message = g_queue_pop_head(&peer->reports);
    g_autofree char *type = g_strdup(member_text(message, "type"));

    node_receive(peer->world->site, peer->node, type, message);
    return true;
}

void world_wait(struct world *world, int64_t ms)
{
    for (int64_t end = world->now + ms; world->now < end;) {
        world->site->now = world->now += SITE_TICK_MS;
        site_tick(world->site);
        for (size_t i = 0; i < world->peers->len; i++) {
            struct peer *peer = world->peers->pdata[i];
            const struct node *node = node_find(world->site, peer->name);

            peer->overrun |= node && node->silent;
            if (!peer->node || peer->stopped || world->now % PING_INTERVAL_MS)
                continue;
            peer_say(peer, "{'type':'ping','time':%" PRId64 "}", world->now);
            if (peer->role == ROLE_HOST && peer->greeted)
                check_health(peer);
        }
    }
}

void world_settle(struct world *world)
{
    const uint64_t first = world->site->generation;

    for (bool busy = true; busy;) {
        uint64_t generation = world->site->generation;

        assert_in_range(generation - first, 0, 100);
        site_step(world->site);
        busy = world->site->generation != generation;
        for (size_t i = 0; i < world->peers->len; i++)
            while (peer_receive(world->peers->pdata[i]) || peer_report(world->peers->pdata[i]))
                busy = true;
    }
}

void world_run(struct world *world, int64_t ms)
{
    world_settle(world);
    for (int64_t end = world->now + ms; world->now < end;) {
        world_wait(world, SITE_TICK_MS);
        world_settle(world);
    }
}
