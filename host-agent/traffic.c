#include "host-agent/traffic.h"

#include <bpf/bpf.h>

#include "host-agent/networks.h"

struct reading {
    struct meter_key key;
    struct meter meter;
};

struct traffic {
    struct datapath *datapath;
    GHashTable *last; /* A set of struct reading, by key. */
    int64_t last_time;
    bool was_empty;
};

G_STATIC_ASSERT(sizeof(struct meter_key) == sizeof(gint64));

static int meters_fd(const struct traffic *traffic)
{
    return bpf_map__fd(datapath_bpf(traffic->datapath)->maps.meters);
}

static GHashTable *read_meters(const struct traffic *traffic)
{
    GHashTable *readings = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    int fd = meters_fd(traffic), n_cpus = libbpf_num_possible_cpus();
    g_autofree struct meter *shares = g_new(struct meter, n_cpus);
    struct meter_key key;

    for (void *last = NULL; !bpf_map_get_next_key(fd, last, &key); last = &key) {
        struct reading reading = {.key = key};

        if (bpf_map_lookup_elem(fd, &key, shares))
            continue;
        for (int i = 0; i < n_cpus; i++) {
            reading.meter.bytes += shares[i].bytes;
            reading.meter.packets += shares[i].packets;
        }
        g_hash_table_add(readings, g_memdup2(&reading, sizeof reading));
    }
    return readings;
}

struct traffic *traffic_new(struct datapath *datapath, int64_t now)
{
    struct traffic *traffic = g_new(struct traffic, 1);

    *traffic = (struct traffic){datapath, NULL, now, false};
    traffic->last = read_meters(traffic);
    return traffic;
}

void traffic_free(struct traffic *traffic)
{
    if (!traffic)
        return;
    g_hash_table_unref(traffic->last);
    g_free(traffic);
}

static GHashTable *rack_names(const struct site_settings *site)
{
    GHashTable *names = g_hash_table_new(NULL, NULL);

    for (size_t i = 0; i < site->n_racks; i++)
        g_hash_table_insert(names, GUINT_TO_POINTER(networks_rack_number(site->racks[i].name)),
                            site->racks[i].name);
    return names;
}

static void add_to(json_t *object, const char *key, json_int_t amount)
{
    json_object_set_new(object, key, json_integer(member_int(object, key) + amount));
}

/* The report's entry for a service, which is made on first use. */
static json_t *entry_for(json_t *list, GHashTable *entries, uint32_t id)
{
    json_t *entry = g_hash_table_lookup(entries, GUINT_TO_POINTER(id));

    if (!entry) {
        entry = json_pack("{sI si s{}}", "id", (json_int_t)id, "connections", 0, "bps");
        json_array_append_new(list, entry);
        g_hash_table_insert(entries, GUINT_TO_POINTER(id), entry);
    }
    return entry;
}

json_t *traffic_report(struct traffic *traffic, const struct config *config, int64_t now)
{
    g_autoptr(GHashTable) before = traffic->last, racks = rack_names(config->site);
    g_autoptr(GHashTable) entries = g_hash_table_new(NULL, NULL);
    g_autoptr(json_t) list = json_array();
    int64_t elapsed = MAX(now - traffic->last_time, 1);

    traffic->last = read_meters(traffic);
    traffic->last_time = now;
    TABLE_FOREACH(const struct reading *, reading, traffic->last) {
        const struct reading *old = g_hash_table_lookup(before, reading);
        const char *rack = g_hash_table_lookup(racks, GUINT_TO_POINTER(reading->key.rack));
        int64_t bytes = reading->meter.bytes - (old ? old->meter.bytes : 0);

        if (!g_hash_table_contains(config->services, GUINT_TO_POINTER(reading->key.service)))
            bpf_map_delete_elem(meters_fd(traffic), &reading->key);
        else if (bytes > 0)
            add_to(json_object_get(entry_for(list, entries, reading->key.service), "bps"),
                   rack ? rack : "", bytes * 8 * 1000 / elapsed);
    }
    TABLE_FOREACH(const struct local_backend *, backend,
                  slots_table(datapath_slots(traffic->datapath)))
        if (backend->load)
            add_to(entry_for(list, entries, backend->service), "connections", backend->load);

    bool silent = traffic->was_empty && !json_array_size(list);

    traffic->was_empty = !json_array_size(list);
    return silent ? NULL : json_pack("{sO}", "services", list);
}

void traffic_metrics(const struct traffic *traffic, const struct config *config,
                     struct metrics *metrics)
{
    g_autoptr(GHashTable) readings = read_meters(traffic), racks = rack_names(config->site);

    TABLE_FOREACH(const struct reading *, reading, readings) {
        const struct service *service =
            g_hash_table_lookup(config->services, GUINT_TO_POINTER(reading->key.service));
        const char *rack = reading->key.rack
                               ? g_hash_table_lookup(racks, GUINT_TO_POINTER(reading->key.rack))
                               : "";

        if (!service || !rack)
            continue;

        const struct settings *settings = &service->settings;

        metrics_add(metrics, "tutti_host_bytes_total", "Bytes delivered, by the client's rack.",
                    reading->meter.bytes, "tenant", settings->tenant, "service", settings->name,
                    "rack", rack, NULL);
        metrics_add(metrics, "tutti_host_packets_total", "Packets delivered, by the client's rack.",
                    reading->meter.packets, "tenant", settings->tenant, "service", settings->name,
                    "rack", rack, NULL);
    }
}
