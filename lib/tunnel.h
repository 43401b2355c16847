/* The tunnel between muxes, hosts and L7 instances: VXLAN, with Tutti's own fields in the inner
 * Ethernet addresses, where Open vSwitch can write them. docs/protocol.md has the rules. */
#pragma once

#include "lib/ip.h"

#define TUNNEL_PORT 4789
#define TUNNEL_FIRST_SOURCE_PORT 49152 /* Its low 14 bits are free to tell flows apart. */
#define TUNNEL_VNI 0x747574
#define TUNNEL_FLAGS 0x08000000 /* VXLAN's "the VNI is valid". */
#define TUNNEL_MAC_MARK 0x02    /* A locally administered unicast address. */
#define TUNNEL_MAX_HOPS 250

/* Outer IP, UDP and struct tunnel_header. */
#define TUNNEL_OVERHEAD_V4 50
#define TUNNEL_OVERHEAD_V6 70

/* In place of the id of a backend with no agent. Its VXLAN device takes frames for one address,
 * which must not be the inner source address: Linux takes a frame from its own address for a loop.
 */
#define TUNNEL_STOCK_DEVICE 0xffffffff

enum tunnel_kind {
    TUNNEL_DELIVER,     /* Mux to host: `backend` is the mux's choice. */
    TUNNEL_HANDOFF,     /* Switch to SMux or to a transient address: balance this for me. */
    TUNNEL_ASK,         /* First host to candidate: take it if you hold the connection. */
    TUNNEL_ASK_CACHED,  /* The same, to the candidate that was asked last time. */
    TUNNEL_MISS,        /* Back to the first host: ask the next candidate after `backend`. */
    TUNNEL_MISS_CACHED, /* Back to the first host: start with the first candidate. */
    TUNNEL_ACCEPT,      /* Host to host: a new connection, for `backend` to take. */
    TUNNEL_LEARN,       /* Host to SMux: `backend` holds the connection of the inner packet. */
    TUNNEL_PROBE,       /* SMux to host: does your datapath take tunnelled packets? */
    TUNNEL_PROBE_REPLY,
    TUNNEL_SHORTCUT, /* Host to L7 instance: a server's segment, which has skipped the muxes. */
};

struct tunnel_header {
    __be32 flags;
    __be32 vni; /* TUNNEL_VNI << 8 */

    /* The inner destination MAC. */
    __u8 destination_mark;
    __u8 kind;
    __be32 backend;

    /* The inner source MAC. */
    __u8 source_mark;
    __u8 hops;
    __be16 source_port; /* The flow's ports if the inner packet is a fragment, else 0. */
    __be16 destination_port;

    __be16 ethertype;
} __attribute__((packed));
