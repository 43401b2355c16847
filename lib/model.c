#include "lib/model.h"

#include <netinet/in.h>

const char *const protocol_names[] = {"tcp", "udp", "http", "tls", NULL};
const char *const dispatch_names[] = {"hash", "adaptive", "hunt", NULL};
const char *const check_names[] = {"none", "tcp", "http", "udp", NULL};

uint8_t protocol_number(enum protocol protocol)
{
    return protocol == PROTOCOL_UDP ? IPPROTO_UDP : IPPROTO_TCP;
}

void settings_copy(struct settings *to, const struct settings *from)
{
    *to = *from;
    to->tenant = g_strdup(from->tenant);
    to->name = g_strdup(from->name);
    to->health.path = g_strdup(from->health.path);
    json_incref(to->rules);
}

void settings_clear(struct settings *settings)
{
    g_free(settings->tenant);
    g_free(settings->name);
    g_free(settings->health.path);
    json_decref(settings->rules);
    *settings = (struct settings){0};
}

const struct mapping *service_mapping(const struct service *service, const struct addr *client)
{
    const struct mapping *best = &service->mappings[0];
    int longest = -1;

    for (size_t m = 1; m < service->n_mappings; m++) {
        const GArray *sources = service->mappings[m].sources;

        for (size_t i = 0; i < sources->len; i++) {
            const struct prefix *source = &g_array_index(sources, struct prefix, i);

            if ((int)source->length > longest && prefix_contains(source, client)) {
                best = &service->mappings[m];
                longest = source->length;
            }
        }
    }
    return best;
}

static int compare_to_backend(const void *id, const void *backend)
{
    uint32_t a = *(const uint32_t *)id, b = ((const struct backend *)backend)->id;

    return (a > b) - (a < b);
}

const struct backend *service_backend(const struct service *service, uint32_t id)
{
    if (!service->n_backends)
        return NULL;
    return bsearch(&id, service->backends, service->n_backends, sizeof(struct backend),
                   compare_to_backend);
}

uint32_t table_period(const uint16_t *owner, uint32_t n_buckets)
{
    while (n_buckets > 1 && !memcmp(owner, owner + n_buckets / 2, n_buckets / 2 * sizeof *owner))
        n_buckets /= 2;
    return n_buckets;
}

static void free_backends(struct backend *backends, size_t n)
{
    for (size_t i = 0; i < n; i++)
        g_free(backends[i].group);
    g_free(backends);
}

void service_free(struct service *service)
{
    if (!service)
        return;
    for (size_t i = 0; i < service->n_mappings; i++) {
        struct mapping *mapping = &service->mappings[i];

        g_free(mapping->rack);
        g_clear_pointer(&mapping->sources, g_array_unref);
        g_free(mapping->owner);
        g_free(mapping->second);
        g_free(mapping->first);
        g_free(mapping->candidates);
    }
    g_free(service->mappings);
    free_backends(service->backends, service->n_backends);
    free_backends(service->servers, service->n_servers);
    g_free(service->blocks);
    settings_clear(&service->settings);
    g_free(service);
}

void route_clear(struct route *route)
{
    for (size_t i = 0; i < route->n_parts; i++)
        g_free(route->parts[i].holder);
    g_free(route->parts);
    g_free(route->holder);
    g_free(route->leaver);
    *route = (struct route){.vip = route->vip};
}

void route_free(struct route *route)
{
    if (route)
        route_clear(route);
    g_free(route);
}

void site_settings_free(struct site_settings *site)
{
    if (!site)
        return;
    for (size_t i = 0; i < site->n_racks; i++) {
        g_free(site->racks[i].name);
        g_clear_pointer(&site->racks[i].prefixes, g_array_unref);
    }
    g_free(site->racks);
    g_clear_pointer(&site->fabric, g_array_unref);
    g_clear_pointer(&site->pools, g_array_unref);
    g_strfreev(site->stores);
    g_free(site);
}
