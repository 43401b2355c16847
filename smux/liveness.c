#include "smux/liveness.h"

#include "lib/log.h"

#define HOST_TICKS (PROBE_HOST_MS / PROBE_TICK_MS)

struct host {
    struct addr address;
    unsigned backends, instances; /* Its uses by L4 services, and by L7 services. */
    unsigned missed;
    bool awaited; /* A probe of this round has left, and no answer has come. */
    bool unreachable;
};

struct watch {
    GPtrArray *hosts;
    bool l7;
};

struct liveness {
    probe_sender *send;
    void *data;
    GHashTable *hosts;   /* By address. */
    GHashTable *watches; /* By service id. */
    unsigned tick;
    int64_t last_tick;
    bool changed;
};

static void watch_free(void *data)
{
    struct watch *watch = data;

    g_ptr_array_unref(watch->hosts);
    g_free(watch);
}

struct liveness *liveness_new(probe_sender *send, void *data)
{
    struct liveness *liveness = g_new0(struct liveness, 1);

    liveness->send = send;
    liveness->data = data;
    liveness->hosts = g_hash_table_new_full(addr_key_hash, addr_key_equal, NULL, g_free);
    liveness->watches = g_hash_table_new_full(NULL, NULL, NULL, watch_free);
    return liveness;
}

void liveness_free(struct liveness *liveness)
{
    if (!liveness)
        return;
    g_hash_table_unref(liveness->watches);
    g_hash_table_unref(liveness->hosts);
    g_free(liveness);
}

static struct watch *start_watch(struct liveness *liveness, const struct service *service)
{
    struct watch *watch = g_new(struct watch, 1);

    *watch = (struct watch){g_ptr_array_new(), protocol_is_l7(service->settings.protocol)};
    for (size_t i = 0; i < service->n_backends; i++) {
        const struct backend *backend = &service->backends[i];
        struct host *host = g_hash_table_lookup(liveness->hosts, &backend->host);

        if (backend->agentless || !addr_is_set(&backend->host))
            continue;
        if (!host) {
            host = g_new(struct host, 1);
            *host = (struct host){backend->host, .unreachable = backend->unreachable};
            g_hash_table_insert(liveness->hosts, &host->address, host);
            liveness->changed |= host->unreachable;
        }
        ++*(watch->l7 ? &host->instances : &host->backends);
        g_ptr_array_add(watch->hosts, host);
    }
    return watch;
}

static void end_watch(struct liveness *liveness, const struct watch *watch)
{
    for (guint i = 0; i < watch->hosts->len; i++) {
        struct host *host = watch->hosts->pdata[i];

        --*(watch->l7 ? &host->instances : &host->backends);
        if (!host->instances && !host->backends) {
            liveness->changed |= host->unreachable;
            g_hash_table_remove(liveness->hosts, &host->address);
        }
    }
}

void liveness_watch(struct liveness *liveness, uint32_t id, const struct service *service)
{
    const struct watch *old = g_hash_table_lookup(liveness->watches, GUINT_TO_POINTER(id));
    struct watch *new = service ? start_watch(liveness, service) : NULL;

    if (old)
        end_watch(liveness, old);
    if (new)
        g_hash_table_insert(liveness->watches, GUINT_TO_POINTER(id), new);
    else
        g_hash_table_remove(liveness->watches, GUINT_TO_POINTER(id));
}

void liveness_prune(struct liveness *liveness, GHashTable *keep)
{
    guint count;
    g_autofree void **ids = g_hash_table_get_keys_as_array(liveness->watches, &count);

    for (guint i = 0; i < count; i++)
        if (!g_hash_table_contains(keep, ids[i]))
            liveness_watch(liveness, GPOINTER_TO_UINT(ids[i]), NULL);
}

static void set_verdict(struct liveness *liveness, struct host *host, bool unreachable)
{
    if (host->unreachable == unreachable)
        return;
    host->unreachable = unreachable;
    liveness->changed = true;
    log_info("%s %s", addr_text(&host->address).s,
             unreachable ? "does not answer probes" : "answers probes");
}

void liveness_heard(struct liveness *liveness, const struct addr *address)
{
    struct host *host = g_hash_table_lookup(liveness->hosts, address);

    if (!host)
        return;
    host->awaited = false;
    host->missed = 0;
    set_verdict(liveness, host, false);
}

static void probe(struct liveness *liveness, struct host *host, bool stalled)
{
    /* Hosts take their turns at different ticks, so that the answers do not come in one burst. */
    const bool new_round =
        host->instances || (liveness->tick + addr_key_hash(&host->address)) % HOST_TICKS == 0;

    if (stalled)
        host->awaited = false;
    if (new_round && host->awaited && ++host->missed >= PROBE_MISSES)
        set_verdict(liveness, host, true);
    if (host->missed && !host->unreachable)
        for (unsigned path = 1; path < PROBE_PATHS; path++)
            liveness->send(liveness->data, &host->address, (liveness->tick + path) % PROBE_PATHS);
    if (new_round)
        host->awaited =
            liveness->send(liveness->data, &host->address, liveness->tick % PROBE_PATHS);
}

bool liveness_tick(struct liveness *liveness, int64_t now)
{
    /* What held the daemon up may have held the answers up too. */
    const bool stalled = now - liveness->last_tick > 2 * PROBE_TICK_MS;

    liveness->last_tick = now;
    liveness->tick++;
    TABLE_FOREACH(struct host *, host, liveness->hosts)
        probe(liveness, host, stalled);

    const bool changed = liveness->changed;

    liveness->changed = false;
    return changed;
}

json_t *liveness_unreachable(const struct liveness *liveness)
{
    json_t *addresses = json_array();

    TABLE_FOREACH(const struct host *, host, liveness->hosts)
        if (host->unreachable)
            json_array_append_new(addresses, json_string(addr_text(&host->address).s));
    return addresses;
}
