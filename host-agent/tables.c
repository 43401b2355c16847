#include "host-agent/tables.h"

typedef unsigned __int128 u128;

#define LAST_ADDRESS (~(u128)0)

G_STATIC_ASSERT(NO_BACKEND == NO_INDEX);

struct span {
    u128 first, last;
    uint32_t mapping;
};

static u128 address_number(const struct addr *address)
{
    u128 number = 0;

    for (size_t i = 0; i < sizeof address->bytes; i++)
        number = number << 8 | address->bytes[i];
    return number;
}

static u128 range_start(const GArray *ranges, size_t i)
{
    const struct range *range = &g_array_index(ranges, struct range, i);

    return (u128)range->high << 64 | range->low;
}

/* A prefix comes before those that it holds. Of equal ones the last wins, as the first mapping
 * must.
 */
static int compare_spans(gconstpointer left, gconstpointer right)
{
    const struct span *a = left, *b = right;

    if (a->first != b->first)
        return a->first < b->first ? -1 : 1;
    if (a->last != b->last)
        return a->last > b->last ? -1 : 1;
    return (int)b->mapping - (int)a->mapping;
}

static GArray *sorted_spans(const struct service *service)
{
    GArray *spans = g_array_new(false, false, sizeof(struct span));

    for (size_t m = 1; m < service->n_mappings; m++) {
        const GArray *sources = service->mappings[m].sources;

        for (size_t i = 0; i < sources->len; i++) {
            const struct prefix *source = &g_array_index(sources, struct prefix, i);
            u128 first = address_number(&source->addr);
            u128 host_bits = source->length < 128 ? LAST_ADDRESS >> source->length : 0;
            struct span span = {first, first | host_bits, m};

            g_array_append_val(spans, span);
        }
    }
    g_array_sort(spans, compare_spans);
    return spans;
}

static void begin_range(GArray *ranges, u128 start, uint32_t mapping)
{
    struct range range = {start >> 64, start, mapping};

    if (ranges->len && range_start(ranges, ranges->len - 1) == start)
        ranges->len--;
    g_array_append_val(ranges, range);
}

/* Ends the open spans that lie before `address`. Each gives way to the one that holds it. */
static void end_spans(GArray *ranges, GArray *open, u128 address)
{
    const struct span *spans = (const struct span *)open->data;

    for (; spans[open->len - 1].last < address; open->len--)
        begin_range(ranges, spans[open->len - 1].last + 1, spans[open->len - 2].mapping);
}

GArray *tables_ranges(const struct service *service)
{
    GArray *ranges = g_array_new(false, false, sizeof(struct range));
    g_autoptr(GArray) spans = sorted_spans(service);
    g_autoptr(GArray) open = g_array_new(false, false, sizeof(struct span));
    const struct span everything = {0, LAST_ADDRESS, 0};

    g_array_prepend_val(spans, everything);
    for (size_t i = 0; i < spans->len; i++) {
        const struct span *span = &g_array_index(spans, struct span, i);

        if (i)
            end_spans(ranges, open, span->first);
        begin_range(ranges, span->first, span->mapping);
        g_array_append_vals(open, span, 1);
    }
    end_spans(ranges, open, LAST_ADDRESS);
    return ranges;
}

uint32_t tables_mapping_of(const GArray *ranges, const struct addr *client)
{
    const u128 number = address_number(client);
    size_t first = 0;

    for (size_t count = ranges->len; count > 1; count -= count / 2)
        if (range_start(ranges, first + count / 2) <= number)
            first += count / 2;
    return g_array_index(ranges, struct range, first).mapping;
}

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
        struct range *range = &cells[entry.ranges + i].range;

        *range = g_array_index(ranges, struct range, i);
        range->mapping = starts[range->mapping];
    }
    return entry;
}
