/* Records as JSON. Members that are false, zero or empty are left out, and tables are strings of
 * numbers: a site's worth of buckets as JSON arrays would cost an allocation each. */
#include "lib/model.h"

static void put_int(json_t *object, const char *key, int64_t value)
{
    if (value)
        json_object_set_new_nocheck(object, key, json_integer(value));
}

static void put_bool(json_t *object, const char *key, bool value)
{
    if (value)
        json_object_set_new_nocheck(object, key, json_true());
}

static void put_text(json_t *object, const char *key, const char *value)
{
    if (value && *value)
        json_object_set_new_nocheck(object, key, json_string(value));
}

static void put_addr(json_t *object, const char *key, const struct addr *addr)
{
    if (addr_is_set(addr))
        put_text(object, key, addr_text(addr).s);
}

static void append(json_t *object, const char *key, json_t *element)
{
    if (!json_object_get(object, key))
        json_object_set_new_nocheck(object, key, json_array());
    json_array_append_new(json_object_get(object, key), element);
}

static void append_number(GString *text, unsigned number)
{
    char digits[10];
    size_t n = 0;

    if (text->len)
        g_string_append_c(text, ' ');
    do {
        digits[n++] = '0' + number % 10;
        number /= 10;
    } while (number);
    while (n)
        g_string_append_c(text, digits[--n]);
}

static void put_table(json_t *object, const char *key, const uint16_t *table, uint32_t n_buckets)
{
    g_autoptr(GString) text = g_string_new(NULL);
    uint32_t period = table_period(table, n_buckets);

    for (uint32_t b = 0; b < period; b++)
        append_number(text, table[b]);
    put_text(object, key, text->str);
}

static json_t *mapping_to_json(const struct mapping *mapping, uint32_t n_buckets)
{
    g_autoptr(GString) others = g_string_new(NULL);
    json_t *json = json_object();

    put_text(json, "rack", mapping->rack);
    if (mapping->sources && mapping->sources->len)
        json_object_set_new(json, "sources", prefixes_to_json(mapping->sources));
    put_bool(json, "on_tor", mapping->on_tor);
    put_table(json, "owner", mapping->owner, n_buckets);
    if (mapping->second)
        put_table(json, "second", mapping->second, n_buckets);

    /* Pairs of bucket and candidate, for the candidates other than the owner. */
    for (uint32_t b = 0; b < n_buckets; b++) {
        for (uint32_t i = mapping->first[b]; i < mapping->first[b + 1]; i++) {
            if (mapping->candidates[i] != mapping->owner[b]) {
                append_number(others, b);
                append_number(others, mapping->candidates[i]);
            }
        }
    }
    put_text(json, "others", others->str);
    return json;
}

static json_t *backend_to_json(const struct backend *backend)
{
    json_t *json = json_object();

    put_int(json, "id", backend->id);
    put_addr(json, "address", &backend->address);
    put_int(json, "port", backend->port);
    put_addr(json, "host", &backend->host);
    put_int(json, "weight", backend->weight);
    put_int(json, "capacity", backend->capacity);
    put_int(json, "part", backend->part);
    put_bool(json, "healthy", backend->healthy);
    put_bool(json, "unreachable", backend->unreachable);
    put_bool(json, "isolated", backend->isolated);
    put_bool(json, "agentless", backend->agentless);
    put_text(json, "group", backend->group);
    return json;
}

static void put_settings(json_t *json, const struct settings *settings)
{
    json_t *health = json_object();

    put_text(json, "tenant", settings->tenant);
    put_text(json, "name", settings->name);
    put_addr(json, "vip", &settings->vip);
    put_text(json, "protocol", protocol_names[settings->protocol]);
    put_int(json, "port", settings->port);
    put_text(json, "dispatch", dispatch_names[settings->dispatch]);
    put_bool(json, "remember", settings->remember);
    put_bool(json, "snat", settings->snat);
    put_bool(json, "proxy_protocol", settings->proxy_protocol);
    put_int(json, "rate_mbps", settings->rate_mbps);
    put_int(json, "idle_timeout_s", settings->idle_timeout_s);
    put_int(json, "hunt_threshold", settings->hunt_threshold);
    put_int(json, "adapt_interval_ms", settings->adapt_interval_ms);
    put_bool(json, "published_load", settings->published_load);
    if (settings->rules)
        json_object_set(json, "rules", settings->rules);

    put_text(health, "type", check_names[settings->health.type]);
    put_text(health, "path", settings->health.path);
    put_int(health, "interval_ms", settings->health.interval_ms);
    put_int(health, "timeout_ms", settings->health.timeout_ms);
    put_int(health, "rise", settings->health.rise);
    put_int(health, "fall", settings->health.fall);
    json_object_set_new(json, "health", health);
}

json_t *service_to_json(const struct service *service)
{
    json_t *json = json_object();

    put_int(json, "id", service->id);
    put_int(json, "version", service->version);
    put_settings(json, &service->settings);
    put_int(json, "buckets", service->n_buckets);
    for (size_t i = 0; i < service->n_backends; i++)
        append(json, "backends", backend_to_json(&service->backends[i]));
    for (size_t i = 0; i < service->n_servers; i++)
        append(json, "servers", backend_to_json(&service->servers[i]));
    for (size_t i = 0; i < service->n_mappings; i++)
        append(json, "mappings", mapping_to_json(&service->mappings[i], service->n_buckets));
    for (size_t i = 0; i < service->n_blocks; i++) {
        const struct port_block *block = &service->blocks[i];

        append(json, "blocks",
               json_pack("{si si si}", "first", block->first, "count", block->count, "backend",
                         block->backend));
    }
    return json;
}

json_t *route_to_json(const struct route *route)
{
    json_t *json = json_object();

    put_addr(json, "vip", &route->vip);
    put_text(json, "holder", route->holder);
    put_text(json, "leaver", route->leaver);
    put_bool(json, "covered", route->covered);
    for (size_t i = 0; i < route->n_parts; i++)
        append(json, "parts",
               json_pack("{ss ss}", "address", addr_text(&route->parts[i].address).s, "holder",
                         route->parts[i].holder));
    return json;
}
