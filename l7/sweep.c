#include "l7/conn.h"

#define SWEEP_MS 1000

/* After this many silent sweeps, a connection in another instance's bucket is left to that one. */
#define STRAY_SWEEPS 2

/* A server must seem gone for this many sweeps: our configuration may be behind, or a probe lost.
 */
#define DOUBT_SWEEPS 4

/* Sequence numbers count the bytes for us. They jump when a side is first heard. */
static void meter(struct conn *conn)
{
    const struct seen *seen = conn->flow->seen;
    const uint32_t sum = seen[CLIENT].next + seen[SERVER].next;

    if (!((seen[CLIENT].flags | seen[SERVER].flags) & SEEN_ANY))
        return;
    if (conn->metered && seq_after(sum, conn->metered))
        conn->listener->usage.bytes += sum - conn->metered;
    conn->metered = sum;
}

static bool is_between_requests(struct conn *conn)
{
    const struct response response = flow_get_response(conn->flow);

    return response.phase == RESPONSE_ENDS && response.at == conn->flow->seen[CLIENT].acked;
}

/* A server that fails its health check may still be serving its connections, so it is asked. An
 * idle connection is left alone, since its next request can go elsewhere. */
static bool server_seems_gone(struct conn *conn, bool heard)
{
    if (!phase_has_server(conn->phase) || is_between_requests(conn))
        return false;

    const struct backend *server = listener_server(conn->listener, conn->server_id);

    if (!server)
        return true;
    if (server->healthy || heard || !conn_has_seen(conn, CLIENT, SEEN_ANY))
        return false;
    emit_probe(conn);
    return true;
}

static void sweep_one(struct conn *conn)
{
    struct seen *seen = conn->flow->seen;
    const bool server_heard = seen[SERVER].active;
    const bool ours = conn->listener->buckets >> conn_bucket(conn) & 1;

    conn->idle_s = seen[CLIENT].active || server_heard ? 0 : conn->idle_s + 1;
    seen[CLIENT].active = seen[SERVER].active = false;
    meter(conn);
    if (conn_is_waiting(conn))
        return;
    if (conn_is_closed(conn)) {
        /* It lingers for a sweep, for retransmissions of the last FIN. */
        if (conn->idle_s)
            conn_end(conn, ENDING_CLOSED);
        return;
    }
    conn->doubts = server_seems_gone(conn, server_heard) ? conn->doubts + 1 : 0;
    if (!ours && conn->idle_s >= STRAY_SWEEPS && !conn->unprotected) {
        conn_end(conn, ENDING_FORGET);
    } else if (conn->idle_s >= conn->listener->idle_timeout_s || conn->doubts >= DOUBT_SWEEPS) {
        conn_end(conn, ours || !conn->idle_s ? ENDING_RESET : ENDING_FORGET);
    } else if (conn->record_is_fat) {
        commit_begin(conn);
        commit(conn);
    } else if (conn->contested || conn->flow->mode & FLOW_MAY_END) {
        conn->contested -= conn->contested > 0;
        conn->flow->mode &= ~FLOW_MAY_END;
        conn_update_mode(conn);
    }
}

/* Every connection is visited once a second, a few on each tick. */
void sweep(struct engine *engine)
{
    const uint32_t extent = table_extent(engine->table);
    const int64_t elapsed = MIN(engine->now - engine->sweep_began, SWEEP_MS);

    for (; engine->swept < extent * elapsed / SWEEP_MS; engine->swept++) {
        if (engine->conns[engine->swept].listener)
            sweep_one(&engine->conns[engine->swept]);
    }
    if (elapsed == SWEEP_MS) {
        engine->sweep_began = engine->now;
        engine->swept = 0;
    }
}
