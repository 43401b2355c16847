/* The handshake with a client keeps no state. Our initial sequence number is a keyed permutation of
 * the client's own and of its options, so any instance can tell from a segment alone whether it is
 * the first of a connection. */
#pragma once

#include "l7/segment.h"
#include "lib/util.h"

#define COOKIE_KEY_BYTES 16

/* A cookie is good for at least two periods and at most three. */
#define COOKIE_PERIOD_MS 64000

/* What a client's SYN offered. */
struct terms {
    uint16_t mss;
    uint8_t scale;
    uint8_t options; /* enum segment_option */
};

enum cookie_verdict {
    COOKIE_FOREIGN,
    COOKIE_FIRST, /* The segment starts at the connection's first byte. */
    COOKIE_EARLY, /* It may come soon after that. One foreign segment in 64 looks like this. */
};

uint32_t cookie_make(const uint8_t key[COOKIE_KEY_BYTES], const struct segment *syn,
                     int64_t wall_ms);

/* Sets `terms` for COOKIE_FIRST. The client's MSS comes back rounded down. */
enum cookie_verdict cookie_check(const uint8_t key[COOKIE_KEY_BYTES], const struct segment *segment,
                                 int64_t wall_ms, struct terms *terms);
