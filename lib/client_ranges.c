#include "lib/client_ranges.h"

typedef unsigned __int128 u128;

#define LAST_ADDRESS (~(u128)0)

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
    const struct client_range *range = &g_array_index(ranges, struct client_range, i);

    return (u128)range->high << 64 | range->low;
}

/* A prefix comes before those that it holds. Of equal ones the last wins, so that is the
 * first mapping's. */
static int compare_spans(gconstpointer left, gconstpointer right)
{
    const struct span *a = left, *b = right;

    if (a->first != b->first)
        return a->first < b->first ? -1 : 1;
    if (a->last != b->last)
        return a->last > b->last ? -1 : 1;
    return (int)b->mapping - (int)a->mapping;
}

static void add_span(GArray *spans, const struct prefix *source, uint32_t mapping)
{
    const u128 first = address_number(&source->addr);
    const u128 host_bits = source->length < 128 ? LAST_ADDRESS >> source->length : 0;
    const struct span span = {first, first | host_bits, mapping};

    g_array_append_val(spans, span);
}

static GArray *sorted_spans(const struct service *service)
{
    GArray *spans = g_array_new(false, false, sizeof(struct span));
    const struct prefix ipv4 = {96, addr_from_v4(0)};
    bool has_ipv4 = false;

    for (size_t m = 1; m < service->n_mappings; m++) {
        const GArray *sources = service->mappings[m].sources;

        for (size_t i = 0; i < sources->len; i++) {
            const struct prefix *source = &g_array_index(sources, struct prefix, i);

            add_span(spans, source, m);
            has_ipv4 |= source->length == ipv4.length && addr_is_v4(&source->addr);
        }
    }

    /* IPv4 lies within short IPv6 prefixes, and is no part of them. */
    if (!has_ipv4)
        add_span(spans, &ipv4, 0);
    g_array_sort(spans, compare_spans);
    return spans;
}

static void begin_range(GArray *ranges, u128 start, uint32_t mapping)
{
    struct client_range range = {start >> 64, start, mapping};

    if (ranges->len && range_start(ranges, ranges->len - 1) == start)
        ranges->len--;
    if (!ranges->len ||
        g_array_index(ranges, struct client_range, ranges->len - 1).mapping != mapping)
        g_array_append_val(ranges, range);
}

/* Ends the open spans that lie before `address`. Each gives way to the one that holds it. */
static void end_spans(GArray *ranges, GArray *open, u128 address)
{
    const struct span *spans = (const struct span *)open->data;

    for (; spans[open->len - 1].last < address; open->len--)
        begin_range(ranges, spans[open->len - 1].last + 1, spans[open->len - 2].mapping);
}

GArray *client_ranges(const struct service *service)
{
    GArray *ranges = g_array_new(false, false, sizeof(struct client_range));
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

uint32_t client_ranges_find(const GArray *ranges, const struct addr *client)
{
    const u128 number = address_number(client);
    size_t first = 0;

    for (size_t count = ranges->len; count > 1; count -= count / 2)
        if (range_start(ranges, first + count / 2) <= number)
            first += count / 2;
    return g_array_index(ranges, struct client_range, first).mapping;
}
