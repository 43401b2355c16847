/* A TCP segment as the BPF program and the daemon both see it: parsed, and in host order. */
#pragma once

#include "lib/packet.h"

#define MAX_SACK_BLOCKS 4
#define MAX_PAYLOAD 16383 /* That the daemon reads or sends. A server's batch may be longer. */
#define MAX_WINDOW_SCALE 14

enum tcp_option_kind {
    TCP_KIND_END = 0,
    TCP_KIND_NOP = 1,
    TCP_KIND_MSS = 2,
    TCP_KIND_SCALE = 3,
    TCP_KIND_SACK_PERMITTED = 4,
    TCP_KIND_SACK = 5,
    TCP_KIND_TIMESTAMPS = 8,
};

/* One TCP connection between a VIP and a client or a server. */
struct tuple {
    struct addr remote, vip;
    __u16 remote_port, local_port;
};

enum segment_option {
    OPTION_TIMESTAMPS = 1,
    OPTION_SACK = 2, /* Permitted. Like the scale, only in a SYN. */
    OPTION_SCALE = 4,
    OPTION_SHORTCUT = 8, /* To a server, it is to offer the shortcut. From one, it has taken it. */
};

/* Why the BPF program hands a segment to the daemon. */
enum arrival {
    ARRIVAL_MISSED, /* It belongs to no flow. */
    ARRIVAL_HELD,   /* Its flow has taken note of it, but may not pass it on. */
    ARRIVAL_PASSED, /* It was forwarded, and may be what the daemon is waiting for. */
};

/* It comes from `tuple.remote` or goes there. With `icmp_type` it is an ICMP error about a segment
 * that went the other way, of which only `seq` is known. */
struct segment {
    struct tuple tuple;
    __u32 seq, ack;
    __u32 tsval, tsecr;
    __u32 sack[2 * MAX_SACK_BLOCKS];
    __u32 icmp_info;
    __u32 ticket; /* Names a copy of the packet that waits in the kernel; 0 for none. */
    __u16 length; /* Of the payload. */
    __u16 window;
    __u16 mss;
    __u16 sum; /* The checksum of everything but the payload. */
    __u8 flags;
    __u8 options;
    __u8 scale;
    __u8 n_sack;
    __u8 tos;
    __u8 icmp_type, icmp_code;
    __u8 arrival;
};

/* For a BPF helper's size: `length` if it is from 1 to `most`, else 0. Linux 6.1 learns a lower
 * bound from the addition, and none from a comparison with zero. */
ALWAYS_INLINE __u64 checked_size(__u64 length, __u32 most)
{
    __u64 last = length - 1;

    OPAQUE(last);
    if (last >= most)
        return 0;
    OPAQUE(last);
    return last + 1;
}

/* Sequence numbers and timestamps wrap. */
ALWAYS_INLINE bool seq_after(__u32 a, __u32 b)
{
    return (__s32)(a - b) > 0;
}

ALWAYS_INLINE __u32 seq_max(__u32 a, __u32 b)
{
    return seq_after(a, b) ? a : b;
}

ALWAYS_INLINE __u32 seq_min(__u32 a, __u32 b)
{
    return seq_after(a, b) ? b : a;
}

ALWAYS_INLINE bool segment_is_syn(const struct segment *segment)
{
    return (segment->flags & (SEGMENT_SYN | SEGMENT_ACK | SEGMENT_RST)) == SEGMENT_SYN;
}

/* Clients choose their tuples, so the hash has a key (NH, from UMAC). */
struct hash_key {
    __u32 words[8];
};

ALWAYS_INLINE __u32 tuple_hash(const struct tuple *tuple, const volatile struct hash_key *key)
{
    const volatile __u32 *k = key->words;
    const __u32 *remote = tuple->remote.words;
    const __u32 ports = (__u32)tuple->remote_port << 16 | tuple->local_port;
    __u64 sum = (__u64)(remote[0] + k[0]) * (remote[1] + k[1]) +
                (__u64)(remote[2] + k[2]) * (remote[3] + k[3]) +
                (__u64)(ports + k[4]) * (tuple->vip.words[3] + k[5]) +
                (__u64)(tuple->vip.words[2] + k[6]) * (tuple->vip.words[1] + k[7]);

    return (sum ^ sum >> 32) * 0x9e3779b97f4a7c15u >> 32;
}
