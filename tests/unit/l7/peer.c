#include "tests/unit/l7/peer.h"

#define FIRST_TIMEOUT_MS 200
#define MAX_TIMEOUT_MS 1600
#define FULL_SEGMENT (PEER_MSS - 12)
#define WINDOW (4 * FULL_SEGMENT)

static void transmit(struct peer *peer, uint8_t flags, uint32_t seq, uint32_t length)
{
    const struct segment segment = {
        .tuple = peer->tuple,
        .flags = flags,
        .seq = seq,
        .ack = peer->expected,
        .length = length,
        .window =
            flags & SEGMENT_SYN || !(peer->options & OPTION_SCALE) ? 65535 : 65535 >> peer->scale,
        .mss = PEER_MSS,
        .options = peer->options & (flags & SEGMENT_SYN ? 0xff : OPTION_TIMESTAMPS),
        .scale = peer->scale,
        .tsval = peer->clock_offset + peer->now,
        .tsecr = peer->recent};

    peer->send(&segment, length ? (uint8_t *)peer->out->str + (seq - peer->isn - 1) : NULL);
}

static void send_syn(struct peer *peer)
{
    transmit(peer, peer->active ? SEGMENT_SYN : SEGMENT_SYN | SEGMENT_ACK, peer->isn, 0);
}

static void open_peer(struct peer *peer)
{
    peer->in = g_string_new(NULL);
    peer->out = g_string_new(NULL);
    peer->unacked = peer->isn;
    peer->next = peer->isn + 1;
    peer->timeout_ms = FIRST_TIMEOUT_MS;
    peer->retransmit_at = peer->now + FIRST_TIMEOUT_MS;
    send_syn(peer);
}

static void take_syn(struct peer *peer, const struct segment *syn)
{
    peer->irs = syn->seq;
    peer->expected = syn->seq + 1;
    peer->recent = syn->tsval;
    peer->options &= syn->options;
}

void peer_connect(struct peer *peer)
{
    peer->active = true;
    open_peer(peer);
}

void peer_accept(struct peer *peer, const struct segment *syn)
{
    take_syn(peer, syn);
    open_peer(peer);
}

static void acknowledge(struct peer *peer)
{
    transmit(peer, SEGMENT_ACK, peer->next, 0);
}

static void take_data(struct peer *peer, const struct segment *segment, const uint8_t *payload)
{
    const uint32_t known = peer->expected - segment->seq;

    if (known < segment->length && !peer->got_fin) {
        g_string_append_len(peer->in, (const char *)payload + known, segment->length - known);
        peer->expected += segment->length - known;
    }
    if (segment->flags & SEGMENT_FIN && segment->seq + segment->length == peer->expected &&
        !peer->got_fin) {
        peer->got_fin = true;
        peer->expected++;
    }
    if (segment->length || segment->flags & SEGMENT_FIN)
        acknowledge(peer);
}

static bool is_acceptable(const struct peer *peer, const struct segment *segment)
{
    const bool old = peer->options & segment->options & OPTION_TIMESTAMPS &&
                     seq_after(peer->recent, segment->tsval);

    return !old && !(segment->flags & SEGMENT_SYN) && !seq_after(segment->ack, peer->next) &&
           segment->seq + segment->length - peer->expected < 1 << 20 &&
           (peer->established || segment->ack == peer->next);
}

void peer_input(struct peer *peer, const struct segment *segment, const uint8_t *payload)
{
    if (peer->active && !peer->established) {
        if (!(segment->flags & SEGMENT_SYN) || segment->ack != peer->next)
            return;
        take_syn(peer, segment);
        acknowledge(peer);
    } else if (segment->flags & SEGMENT_RST) {
        if (segment->seq == peer->expected)
            peer->was_reset = true;
        else if (segment->seq - peer->expected < 1 << 20)
            acknowledge(peer);
        return;
    } else if (!is_acceptable(peer, segment)) {
        if (segment->length || segment->flags & (SEGMENT_SYN | SEGMENT_FIN))
            acknowledge(peer);
        return;
    } else {
        if (segment->options & OPTION_TIMESTAMPS && !seq_after(segment->seq, peer->expected))
            peer->recent = segment->tsval;
        take_data(peer, segment, payload);
    }
    peer->established = true;
    if (seq_after(segment->ack, peer->unacked)) {
        peer->unacked = segment->ack;
        peer->timeout_ms = FIRST_TIMEOUT_MS;
        peer->retransmit_at = peer->now + peer->timeout_ms;
    }
}

static uint32_t end_of_data(const struct peer *peer)
{
    return peer->isn + 1 + peer->out->len;
}

/* Returns where the segment ends. */
static uint32_t send_from(struct peer *peer, uint32_t seq, uint32_t limit)
{
    const uint32_t length = MIN(seq_min(limit, end_of_data(peer)) - seq, FULL_SEGMENT);
    const bool last = seq + length == end_of_data(peer);
    const bool fin = last && seq_after(limit, end_of_data(peer));

    transmit(peer, SEGMENT_ACK | (last ? SEGMENT_PSH : 0) | (fin ? SEGMENT_FIN : 0), seq, length);
    return seq + length + fin;
}

void peer_run(struct peer *peer, int64_t now)
{
    const uint32_t end = end_of_data(peer) + peer->closing;

    peer->now = now;
    if (peer->was_reset)
        return;
    if (peer->unacked != peer->next && now >= peer->retransmit_at) {
        peer->timeout_ms = MIN(2 * peer->timeout_ms, MAX_TIMEOUT_MS);
        peer->retransmit_at = now + peer->timeout_ms;
        if (!peer->established)
            send_syn(peer);
        for (uint32_t seq = peer->unacked; peer->established && seq != peer->next;)
            seq = send_from(peer, seq, peer->next);
    }
    while (peer->established && peer->next != end && peer->next - peer->unacked < WINDOW) {
        if (peer->next == peer->unacked)
            peer->retransmit_at = now + peer->timeout_ms;
        else if (peer->nagle && end - peer->next < FULL_SEGMENT)
            return;
        peer->next = send_from(peer, peer->next, end);
    }
}

bool peer_is_finished(const struct peer *peer)
{
    return peer->was_reset || (peer->got_fin && peer->unacked == end_of_data(peer) + 1);
}

void peer_clear(struct peer *peer)
{
    if (!peer->in)
        return;
    g_string_free(peer->in, true);
    g_string_free(peer->out, true);
}
