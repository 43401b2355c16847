#include "l7/conn.h"
#include "lib/hash.h"

#define MAX_BUFFERED (256 << 20)
#define MAX_BACKOFF_MS 3200
#define PROBE_MS 20
#define GAP_MS 20

/* A reply is sent again until the pause between sendings has grown to this. */
#define REPLY_PATIENCE_MS 3200

void backoff_start(struct backoff *backoff, int64_t at, int32_t interval_ms)
{
    *backoff = (struct backoff){at, interval_ms};
}

bool backoff_is_due(struct backoff *backoff, int64_t now)
{
    if (now < backoff->at)
        return false;
    backoff_start(backoff, now + backoff->interval_ms,
                  MIN(2 * backoff->interval_ms, MAX_BACKOFF_MS));
    return true;
}

struct conn *conn_new(struct listener *listener, const struct tuple *tuple)
{
    struct engine *engine = listener->engine;
    struct flow *flow = table_take(engine->table);

    if (flow && !table_insert(engine->table, flow, CLIENT, tuple))
        table_return(engine->table, g_steal_pointer(&flow));
    if (!flow) {
        engine_drop(engine, DROP_TABLE_FULL);
        return NULL;
    }

    struct conn *conn = conn_of(engine, flow);

    *conn = (struct conn){.listener = listener, .flow = flow};
    engine->stats.connections++;
    listener->usage.connections++;
    return conn;
}

unsigned conn_bucket(const struct conn *conn)
{
    const struct flow_end *client = &conn->flow->ends[CLIENT];

    return flow_hash(&client->remote, be16(client->remote_port)) % N_BUCKETS;
}

void conn_set_counted(struct conn *conn, bool counted)
{
    if (conn->counted != counted)
        listener_add_load(conn->listener, conn->server_id, counted ? 1 : -1);
    conn->counted = counted;
}

bool conn_is_closed(const struct conn *conn)
{
    const struct seen *client = &conn->flow->seen[CLIENT], *server = &conn->flow->seen[SERVER];

    if ((client->flags | server->flags) & SEEN_RESET)
        return true;
    return client->flags & server->flags & SEEN_FIN && client->acked == server->next &&
           server->acked == client->next;
}

void conn_update_mode(struct conn *conn)
{
    const struct work *work = conn->work;
    uint8_t mode = conn->flow->mode & FLOW_MAY_END;

    if (phase_has_server(conn->phase))
        mode |= FLOW_LINKED;
    if (conn->phase == PHASE_TUNNEL)
        mode |= FLOW_TUNNEL;
    if (conn->phase == PHASE_FENCED)
        mode |= FLOW_FENCED;
    if (work)
        mode |= FLOW_WATCH;

    /* Only while a request waits: its retransmissions show if the missing bytes will never come. */
    if (work && work->inbox.length && conn->traits & TRAIT_PIPELINES)
        mode |= FLOW_IN_ORDER;

    /* An old segment of the client's must not take the place of a PROXY header that was lost. */
    if (conn->contested || (work && work->n_kept && conn->listener->proxy_protocol))
        mode |= FLOW_INSPECT;
    __atomic_store_n(&conn->flow->mode, mode, __ATOMIC_SEQ_CST);
}

struct work *conn_work(struct conn *conn)
{
    if (conn->work)
        return conn->work;

    struct engine *engine = engine_of(conn);
    struct work *work = g_new0(struct work, 1);

    work->link.data = conn;
    work->inbox.base = conn->flow->approved;
    backoff_start(&work->probe, engine->now, PROBE_MS);
    g_queue_push_tail_link(&engine->busy, &work->link);
    engine->stats.busy++;
    conn->work = work;
    conn_update_mode(conn);
    return work;
}

static void charge(struct engine *engine, struct work *work)
{
    const size_t size = sizeof(*work) + inbox_size(&work->inbox) + work->n_kept;

    engine->stats.buffered += size - work->charged;
    work->charged = size;
}

static void free_work(struct conn *conn)
{
    struct engine *engine = engine_of(conn);
    struct work *work = g_steal_pointer(&conn->work);

    g_queue_unlink(&engine->busy, &work->link);
    engine->stats.busy--;
    engine->stats.buffered -= work->charged;
    inbox_reset(&work->inbox, 0);
    g_free(work->kept);
    g_free(work);
}

static void reset_both(struct conn *conn)
{
    const struct seen *client = &conn->flow->seen[CLIENT], *server = &conn->flow->seen[SERVER];

    engine_count(engine_of(conn), COUNT_RESETS);
    emit_to_client(conn, SEGMENT_RST, client->flags & SEEN_ANY ? client->acked : server->next, 0,
                   NULL, 0);
    if (phase_has_server(conn->phase) && server->flags & SEEN_ANY)
        emit_to_server(conn, SEGMENT_RST, server->acked, NULL, 0);
}

void conn_end(struct conn *conn, enum ending ending)
{
    struct engine *engine = engine_of(conn);
    const struct store_request request = {.operation = ending == ENDING_FORGET ? STORE_RELEASE
                                                                               : STORE_DELETE};
    const bool stored = conn->version || (conn->work && conn->work->errand);

    if (ending == ENDING_RESET)
        reset_both(conn);
    if (conn->work) {
        if (conn->work->change.new_server)
            store_call(engine, &conn->work->dial.tuple, request);
        commit_abandon(conn);
        dial_end(conn, ending != ENDING_FORGET);
        free_work(conn);
    }
    for (enum side side = CLIENT; side <= phase_has_server(conn->phase); side++) {
        const struct tuple tuple = flow_tuple(conn->flow, side);

        if (stored)
            store_call(engine, &tuple, request);
        table_remove(engine->table, conn->flow, side);
    }
    conn_set_counted(conn, false);
    table_return(engine->table, conn->flow);
    engine->stats.connections--;
    conn->listener->usage.connections--;
    conn->listener = NULL;
}

/* Passes on the part of a segment that has been routed before, and returns whether that was all. */
static bool pass_routed_part(struct conn *conn, const struct segment *segment,
                             const uint8_t *payload)
{
    const struct flow *flow = conn->flow;
    const struct work *work = conn->work;
    const uint32_t end = segment->seq + segment->length;
    const uint32_t to = conn->phase == PHASE_TUNNEL ? end : seq_min(end, flow->approved);
    const uint32_t from =
        work && work->n_kept ? seq_max(segment->seq, kept_end(work)) : segment->seq;
    const bool fin = segment->flags & SEGMENT_FIN;

    if (!segment->length && !fin) {
        emit_part(conn, segment, payload, end, end, false);
        return true;
    }
    if (conn->phase != PHASE_TUNNEL && segment->length && seq_after(to, flow->saved) &&
        to != flow->approved) {
        /* A piece of a request that the store does not know. If the server acknowledged that, a
         * successor would take the middle of the request for the start of one. */
        if (!conn_is_waiting(conn)) {
            commit_begin(conn);
            commit(conn);
        }
    } else if (seq_after(to, from) || to == end) {
        emit_part(conn, segment, payload, seq_min(from, to), to, fin && to == end);
    }
    return to == end;
}

/* The client refuses a timestamp older than one that it has had, perhaps through another instance.
 * The exact acknowledgement shows that the segment is not forged. */
static void catch_up_clock(struct conn *conn, const struct segment *segment)
{
    struct seen *server = &conn->flow->seen[SERVER];

    if (segment->options & OPTION_TIMESTAMPS && segment->ack == server->next)
        server->tsval = seq_max(server->tsval, segment->tsecr);
}

static void hold_segment(struct conn *conn, const struct segment *segment, const uint8_t *payload)
{
    struct engine *engine = engine_of(conn);
    struct work *work = conn_work(conn);
    const uint32_t end = segment->seq + segment->length, before = work->inbox.length;
    const bool had_gap = work->inbox.early;

    if (engine->stats.buffered > MAX_BUFFERED ||
        !inbox_add(&work->inbox, segment->seq, payload, segment->length)) {
        engine_drop(engine, DROP_BUFFER_FULL);
        return;
    }
    catch_up_clock(conn, segment);
    if (segment->flags & SEGMENT_FIN) {
        work->has_fin = true;
        work->fin_at = end;
    }
    if (work->inbox.length > before) {
        work->grew_at = engine->now;
        work->pushed = segment->flags & SEGMENT_PSH;
    }
    if (segment->length && before && !seq_after(end, work->inbox.base + before))
        work->repeated = true;
    if (!had_gap)
        backoff_start(&work->gap, engine->now + GAP_MS, 2 * GAP_MS);

    /* The client has lost a segment or our acknowledgement, or is checking that we are alive. */
    if (work->inbox.early || (work->n_kept && seq_after(kept_end(work), segment->seq)))
        emit_ack(conn);
}

static void send_reply(struct conn *conn)
{
    struct flow *flow = conn->flow;
    const struct response response = flow_get_response(flow);
    char text[HTTP_MAX_ERROR_RESPONSE];
    const size_t length =
        http_error_response(conn->work->status, response.facts & FACT_BODILESS, text);

    flow->seen[SERVER].next = response.at + length + 1;
    flow->seen[SERVER].flags = SEEN_ANY | SEEN_FIN;
    emit_to_client(conn, SEGMENT_ACK | SEGMENT_PSH | SEGMENT_FIN, response.at,
                   flow->seen[CLIENT].next, (const uint8_t *)text, length);
}

/* Whatever else the client sends is acknowledged and thrown away, so that it gets to read. */
static void step_reply(struct conn *conn)
{
    struct work *work = conn->work;
    const struct seen *client = &conn->flow->seen[CLIENT], *server = &conn->flow->seen[SERVER];
    const bool delivered = server->flags & SEEN_FIN && client->acked == server->next;

    if (delivered && work->has_fin) {
        conn_end(conn, ENDING_CLOSED);
    } else if (backoff_is_due(&work->resend, engine_of(conn)->now)) {
        if (work->resend.at - engine_of(conn)->now >= REPLY_PATIENCE_MS)
            conn_end(conn, ENDING_CLOSED);
        else if (!delivered)
            send_reply(conn);
    }
}

void conn_from_client(struct conn *conn, const struct segment *segment, const uint8_t *payload)
{
    const struct flow *flow = conn->flow;
    const bool linked = phase_has_server(conn->phase);
    const bool occupies = segment->length || segment->flags & SEGMENT_FIN;

    if (segment->flags & SEGMENT_RST) {
        if (linked)
            emit_part(conn, segment, payload, segment->seq, segment->seq, false);
    } else if (!(segment->flags & SEGMENT_ACK)) {
        engine_drop(engine_of(conn), DROP_UNEXPECTED);
    } else if (conn->phase == PHASE_REPLYING) {
        conn_work(conn)->has_fin |= segment->flags & SEGMENT_FIN;
        if (occupies && conn_has_seen(conn, SERVER, SEEN_FIN))
            emit_to_client(conn, SEGMENT_ACK, flow->seen[SERVER].next, flow->seen[CLIENT].next,
                           NULL, 0);
    } else if (!linked || !pass_routed_part(conn, segment, payload)) {
        hold_segment(conn, segment, payload);
        conn_advance(conn);

        /* The data has to wait, but not what the segment says about the response. */
        if (linked && conn->work && conn->work->inbox.length + conn->work->inbox.n_early &&
            phase_has_server(conn->phase) && conn_has_seen(conn, SERVER, SEEN_ANY))
            emit_part(conn, segment, payload, segment->seq, segment->seq, false);
        return;
    }
    conn_advance(conn);
}

void conn_from_server(struct conn *conn, const struct segment *segment)
{
    struct engine *engine = engine_of(conn);
    const struct shifts *shifts = &conn->flow->shifts;

    if (segment->flags & SEGMENT_SYN) {
        /* The segment that completed its handshake was lost. */
        if (segment->flags & SEGMENT_ACK && segment->ack - shifts->seq[CLIENT] == conn->anchor + 1)
            emit_handshake_ack(conn, segment);
        else
            engine_drop(engine, DROP_UNEXPECTED);
    } else if (flow_doubts_end(conn->flow, segment)) {
        struct work *work = conn_work(conn);

        /* Where it has had a FIN, the client has sent us data: a fence, whatever the store says. */
        work->doubts_fence = !(segment->flags & SEGMENT_RST) && work->inbox.length &&
                             segment->ack - shifts->seq[CLIENT] == conn->flow->approved + 1;
        work->in_doubt = true;
        work->doubt_ticket = segment->ticket;
        conn_advance(conn);
    } else if (segment->ticket) {
        engine->io.replay(engine->io.context, segment->ticket);
    }
}

void conn_send_kept(struct conn *conn)
{
    struct work *work = conn->work;
    const uint32_t approved = conn->flow->approved;

    if (work->n_kept && seq_after(approved, work->kept_from) &&
        conn_has_seen(conn, CLIENT, SEEN_ANY) &&
        backoff_is_due(&work->resend, engine_of(conn)->now))
        emit_to_server(conn, SEGMENT_ACK, work->kept_from, work->kept,
                       MIN(work->n_kept, approved - work->kept_from));
}

static void deliver_kept(struct conn *conn)
{
    struct work *work = conn->work;

    if (conn_has_seen(conn, SERVER, SEEN_ANY) &&
        !seq_after(kept_end(work), conn->flow->seen[SERVER].acked)) {
        g_clear_pointer(&work->kept, g_free);
        work->n_kept = 0;
        conn->record_is_fat = true;
    }
    conn_send_kept(conn);
}

static void pass_fin(struct conn *conn)
{
    conn->work->has_fin = false;
    conn->flow->seen[CLIENT].flags |= SEEN_FIN;
    emit_to_server(conn, SEGMENT_ACK | SEGMENT_FIN, conn->work->fin_at, NULL, 0);
}

static bool step(struct conn *conn)
{
    struct work *work = conn->work;
    const int64_t now = engine_of(conn)->now;
    const bool linked = phase_has_server(conn->phase);

    if (conn->phase == PHASE_REPLYING) {
        step_reply(conn);
        return false;
    }
    if (work->in_doubt || flow_is_overtaken(conn->flow)) {
        commit_verify(conn);
        return false;
    }
    if (linked && work->n_kept)
        deliver_kept(conn);
    if (linked && work->has_fin &&
        (conn->phase == PHASE_TUNNEL || !seq_after(work->fin_at, conn->flow->approved)))
        pass_fin(conn);
    if (conn->phase == PHASE_TUNNEL)
        return false;

    /* After a takeover, only the server knows which requests it has had. */
    if (linked && !conn_has_seen(conn, SERVER, SEEN_ANY)) {
        if ((work->inbox.length || work->inbox.early || work->has_fin) &&
            backoff_is_due(&work->probe, now))
            emit_probe(conn);
        return false;
    }

    /* What we are waiting for may have gone through another instance. */
    const bool gap =
        work->inbox.early || (work->has_fin && work->fin_at != inbox_end(&work->inbox));

    if (work->repeated || (gap && backoff_is_due(&work->gap, now))) {
        work->repeated = false;
        if (linked)
            emit_probe(conn);
        commit_verify(conn);
        return false;
    }
    return request_step(conn);
}

static bool is_idle(const struct conn *conn)
{
    const struct work *work = conn->work;

    return !conn_is_waiting(conn) && !work->inbox.length && !work->inbox.early && !work->has_fin &&
           !work->n_kept && conn->phase != PHASE_REPLYING && conn->phase != PHASE_FENCED &&
           !request_owes_checkpoint(conn);
}

void conn_advance(struct conn *conn)
{
    if (!conn->work)
        return;
    if (conn_has_seen(conn, CLIENT, SEEN_RESET) || conn_has_seen(conn, SERVER, SEEN_RESET)) {
        if (!phase_has_server(conn->phase)) {
            conn_end(conn, ENDING_CLOSED);
            return;
        }
        if (!conn_is_waiting(conn) && !conn->work->in_doubt) {
            free_work(conn);
            conn_update_mode(conn);
            return;
        }
    }
    dial_check_deadline(conn);
    while (conn->work && !conn_is_waiting(conn) && step(conn))
        continue;
    if (!conn->work)
        return;
    if (is_idle(conn))
        free_work(conn);
    else
        charge(engine_of(conn), conn->work);
    conn_update_mode(conn);
}
