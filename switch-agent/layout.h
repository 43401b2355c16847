/* Where things are in Open vSwitch: bridges, ports, tables, registers and cookies.
 * docs/switch-agent.md draws the way of a packet through them. */
#pragma once

#include "lib/addr.h"

enum bridge {
    MUX_BRIDGE,      /* The kernel routes VIPs into it. */
    UNDERLAY_BRIDGE, /* The userspace datapath's way to the kernel for tunnelled packets. */
    N_BRIDGES,
};

#define MUX_NAME "tutti0"
#define UNDERLAY_NAME "tutti1"
#define TUNNEL_NAME "tutti-vxlan"
#define TUNNEL_OFPORT 7470

/* Link-local stand-ins, which never leave the switch. Nobody has the gateway's address. */
#define MUX_ADDRESS "169.254.116.2"
#define UNDERLAY_ADDRESS "169.254.116.3"
#define UNDERLAY_ADDRESS6 "fe80::7475:3"
#define UNDERLAY_MAC "02:74:75:74:74:03"
#define GATEWAY_ADDRESS "169.254.116.1"
#define GATEWAY_ADDRESS6 "fe80::7475:1"

/* Packet marks, which select Tutti's routes in OVS's own routing table, whatever it has copied from
 * the kernel's. The second also tells the underlay bridge that the inner packet is a fragment. */
#define TUNNEL_MARK 0x747574
#define FRAGMENT_MARK 0x747575

enum table {
    TABLE_ENTRY = 0,
    TABLE_SERVICE = 10,
    TABLE_COUNT = 20,
    TABLE_METER = 21,
    TABLE_HASH = 22,
    TABLE_VERSION = 30,
    TABLE_CONNECTION = 31,
    TABLE_LEARN = 32,
    TABLE_BUCKET = 40, /* The ECMP table. */
    TABLE_PART = 50,   /* These two are the tunnel table. */
    TABLE_BACKEND = 51,
    TABLE_PASS = 60,
    TABLE_HANDOFF = 70,
    TABLE_DROP = 80,
};

/* Flows name these as reg0 to reg7. */
enum reg {
    REG_HASH,
    REG_SCRATCH,
    REG_SERVICE,     /* Its id. */
    REG_MAPPING,     /* An enum mapping_kind. */
    REG_VERSION,     /* Of the mapping's table, for a service with `remember`. */
    REG_TARGET,      /* A backend's id, or the number of a part. */
    REG_REASON,      /* For a handoff or a drop. */
    REG_ESTABLISHED, /* The connection table has a lasting entry. */
    N_REGS,
};

/* A switch holds at most these two of a service's mappings. */
enum mapping_kind {
    RESIDUAL,
    LOCAL,
    N_MAPPING_KINDS,
};

enum handoff_reason {
    HANDOFF_NO_SERVICE, /* ICMP, and ports that no service has. */
    HANDOFF_FRAGMENT,
    HANDOFF_NO_OWNER,
    HANDOFF_OTHER_RACK,
    HANDOFF_NO_ROOM,
    N_HANDOFF_REASONS,
};

enum drop_reason {
    DROP_NOT_IP,
    DROP_FOREIGN_TUNNEL,
    DROP_NOT_TUNNELLED,
    N_DROP_REASONS,
};

/* The top 16 bits of a cookie say that a flow is Tutti's. The rest of it is a hash of the flow's
 * text, so the cookies alone tell what is installed. */
#define COOKIE_MASK UINT64_C(0xffff000000000000)
#define COOKIE_FLOW UINT64_C(0x7475000000000000)
#define COOKIE_CONNECTION UINT64_C(0x7476000000000000)

static inline uint64_t connection_cookie(uint32_t service, enum mapping_kind kind, unsigned version)
{
    return COOKIE_CONNECTION | (uint64_t)service << 16 | kind << 8 | version;
}

/* A service's meter is its id with this bit set. */
#define METER_BASE 0x80000000u

struct budget {
    int64_t tunnels, buckets;
};

struct switch_profile {
    const char *name;
    struct addr address, address6;
    struct budget budget;
    uint32_t connections;
    bool userspace; /* The datapath is netdev, not the kernel's. */
};
