#include "l7/conn.h"

#define SYN_TIMEOUT_MS 200
#define MAX_SYN_TIMEOUT_MS 800 /* A closed connection's record stays longer than this. */
#define LOYAL_TIMEOUTS 4
#define MAX_TIMEOUTS 10 /* Six seconds in all. */
#define MAX_ATTEMPTS 64
#define DEFAULT_MSS 536
#define MIN_MSS 88
#define PROXY_HEADER_V4 28
#define SYN_WINDOW 65535

bool dial_start(struct conn *conn, const struct backend *server)
{
    struct engine *engine = engine_of(conn);
    struct dial *dial = &conn->work->dial;

    dial->tuple = (struct tuple){server->address, conn->flow->vip, server->port, 0};
    if (!listener_take_port(conn->listener, conn_bucket(conn), &dial->tuple))
        return false;
    dial->server_id = server->id;
    dial->deadline = engine->now + MIN(SYN_TIMEOUT_MS << dial->timeouts / 2, MAX_SYN_TIMEOUT_MS);
    dial->attempts++;

    /* Both grow with the clock (RFC 6528, RFC 6191), so a server in TIME-WAIT takes the SYN. */
    const struct segment identity = {.tuple = dial->tuple};

    dial->isn = cookie_make(engine->cookie_key, &identity, 0) + engine->wall_ms * 4096;
    dial->tsval = engine->wall_ms;
    g_hash_table_insert(engine->dials, &dial->tuple, conn);
    listener_add_load(conn->listener, server->id, 1);

    /* The offer, or the way back that it asks for, may be what made an attempt time out. */
    const uint8_t offer = dial->timeouts ? 0 : OPTION_SHORTCUT;
    const struct segment syn = {.tuple = dial->tuple,
                                .flags = SEGMENT_SYN,
                                .seq = dial->isn,
                                .window = SYN_WINDOW,
                                .mss = MIN(conn->terms.mss, engine_mss(engine, &conn->flow->vip)),
                                .options = conn->terms.options | offer,
                                .scale = conn->terms.scale,
                                .tsval = dial->tsval};

    emit(engine, &syn, NULL);
    return true;
}

void dial_end(struct conn *conn, bool reset)
{
    struct engine *engine = engine_of(conn);
    struct dial *dial = &conn->work->dial;
    const struct segment rst = {.tuple = dial->tuple, .flags = SEGMENT_RST, .seq = dial->isn + 1};

    if (!dial->server_id)
        return;
    if (reset)
        emit(engine, &rst, NULL);
    g_hash_table_remove(engine->dials, &dial->tuple);
    listener_add_load(conn->listener, dial->server_id, -1);
    dial->server_id = 0;
}

bool dial_is_exhausted(const struct dial *dial)
{
    return dial->timeouts >= MAX_TIMEOUTS || dial->attempts >= MAX_ATTEMPTS ||
           dial->n_tried == MAX_TRIED;
}

/* A refusal is final, but silence may have been loss: no reason to give up, and at first no reason
 * to leave the group that the rules chose. */
bool dial_forgive(struct conn *conn, const struct backend *alternative)
{
    struct dial *dial = &conn->work->dial;

    if (!dial->n_tried || !dial->timed_out)
        return false;

    const struct backend *silent = listener_server(conn->listener, dial->tried[dial->n_tried - 1]);

    if (alternative && (dial->timeouts >= LOYAL_TIMEOUTS || !silent ||
                        !g_strcmp0(silent->group, alternative->group)))
        return false;
    dial->n_tried--;
    return true;
}

static void fail_dial(struct conn *conn, bool timed_out)
{
    struct dial *dial = &conn->work->dial;

    engine_count(engine_of(conn), COUNT_CONNECT_FAILURES);
    dial->tried[dial->n_tried++] = dial->server_id;
    dial->timed_out = timed_out;
    dial_end(conn, timed_out);
}

void dial_check_deadline(struct conn *conn)
{
    struct dial *dial = &conn->work->dial;

    if (!dial->server_id || conn->work->errand || engine_of(conn)->now < dial->deadline)
        return;

    /* The answer may have gone to an instance that has taken our place, and has served the request
     * by now. So the next attempt waits until the client shows that it is still waiting here. */
    conn->flow->seen[CLIENT].flags &= ~SEEN_ANY;
    backoff_start(&conn->work->probe, 0, SYN_TIMEOUT_MS);

    /* One lost packet should not move a sticky client. */
    if (++dial->timeouts % 2)
        dial_end(conn, true);
    else
        fail_dial(conn, true);
}

/* Makes the server's connection continue the client's: its first byte follows the last response,
 * and its clock starts where the client last saw ours. */
static void accept_answer(struct conn *conn, const struct segment *syn_ack)
{
    struct work *work = conn->work;
    const struct flow *flow = conn->flow;
    const struct dial *dial = &work->dial;
    struct change *change = &work->change;
    struct record *next = &change->record;
    const bool scaled = conn->terms.options & syn_ack->options & OPTION_SCALE;
    const int our_scale = conn->terms.options & OPTION_SCALE ? OUR_WINDOW_SCALE : 0;
    const uint16_t mss = CLAMP(syn_ack->mss ? syn_ack->mss : DEFAULT_MSS, MIN_MSS,
                               engine_mss(engine_of(conn), &flow->vip));
    const uint32_t header = !conn->listener->proxy_protocol ? 0
                            : addr_is_v4(&flow->vip)        ? PROXY_HEADER_V4
                                                            : PROXY_HEADER_MAX;
    const uint32_t first = flow->approved - header;

    next->server = dial->tuple.remote;
    next->server_port = dial->tuple.remote_port;
    next->local_port = dial->tuple.local_port;
    next->server_id = dial->server_id;
    next->anchor = first - 1;
    next->shifts = (struct shifts){
        .seq = {dial->isn + 1 - first, next->response.at - (syn_ack->seq + 1)},
        .timestamp = {dial->tsval - flow->seen[CLIENT].tsval,
                      flow->seen[SERVER].tsval - syn_ack->tsval},
        .window = {scaled ? 0 : conn->terms.scale, (scaled ? syn_ack->scale : 0) - our_scale},
        .mss = mss - (conn->terms.options & OPTION_TIMESTAMPS ? TIMESTAMP_BYTES : 0),
        .shortcut = (syn_ack->options & OPTION_SHORTCUT) != 0};
    next->kept_from = first;
    next->n_kept =
        (work->n_kept ? seq_max(kept_end(work), flow->approved) : flow->approved) - first;
    change->new_server = true;
    change->server_window = syn_ack->window >> our_scale;
    change->server_tsval = flow->seen[SERVER].tsval;
    commit(conn);
}

/* The port is in use by a connection that we have not met, and so perhaps are the next ones. */
static void change_port(struct conn *conn)
{
    conn->listener->port_cursors[conn_bucket(conn)] = g_random_int();
    dial_end(conn, false);
}

void dial_input(struct conn *conn, const struct segment *segment)
{
    const struct dial *dial = &conn->work->dial;
    const bool answers = segment->flags & SEGMENT_ACK && segment->ack == dial->isn + 1;

    if (conn->work->errand || engine_of(conn)->now >= dial->deadline)
        return;
    if (segment->icmp_type ? segment->seq == dial->isn : answers && segment->flags & SEGMENT_RST)
        fail_dial(conn, false);
    else if (answers && segment->flags & SEGMENT_SYN)
        accept_answer(conn, segment);
    else if (!segment->icmp_type && !(segment->flags & SEGMENT_RST))
        change_port(conn);
    else
        engine_drop(engine_of(conn), DROP_UNEXPECTED);
    conn_advance(conn);
}
