#include "host-agent/census.h"

#include "lib/client_ranges.h"
#include "lib/hash.h"

/* A service's tables as they were when the question came. */
struct shape {
    uint32_t id, n_buckets;
    GArray *ranges;
    GPtrArray *racks;   /* The name of each mapping. */
    GPtrArray *tallies; /* Of its local backends. */
};

struct tally {
    uint32_t id;
    const struct shape *shape;
    uint32_t connections;
    GHashTable *held; /* A set of mapping * MAX_BUCKETS + bucket. */
};

struct census {
    json_t *token;
    GPtrArray *shapes;
    GHashTable *tallies; /* By backend id. */
};

static void tally_free(void *pointer)
{
    struct tally *tally = pointer;

    g_hash_table_unref(tally->held);
    g_free(tally);
}

static void shape_free(void *pointer)
{
    struct shape *shape = pointer;

    g_array_unref(shape->ranges);
    g_ptr_array_unref(shape->racks);
    g_ptr_array_unref(shape->tallies);
    g_free(shape);
}

static void add_service(struct census *census, const struct service *service,
                        const struct slots *slots)
{
    struct shape *shape = g_new(struct shape, 1);

    *shape = (struct shape){service->id, service->n_buckets, client_ranges(service),
                            g_ptr_array_new_with_free_func(g_free),
                            g_ptr_array_new_with_free_func(tally_free)};
    g_ptr_array_add(census->shapes, shape);
    for (size_t m = 0; m < service->n_mappings; m++)
        g_ptr_array_add(shape->racks, g_strdup(service->mappings[m].rack));
    for (size_t i = 0; i < service->n_backends; i++) {
        uint32_t id = service->backends[i].id;

        if (!slots_find(slots, id))
            continue;

        struct tally *tally = g_new(struct tally, 1);

        *tally = (struct tally){id, shape, 0, g_hash_table_new(NULL, NULL)};
        g_ptr_array_add(shape->tallies, tally);
        g_hash_table_insert(census->tallies, GUINT_TO_POINTER(id), tally);
    }
}

struct census *census_new(const json_t *question, const struct config *config,
                          const struct slots *slots)
{
    struct census *census = g_new(struct census, 1);
    const json_t *id;
    size_t i;

    *census =
        (struct census){json_deep_copy(json_object_get(question, "token")),
                        g_ptr_array_new_with_free_func(shape_free), g_hash_table_new(NULL, NULL)};
    json_array_foreach(json_object_get(question, "services"), i, id) {
        const struct service *service =
            g_hash_table_lookup(config->services, GUINT_TO_POINTER(json_integer_value(id)));

        if (service)
            add_service(census, service, slots);
    }
    return census;
}

void census_free(struct census *census)
{
    if (!census)
        return;
    json_decref(census->token);
    g_hash_table_unref(census->tallies);
    g_ptr_array_unref(census->shapes);
    g_free(census);
}

void census_note(struct census *census, const struct connection *connection)
{
    struct tally *tally =
        g_hash_table_lookup(census->tallies, GUINT_TO_POINTER(connection->backend));

    if (!tally)
        return;
    if ((connection->flags & (CONNECTION_OPEN | CONNECTION_CLOSED)) == CONNECTION_OPEN)
        tally->connections++;

    /* Replies to an outbound connection find the host by their port, not by a bucket. */
    if (connection->flags & CONNECTION_SNAT)
        return;

    const struct flow *outside = &connection->outside;
    size_t mapping = client_ranges_find(tally->shape->ranges, &outside->remote);
    size_t bucket =
        flow_hash(&outside->remote, outside->remote_port) & (tally->shape->n_buckets - 1);

    g_hash_table_add(tally->held, GSIZE_TO_POINTER(mapping * MAX_BUCKETS + bucket));
}

static json_t *tally_to_json(const struct tally *tally)
{
    json_t *held = json_object();

    TABLE_FOREACH(void *, place, tally->held) {
        const char *rack = tally->shape->racks->pdata[GPOINTER_TO_SIZE(place) / MAX_BUCKETS];

        if (!json_object_get(held, rack))
            json_object_set_new(held, rack, json_array());
        json_array_append_new(json_object_get(held, rack),
                              json_integer(GPOINTER_TO_SIZE(place) % MAX_BUCKETS));
    }
    return json_pack("{sI sI so}", "id", (json_int_t)tally->id, "connections",
                     (json_int_t)tally->connections, "held", held);
}

json_t *census_answer(const struct census *census)
{
    json_t *services = json_array();

    for (size_t s = 0; s < census->shapes->len; s++) {
        const struct shape *shape = census->shapes->pdata[s];
        json_t *backends = json_array();

        for (size_t i = 0; i < shape->tallies->len; i++)
            json_array_append_new(backends, tally_to_json(shape->tallies->pdata[i]));
        json_array_append_new(services,
                              json_pack("{sI sI so}", "id", (json_int_t)shape->id, "buckets",
                                        (json_int_t)shape->n_buckets, "backends", backends));
    }
    return json_pack("{sO? so}", "token", census->token, "services", services);
}
