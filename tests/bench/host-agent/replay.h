/* What the benchmark of the host's programs shares with its driver. */
#pragma once

#include <linux/types.h>

#define MAX_REPLAY_BYTES 160

struct replay_frame {
    __u8 bytes[MAX_REPLAY_BYTES];
};

struct replay {
    struct replay_frame frame;
    __u32 length;
    __u32 port_offset; /* Of the client's port, which takes each of n_ports values at random. */
    __u32 first_port, n_ports;
    __u64 left_at; /* When the driver last called the program; 0 at first. */
    __u64 total_ns, runs;
};
