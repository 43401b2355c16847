#include "tests/support/sample.h"

struct addr sample_addr(const char *text)
{
    struct addr addr;

    if (!addr_parse(text, &addr))
        g_error("bad address in a test: %s", text);
    return addr;
}

struct prefix sample_prefix(const char *text)
{
    struct prefix prefix;

    if (!prefix_parse(text, &prefix))
        g_error("bad prefix in a test: %s", text);
    return prefix;
}

GArray *sample_prefixes(const char *const texts[])
{
    GArray *prefixes = g_array_new(false, false, sizeof(struct prefix));

    for (; *texts; texts++)
        g_array_append_vals(prefixes, (struct prefix[]){sample_prefix(*texts)}, 1);
    return prefixes;
}

struct addr sample_host(size_t index, bool v6)
{
    struct addr host = sample_addr(v6 ? "fd00::1:1" : "10.0.1.1");

    host.words[3] = g_htonl(g_ntohl(host.words[3]) + index);
    return host;
}

static struct mapping *add_mapping(struct service *service, const char *rack,
                                   const char *const sources[])
{
    const uint32_t n = service->n_buckets;

    service->mappings = g_renew(struct mapping, service->mappings, ++service->n_mappings);

    struct mapping *mapping = &service->mappings[service->n_mappings - 1];

    *mapping = (struct mapping){
        .rack = g_strdup(rack),
        .sources = sample_prefixes(sources),
        .owner = g_new(uint16_t, n),
        .first = g_new0(uint32_t, n + 1),
        .candidates = g_new(uint16_t, n),
    };
    for (uint32_t b = 0; b < n; b++) {
        mapping->owner[b] = service->n_backends ? b % service->n_backends : NO_BACKEND;
        mapping->candidates[b] = mapping->owner[b];
        mapping->first[b + 1] = service->n_backends ? b + 1 : 0;
    }
    return mapping;
}

struct service *sample_service(struct sample sample)
{
    struct service *service = g_new(struct service, 1);

    *service = (struct service){
        .id = sample.id,
        .settings = {.tenant = g_strdup("default"),
                     .name = g_strdup_printf("s%u", sample.id),
                     .protocol = sample.protocol,
                     .idle_timeout_s = sample.protocol == PROTOCOL_UDP ? 60 : 86400},
        .backends = g_new(struct backend, sample.backends),
        .n_backends = sample.backends,
        .n_buckets = sample.buckets ?: SAMPLE_BUCKETS,
    };
    if (!endpoint_parse(sample.vip, &service->settings.vip, &service->settings.port))
        g_error("bad VIP in a test: %s", sample.vip);
    for (size_t i = 0; i < sample.backends; i++)
        service->backends[i] = (struct backend){
            .id = 100 * sample.id + i,
            .address = sample_host(i, !addr_is_v4(&service->settings.vip)),
            .port = service->settings.port,
            .host = sample_host(i, sample.hosts_v6),
            .weight = 1,
            .healthy = true,
        };
    add_mapping(service, "", (const char *[]){NULL});
    return service;
}

void sample_give_all(struct service *service, size_t mapping, uint16_t owner)
{
    for (uint32_t b = 0; b < service->n_buckets; b++)
        service->mappings[mapping].owner[b] = owner;
}

void sample_add_local(struct service *service, const char *const sources[], uint16_t owner)
{
    add_mapping(service, sources[0], sources);
    sample_give_all(service, service->n_mappings - 1, owner);
}

void sample_add_block(struct service *service, struct port_block block)
{
    service->blocks = g_renew(struct port_block, service->blocks, service->n_blocks + 1);
    service->blocks[service->n_blocks++] = block;
}
