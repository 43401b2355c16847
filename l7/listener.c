#include "l7/conn.h"

/* Having to pass over this many ports in use means that the blocks are filling up. */
#define CROWDED 32

static struct listener *listener_by_id(const struct engine *engine, uint32_t id)
{
    return g_hash_table_lookup(engine->listeners, GUINT_TO_POINTER(id));
}

static void free_servers(struct listener *listener)
{
    for (size_t i = 0; i < listener->n_servers; i++)
        g_free(listener->servers[i].group);
    g_free(listener->servers);
}

void listener_free(struct listener *listener)
{
    rules_free(listener->rules);
    free_servers(listener);
    g_hash_table_unref(listener->loads);
    g_array_unref(listener->blocks);
    g_free(listener);
}

static struct listener *listener_new(struct engine *engine, const struct service *service)
{
    struct listener *listener = g_new0(struct listener, 1);
    GPtrArray *neighbours = g_hash_table_lookup(engine->by_vip, &service->settings.vip);

    listener->engine = engine;
    listener->id = service->id;
    listener->vip = service->settings.vip;
    listener->port = service->settings.port;
    listener->is_tls = service->settings.protocol == PROTOCOL_TLS;
    listener->loads = g_hash_table_new(NULL, NULL);
    listener->blocks = g_array_new(false, false, sizeof(struct port_block));

    /* A predecessor's idle connections hold ports that we know nothing of. */
    for (size_t i = 0; i < N_BUCKETS; i++)
        listener->port_cursors[i] = g_random_int();
    if (!neighbours) {
        neighbours = g_ptr_array_new();
        g_hash_table_insert(engine->by_vip, g_memdup2(&listener->vip, sizeof(listener->vip)),
                            neighbours);
    }
    g_ptr_array_add(neighbours, listener);
    g_hash_table_insert(engine->listeners, GUINT_TO_POINTER(service->id), listener);
    return listener;
}

static void set_servers(struct listener *listener, const struct service *service)
{
    struct backend *servers = g_memdup2(service->servers, service->n_servers * sizeof(*servers));

    for (size_t i = 0; i < service->n_servers; i++)
        servers[i].group = g_strdup(servers[i].group);
    rules_set_servers(listener->rules, servers, service->n_servers);
    free_servers(listener);
    listener->servers = servers;
    listener->n_servers = service->n_servers;
}

bool engine_set_service(struct engine *engine, const struct service *service, uint64_t buckets,
                        GError **error)
{
    struct listener *listener = listener_by_id(engine, service->id);

    if (!listener || !rules_same(listener->rules, service->settings.rules)) {
        struct rules *rules = rules_compile(service->settings.rules, error);

        if (!rules)
            return false;
        if (listener)
            rules_free(listener->rules);
        else
            listener = listener_new(engine, service);
        listener->rules = rules;
    }
    listener->proxy_protocol = service->settings.proxy_protocol;
    listener->idle_timeout_s = service->settings.idle_timeout_s;
    listener->buckets = buckets;
    set_servers(listener, service);
    g_array_set_size(listener->blocks, 0);
    for (size_t i = 0; i < service->n_blocks; i++) {
        if (service->blocks[i].backend == NO_BACKEND)
            g_array_append_val(listener->blocks, service->blocks[i]);
    }
    return true;
}

void engine_remove_service(struct engine *engine, uint32_t id)
{
    struct listener *listener = listener_by_id(engine, id);

    if (!listener)
        return;
    for (uint32_t i = 0; i < table_extent(engine->table); i++) {
        if (engine->conns[i].listener == listener)
            conn_end(&engine->conns[i], ENDING_FORGET);
    }

    GPtrArray *neighbours = g_hash_table_lookup(engine->by_vip, &listener->vip);

    g_ptr_array_remove(neighbours, listener);
    if (!neighbours->len)
        g_hash_table_remove(engine->by_vip, &listener->vip);
    g_hash_table_remove(engine->listeners, GUINT_TO_POINTER(id));
}

void engine_set_health(struct engine *engine, uint32_t service, uint32_t server_id, bool up)
{
    struct listener *listener = listener_by_id(engine, service);
    struct backend *server = listener ? listener_server(listener, server_id) : NULL;

    if (!server || server->healthy == up)
        return;
    server->healthy = up;
    rules_set_servers(listener->rules, listener->servers, listener->n_servers);
}

struct service_usage engine_take_usage(struct engine *engine, uint32_t service)
{
    struct listener *listener = listener_by_id(engine, service);

    if (!listener)
        return (struct service_usage){0};

    const struct service_usage usage = listener->usage;

    listener->usage = (struct service_usage){.connections = usage.connections};
    return usage;
}

static const struct port_block *block_at(const struct listener *listener, size_t index)
{
    return &g_array_index(listener->blocks, struct port_block, index);
}

static bool has_port(const struct listener *listener, uint16_t port)
{
    for (size_t i = 0; i < listener->blocks->len; i++) {
        if ((uint16_t)(port - block_at(listener, i)->first) < block_at(listener, i)->count)
            return true;
    }
    return false;
}

struct listener *listener_find(const struct engine *engine, const struct tuple *tuple,
                               enum side *side)
{
    const GPtrArray *neighbours = g_hash_table_lookup(engine->by_vip, &tuple->vip);
    struct listener *found = NULL;

    for (guint i = 0; neighbours && i < neighbours->len; i++) {
        struct listener *listener = neighbours->pdata[i];

        if (listener->port == tuple->local_port) {
            *side = CLIENT;
            return listener;
        }
        if (has_port(listener, tuple->local_port))
            found = listener;
    }
    *side = SERVER;
    return found;
}

static int compare_id(const void *id, const void *server)
{
    const uint32_t a = *(const uint32_t *)id, b = ((const struct backend *)server)->id;

    return (a > b) - (a < b);
}

struct backend *listener_server(const struct listener *listener, uint32_t id)
{
    if (!listener->n_servers)
        return NULL;
    return bsearch(&id, listener->servers, listener->n_servers, sizeof(struct backend), compare_id);
}

static uint32_t load_of(void *listener, const struct backend *server)
{
    return GPOINTER_TO_UINT(
        g_hash_table_lookup(((struct listener *)listener)->loads, GUINT_TO_POINTER(server->id)));
}

void listener_add_load(struct listener *listener, uint32_t server_id, int amount)
{
    void *key = GUINT_TO_POINTER(server_id);
    const uint32_t load = GPOINTER_TO_UINT(g_hash_table_lookup(listener->loads, key)) + amount;

    if (load)
        g_hash_table_insert(listener->loads, key, GUINT_TO_POINTER(load));
    else
        g_hash_table_remove(listener->loads, key);
}

const struct backend *listener_pick(struct listener *listener, struct rules_query *query)
{
    query->load = load_of;
    query->context = listener;
    return rules_pick(listener->rules, query);
}

static uint16_t nth_port(const struct listener *listener, unsigned bucket, uint32_t n)
{
    const struct port_block *block = block_at(listener, 0);

    for (; n >= block->count / N_BUCKETS; block++)
        n -= block->count / N_BUCKETS;
    return block->first + n * N_BUCKETS + bucket;
}

static bool claim(struct engine *engine, const struct tuple *tuple)
{
    enum side side;
    struct conn *holder = engine_find(engine, tuple, &side);

    if (!holder)
        return !g_hash_table_contains(engine->dials, tuple);
    if (!conn_is_closed(holder) || holder->work)
        return false;
    conn_end(holder, ENDING_CLOSED);
    return true;
}

bool listener_take_port(struct listener *listener, unsigned bucket, struct tuple *tuple)
{
    uint32_t n_ports = 0;

    for (size_t i = 0; i < listener->blocks->len; i++)
        n_ports += block_at(listener, i)->count / N_BUCKETS;
    for (uint32_t i = 0; i < n_ports; i++) {
        tuple->local_port = nth_port(listener, bucket, listener->port_cursors[bucket]++ % n_ports);
        if (claim(listener->engine, tuple))
            return true;
        if (i == CROWDED)
            listener->usage.short_of_ports = true;
    }
    listener->usage.short_of_ports = true;
    return false;
}
