/* What the daemon and the BPF program share, beside the flows. */
#pragma once

#include "l7/drops.h"
#include "l7/flow.h"
#include "lib/shortcut.h"

#define RING_BYTES (8 << 20)
#define MAX_LISTENERS 65536
#define MAX_FABRIC_PREFIXES 4096
#define N_HANDSHAKES 4096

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

/* A handshake that the daemon has answered, by the numbers of the client's next segment. */
ALWAYS_INLINE __u64 handshake_of(__u32 seq, __u32 ack)
{
    return (__u64)seq << 32 | ack;
}
