/* The maps and variables of the BPF program. The daemon sets the sizes given as 1. */
#pragma once

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

#include "l7/maps.h"
#include "l7/tcp.bpf.h"
#include "lib/bpf_map.h"

/* The packet in hand. The verifier does not follow values through a map, which keeps the stages
 * below independent of each other. */
struct scratch {
    struct packet outer, inner;
    bool by_shortcut;
    struct tcp_header header;
    struct shortcut_offer offer;     /* That goes out with it. */
    __u32 window_seq, window_length; /* The part of a response that is in `payload`. */
    struct segment segment; /* With the payload behind it, this is a message for the ring. */
    __u8 payload[MAX_PAYLOAD + 9];
};

const volatile struct l7_constants constants;

/* On the clock of bpf_ktime_get_ns(). The daemon's loop keeps moving it ahead. */
__u64 serving_until;

struct shortcut_offer offer;
__u64 handshakes[N_HANDSHAKES];

MAP(flows, ARRAY, __u32, struct flow, 1, BPF_F_MMAPABLE);
MAP(heads, ARRAY, __u32, struct flow_heads, 1, BPF_F_MMAPABLE);
MAP(listeners, HASH, struct listener_key, __u8, MAX_LISTENERS, BPF_F_NO_PREALLOC);
MAP(fabric, LPM_TRIE, struct prefix, __u8, MAX_FABRIC_PREFIXES, BPF_F_NO_PREALLOC);
MAP(drops, PERCPU_ARRAY, __u32, __u64, N_DROPS, 0);
MAP(scratches, PERCPU_ARRAY, __u32, struct scratch, 1, 0);

struct {
    __uint(type, BPF_MAP_TYPE_RINGBUF);
    __uint(max_entries, RING_BYTES);
} ring SEC(".maps");

ALWAYS_INLINE struct scratch *get_scratch(void)
{
    const __u32 zero = 0;

    return bpf_map_lookup_elem(&scratches, &zero);
}

ALWAYS_INLINE int drop(enum drop reason)
{
    const __u32 key = reason;
    __u64 *count = bpf_map_lookup_elem(&drops, &key);

    if (count)
        ++*count;
    return TC_ACT_SHOT;
}
