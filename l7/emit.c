#include "l7/conn.h"

#define HANDSHAKE_WINDOW 65535
#define MIN_MSS 536

void emit(struct engine *engine, const struct segment *segment, const uint8_t *payload)
{
    engine->io.send(engine->io.context, segment, payload);
}

void emit_syn_ack(struct engine *engine, const struct segment *syn)
{
    const struct segment answer = {.tuple = syn->tuple,
                                   .flags = SEGMENT_SYN | SEGMENT_ACK,
                                   .seq = cookie_make(engine->cookie_key, syn, engine->wall_ms),
                                   .ack = syn->seq + 1,
                                   .window = HANDSHAKE_WINDOW,
                                   .mss = engine_mss(engine, &syn->tuple.vip),
                                   .options = syn->options,
                                   .scale = OUR_WINDOW_SCALE,
                                   .tsval = engine->wall_ms,
                                   .tsecr = syn->tsval};

    emit(engine, &answer, NULL);
}

void emit_answer(struct engine *engine, const struct segment *segment, uint8_t flags)
{
    const bool acks = segment->flags & SEGMENT_ACK;
    const struct segment answer = {.tuple = segment->tuple,
                                   .flags = acks ? flags : flags | SEGMENT_ACK,
                                   .seq = acks ? segment->ack : 0,
                                   .ack = segment->seq + segment->length +
                                          !!(segment->flags & (SEGMENT_SYN | SEGMENT_FIN)),
                                   .window = flags & SEGMENT_RST ? 0 : HANDSHAKE_WINDOW,
                                   .options = segment->options & OPTION_TIMESTAMPS,
                                   .tsval = segment->tsecr,
                                   .tsecr = segment->tsval};

    emit(engine, &answer, NULL);
}

/* A segment as that side would send it now, before translation. */
static struct segment impersonate(const struct conn *conn, enum side side, uint8_t flags)
{
    const struct flow *flow = conn->flow;

    return (struct segment){.tuple = flow_tuple(flow, CLIENT),
                            .flags = flags,
                            .window = flow->seen[side].window,
                            .options = conn->terms.options & OPTION_TIMESTAMPS,
                            .tsval = flow->seen[side].tsval,
                            .tsecr = flow->seen[!side].tsval};
}

static struct segment segment_for_client(const struct conn *conn, uint8_t flags, uint32_t seq,
                                         uint32_t ack)
{
    struct segment segment = impersonate(conn, SERVER, flags);
    const unsigned scale = conn->terms.options & OPTION_SCALE ? OUR_WINDOW_SCALE : 0;

    segment.seq = seq;
    segment.ack = ack;
    if (!phase_has_server(conn->phase) || !conn_has_seen(conn, SERVER, SEEN_ANY))
        segment.window = HANDSHAKE_WINDOW >> scale;
    return segment;
}

void emit_to_client(struct conn *conn, uint8_t flags, uint32_t seq, uint32_t ack,
                    const uint8_t *payload, uint32_t length)
{
    struct segment segment = segment_for_client(conn, flags, seq, ack);

    segment.length = length;
    emit(engine_of(conn), &segment, payload);
}

/* Only what the server or the store has may be acknowledged. */
static uint32_t safe_ack(const struct conn *conn)
{
    const struct flow *flow = conn->flow;
    const uint32_t ack = phase_has_server(conn->phase)
                             ? seq_min(flow->approved, flow->seen[SERVER].acked)
                             : flow->approved;

    return conn->work->n_kept ? seq_max(ack, kept_end(conn->work)) : ack;
}

void emit_nudge(struct conn *conn, uint32_t received)
{
    emit_to_client(conn, SEGMENT_ACK, received - 1, safe_ack(conn), (const uint8_t[]){0}, 1);
}

void emit_ack(struct conn *conn)
{
    const struct seen *server = &conn->flow->seen[SERVER];

    if (phase_has_server(conn->phase) && !(server->flags & SEEN_ANY))
        return;

    struct segment segment = segment_for_client(conn, SEGMENT_ACK, server->next, safe_ack(conn));

    if (conn->terms.options & OPTION_SACK)
        inbox_describe(&conn->work->inbox, &segment);
    emit(engine_of(conn), &segment, NULL);
}

void emit_to_server(struct conn *conn, uint8_t flags, uint32_t seq, const uint8_t *payload,
                    uint32_t length)
{
    const struct flow *flow = conn->flow;

    /* Without the client's numbers, only a reset would be accepted. */
    if (!conn_has_seen(conn, CLIENT, SEEN_ANY) && !(flags & SEGMENT_RST))
        return;
    do {
        struct segment segment = impersonate(conn, CLIENT, flags);

        segment.seq = seq;
        segment.ack = flow->seen[CLIENT].acked;
        segment.length = MIN(length, flow->shifts.mss);
        if (length && segment.length == length)
            segment.flags |= SEGMENT_PSH;
        flow_translate(flow, CLIENT, &segment);
        emit(engine_of(conn), &segment, payload);
        seq += segment.length;
        length -= segment.length;
        if (length)
            payload += segment.length;
    } while (length);
}

/* Made from the SYN-ACK alone: the client may not have been heard here, and its segments may echo
 * the timestamp of an earlier server. */
void emit_handshake_ack(struct conn *conn, const struct segment *syn_ack)
{
    const int scale = conn->terms.scale - conn->flow->shifts.window[CLIENT];
    const struct segment ack = {.tuple = syn_ack->tuple,
                                .flags = SEGMENT_ACK,
                                .seq = syn_ack->ack,
                                .ack = syn_ack->seq + 1,
                                .window = MAX(1, window_shift(conn->terms.mss, -scale)),
                                .options = syn_ack->options & OPTION_TIMESTAMPS,
                                .tsval = syn_ack->tsecr,
                                .tsecr = syn_ack->tsval};

    emit(engine_of(conn), &ack, NULL);
}

/* It carries a byte because Linux answers an empty segment like this only twice a second. */
void emit_probe(struct conn *conn)
{
    const struct seen *server = &conn->flow->seen[SERVER];

    if (server->flags & SEEN_ANY)
        emit_to_server(conn, SEGMENT_ACK, server->acked - 1, (const uint8_t[]){0}, 1);
    else if (conn->phase != PHASE_TUNNEL)
        emit_to_server(conn, SEGMENT_ACK, conn->anchor, (const uint8_t[]){0}, 1);
}

void emit_part(struct conn *conn, const struct segment *segment, const uint8_t *payload,
               uint32_t from, uint32_t to, bool fin)
{
    struct segment part = *segment;

    part.seq = from;
    part.length = to - from;
    if (fin)
        conn->flow->seen[CLIENT].flags |= SEEN_FIN;
    else
        part.flags &= ~SEGMENT_FIN;
    flow_translate(conn->flow, CLIENT, &part);
    emit(engine_of(conn), &part, part.length ? payload + (from - segment->seq) : NULL);
}

static void heed_too_big(struct conn *conn, const struct segment *error)
{
    const bool v4 = addr_is_v4(&error->tuple.vip);
    const uint32_t headers = (v4 ? sizeof(struct iphdr) : sizeof(struct ipv6hdr)) +
                             sizeof(struct tcphdr) + TIMESTAMP_BYTES;
    const bool too_big =
        v4 ? error->icmp_type == ICMPV4_TYPE_UNREACHABLE && error->icmp_code == ICMPV4_CODE_TOO_BIG
           : error->icmp_type == ICMPV6_TYPE_TOO_BIG;
    const uint32_t mtu = MAX(v4 ? error->icmp_info & 0xffff : error->icmp_info, MIN_MSS + headers);

    if (too_big)
        conn->flow->shifts.mss = MIN(conn->flow->shifts.mss, mtu - headers);
}

/* The error is about a segment that we sent to `side`, and so concerns the other side's TCP, which
 * checks the quoted number itself. */
void emit_icmp(struct conn *conn, enum side side, const struct segment *error)
{
    struct segment relayed = *error;

    if (!phase_has_server(conn->phase)) {
        engine_drop(engine_of(conn), DROP_UNEXPECTED);
        return;
    }
    if (side == SERVER)
        heed_too_big(conn, error);
    relayed.tuple = flow_tuple(conn->flow, !side);
    relayed.seq -= conn->flow->shifts.seq[!side];
    emit(engine_of(conn), &relayed, NULL);
}
