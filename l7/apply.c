#include "l7/conn.h"

#define RESEND_MS 200

static struct tuple server_tuple(const struct conn *conn, const struct record *record)
{
    return (struct tuple){record->server, conn->flow->vip, record->server_port, record->local_port};
}

static bool has_same_server(const struct conn *conn, const struct record *record)
{
    const struct tuple tuple = server_tuple(conn, record);

    return phase_has_server(conn->phase) && phase_has_server(record->phase) &&
           flow_matches(conn->flow, &conn->flow->ends[SERVER], &tuple) &&
           conn->flow->shifts.seq[CLIENT] == record->shifts.seq[CLIENT];
}

/* `ours` says that the change is this instance's, which must then also clean up after it. */
static void unlink_server(struct conn *conn, bool ours)
{
    struct flow *flow = conn->flow;

    if (!phase_has_server(conn->phase))
        return;
    if (ours)
        emit_to_server(conn, SEGMENT_RST, flow->seen[SERVER].acked, NULL, 0);
    store_call_on(conn, SERVER,
                  (struct store_request){.operation = ours ? STORE_DELETE : STORE_RELEASE});
    conn_set_counted(conn, false);
    conn->phase = PHASE_OPENING;
    conn_update_mode(conn);
    table_remove(engine_of(conn)->table, flow, SERVER);
}

/* Two connections claim one port only if one of them has ended elsewhere. The busy one stays. */
static bool link_server(struct conn *conn, const struct record *record)
{
    struct engine *engine = engine_of(conn);
    const struct tuple tuple = server_tuple(conn, record);
    enum side side;
    struct conn *rival = engine_find(engine, &tuple, &side);
    struct conn *dialler = g_hash_table_lookup(engine->dials, &tuple);

    if ((rival && (rival == conn || (!rival->idle_s && !conn_is_closed(rival)))) ||
        (dialler && dialler->work->errand))
        return false;
    if (rival)
        conn_end(rival, ENDING_FORGET);
    if (dialler)
        dial_end(dialler, false);
    conn->flow->shifts = record->shifts;
    if (!table_insert(engine->table, conn->flow, SERVER, &tuple))
        return false;
    conn->server_id = record->server_id;
    conn_set_counted(conn, true);
    return true;
}

/* The bytes that we kept go out from their own buffer. */
static void send_routed(void *context, uint32_t seq, const uint8_t *bytes, uint32_t length)
{
    struct conn *conn = context;
    const struct work *work = conn->work;
    const uint32_t skipped =
        work->n_kept && seq_after(kept_end(work), seq) ? kept_end(work) - seq : 0;

    if (skipped < length)
        emit_to_server(conn, SEGMENT_ACK, seq + skipped, bytes + skipped, length - skipped);
}

/* Empties the inbox of what has been approved, and starts afresh on the next request. */
static void release_inbox(struct conn *conn, inbox_reader *reader)
{
    struct work *work = conn->work;
    const uint32_t base =
        conn->phase == PHASE_TUNNEL ? work->inbox.base + INBOX_MAX_SPAN : conn->flow->approved;

    if (base == work->inbox.base)
        return;
    if (seq_after(work->inbox.base, base))
        inbox_reset(&work->inbox, base);
    inbox_advance(&work->inbox, base, reader, conn);
    work->examined = work->keeps = 0;
    work->head_since = work->quiet_since = 0;
    work->dial.n_tried = work->dial.timeouts = work->dial.attempts = 0;
}

void apply_request(struct conn *conn)
{
    const struct record *next = &conn->work->change.record;

    flow_set_response(conn->flow, next->response);
    conn->flow->approved = next->approved;
    release_inbox(conn, send_routed);
}

void apply_overtaking(struct conn *conn, uint32_t server_acked)
{
    flow_set_response(conn->flow, (struct response){0});
    conn->flow->approved = server_acked;
    release_inbox(conn, NULL);
}

static void set_kept(struct conn *conn, const struct record *record, const uint8_t *kept)
{
    struct work *work = conn->work;

    g_free(work->kept);
    work->kept = g_memdup2(kept, record->n_kept);
    work->kept_from = record->kept_from;
    work->n_kept = record->n_kept;
    conn->record_is_fat = false;
    backoff_start(&work->resend, engine_of(conn)->now, RESEND_MS);
}

static bool set_server(struct conn *conn, const struct record *record, const struct change *ours)
{
    struct flow *flow = conn->flow;

    if (has_same_server(conn, record))
        return true;
    unlink_server(conn, ours);
    flow->seen[SERVER].flags = 0;
    if (!phase_has_server(record->phase))
        return true;
    if (ours)
        flow->seen[SERVER] = (struct seen){.next = record->response.at,
                                           .acked = record->anchor + 1,
                                           .tsval = ours->server_tsval,
                                           .window = ours->server_window,
                                           .flags = SEEN_ANY};
    return link_server(conn, record);
}

bool apply_record(struct conn *conn, const struct record *record, const uint8_t *kept,
                  const struct change *ours)
{
    struct work *work = conn_work(conn);
    struct flow *flow = conn->flow;
    const bool linked = phase_has_server(record->phase);

    if (!set_server(conn, record, ours)) {
        conn_end(conn, ours ? ENDING_RESET : ENDING_FORGET);
        return false;
    }
    if (!ours) {
        flow->seen[SERVER].flags &= ~SEEN_ANY;
        work->probe.at = 0;
    }
    if (!ours || ours->new_response)
        flow_set_response(flow, record->response);
    conn->body = record->body;
    conn->terms = record->terms;
    conn->iss = record->iss;
    conn->anchor = record->anchor;
    conn->phase = record->phase;
    conn->traits = record->traits;
    conn->end_is_stored = record->response.phase == RESPONSE_ENDS;
    work->status = record->status;
    set_kept(conn, record, kept);
    flow->approved = flow->saved = record->approved;
    flow->mode &= ~FLOW_MAY_END;
    conn_update_mode(conn);

    if (linked)
        conn_send_kept(conn);
    release_inbox(conn, linked ? send_routed : NULL);
    if (!ours && conn->phase != PHASE_TUNNEL)
        inbox_add(&work->inbox, record->kept_from, kept, record->n_kept);
    if (ours && record->n_kept && seq_after(kept_end(work), record->approved))
        emit_ack(conn);
    return true;
}
