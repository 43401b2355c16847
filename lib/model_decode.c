/* Records from JSON, in the form that model_encode.c writes. */
#include <sodium.h>

#include "lib/model.h"

/* Bounds what one short record can make an agent allocate. */
#define MAX_SERVICE_BUCKETS (64 * MAX_BUCKETS)

static bool is_power_of_two(int64_t n)
{
    return n > 0 && !(n & (n - 1));
}

static char *optional_text(const json_t *object, const char *key)
{
    return g_strdup(json_string_value(json_object_get(object, key)));
}

/* Reads the next of a string of numbers. False at its end, or at anything but a number. */
static bool next_number(const char **cursor, uint32_t *number)
{
    const char *c = *cursor + (**cursor == ' ');

    if (!g_ascii_isdigit(*c))
        return false;
    for (*number = 0; g_ascii_isdigit(*c); c++)
        if ((*number = *number * 10 + (*c - '0')) > UINT16_MAX)
            return false;
    *cursor = c;
    return true;
}

/* A table is written once for each period of it. */
static uint16_t *read_table(const char *text, const struct service *service)
{
    g_autofree uint16_t *table = g_new(uint16_t, service->n_buckets);
    uint32_t period = 0, entry;

    while (next_number(&text, &entry)) {
        if (period == service->n_buckets || (entry >= service->n_backends && entry != NO_BACKEND))
            return NULL;
        table[period++] = entry;
    }
    if (*text || !is_power_of_two(period))
        return NULL;
    for (uint32_t b = period; b < service->n_buckets; b++)
        table[b] = table[b - period];
    return g_steal_pointer(&table);
}

/* Merges each bucket's owner into its other candidates, which come as ascending pairs. */
static bool read_candidates(struct mapping *mapping, const char *text,
                            const struct service *service)
{
    uint32_t bucket = 0, other = 0, n = 0;
    bool more = next_number(&text, &bucket) && next_number(&text, &other);

    mapping->first = g_new(uint32_t, service->n_buckets + 1);
    mapping->candidates = g_new(uint16_t, service->n_buckets + strlen(text) / 4 + 1);
    for (uint32_t b = 0; b < service->n_buckets; b++) {
        uint16_t owner = mapping->owner[b];

        mapping->first[b] = n;
        for (; more && bucket == b;
             more = next_number(&text, &bucket) && next_number(&text, &other)) {
            if (owner < other) {
                mapping->candidates[n++] = owner;
                owner = NO_BACKEND;
            }
            if (other >= service->n_backends || other == owner ||
                (n > mapping->first[b] && other <= mapping->candidates[n - 1]))
                return false;
            mapping->candidates[n++] = other;
        }
        if (owner != NO_BACKEND)
            mapping->candidates[n++] = owner;
    }
    mapping->first[service->n_buckets] = n;
    return !more && !*text;
}

static bool read_mapping(struct mapping *mapping, const json_t *json, const struct service *service)
{
    mapping->rack = g_strdup(member_text(json, "rack"));
    mapping->sources = prefixes_from_json(json_object_get(json, "sources"));
    mapping->on_tor = member_bool(json, "on_tor");
    mapping->owner = read_table(member_text(json, "owner"), service);
    if (service->settings.dispatch == DISPATCH_HUNT &&
        !(mapping->second = read_table(member_text(json, "second"), service)))
        return false;
    return mapping->sources && mapping->owner &&
           (mapping == service->mappings) == !*mapping->rack &&
           read_candidates(mapping, member_text(json, "others"), service);
}

static bool read_backends(const json_t *array, struct backend **backends, size_t *n)
{
    uint32_t last_id = 0;
    json_t *json;
    size_t i;

    if (json_array_size(array) > MAX_BACKENDS)
        return false;
    *n = json_array_size(array);
    *backends = g_new0(struct backend, *n);
    json_array_foreach(array, i, json) {
        struct backend *backend = &(*backends)[i];
        const char *host = member_text(json, "host");

        *backend = (struct backend){
            .id = member_int(json, "id"),
            .port = member_int(json, "port"),
            .weight = member_int(json, "weight"),
            .capacity = member_int(json, "capacity"),
            .part = member_int(json, "part"),
            .healthy = member_bool(json, "healthy"),
            .unreachable = member_bool(json, "unreachable"),
            .isolated = member_bool(json, "isolated"),
            .agentless = member_bool(json, "agentless"),
            .group = optional_text(json, "group"),
        };
        if (backend->id <= last_id ||
            !addr_parse(member_text(json, "address"), &backend->address) ||
            (*host && !addr_parse(host, &backend->host)))
            return false;
        last_id = backend->id;
    }
    return true;
}

static bool read_blocks(struct service *service, const json_t *array)
{
    json_t *json;
    size_t i;

    service->n_blocks = json_array_size(array);
    service->blocks = g_new(struct port_block, service->n_blocks);
    json_array_foreach(array, i, json) {
        struct port_block block = {member_int(json, "first"), member_int(json, "count"),
                                   member_int(json, "backend")};

        if (!is_power_of_two(block.count) || block.count < MIN_BLOCK_PORTS ||
            block.first % block.count ||
            (block.backend >= service->n_backends && block.backend != NO_BACKEND))
            return false;
        service->blocks[i] = block;
    }
    return true;
}

static bool read_settings(struct settings *settings, const json_t *json)
{
    const json_t *health = json_object_get(json, "health");
    int protocol = name_index(protocol_names, member_text(json, "protocol"));
    int dispatch = name_index(dispatch_names, member_text(json, "dispatch"));
    int check = name_index(check_names, member_text(health, "type"));

    if (protocol < 0 || dispatch < 0 || check < 0)
        return false;
    *settings = (struct settings){
        .tenant = g_strdup(member_text(json, "tenant")),
        .name = g_strdup(member_text(json, "name")),
        .protocol = protocol,
        .port = member_int(json, "port"),
        .dispatch = dispatch,
        .remember = member_bool(json, "remember"),
        .snat = member_bool(json, "snat"),
        .proxy_protocol = member_bool(json, "proxy_protocol"),
        .rate_mbps = member_int(json, "rate_mbps"),
        .idle_timeout_s = member_int(json, "idle_timeout_s"),
        .hunt_threshold = member_int(json, "hunt_threshold"),
        .adapt_interval_ms = member_int(json, "adapt_interval_ms"),
        .published_load = member_bool(json, "published_load"),
        .health = {check, optional_text(health, "path"), member_int(health, "interval_ms"),
                   member_int(health, "timeout_ms"), member_int(health, "rise"),
                   member_int(health, "fall")},
        .rules = json_incref(json_object_get(json, "rules")),
    };
    return addr_parse(member_text(json, "vip"), &settings->vip);
}

/* Returns the name of the part that is wrong, or NULL. */
static const char *read_service(struct service *service, const json_t *json)
{
    const json_t *mappings = json_object_get(json, "mappings");
    int64_t n_buckets = member_int(json, "buckets");

    service->id = member_int(json, "id");
    service->version = member_int(json, "version");
    if (!service->id)
        return "id";
    if (!read_settings(&service->settings, json))
        return "settings";
    if (!read_backends(json_object_get(json, "backends"), &service->backends, &service->n_backends))
        return "backends";
    if (!read_backends(json_object_get(json, "servers"), &service->servers, &service->n_servers))
        return "servers";
    if (!read_blocks(service, json_object_get(json, "blocks")))
        return "port blocks";
    if (!is_power_of_two(n_buckets) || n_buckets > MAX_BUCKETS || !json_array_size(mappings) ||
        json_array_size(mappings) * n_buckets > MAX_SERVICE_BUCKETS)
        return "table size";

    service->n_buckets = n_buckets;
    service->n_mappings = json_array_size(mappings);
    service->mappings = g_new0(struct mapping, service->n_mappings);
    for (size_t i = 0; i < service->n_mappings; i++)
        if (!read_mapping(&service->mappings[i], json_array_get(mappings, i), service))
            return "mappings";
    return NULL;
}

struct service *service_from_json(const json_t *json, GError **error)
{
    struct service *service = g_new0(struct service, 1);
    const char *wrong = read_service(service, json);

    if (wrong) {
        fail(error, ERROR_INVALID, "the record of service %u has invalid %s", service->id, wrong);
        g_clear_pointer(&service, service_free);
    }
    return service;
}

struct route *route_from_json(const json_t *json, GError **error)
{
    const json_t *parts = json_object_get(json, "parts");
    struct route *route = g_new0(struct route, 1);
    bool valid = addr_parse(member_text(json, "vip"), &route->vip);

    route->holder = optional_text(json, "holder");
    route->leaver = optional_text(json, "leaver");
    route->covered = member_bool(json, "covered");
    route->n_parts = json_array_size(parts);
    route->parts = g_new0(struct route_part, route->n_parts);
    for (size_t i = 0; i < route->n_parts; i++) {
        const json_t *part = json_array_get(parts, i);

        route->parts[i].holder = g_strdup(member_text(part, "holder"));
        valid = valid && addr_parse(member_text(part, "address"), &route->parts[i].address);
    }
    if (!valid) {
        fail(error, ERROR_INVALID, "a route record has an invalid address");
        g_clear_pointer(&route, route_free);
    }
    return route;
}

static bool read_site(struct site_settings *site, const json_t *json)
{
    const json_t *racks = json_object_get(json, "racks"), *stores = json_object_get(json, "stores");
    const char *secret = member_text(json, "secret");

    site->fabric = prefixes_from_json(json_object_get(json, "fabric"));
    site->pools = prefixes_from_json(json_object_get(json, "pools"));
    site->mtu = member_int(json, "mtu");
    site->relay = member_bool(json, "relay");
    site->store_replicas = member_int(json, "store_replicas");

    site->stores = g_new0(char *, json_array_size(stores) + 1);
    for (size_t i = 0; i < json_array_size(stores); i++)
        if (!(site->stores[i] = g_strdup(json_string_value(json_array_get(stores, i)))))
            return false;

    site->n_racks = json_array_size(racks);
    site->racks = g_new0(struct rack, site->n_racks);
    for (size_t i = 0; i < site->n_racks; i++) {
        const json_t *rack = json_array_get(racks, i);

        site->racks[i].name = g_strdup(member_text(rack, "name"));
        if (!(site->racks[i].prefixes = prefixes_from_json(json_object_get(rack, "prefixes"))))
            return false;
    }

    if (!site->fabric || !site->pools ||
        !prefix_parse(member_text(json, "transit"), &site->transit))
        return false;
    site->tunnel_v6 = !addr_is_v4(&site->transit.addr);
    return prefix_nth(&site->transit, HANDOFF_OFFSET, &site->handoff) &&
           !sodium_hex2bin(site->secret, sizeof site->secret, secret, strlen(secret), NULL, NULL,
                           NULL);
}

struct site_settings *site_settings_from_json(const json_t *json, GError **error)
{
    struct site_settings *site = g_new0(struct site_settings, 1);

    if (!read_site(site, json)) {
        fail(error, ERROR_INVALID, "the site record has an invalid prefix, store or secret");
        g_clear_pointer(&site, site_settings_free);
    }
    return site;
}
