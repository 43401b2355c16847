#include "host-agent/tables.h"

G_STATIC_ASSERT(NO_BACKEND == NO_INDEX);

static size_t mapping_words(const struct mapping *mapping, uint32_t n_buckets)
{
    return 2 * n_buckets + 1 + mapping->first[n_buckets];
}

size_t tables_cell_count(const struct service *service, const GArray *ranges)
{
    size_t words = 0;

    for (size_t m = 0; m < service->n_mappings; m++)
        words += mapping_words(&service->mappings[m], service->n_buckets);
    return service->n_backends + ranges->len + (words + CELL_WORDS - 1) / CELL_WORDS;
}

static struct peer make_peer(const struct backend *backend, uint16_t slot)
{
    bool remote = slot == NO_INDEX;
    bool reachable = addr_is_set(&backend->host) && !backend->unreachable;

    return (struct peer){
        .host = backend->host,
        .id = backend->id,
        .slot = slot,
        .traits = (remote && reachable && !backend->agentless ? PEER_ASKABLE : 0) |
                  (remote && backend->isolated ? PEER_ISOLATED : 0) |
                  (backend->agentless ? PEER_AGENTLESS : 0) |
                  (backend->healthy && reachable ? PEER_HEALTHY : 0),
    };
}

static void write_mapping(const struct mapping *mapping, uint32_t n_buckets, uint32_t *words,
                          uint32_t start)
{
    uint32_t lists = start + n_buckets, candidates = lists + n_buckets + 1;

    for (uint32_t b = 0; b < n_buckets; b++) {
        uint32_t second = mapping->second ? mapping->second[b] : NO_INDEX;

        words[start + b] = mapping->owner[b] | second << 16;
    }
    for (uint32_t b = 0; b <= n_buckets; b++)
        words[lists + b] = candidates + mapping->first[b];
    for (uint32_t i = 0; i < mapping->first[n_buckets]; i++)
        words[candidates + i] = mapping->candidates[i];
}

struct service_entry tables_write(const struct service *service, const GArray *ranges,
                                  const uint16_t *slots, union cell *cells, uint32_t first)
{
    const struct service_entry entry = {
        .id = service->id,
        .n_buckets = service->n_buckets,
        .first_cell = first,
        .n_cells = tables_cell_count(service, ranges),
        .ranges = first + service->n_backends,
        .n_ranges = ranges->len,
        .hunt = service->settings.dispatch == DISPATCH_HUNT,
        .remember = service->settings.remember,
    };
    g_autofree uint32_t *starts = g_new(uint32_t, service->n_mappings);
    uint32_t word = (entry.ranges + entry.n_ranges) * CELL_WORDS;

    for (size_t i = 0; i < service->n_backends; i++)
        cells[first + i].peer = make_peer(&service->backends[i], slots[i]);
    for (size_t m = 0; m < service->n_mappings; m++) {
        starts[m] = word;
        write_mapping(&service->mappings[m], service->n_buckets, (uint32_t *)cells, word);
        word += mapping_words(&service->mappings[m], service->n_buckets);
    }
    for (size_t i = 0; i < ranges->len; i++) {
        const struct client_range *range = &g_array_index(ranges, struct client_range, i);

        cells[entry.ranges + i].range =
            (struct range){range->high, range->low, starts[range->mapping]};
    }
    return entry;
}
