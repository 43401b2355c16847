#include "host-agent/slots.h"

#include <arpa/inet.h>

#define FIRST_DYNAMIC_THRESHOLD 1

struct slots {
    struct local_backend *array;
    const struct agent_identity *self;
    GHashTable *by_id;
    uint32_t next; /* Going round leaves a freed slot unused for as long as can be. */
};

struct slots *slots_new(struct local_backend *array, const struct agent_identity *self)
{
    struct slots *slots = g_new(struct slots, 1);

    *slots = (struct slots){array, self, g_hash_table_new(NULL, NULL), 0};
    for (size_t i = 0; i < MAX_LOCAL_BACKENDS; i++)
        if (array[i].id)
            g_hash_table_insert(slots->by_id, GUINT_TO_POINTER(array[i].id), &array[i]);
    return slots;
}

void slots_free(struct slots *slots)
{
    if (!slots)
        return;
    g_hash_table_unref(slots->by_id);
    g_free(slots);
}

static bool is_own(const struct slots *slots, const struct addr *address)
{
    return addr_is_set(address) && (addr_equal(address, &slots->self->address) ||
                                    addr_equal(address, &slots->self->address6));
}

/* The pool of an L7 service is its instances, which have a datapath of their own. */
static bool is_local(const struct slots *slots, const struct service *service,
                     const struct backend *backend)
{
    return !protocol_is_l7(service->settings.protocol) && !backend->agentless &&
           is_own(slots, &backend->host);
}

static struct local_backend *take_slot(struct slots *slots, uint32_t id)
{
    if (g_hash_table_size(slots->by_id) == MAX_LOCAL_BACKENDS)
        return NULL;
    while (slots->array[slots->next].id)
        slots->next = (slots->next + 1) % MAX_LOCAL_BACKENDS;

    struct local_backend *slot = &slots->array[slots->next];

    *slot = (struct local_backend){.id = id};
    g_hash_table_insert(slots->by_id, GUINT_TO_POINTER(id), slot);
    return slot;
}

static void describe(const struct slots *slots, struct local_backend *slot,
                     const struct service *service, const struct backend *backend)
{
    const struct settings *settings = &service->settings;
    bool dynamic = !settings->hunt_threshold;

    slot->service = service->id;
    slot->address = backend->address;
    slot->port = htons(backend->port);
    slot->protocol = protocol_number(settings->protocol);
    slot->guest = !is_own(slots, &backend->address);
    slot->falls += slot->healthy && !backend->healthy;
    slot->healthy = backend->healthy;
    slot->idle_s = settings->idle_timeout_s;
    if (!dynamic || !slot->dynamic)
        slot->threshold = dynamic ? FIRST_DYNAMIC_THRESHOLD : settings->hunt_threshold;
    slot->dynamic = dynamic;
}

bool slots_assign(struct slots *slots, const struct service *service, uint16_t *numbers,
                  GError **error)
{
    for (size_t i = 0; i < service->n_backends; i++) {
        const struct backend *backend = &service->backends[i];

        numbers[i] = NO_INDEX;
        if (!is_local(slots, service, backend))
            continue;

        struct local_backend *slot = slots_find(slots, backend->id);

        if (!slot && !(slot = take_slot(slots, backend->id)))
            return fail(error, ERROR_FAILED, "a host can have at most %d backends",
                        MAX_LOCAL_BACKENDS);
        describe(slots, slot, service, backend);
        numbers[i] = slots_number(slots, slot);
    }
    return true;
}

bool slots_prune(struct slots *slots, const struct config *config)
{
    bool any = false;

    TABLE_FOREACH(struct local_backend *, slot, slots->by_id) {
        const struct service *service =
            g_hash_table_lookup(config->services, GUINT_TO_POINTER(slot->service));
        const struct backend *backend = service ? service_backend(service, slot->id) : NULL;

        if (backend && is_local(slots, service, backend))
            continue;
        slot->id = 0;
        g_hash_table_iter_remove(&slot_iter);
        any = true;
    }
    return any;
}

struct local_backend *slots_find(const struct slots *slots, uint32_t id)
{
    return g_hash_table_lookup(slots->by_id, GUINT_TO_POINTER(id));
}

uint16_t slots_number(const struct slots *slots, const struct local_backend *backend)
{
    return backend - slots->array;
}

GHashTable *slots_table(const struct slots *slots)
{
    return slots->by_id;
}
