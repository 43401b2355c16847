/* The tables that the daemon writes and the XDP program reads.
 *
 *     slot, else directory           heap
 *     VIP, protocol, port ── view ─┬─> table:  bucket ─> index of a target
 *                                  └─> record: targets, and what only some services have
 *
 * Nothing in the heap is ever changed. A service changes when its view does, in one 64-bit store,
 * so a packet sees all of the old tables or all of the new. */
#pragma once

#include "lib/ip.h"

/* Goes up with every change to a layout here or in connections.h, or to a map. */
#define SMUX_MAPS_VERSION 1

#define MAX_SERVICES 65536
#define MAX_ENTRIES (1 << 20) /* Services, and chunks of port blocks. */
#define MAX_PREFIXES 65536
#define CHUNK_PORTS 128

struct service_key {
    struct addr vip;
    __be16 port; /* Of a chunk, its first. */
    __u8 protocol;
    __u8 is_chunk; /* CHUNK_PORTS ports of a port block. */
};

/* What follows the VIP, as it lies in memory. */
ALWAYS_INLINE __u32 key_tail(const struct service_key *key)
{
    return key->port | key->protocol << 16 | key->is_chunk << 24;
}

/* A view packs two places in the heap, the table's size, and the flags below. 0 is no view. */
enum view_flag {
    VIEW_WIDE = 1 << 0,     /* Targets are whole. */
    VIEW_LOCAL = 1 << 1,    /* The record has ranges, which choose the table. */
    VIEW_REMEMBER = 1 << 2, /* The record has members. */
    VIEW_LIMITED = 1 << 3,
    VIEW_HUNT = 1 << 4,    /* Each table is followed by one of second choices. */
    VIEW_BY_PORT = 1 << 5, /* The destination port chooses the bucket. */
};

#define HEAP_UNIT 32
#define HEAP_SLACK 64 /* Past the end, so that a masked offset needs no further check. */

ALWAYS_INLINE __u64 view_pack(__u32 record, __u32 table, __u8 bucket_bits, __u8 flags)
{
    return (__u64)(record / HEAP_UNIT) << 40 | (__u64)(table / HEAP_UNIT) << 16 | bucket_bits << 8 |
           flags;
}

ALWAYS_INLINE __u32 view_record(__u64 view)
{
    return (view >> 40) * HEAP_UNIT;
}

ALWAYS_INLINE __u32 view_table(__u64 view)
{
    return (view >> 16 & 0xffffff) * HEAP_UNIT;
}

ALWAYS_INLINE __u8 view_flags(__u64 view)
{
    return view;
}

ALWAYS_INLINE __u32 view_buckets(__u64 view)
{
    return 1u << (view >> 8 & 0x1f);
}

struct entry {
    struct service_key key;
    __u32 counter; /* The service's place in the traffic and meter maps. */
    __u64 view;
};

/* The slots are a plain array in front of the directory, which is a hash map and so costs a helper
 * call. A key is in one of its SLOT_WAYS slots, unless other keys have taken them all. */
#define N_SLOTS (1 << 17)
#define SLOT_WAYS 4

/* Consecutive addresses, as a pool hands them out, get consecutive slots. They never collide, and
 * fill as few cache lines and pages as they can. */
ALWAYS_INLINE __u32 slot_of(const struct service_key *key, __u32 way)
{
    const __be32 *vip = key->vip.words;
    const __u32 last = __builtin_bswap32(vip[3]);
    const __u32 rest =
        vip[0] * 3 + vip[1] * 5 + vip[2] * 7 + last / N_SLOTS * 65599 + key_tail(key);

    return (last + (rest * 0x9e3779b1u >> 15) + way * (N_SLOTS / SLOT_WAYS)) % N_SLOTS;
}

/* The counter that a service gets if it is free, so that its place can be guessed from the key. */
ALWAYS_INLINE __u32 usual_counter(__u32 slot)
{
    return slot % MAX_SERVICES;
}

/* Among many services, each step from slot to table to target waits for memory. So a small IPv4
 * service that only hashes, and is in its first slot, is also copied to the card of the same
 * number: two cache lines, which a packet fetches at once. A card is rewritten in place, and a
 * packet trusts it if its tag is the same before and after. */
#define CARD_BUCKETS 128
#define CARD_OWNER_BITS 3
#define CARD_TARGETS (1 << CARD_OWNER_BITS)
#define CARD_EDITION_BITS 15

struct card {
    __u64 tag; /* card_key(), above an edition that tells rewrites apart. 0 is no card. */
    __u32 counter;
    __u8 owners[CARD_BUCKETS * CARD_OWNER_BITS / 8 + 1]; /* A smaller table is repeated. */
    __u64 targets[CARD_TARGETS];                         /* Narrow ones. */
};

/* For TCP or UDP, whose numbers differ in their lowest bit. */
ALWAYS_INLINE __u64 card_key(const struct service_key *key)
{
    return (__u64)key->vip.words[3] << 17 | key->port << 1 | (key->protocol & 1);
}

/* A bucket is 16 bits: the index of its owner, or one of these. */
#define BUCKET_OWNERLESS                                                                           \
    0x8000 /* With the index of a candidate, for packets of open connections. */
#define BUCKET_EMPTY 0xffff

/* A record is this header, then targets by ascending id, then ranges, then members. A member is 16
 * bits: the index of the target with that number, or BUCKET_EMPTY if flows are to leave it. */
struct record {
    __u32 service;
    __u32 rate_mbps;
    __u16 n_targets, n_ranges, n_members;
    __u8 lifetime; /* enum lifetime */
    __u8 wide;
};

/* Most services need only the first two members, and their records leave out the rest. */
struct target {
    __be32 backend;
    __be32 host4; /* 0 if the tunnel to it is IPv6. */
    struct addr host6;
    __u16 number; /* What the connection table calls it. It stays as other targets come and go. */
    __u8 agentless;
    __u8 unused[5];
};

#define NARROW_TARGET_SIZE 8

/* The table for clients from this address, in host order, up to the next range's. */
struct range {
    __u64 high, low;
    __u32 table;
    __u32 unused;
};

ALWAYS_INLINE __u32 target_offset(bool wide, __u32 index)
{
    return sizeof(struct record) + index * (wide ? sizeof(struct target) : NARROW_TARGET_SIZE);
}

ALWAYS_INLINE __u32 range_offset(const struct record *record, __u32 index)
{
    return target_offset(record->wide, record->n_targets) + index * sizeof(struct range);
}

ALWAYS_INLINE __u32 member_offset(const struct record *record, __u32 number)
{
    return range_offset(record, record->n_ranges) + number * sizeof(__u16);
}

ALWAYS_INLINE __u64 addr_half(const struct addr *addr, int half)
{
    return __builtin_bswap64(addr->words[2 * half] | (__u64)addr->words[2 * half + 1] << 32);
}

/* This mux and its site. */
struct mux {
    __be32 address4;
    struct addr address6;
    __u32 mtu;
    struct addr transit, transit_mask;
    __u64 seed[2];    /* Keeps outsiders from aiming flows at one line of the connection table. */
    __u32 configured; /* A complete configuration has been installed. */
};

struct traffic {
    __u64 packets, bytes;
};

struct meter {
    __u64 paid_until; /* The time, in sixteenths of a nanosecond, that the traffic has used up. */
    __u64 dropped;
};

enum drop_reason {
    DROP_MALFORMED,
    DROP_UNUSED_VIP,
    DROP_UNUSED_PORT,
    DROP_UNSUPPORTED_PROTOCOL,
    DROP_NO_BACKEND,
    DROP_TOO_BIG,
    DROP_RATE_LIMIT,
    DROP_STRAY_ICMP,
    DROP_BAD_SOURCE,
    DROP_BAD_TUNNEL,
    DROP_FOREIGN_TUNNEL,
    DROP_CONGESTED,
    DROP_NO_HEADROOM,
    DROP_DETOUR_FULL,
    DROP_FRAGMENT_TIMEOUT,
    DROP_SEND_FAILED,
    N_DROP_REASONS,
};

enum event {
    EVENT_HANDOFF,
    EVENT_PING,
    EVENT_LEARN,
    EVENT_SPLIT,
    EVENT_EARLY_FRAGMENT,
    EVENT_COLLISION,
    EVENT_OVERFLOW,
    EVENT_NOT_REMEMBERED,
    N_EVENTS,
};

/* What the fragments of one datagram have in common. */
struct datagram {
    struct addr source, destination;
    __be32 id;
    __u32 protocol;
};

#define DATAGRAM_LIFE_MS 2000

struct datagram_ports {
    __be16 source, destination;
    __u32 protocol; /* 0 while the daemon holds fragments and the first one has not come. */
    __u64 expires_ns;
};

/* A message from the program to the daemon. */
enum detour_kind {
    DETOUR_SPLIT,   /* The frame's packet is larger than `room`. */
    DETOUR_HOLD,    /* The frame is a fragment that came before its first one. */
    DETOUR_RELEASE, /* No frame: the first fragment of `datagram` has come. */
};

#define DETOUR_MAX_FRAME 9728

struct detour_message {
    struct datagram datagram;
    __u32 ifindex;
    __u16 kind, room, length;
    __u16 network; /* The offset of the IP header. */
    __u8 frame[];
};
