#include <sodium.h>

#include "l7/conn.h"
#include "lib/tunnel.h"

guint tuple_key_hash(gconstpointer tuple)
{
    static struct hash_key key;
    static bool keyed;

    if (!keyed)
        randombytes_buf(&key, sizeof(key));
    keyed = true;
    return tuple_hash(tuple, &key);
}

gboolean tuple_key_equal(gconstpointer a, gconstpointer b)
{
    return !memcmp(a, b, sizeof(struct tuple));
}

struct engine *engine_new(const struct table_memory *memory, const struct engine_io *io)
{
    struct engine *engine = g_new0(struct engine, 1);

    engine->io = *io;
    engine->memory = *memory;
    engine->table = table_new(memory);
    engine->conns = g_new0(struct conn, memory->n_flows);
    engine->listeners = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)listener_free);
    engine->by_vip = g_hash_table_new_full(addr_key_hash, addr_key_equal, g_free,
                                           (GDestroyNotify)g_ptr_array_unref);
    engine->dials = g_hash_table_new(tuple_key_hash, tuple_key_equal);
    engine->lookups = g_hash_table_new(tuple_key_hash, tuple_key_equal);
    return engine;
}

/* Idle flows stay as they are, since the BPF program goes on forwarding with them. */
void engine_stop(struct engine *engine)
{
    if (!engine)
        return;
    engine->stopped = true;
    while (engine->busy.head)
        conn_end(engine->busy.head->data, ENDING_FORGET);
}

void engine_free(struct engine *engine)
{
    if (!engine)
        return;
    engine_stop(engine);
    g_hash_table_unref(engine->lookups);
    g_hash_table_unref(engine->dials);
    g_hash_table_unref(engine->by_vip);
    g_hash_table_unref(engine->listeners);
    g_free(engine->conns);
    table_free(engine->table);
    g_free(engine);
}

void engine_set_time(struct engine *engine, int64_t now, int64_t wall_ms)
{
    engine->now = now;
    engine->wall_ms = wall_ms;
}

void engine_set_site(struct engine *engine, const struct site_settings *site)
{
    crypto_kdf_derive_from_key(engine->cookie_key, sizeof(engine->cookie_key), 0, "l7cookie",
                               site->secret);
    engine->tunnel_room = site->mtu - (site->tunnel_v6 ? TUNNEL_OVERHEAD_V6 : TUNNEL_OVERHEAD_V4);
}

uint16_t engine_mss(const struct engine *engine, const struct addr *vip)
{
    return MIN(engine->tunnel_room, MAX_PAYLOAD) - sizeof(struct tcphdr) -
           (addr_is_v4(vip) ? sizeof(struct iphdr) : sizeof(struct ipv6hdr));
}

const struct engine_stats *engine_stats(const struct engine *engine)
{
    return &engine->stats;
}

struct conn *engine_find(const struct engine *engine, const struct tuple *tuple, enum side *side)
{
    return conn_of(engine, table_find(engine->table, tuple, side));
}

/* Until a client sends data, its connection costs nothing here or in the store. */
static void open_connection(struct listener *listener, const struct segment *segment,
                            const uint8_t *payload, const struct terms *terms)
{
    struct engine *engine = listener->engine;

    if (!segment->length) {
        if (segment->flags & SEGMENT_FIN)
            emit_answer(engine, segment, SEGMENT_FIN | SEGMENT_ACK);
        return;
    }

    struct conn *conn = conn_new(listener, &segment->tuple);

    if (!conn)
        return;
    engine_count(engine, COUNT_CONNECTIONS);
    conn->terms = *terms;
    conn->iss = segment->ack - 1;
    conn->metered = segment->seq + segment->ack;
    conn->flow->approved = conn->flow->saved = segment->seq;
    flow_set_response(conn->flow, (struct response){.at = segment->ack, .phase = RESPONSE_ENDS});
    flow_note(conn->flow, CLIENT, segment);
    conn_from_client(conn, segment, payload);
}

static void input_unknown(struct engine *engine, const struct segment *segment,
                          const uint8_t *payload)
{
    enum side side;
    struct listener *listener = listener_find(engine, &segment->tuple, &side);
    struct terms terms;

    if (!listener)
        engine_drop(engine, DROP_NO_SERVICE);
    else if (segment_is_syn(segment) && side == CLIENT)
        emit_syn_ack(engine, segment);
    else if (segment_is_syn(segment))
        emit_answer(engine, segment, SEGMENT_RST);
    else if (side == CLIENT && (payload || !segment->length) &&
             cookie_check(engine->cookie_key, segment, engine->wall_ms, &terms) == COOKIE_FIRST)
        open_connection(listener, segment, payload, &terms);
    else
        takeover_begin(engine, segment, side);
}

/* A SYN may be forged, so it ends only a connection that is over. A live one gives way once the new
 * handshake is complete. */
static void input_second_syn(struct conn *conn, const struct segment *syn)
{
    emit_syn_ack(engine_of(conn), syn);
    if (conn_is_closed(conn)) {
        conn_end(conn, ENDING_CLOSED);
        return;
    }
    conn->contested = CONTESTED_SWEEPS;
    conn_update_mode(conn);
}

static bool starts_anew(const struct conn *conn, const struct segment *segment)
{
    const struct engine *engine = engine_of(conn);
    struct terms terms;

    return conn->contested && segment->ack - 1 != conn->iss &&
           cookie_check(engine->cookie_key, segment, engine->wall_ms, &terms) == COOKIE_FIRST;
}

static void input_from_client(struct conn *conn, const struct segment *segment,
                              const uint8_t *payload)
{
    struct engine *engine = engine_of(conn);

    if (segment_is_syn(segment)) {
        input_second_syn(conn, segment);
    } else if (starts_anew(conn, segment)) {
        if (phase_has_server(conn->phase))
            emit_to_server(conn, SEGMENT_RST, conn->flow->seen[SERVER].acked, NULL, 0);
        conn_end(conn, ENDING_CLOSED);
        input_unknown(engine, segment, payload);
    } else if (segment->flags & SEGMENT_SYN || (segment->length && !payload)) {
        engine_drop(engine, DROP_UNEXPECTED);
    } else {
        if (segment->arrival == ARRIVAL_MISSED)
            flow_note(conn->flow, CLIENT, segment);
        conn_from_client(conn, segment, payload);
    }
}

static void input_passed(struct conn *conn, enum side to)
{
    /* The store's word holds for one segment. */
    if (to == CLIENT)
        conn->flow->mode &= ~FLOW_MAY_END;
    if (conn_has_seen(conn, SERVER, SEEN_FIN | SEEN_RESET) ||
        conn_has_seen(conn, CLIENT, SEEN_RESET))
        conn_set_counted(conn, false);
    if (flow_is_overtaken(conn->flow))
        conn_work(conn);
    conn_advance(conn);
}

void engine_input(struct engine *engine, const struct segment *segment, const uint8_t *payload)
{
    enum side side;
    struct conn *conn = engine_find(engine, &segment->tuple, &side);

    if (segment->arrival == ARRIVAL_PASSED) {
        if (conn)
            input_passed(conn, side);
    } else if (!conn) {
        conn = g_hash_table_lookup(engine->dials, &segment->tuple);
        if (conn)
            dial_input(conn, segment);
        else
            input_unknown(engine, segment, payload);
    } else if (segment->icmp_type) {
        emit_icmp(conn, side, segment);
    } else if (side == CLIENT) {
        input_from_client(conn, segment, payload);
    } else {
        conn_from_server(conn, segment);
    }
}

void engine_tick(struct engine *engine)
{
    /* A step may end other connections, so the queue is turned, not walked. */
    for (guint n = engine->busy.length; n && engine->busy.head; n--) {
        GList *link = g_queue_pop_head_link(&engine->busy);

        g_queue_push_tail_link(&engine->busy, link);
        conn_advance(link->data);
    }
    sweep(engine);
}

void engine_superseded(void *context, const struct tcpstore_result *result)
{
    struct tuple tuple;
    enum side side;

    if (!key_parse(result->key.data, result->key.length, &tuple))
        return;

    struct conn *conn = engine_find(context, &tuple, &side);

    if (conn && side == CLIENT && !conn_is_waiting(conn) && !engine_of(conn)->stopped)
        commit_verify(conn);
}
