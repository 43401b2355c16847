/* The program's maps, and the state of one packet on its way through it. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "lib/bpf_map.h"
#include "lib/packet.h"
#include "lib/tunnel.h"
#include "smux/connections.h"
#include "smux/tables.h"

/* A function that the verifier checks once, by itself, not once for each path that reaches it. It
 * knows nothing of the caller, so pointer arguments have to be tested against NULL. */
#define STAGE __attribute__((noinline))

#define READ_ONCE(place) (*(const volatile typeof(place) *)&(place))

#define CACHE_LINE 64

/* BPF has no prefetch, but a load that nothing waits for does as well. */
#define PREFETCH(pointer) ((void)READ_ONCE(*(const __u8 *)(pointer)))

/* Linux 6.1 takes a map's key from the stack, but not through a stage's pointer argument. */
#define ON_STACK(pointer) ((typeof(*(pointer))[]){*(pointer)})

/* A stage returns an XDP verdict, or this. */
#define GO_ON (-1)

/* Set by the daemon before it loads the program, like the sizes of the maps that state none. */
const volatile __u32 heap_mask;
const volatile __u32 n_lines;
const volatile __u32 digest_mask;

struct mux mux;
struct entry slots[N_SLOTS] __attribute__((aligned(CACHE_LINE)));
struct card cards[N_SLOTS] __attribute__((aligned(2 * CACHE_LINE)));

MAP(directory, HASH, struct service_key, struct entry, MAX_ENTRIES, BPF_F_NO_PREALLOC);
MAP(heap, ARRAY, __u32, __u64, 1, BPF_F_MMAPABLE);
MAP(vips, HASH, struct addr, __u8, MAX_SERVICES, BPF_F_NO_PREALLOC);
MAP(pools, LPM_TRIE, struct prefix, __u8, MAX_PREFIXES, BPF_F_NO_PREALLOC);
MAP(fabric, LPM_TRIE, struct prefix, __u8, MAX_PREFIXES, BPF_F_NO_PREALLOC);
MAP(lines, ARRAY, __u32, struct line, 0, BPF_F_MMAPABLE);
MAP(exacts, HASH, struct flow, struct exact, 0, 0);
MAP(datagrams, LRU_HASH, struct datagram, struct datagram_ports, 65536, 0);
MAP(meters, ARRAY, __u32, struct meter, MAX_SERVICES, BPF_F_MMAPABLE);
MAP(drops, PERCPU_ARRAY, __u32, __u64, N_DROP_REASONS, 0);
MAP(events, PERCPU_ARRAY, __u32, __u64, N_EVENTS, 0);
MAP(icmp_budgets, PERCPU_ARRAY, __u32, __u64, 2, 0);

/* MAX_SERVICES for each CPU. A per-CPU array would put a table of pointers, and so another cache
 * miss, in front of the counters. */
MAP(traffic, ARRAY, __u32, struct traffic, 0, BPF_F_MMAPABLE);

struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, 4 << 20);
} detours SEC(".maps");

struct job {
    struct packet packet;
    struct flow flow; /* The packet's own, or the one that it quotes. */
    __u64 view;
    __u32 counter;
    __u32 table;
    __u32 bucket;
    __u32 choice; /* What the bucket holds, until the connection table knows better. */
    __u16 hash;
    __u8 handed_off;
    __u8 bystander; /* An ICMP error or a later fragment: it follows a flow, and starts none. */
};

ALWAYS_INLINE void count_in(void *map, __u32 key)
{
    __u64 *counter = bpf_map_lookup_elem(map, &key);

    if (counter)
        ++*counter;
}

ALWAYS_INLINE int drop(enum drop_reason reason)
{
    count_in(&drops, reason);
    return XDP_DROP;
}

ALWAYS_INLINE struct traffic *traffic_at(__u32 counter)
{
    const __u32 key = bpf_get_smp_processor_id() * MAX_SERVICES + counter;

    return bpf_map_lookup_elem(&traffic, &key);
}

ALWAYS_INLINE void count_traffic(__u32 counter, __u32 bytes)
{
    struct traffic *total = traffic_at(counter);

    if (total) {
        total->packets++;
        total->bytes += bytes;
    }
}

ALWAYS_INLINE const void *heap_base(void)
{
    return bpf_map_lookup_elem(&heap, &(__u32){0});
}

ALWAYS_INLINE const void *heap_at(const void *base, __u32 offset)
{
    return base + (offset & heap_mask);
}

ALWAYS_INLINE __u32 bucket_at(const void *base, __u32 table, __u32 bucket)
{
    return *(const __u16 *)heap_at(base, table + bucket * sizeof(__u16));
}

ALWAYS_INLINE const struct record *record_of(const void *base, __u64 view)
{
    return heap_at(base, view_record(view));
}

ALWAYS_INLINE const struct target *target_at(const void *base, __u64 view, __u32 index)
{
    return heap_at(base, view_record(view) + target_offset(view & VIEW_WIDE, index));
}

ALWAYS_INLINE bool in_prefixes(void *map, const struct addr *addr)
{
    return bpf_map_lookup_elem(map, &(struct prefix){128, *addr});
}
