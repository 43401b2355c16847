/* The host's maps, and the counting of drops and events. The agent sets the sizes given as 1. */
#pragma once

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

#include "host-agent/layout.h"
#include "lib/bpf_map.h"

/* A function that the verifier checks once, not once for each way to reach it. It must test its
 * pointer arguments for NULL, and return a number. Linux 6.1 rounds each frame up to 32 bytes, and
 * allows a chain of calls 512 in all. */
#define VERIFIED_ONCE __attribute__((noinline))

/* Linux 6.1 takes no map key or value through such a function's pointer arguments. A function that
 * needs to is either given this, and checked at each call, or works on a copy. */
#define SUBROUTINE static __attribute__((noinline))

/* On to the next filter, and then to the stack or the wire. */
#define PASS TC_ACT_UNSPEC

struct datagram {
    struct addr source, destination;
    __u32 id, protocol;
};

struct host_settings settings;
struct local_backend backends[MAX_LOCAL_BACKENDS];

/* Open connections. Only a remote end that hears us can add one, and nothing evicts it. */
MAP(plain, HASH, struct remote_end, struct connection, 1, BPF_F_NO_PREALLOC);
MAP(aliased, HASH, struct flow, struct connection, 1, BPF_F_NO_PREALLOC);
MAP(aliases, HASH, struct flow, struct flow, 1, BPF_F_NO_PREALLOC); /* Inside to outside. */

/* The same for half-open and closed connections, and for UDP flows of one datagram. */
MAP(transients, LRU_HASH, struct flow, struct connection, 1, 0);
MAP(transient_aliases, LRU_HASH, struct flow, struct flow, 1, 0);

/* Room to make a connection, which would not fit on the stack. */
MAP(drafts, PERCPU_ARRAY, __u32, struct connection, 1, 0);

MAP(relays, LRU_HASH, struct flow, struct relay, 1, 0);
MAP(datagrams, LRU_HASH, struct datagram, __be16[2], 4096, 0); /* Ports of outgoing fragments. */
MAP(shortcuts, LRU_HASH, struct flow, struct shortcut, 16384, 0);

MAP(services, HASH, struct endpoint, struct service_entry, MAX_LOCAL_BACKENDS, BPF_F_NO_PREALLOC);
MAP(cells, ARRAY, __u32, union cell, 1, BPF_F_MMAPABLE);
MAP(snat_sources, HASH, struct addr, struct snat_source, MAX_LOCAL_BACKENDS, BPF_F_NO_PREALLOC);

/* Backends whose direct connections no socket of this host shows: guests', and UDP ones. */
MAP(hidden, HASH, struct endpoint, __u32, MAX_LOCAL_BACKENDS, BPF_F_NO_PREALLOC);

MAP(fabric, LPM_TRIE, struct prefix, __u32, 65536, BPF_F_NO_PREALLOC);
MAP(racks, LPM_TRIE, struct prefix, __u32, 65536, BPF_F_NO_PREALLOC);
MAP(locals, LPM_TRIE, struct prefix, __u32, 65536, BPF_F_NO_PREALLOC);    /* Host and guests. */
MAP(interior, LPM_TRIE, struct prefix, __u32, 131072, BPF_F_NO_PREALLOC); /* Needs no SNAT. */

MAP(meters, PERCPU_HASH, struct meter_key, struct meter, 65536, BPF_F_NO_PREALLOC);
MAP(drops, PERCPU_ARRAY, __u32, __u64, N_DROP_REASONS, 0);
MAP(events, PERCPU_ARRAY, __u32, __u64, N_HOST_EVENTS, 0);

ALWAYS_INLINE void increment(void *counters, __u32 index)
{
    __u64 *counter = bpf_map_lookup_elem(counters, &index);

    if (counter)
        ++*counter;
}

ALWAYS_INLINE int drop(enum drop_reason reason)
{
    increment(&drops, reason);
    return TC_ACT_SHOT;
}

ALWAYS_INLINE void count(enum host_event event)
{
    increment(&events, event);
}

/* The value of the longest prefix that holds the address, or 0. */
ALWAYS_INLINE __u32 trie_find(void *trie, const struct addr *address)
{
    const struct prefix key = {128, *address};
    const __u32 *value = bpf_map_lookup_elem(trie, &key);

    return value ? *value : 0;
}

ALWAYS_INLINE struct local_backend *local_backend(__u32 slot)
{
    return &backends[slot & (MAX_LOCAL_BACKENDS - 1)];
}
