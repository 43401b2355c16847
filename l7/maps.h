/* What the daemon and the BPF program share, beside the flows. */
#pragma once

#include "l7/drops.h"
#include "l7/flow.h"

#define RING_BYTES (8 << 20)
#define MAX_LISTENERS 65536
#define MAX_FABRIC_PREFIXES 4096

/* Fixed when the program is loaded. */
struct l7_constants {
    struct hash_key hash_key;
    __u32 chain_mask;
    __be16 beacon_port; /* A UDP socket on loopback that lives exactly as long as the daemon. */
};

struct listener_key {
    struct addr vip;
    __u32 port;
};

struct fabric_key {
    __u32 length;
    struct addr addr;
};
