#include "host-agent/datapath.h"

#include <arpa/inet.h>
#include <bpf/bpf.h>
#include <sys/mman.h>

#include "host-agent/arena.h"
#include "host-agent/networks.h"
#include "host-agent/tables.h"
#include "lib/bpf_counters.h"
#include "lib/bpf_mirror.h"
#include "lib/bpf_pins.h"
#include "lib/tc.h"

/* Few connections need an alias, so there is room for only a quarter as many. */
#define ALIASED_SHARE 4

/* A service as it is in the map. */
struct installed {
    struct endpoint key;
    struct service_entry entry;
};

struct datapath {
    struct host_bpf *bpf;
    bool filled;
    GArray *locals; /* Of struct prefix. */
    union cell *cells;
    size_t cell_bytes;
    struct arena *arena;
    GHashTable *services; /* GUINT_TO_POINTER(id) to struct installed *. */
    struct slots *slots;
    struct networks *networks;
    struct mirror *hidden, *snat_sources;
};

static bool load(struct datapath *datapath, const struct datapath_options *options, GError **error)
{
    struct host_bpf *bpf = datapath->bpf = host_bpf__open();

    if (!bpf)
        return fail_errno(error, "cannot open the BPF program");
    datapath->cell_bytes = (size_t)options->table_kib * 1024;
    bpf_map__set_max_entries(bpf->maps.plain, options->connections);
    bpf_map__set_max_entries(bpf->maps.aliased, options->connections / ALIASED_SHARE);
    bpf_map__set_max_entries(bpf->maps.aliases, options->connections / ALIASED_SHARE);
    bpf_map__set_max_entries(bpf->maps.transients, options->transients);
    bpf_map__set_max_entries(bpf->maps.transient_aliases, options->transients);
    bpf_map__set_max_entries(bpf->maps.relays, options->transients);
    bpf_map__set_max_entries(bpf->maps.cells, datapath->cell_bytes / sizeof(union cell));
    if (!pins_load(bpf->skeleton, options->pin_dir, LAYOUT_VERSION, &datapath->filled, error))
        return false;

    void *cells = mmap(NULL, datapath->cell_bytes, PROT_READ | PROT_WRITE, MAP_SHARED,
                       bpf_map__fd(bpf->maps.cells), 0);

    if (cells == MAP_FAILED)
        return fail_errno(error, "cannot map the services' tables");
    datapath->cells = cells;
    return true;
}

static void adopt_services(struct datapath *datapath)
{
    int fd = bpf_map__fd(datapath->bpf->maps.services);
    struct installed found;

    for (void *last = NULL; !bpf_map_get_next_key(fd, last, &found.key); last = &found.key) {
        if (bpf_map_lookup_elem(fd, &found.key, &found.entry))
            continue;
        arena_adopt(datapath->arena, found.entry.first_cell, found.entry.n_cells);
        g_hash_table_insert(datapath->services, GUINT_TO_POINTER(found.entry.id),
                            g_memdup2(&found, sizeof found));
    }
}

static GArray *local_prefixes(const struct datapath_options *options)
{
    GArray *locals = g_array_new(false, false, sizeof(struct prefix));
    const struct prefix own[] = {{128, options->self->address}, {128, options->self->address6}};

    for (size_t i = 0; i < G_N_ELEMENTS(own); i++)
        if (addr_is_set(&own[i].addr))
            g_array_append_val(locals, own[i]);
    return g_array_append_vals(locals, options->guests->data, options->guests->len);
}

struct datapath *datapath_open(const struct datapath_options *options, GError **error)
{
    struct datapath *datapath = g_new0(struct datapath, 1);

    datapath->services = g_hash_table_new_full(NULL, NULL, NULL, g_free);
    datapath->locals = local_prefixes(options);
    if (!load(datapath, options, error)) {
        datapath_close(datapath);
        return NULL;
    }

    struct host_bpf *bpf = datapath->bpf;

    bpf->bss->settings.address = options->self->address;
    bpf->bss->settings.address6 = options->self->address6;
    datapath->arena = arena_new(datapath->cell_bytes / sizeof(union cell));
    datapath->slots = slots_new(bpf->bss->backends, options->self);
    datapath->networks = networks_new(bpf);
    datapath->hidden = mirror_new(bpf->maps.hidden);
    datapath->snat_sources = mirror_new(bpf->maps.snat_sources);
    adopt_services(datapath);
    return datapath;
}

void datapath_close(struct datapath *datapath)
{
    if (!datapath)
        return;
    mirror_free(datapath->snat_sources);
    mirror_free(datapath->hidden);
    networks_free(datapath->networks);
    slots_free(datapath->slots);
    arena_free(datapath->arena);
    if (datapath->cells)
        munmap(datapath->cells, datapath->cell_bytes);
    host_bpf__destroy(datapath->bpf);
    g_array_unref(datapath->locals);
    g_hash_table_unref(datapath->services);
    g_free(datapath);
}

bool datapath_is_filled(const struct datapath *datapath)
{
    return datapath->filled;
}

static bool attach(const char *interface, enum tc_direction direction,
                   const struct bpf_program *program, GError **error)
{
    const struct tc_slot slot = {interface, direction, TC_PRIORITY_HOST};
    int fd = bpf_program__fd(program);

    return tc_holds(&slot, fd) || tc_attach(&slot, fd, error);
}

/* The way out comes first, so that no connection starts whose replies would not be translated. */
bool datapath_attach(struct datapath *datapath, const char *interface, GError **error)
{
    return attach(interface, TC_EGRESS, datapath->bpf->progs.host_egress, error) &&
           attach(interface, TC_INGRESS, datapath->bpf->progs.host_ingress, error);
}

static bool allocate(struct datapath *datapath, size_t count, uint32_t *first, GError **error)
{
    if (arena_allocate(datapath->arena, count, now_ms(), first))
        return true;
    g_usleep((ARENA_GRACE_MS + 1) * G_TIME_SPAN_MILLISECOND);
    return arena_allocate(datapath->arena, count, now_ms(), first) ||
           fail(error, ERROR_FAILED, "no room for %zu KiB of tables; raise --table-memory",
                count * sizeof(union cell) / 1024 + 1);
}

static bool install_service(struct datapath *datapath, const struct service *service,
                            GError **error)
{
    const struct settings *settings = &service->settings;
    g_autofree uint16_t *slots = g_new(uint16_t, service->n_backends);
    g_autoptr(GArray) ranges = client_ranges(service);
    uint32_t first;

    if (!allocate(datapath, tables_cell_count(service, ranges), &first, error))
        return false;
    if (!slots_assign(datapath->slots, service, slots, error)) {
        arena_release(datapath->arena, first, now_ms());
        return false;
    }

    const struct installed new = {
        {settings->vip, htons(settings->port), protocol_number(settings->protocol)},
        tables_write(service, ranges, slots, datapath->cells, first),
    };
    const struct installed *old =
        g_hash_table_lookup(datapath->services, GUINT_TO_POINTER(service->id));

    if (bpf_map_update_elem(bpf_map__fd(datapath->bpf->maps.services), &new.key, &new.entry,
                            BPF_ANY)) {
        fail_errno(error, "cannot write the map of services");
        arena_release(datapath->arena, first, now_ms());
        return false;
    }
    if (old)
        arena_release(datapath->arena, old->entry.first_cell, now_ms());
    g_hash_table_insert(datapath->services, GUINT_TO_POINTER(service->id),
                        g_memdup2(&new, sizeof new));
    return true;
}

static void remove_stale_services(struct datapath *datapath, const struct config *config)
{
    int fd = bpf_map__fd(datapath->bpf->maps.services);

    TABLE_FOREACH(const struct installed *, old, datapath->services) {
        struct service_entry entry;

        if (g_hash_table_contains(config->services, GUINT_TO_POINTER(old->entry.id)))
            continue;

        /* A new service may have taken over the VIP and port. */
        if (!bpf_map_lookup_elem(fd, &old->key, &entry) && entry.id == old->entry.id)
            bpf_map_delete_elem(fd, &old->key);
        arena_release(datapath->arena, old->entry.first_cell, now_ms());
        g_hash_table_iter_remove(&old_iter);
    }
}

static bool install_hidden(struct datapath *datapath, GError **error)
{
    TABLE_FOREACH(const struct local_backend *, backend, slots_table(datapath->slots)) {
        const struct endpoint key = {backend->address, backend->port, backend->protocol};

        if (backend->guest || backend->protocol == IPPROTO_UDP)
            mirror_put(datapath->hidden, &key, &(uint32_t){true});
    }
    return mirror_commit(datapath->hidden, error);
}

static void put_snat_source(struct datapath *datapath, const struct service *service,
                            const struct local_backend *backend)
{
    struct snat_source source = {.vip = service->settings.vip,
                                 .slot = slots_number(datapath->slots, backend)};

    for (size_t i = 0; i < service->n_blocks && source.n_blocks < MAX_PORT_BLOCKS; i++) {
        const struct port_block *block = &service->blocks[i];

        if (block->backend != NO_BACKEND && service->backends[block->backend].id == backend->id) {
            source.blocks[source.n_blocks].first = block->first;
            source.blocks[source.n_blocks++].count = block->count;
        }
    }
    mirror_put(datapath->snat_sources, &backend->address, &source);
}

/* An address that is a backend several times over goes out as the oldest of those backends. */
static bool install_snat(struct datapath *datapath, const struct config *config, GError **error)
{
    g_autoptr(GHashTable) oldest = g_hash_table_new(addr_key_hash, addr_key_equal);

    TABLE_FOREACH(struct local_backend *, backend, slots_table(datapath->slots)) {
        const struct service *service =
            g_hash_table_lookup(config->services, GUINT_TO_POINTER(backend->service));
        const struct local_backend *rival = g_hash_table_lookup(oldest, &backend->address);

        if (service->settings.snat && (!rival || backend->id < rival->id)) {
            g_hash_table_insert(oldest, &backend->address, backend);
            put_snat_source(datapath, service, backend);
        }
    }
    return mirror_commit(datapath->snat_sources, error);
}

static bool install_services(struct datapath *datapath, const struct config *config,
                             const struct config_change *change, GError **error)
{
    bool installed = true;

    TABLE_FOREACH(const struct service *, service, config->services) {
        const struct settings *settings = &service->settings;

        if (protocol_is_l7(settings->protocol) ||
            !(change->everything ||
              g_hash_table_contains(change->services, GUINT_TO_POINTER(service->id))))
            continue;
        if (!install_service(datapath, service, installed ? error : NULL) && installed) {
            g_prefix_error(error, "service %s/%s: ", settings->tenant, settings->name);
            installed = false;
        }
    }
    return installed;
}

static bool install_site(struct datapath *datapath, const struct site_settings *site,
                         GError **error)
{
    datapath->bpf->bss->settings.relay = site->relay;
    return networks_install(datapath->networks, site, datapath->locals, error);
}

bool datapath_install(struct datapath *datapath, const struct config *config,
                      const struct config_change *change, bool *departed, GError **error)
{
    bool installed = (!change->site || install_site(datapath, config->site, error)) &&
                     install_services(datapath, config, change, error);

    remove_stale_services(datapath, config);
    *departed = slots_prune(datapath->slots, config);
    datapath->filled = true;
    return installed && install_hidden(datapath, error) && install_snat(datapath, config, error);
}

void datapath_renew(struct datapath *datapath, int64_t until)
{
    datapath->bpf->bss->settings.lease_until = until * (NS_PER_S / 1000);
}

struct host_bpf *datapath_bpf(const struct datapath *datapath)
{
    return datapath->bpf;
}

struct slots *datapath_slots(const struct datapath *datapath)
{
    return datapath->slots;
}

static void backend_metrics(const struct local_backend *backend, const struct settings *settings,
                            struct metrics *metrics)
{
    const struct addr_text name = endpoint_text(&backend->address, ntohs(backend->port));

#define ADD(metric, help, value)                                                                   \
    metrics_add(metrics, metric, help, value, "tenant", settings->tenant, "service",               \
                settings->name, "backend", name.s, NULL)
    ADD("tutti_host_connections", "Connections that a backend is serving.", backend->load);
    ADD("tutti_host_connections_total", "Connections offered to a backend.", backend->opened);
    ADD("tutti_host_backend_up", "Whether a backend passes its checks.", !backend->failing);
    if (backend->publishes)
        ADD("tutti_host_published_load", "The load that a backend states.", backend->published);
    if (settings->dispatch == DISPATCH_HUNT)
        ADD("tutti_host_hunt_threshold", "The load at which SYNs pass on.", backend->threshold);
#undef ADD
}

void datapath_metrics(const struct datapath *datapath, const struct config *config,
                      struct metrics *metrics)
{
    static const char *const reasons[] = {HOST_DROPS(AS_NAME)};
    static const char *const events[] = {HOST_EVENTS(AS_NAME)};

    counters_report_drops(datapath->bpf->maps.drops, reasons, N_DROP_REASONS, metrics);
    for (size_t i = 0; i < N_HOST_EVENTS; i++)
        metrics_add(metrics, "tutti_host_events_total", "What the datapath did beside delivering.",
                    counters_sum(datapath->bpf->maps.events, i), "event", events[i], NULL);
    metrics_add(metrics, "tutti_host_table_bytes", "How much of --table-memory is in use.",
                arena_used(datapath->arena) * sizeof(union cell), NULL);
    TABLE_FOREACH(const struct local_backend *, backend, slots_table(datapath->slots)) {
        const struct service *service =
            config ? g_hash_table_lookup(config->services, GUINT_TO_POINTER(backend->service))
                   : NULL;

        if (service)
            backend_metrics(backend, &service->settings, metrics);
    }
}
