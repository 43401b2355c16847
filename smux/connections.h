/* The layout of the connection table, which serves services with `remember`.
 *
 * A flow hashes to one cache line, where 32 bits stand for it: a digest, the number of its target,
 * a lifetime and an access bit. A flow that finds its digest taken, or the line full, goes into the
 * exact table under its whole key. The line counts such flows, so the others never look there. */
#pragma once

#include "lib/ip.h"

#define LINE_MEMOS 15
#define CONNECTIONS_PER_LINE 9 /* At this mean load, one connection in 200 finds its line full. */

struct line {
    __u32 n_exact;
    __u32 memos[LINE_MEMOS]; /* 0 is free. */
};

#define DIGEST_BITS 18
#define MEMO_DIGEST_SHIFT 14
#define MEMO_NUMBER_SHIFT 4
#define MEMO_NUMBERS 1024 /* Targets with higher numbers are remembered in the exact table. */
#define MEMO_LIFETIME_SHIFT 1
#define MEMO_ACCESSED 1u

/* How long an idle flow is kept: at least lifetime_seconds(), and at most twice that. */
enum lifetime {
    LIFETIME_OPENING, /* One TCP packet has been seen. */
    LIFETIME_CLOSING,
    LIFETIME_FIRST_IDLE, /* From here on, a service's idle timeout chooses. */
    N_LIFETIMES = 8,
};

ALWAYS_INLINE __u32 lifetime_seconds(enum lifetime lifetime)
{
    const __u32 seconds[N_LIFETIMES] = {8, 32, 64, 512, 4096, 16384, 86400, 604800};

    return seconds[lifetime];
}

ALWAYS_INLINE __u32 memo_pack(__u32 digest, __u32 number, __u32 lifetime)
{
    return digest << MEMO_DIGEST_SHIFT | number << MEMO_NUMBER_SHIFT |
           lifetime << MEMO_LIFETIME_SHIFT | MEMO_ACCESSED;
}

ALWAYS_INLINE __u32 memo_number(__u32 memo)
{
    return memo >> MEMO_NUMBER_SHIFT & (MEMO_NUMBERS - 1);
}

ALWAYS_INLINE __u32 memo_lifetime(__u32 memo)
{
    return memo >> MEMO_LIFETIME_SHIFT & (N_LIFETIMES - 1);
}

/* As the client sends it. The key of the exact table. */
struct flow {
    struct addr client, vip;
    __be16 client_port, port;
    __u32 protocol;
};

struct exact {
    __u32 line;
    __u32 seen_s; /* CLOCK_MONOTONIC */
    __u16 number;
    __u16 lifetime;
};
