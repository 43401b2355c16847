/* A small, strict TCP for the simulated clients and servers: it retransmits from the first byte
 * that is not acknowledged, checks timestamps, and believes only an exact reset. */
#pragma once

#include "l7/segment.h"
#include "lib/util.h"

#define PEER_MSS 536

struct peer {
    /* Set by the owner. */
    struct tuple tuple; /* As an instance sees it: `remote` is this peer. */
    uint32_t isn, clock_offset;
    uint8_t options, scale;
    bool nagle;
    void (*send)(const struct segment *segment, const uint8_t *payload);

    GString *in, *out;
    bool established, closing, got_fin, was_reset;

    bool active;
    uint32_t irs, unacked, next, expected, recent;
    int64_t now, retransmit_at;
    int timeout_ms;
};

void peer_connect(struct peer *peer);
void peer_accept(struct peer *peer, const struct segment *syn);
void peer_input(struct peer *peer, const struct segment *segment, const uint8_t *payload);

/* Sends what has been added to `out`, the FIN once `closing` is set, and retransmissions. */
void peer_run(struct peer *peer, int64_t now);

bool peer_is_finished(const struct peer *peer);
void peer_clear(struct peer *peer);
