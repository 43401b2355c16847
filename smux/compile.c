#include "smux/compile.h"

#include "lib/client_ranges.h"
#include "lib/packet.h"
#include "smux/connections.h"

G_STATIC_ASSERT(sizeof(struct card) == 128);
G_STATIC_ASSERT(CHUNK_PORTS == MIN_BLOCK_PORTS && MAX_BACKENDS <= BUCKET_OWNERLESS);

struct build {
    struct heap *heap;
    const struct service *service;
    struct target *targets; /* One for each backend. */
    uint8_t flags;
    GArray *held; /* The offsets of the blobs that were put. */
    bool full;
};

static uint32_t put(struct build *build, const void *bytes, size_t size)
{
    const uint32_t offset = build->full ? 0 : heap_put(build->heap, bytes, size);

    if (offset)
        g_array_append_val(build->held, offset);
    else
        build->full = true;
    return offset;
}

static bool has_host(const struct target *target)
{
    return target->host4 || addr_is_set(&target->host6);
}

static bool is_reachable(const struct build *build, uint16_t index)
{
    return index != NO_BACKEND && has_host(&build->targets[index]) &&
           !build->service->backends[index].unreachable;
}

static void make_targets(struct build *build, const struct mux *mux)
{
    for (size_t i = 0; i < build->service->n_backends; i++) {
        const struct backend *backend = &build->service->backends[i];
        const struct addr *host =
            backend->agentless && !addr_is_set(&backend->host) ? &backend->address : &backend->host;
        struct target *target = &build->targets[i];

        target->backend = be32(backend->id);
        target->agentless = backend->agentless;
        if (addr_is_v4(host) && mux->address4)
            target->host4 = host->words[3];
        else if (!addr_is_v4(host) && addr_is_set(&mux->address6))
            target->host6 = *host;
        if (backend->agentless)
            build->flags |= VIEW_REMEMBER;
        if (build->flags & VIEW_REMEMBER || addr_is_set(&target->host6))
            build->flags |= VIEW_WIDE;
        if (build->service->settings.dispatch == DISPATCH_HUNT && addr_is_set(&target->host6))
            build->flags |= VIEW_HUNT;
    }
}

/* Returns how many numbers are in use or free between those. The number of a backend that leaves is
 * not given away in the same change, so that its flows go to their buckets' owners. */
static uint16_t number_targets(struct build *build, uint64_t previous)
{
    const struct record *old = heap_bytes(build->heap, view_record(previous));
    const struct target *old_targets = (const void *)(old + 1);
    const size_t n_old = previous & VIEW_REMEMBER ? old->n_targets : 0;
    g_autofree bool *taken =
        g_new0(bool, (n_old ? old->n_members : 0) + build->service->n_backends);
    uint16_t count = 0, next = 0;

    for (size_t j = 0; j < n_old; j++)
        taken[old_targets[j].number] = true;
    for (size_t i = 0, j = 0; i < build->service->n_backends; i++) {
        struct target *target = &build->targets[i];

        while (j < n_old && be32(old_targets[j].backend) < be32(target->backend))
            j++;
        if (j < n_old && old_targets[j].backend == target->backend) {
            target->number = old_targets[j].number;
        } else {
            while (taken[next])
                next++;
            target->number = next++;
        }
        count = MAX(count, target->number + 1);
    }
    return count;
}

static uint16_t bucket_value(const struct build *build, const struct mapping *mapping,
                             uint32_t bucket)
{
    const uint16_t owner = mapping->owner[bucket];

    if (owner != NO_BACKEND && has_host(&build->targets[owner]))
        return owner;
    for (uint32_t i = mapping->first[bucket]; i < mapping->first[bucket + 1]; i++)
        if (is_reachable(build, mapping->candidates[i]))
            return BUCKET_OWNERLESS | mapping->candidates[i];
    return BUCKET_EMPTY;
}

static bool can_hunt(const struct build *build, uint16_t index)
{
    return is_reachable(build, index) && !build->targets[index].host4 &&
           !build->targets[index].agentless;
}

static uint32_t put_table(struct build *build, const struct mapping *mapping, bool hunt)
{
    const uint32_t n = build->service->n_buckets, size = hunt ? 2 * n : n;
    g_autofree uint16_t *table = g_new(uint16_t, size);

    for (uint32_t b = 0; b < n; b++) {
        table[b] = bucket_value(build, mapping, b);
        if (hunt)
            table[n + b] = mapping->second && can_hunt(build, mapping->owner[b]) &&
                                   can_hunt(build, mapping->second[b])
                               ? mapping->second[b]
                               : BUCKET_EMPTY;
    }
    return put(build, table, size * sizeof(*table));
}

static void put_ranges(struct build *build, GArray *ranges)
{
    const struct service *service = build->service;
    g_autoptr(GArray) cuts = client_ranges(service);

    for (guint i = 0; i < cuts->len; i++) {
        const struct client_range *cut = &g_array_index(cuts, struct client_range, i);
        const struct range range = {
            cut->high, cut->low,
            put_table(build, &service->mappings[cut->mapping], build->flags & VIEW_HUNT), 0};

        g_array_append_val(ranges, range);
    }
    build->full |= ranges->len > UINT16_MAX;
}

static enum lifetime lifetime_for(uint32_t idle_timeout_s)
{
    enum lifetime lifetime = LIFETIME_FIRST_IDLE;

    while (lifetime < N_LIFETIMES - 1 && lifetime_seconds(lifetime) < idle_timeout_s)
        lifetime++;
    return lifetime;
}

/* A failed health check may be a false alarm, so it ends no TCP connection. */
static void fill_members(const struct build *build, uint16_t *members, size_t n_members)
{
    const struct service *service = build->service;

    memset(members, 0xff, n_members * sizeof(*members));
    for (size_t i = 0; i < service->n_backends; i++)
        if (is_reachable(build, i) &&
            (service->backends[i].healthy || service->settings.protocol != PROTOCOL_UDP))
            members[build->targets[i].number] = i;
}

static uint32_t put_record(struct build *build, uint64_t previous)
{
    const struct service *service = build->service;
    g_autoptr(GArray) ranges = g_array_new(false, false, sizeof(struct range));

    if (build->flags & VIEW_LOCAL)
        put_ranges(build, ranges);

    const struct record header = {
        .service = service->id,
        .rate_mbps = service->settings.rate_mbps,
        .n_targets = service->n_backends,
        .n_ranges = ranges->len,
        .n_members = build->flags & VIEW_REMEMBER ? number_targets(build, previous) : 0,
        .lifetime = lifetime_for(service->settings.idle_timeout_s),
        .wide = (build->flags & VIEW_WIDE) != 0,
    };
    const size_t size = member_offset(&header, header.n_members);
    g_autofree uint8_t *record = g_malloc0(size);

    memcpy(record, &header, sizeof(header));
    for (size_t i = 0; i < service->n_backends; i++)
        memcpy(record + target_offset(header.wide, i), &build->targets[i],
               header.wide ? sizeof(struct target) : NARROW_TARGET_SIZE);
    if (header.n_ranges)
        memcpy(record + range_offset(&header, 0), ranges->data,
               header.n_ranges * sizeof(struct range));
    if (header.n_members)
        fill_members(build, (uint16_t *)(record + member_offset(&header, 0)), header.n_members);
    return put(build, record, size);
}

struct service_key compile_key(const struct service *service)
{
    const struct settings *settings = &service->settings;

    return (struct service_key){settings->vip, be16(settings->port),
                                protocol_number(settings->protocol), false};
}

static void add_entry(GArray *entries, struct service_key key, uint64_t view)
{
    const struct entry entry = {key, .view = view};

    g_array_append_val(entries, entry);
}

/* A backend's block is served by a table of one bucket. */
static void add_block(struct build *build, const struct port_block *block, uint32_t record,
                      GArray *entries)
{
    const struct service *service = build->service;
    const struct addr vip = service->settings.vip;
    const uint8_t flags = VIEW_BY_PORT | (build->flags & VIEW_WIDE);
    const bool snat = block->backend != NO_BACKEND;
    const uint16_t only =
        snat && has_host(&build->targets[block->backend]) ? block->backend : BUCKET_EMPTY;
    const uint64_t view = snat ? view_pack(record, put(build, &only, sizeof(only)), 0, flags)
                               : view_pack(record, put_table(build, service->mappings, false),
                                           __builtin_ctz(service->n_buckets), flags);

    for (uint32_t port = block->first; port < block->first + block->count; port += CHUNK_PORTS) {
        add_entry(entries, (struct service_key){vip, be16(port), IPPROTO_TCP, true}, view);
        if (snat)
            add_entry(entries, (struct service_key){vip, be16(port), IPPROTO_UDP, true}, view);
    }
}

bool compile_service(struct heap *heap, const struct mux *mux, const struct service *service,
                     uint64_t previous, GArray *entries)
{
    const struct settings *settings = &service->settings;
    g_autofree struct target *targets = g_new0(struct target, service->n_backends);
    g_autoptr(GArray) held = g_array_new(false, false, sizeof(uint32_t));
    struct build build = {heap, service, targets, .held = held};
    const guint before = entries->len;

    build.flags = (settings->remember ? VIEW_REMEMBER : 0) |
                  (settings->rate_mbps ? VIEW_LIMITED : 0) |
                  (service->n_mappings > 1 ? VIEW_LOCAL : 0);
    make_targets(&build, mux);

    const uint32_t record = put_record(&build, previous);
    const uint32_t table = put_table(&build, service->mappings, build.flags & VIEW_HUNT);

    add_entry(entries, compile_key(service),
              view_pack(record, table, __builtin_ctz(service->n_buckets), build.flags));
    for (size_t i = 0; i < service->n_blocks; i++)
        add_block(&build, &service->blocks[i], record, entries);
    if (build.full)
        g_array_set_size(entries, before);
    for (guint i = before; i < entries->len; i++)
        view_hold(heap, g_array_index(entries, struct entry, i).view);
    for (guint i = 0; i < held->len; i++)
        heap_release(heap, g_array_index(held, uint32_t, i));
    return !build.full;
}

bool compile_card(const struct heap *heap, const struct entry *entry, struct card *card)
{
    const uint64_t view = entry->view;
    const struct record *record = heap_bytes(heap, view_record(view));
    const uint16_t *table = heap_bytes(heap, view_table(view));

    if (!addr_is_v4(&entry->key.vip) || view_flags(view) || view_buckets(view) > CARD_BUCKETS ||
        record->n_targets > CARD_TARGETS)
        return false;
    memset(card->owners, 0, sizeof(card->owners));
    for (uint32_t b = 0; b < CARD_BUCKETS; b++) {
        const uint32_t owner = table[b % view_buckets(view)], bit = b * CARD_OWNER_BITS;

        if (owner >= BUCKET_OWNERLESS)
            return false;
        card->owners[bit / 8] |= owner << bit % 8;
        card->owners[bit / 8 + 1] |= owner << bit % 8 >> 8;
    }
    memcpy(card->targets, record + 1, record->n_targets * sizeof(*card->targets));
    card->counter = entry->counter;
    return true;
}

static void visit_blobs(struct heap *heap, uint64_t view,
                        void (*visit)(struct heap *heap, uint32_t offset, uint32_t size))
{
    const struct record *record = heap_bytes(heap, view_record(view));
    const struct range *ranges = heap_bytes(heap, view_record(view) + range_offset(record, 0));
    const uint32_t table_size = view_buckets(view) * sizeof(uint16_t) * (view & VIEW_HUNT ? 2 : 1);

    for (size_t i = 0; view & VIEW_LOCAL && i < record->n_ranges; i++)
        visit(heap, ranges[i].table, table_size);
    visit(heap, view_table(view), table_size);
    visit(heap, view_record(view), member_offset(record, record->n_members));
}

void view_hold(struct heap *heap, uint64_t view)
{
    visit_blobs(heap, view, heap_hold);
}

static void release_blob(struct heap *heap, uint32_t offset, uint32_t size UNUSED)
{
    heap_release(heap, offset);
}

void view_release(struct heap *heap, uint64_t view)
{
    visit_blobs(heap, view, release_blob);
}
