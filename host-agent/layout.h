/* What the host's BPF programs and its agent share: the keys and values of the maps. */
#pragma once

#include "lib/ip.h"

/* Goes up with every change to this file that an older program or agent would misread. */
#define LAYOUT_VERSION 1

#define MAX_LOCAL_BACKENDS 4096 /* A power of two. */
#define MAX_PORT_BLOCKS 512
#define NO_INDEX 0xffff

#define NS_PER_S 1000000000ull

/* A connection's addresses and ports, the same in both directions. Each connection has two: the
 * outside one, which the network sees, and the inside one, which the backend sees. */
struct flow {
    struct addr remote;
    __be16 remote_port;
    __u16 protocol;
    struct addr local;
    __be16 local_port;
    __u16 unused;
} __attribute__((aligned(8)));

/* The start of a flow. */
struct remote_end {
    struct addr remote;
    __be16 remote_port;
    __u16 protocol;
};

enum connection_flag {
    CONNECTION_OPEN = 1 << 0,      /* The remote end has shown that it hears us. */
    CONNECTION_PROTECTED = 1 << 1, /* It is in a table from which nothing is evicted. */
    CONNECTION_COUNTED = 1 << 2,   /* It is part of its backend's load. */
    CONNECTION_SNAT = 1 << 3,      /* The backend opened it. */
    CONNECTION_HAIRPIN = 1 << 4,   /* The client is on this host too. */
    CONNECTION_SYN_SENT = 1 << 5,
    CONNECTION_LOCAL_FIN = 1 << 6,
    CONNECTION_REMOTE_FIN = 1 << 7,
    CONNECTION_TIME_WAIT = 1 << 8, /* The backend's FIN was the first. */
    CONNECTION_CLOSED = 1 << 9,
    CONNECTION_ALIASED = 1 << 10, /* If protected, it is not in the table of plain ones. */
};

#define CONNECTION_BOTH_FINS (CONNECTION_LOCAL_FIN | CONNECTION_REMOTE_FIN)

struct meter_key {
    __u32 service;
    __u32 rack; /* From the map of racks; 0 for any other source. */
};

struct meter {
    __u64 bytes, packets;
};

struct connection {
    struct flow outside, inside;
    __u64 seen; /* The time of the last packet. */
    struct meter_key meter;
    __u32 backend; /* Its id, or 0 for a direct connection, which is not through a VIP. */
    __u16 slot;    /* Its place among the local backends. */
    __u16 falls;   /* How often the backend had fallen when the connection began. */
    __u32 idle_s;
    __u32 flags; /* Both directions write this, so it changes atomically. */

    /* TCP sequence numbers. */
    __u32 syn_end[2]; /* After the backend's latest SYN, and after the one before if it differed. */
    __u32 sent;       /* After the last byte that the backend has sent. */
    __u32 received;   /* The backend's latest acknowledgement. */
    __u32 acked;      /* The remote end's latest acknowledgement. */
    __u32 remote_syn;
    __u32 remote_fin; /* After the remote end's FIN. */
};

#define HALF_OPEN_S 35   /* Longer than the longest pause between Linux's SYN-ACKs. */
#define CLOSING_S 300    /* Both FINs are seen, and one is not acknowledged. */
#define TIME_WAIT_S 60   /* As long as Linux keeps the socket. */
#define LINGER_S 2       /* Closed with no socket left: only for packets under way. */
#define TCP_IDLE_S 86400 /* For connections that no service of the same protocol speaks for. */
#define UDP_IDLE_S 60
#define PROTOCOL_NUMBER_TCP 6

ALWAYS_INLINE bool connection_expired(const struct connection *connection, __u64 now)
{
    const __u32 flags = connection->flags;
    __u64 seconds = connection->idle_s;

    if (flags & CONNECTION_CLOSED)
        seconds = flags & CONNECTION_TIME_WAIT ? TIME_WAIT_S : LINGER_S;
    else if ((flags & CONNECTION_BOTH_FINS) == CONNECTION_BOTH_FINS)
        seconds = CLOSING_S;
    else if (!(flags & CONNECTION_OPEN) && connection->inside.protocol == PROTOCOL_NUMBER_TCP)
        seconds = HALF_OPEN_S;
    return (__s64)(now - connection->seen) > (__s64)(seconds * NS_PER_S);
}

/* A sender repeats what is unacknowledged at least every two minutes. After longer, the backend has
 * given up on a client that vanished, which it does with no FIN, and the connection is no load. */
ALWAYS_INLINE bool connection_stalled(const struct connection *connection, __u64 now)
{
    return connection->flags & CONNECTION_COUNTED && connection->sent != connection->acked &&
           (__s64)(now - connection->seen) > (__s64)(CLOSING_S * NS_PER_S);
}

/* What the agent gives the program that removes dead connections, after an Ethernet header. */
struct reaping {
    struct flow outside;
    __u64 is_protected;
};

/* Whom the first host asked last about a flow. */
struct relay {
    __u64 taught; /* When the mux was last told. */
    __u32 backend;
    __u32 unused;
};

/* The L7 instance that takes a server's segments directly. */
struct shortcut {
    struct addr instance;
    __u64 until;
};

/* Why an address needs no SNAT. */
enum interior {
    INTERIOR_MACHINE = 1,
    INTERIOR_VIP,
};

/* A backend on this host or on one of its guests. A slot whose id is 0 is free. */
struct local_backend {
    /* Written by the agent. */
    __u32 id, service;
    struct addr address;
    __be16 port;
    __u8 protocol;
    bool guest;
    bool healthy;   /* As the controller's record says. */
    bool failing;   /* As this host's checks say, which is known sooner. */
    bool dynamic;   /* The datapath adapts `threshold`. */
    bool publishes; /* `published` stands in for `load`. */
    __u32 idle_s;
    __u16 falls; /* How often `healthy` has turned false. */
    __u32 published;
    __u32 threshold;

    /* Written by the datapath. */
    __u32 load;              /* Open connections that the backend has not finished. */
    __u32 offered, accepted; /* SYNs in the present window of the dynamic threshold. */
    __u32 short_of_ports;    /* Set when SNAT ports are hard to find; cleared by the agent. */
    __u64 refusing_until;    /* It answered a SYN with a reset just now. */
    __u64 opened;
};

ALWAYS_INLINE __u32 backend_load(const struct local_backend *backend)
{
    return backend->publishes ? backend->published : backend->load;
}

struct host_settings {
    struct addr address, address6; /* Where the tunnel ends. */
    __u64 lease_until;

    /* The fabric's widest IPv4 prefix, which spares most packets the trie: its size above its first
     * address, in one word so that both change together. */
    __u64 main_fabric;
    bool relay;
};

/* A VIP's or a backend's. */
struct endpoint {
    struct addr address;
    __be16 port;
    __u16 protocol;
};

/* A service's tables are a run of cells that never changes while its service_entry points to it. */
struct service_entry {
    __u32 id;
    __u32 n_buckets;
    __u32 first_cell, n_cells; /* The run starts with one peer for each backend. */
    __u32 ranges, n_ranges;    /* Cells, in ascending order. */
    bool hunt, remember;
    __u16 unused;
};

enum peer_trait {
    PEER_ASKABLE = 1 << 0,  /* It is on another host, which is reachable and has an agent. */
    PEER_ISOLATED = 1 << 1, /* Its host is cut off but running, and may hold connections. */
    PEER_AGENTLESS = 1 << 2,
    PEER_HEALTHY = 1 << 3,
};

struct peer {
    struct addr host;
    __u32 id;
    __u16 slot; /* NO_INDEX if it is on another host. */
    __u16 traits;
};

/* The clients from an address up to the next range's share a mapping. A mapping is words: for each
 * bucket its owner, with its second in the upper half; then for each bucket, and once more, the
 * word at which its candidates start; then the candidates. All three are indexes of peers. */
struct range {
    __u64 high, low;
    __u32 mapping; /* Counted in words from the first cell of the map. */
};

#define CELL_WORDS 8

union cell {
    struct peer peer;
    struct range range;
    __u32 words[CELL_WORDS];
};

/* Keyed by a backend's address. */
struct snat_source {
    struct addr vip;
    __u32 slot;
    __u32 n_blocks;
    struct {
        __u16 first, count;
    } blocks[MAX_PORT_BLOCKS];
};

#define HOST_DROPS(X)                                                                              \
    X(DROP_FOREIGN_SOURCE, "foreign_source")                                                       \
    X(DROP_MALFORMED, "malformed")                                                                 \
    X(DROP_MERGED, "merged")                                                                       \
    X(DROP_CONGESTED, "congested")                                                                 \
    X(DROP_NO_SERVICE, "no_service")                                                               \
    X(DROP_NO_BACKEND, "no_backend")                                                               \
    X(DROP_NO_CONNECTION, "no_connection")                                                         \
    X(DROP_NO_LEASE, "no_lease")                                                                   \
    X(DROP_ISOLATED, "isolated")                                                                   \
    X(DROP_HOP_LIMIT, "hop_limit")                                                                 \
    X(DROP_TUNNEL_FAMILY, "tunnel_family")                                                         \
    X(DROP_BACKEND_GONE, "backend_gone")                                                           \
    X(DROP_NO_PORT, "no_port")                                                                     \
    X(DROP_KERNEL_REFUSED, "kernel_refused")

#define HOST_EVENTS(X)                                                                             \
    X(EVENT_ASKED, "asked")                                                                        \
    X(EVENT_ASKED_CACHED, "asked_cached")                                                          \
    X(EVENT_MISSED, "missed")                                                                      \
    X(EVENT_PASSED_ON, "passed_on")                                                                \
    X(EVENT_HUNTED, "hunted")                                                                      \
    X(EVENT_TAUGHT, "taught")                                                                      \
    X(EVENT_PROBED, "probed")                                                                      \
    X(EVENT_RESET, "reset")                                                                        \
    X(EVENT_REMAPPED, "remapped")                                                                  \
    X(EVENT_SHORTCUT, "shortcut")                                                                  \
    X(EVENT_SNAT, "snat")                                                                          \
    X(EVENT_UNPROTECTED, "unprotected")

#define AS_CONSTANT(constant, name) constant,
#define AS_NAME(constant, name) name,

enum drop_reason {
    HOST_DROPS(AS_CONSTANT) N_DROP_REASONS
};

enum host_event {
    HOST_EVENTS(AS_CONSTANT) N_HOST_EVENTS
};
