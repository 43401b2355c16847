#include "l7/conn.h"

#define MAX_LOOKUPS 16384
#define MAX_TICKETS 4096

/* A tuple that we do not know, while the store is asked about it. */
struct lookup {
    struct engine *engine;
    struct segment first;
    enum side side;
    struct tuple client; /* For a server's tuple, what its pointer says. */
    GArray *tickets;     /* Of the packets that wait. */
};

static bool may_be_new(const struct lookup *lookup)
{
    const struct engine *engine = lookup->engine;
    struct terms terms;

    return lookup->side == CLIENT && cookie_check(engine->cookie_key, &lookup->first,
                                                  engine->wall_ms, &terms) != COOKIE_FOREIGN;
}

/* Nobody has the connection. A SYN-ACK gets no reset, since its record may be on its way. */
static void disown(const struct lookup *lookup)
{
    const struct segment *segment = &lookup->first;

    if (!segment->icmp_type && !(segment->flags & (SEGMENT_RST | SEGMENT_SYN)) &&
        !may_be_new(lookup))
        emit_answer(lookup->engine, segment, SEGMENT_RST);
}

static void finish(struct lookup *lookup, bool store_answered)
{
    struct engine *engine = lookup->engine;
    const struct tuple *tuple = &lookup->first.tuple;
    enum side side;

    g_hash_table_remove(engine->lookups, tuple);
    if (engine_find(engine, tuple, &side) || g_hash_table_contains(engine->dials, tuple)) {
        for (guint i = 0; i < lookup->tickets->len; i++)
            engine->io.replay(engine->io.context, g_array_index(lookup->tickets, uint32_t, i));
    } else if (store_answered) {
        engine->stats.drops[DROP_NO_CONNECTION] += lookup->tickets->len;
        disown(lookup);
    } else {
        engine->stats.drops[DROP_STORE_UNAVAILABLE] += lookup->tickets->len;
    }
    g_array_unref(lookup->tickets);
    g_free(lookup);
}

/* Returns false if the connection exists, but cannot be taken over just now. */
static bool take_over(const struct lookup *lookup, const struct tcpstore_record *stored)
{
    enum side side;
    struct listener *listener = listener_find(lookup->engine, &lookup->client, &side);
    struct conn *conn = engine_find(lookup->engine, &lookup->client, &side);

    if (lookup->engine->stopped || !listener || (conn && (side != CLIENT || conn_is_waiting(conn))))
        return false;
    if (conn && stored->version <= conn->version)
        return true;

    struct record record;
    const uint8_t *kept;

    if (!record_parse(stored, &record, &kept))
        return false;
    if (conn && record.iss != conn->iss)
        return true;
    if (!conn)
        conn = conn_new(listener, &lookup->client);
    if (!conn || !commit_adopt(conn, stored))
        return false;
    if (lookup->first.ack - 1 != conn->iss && may_be_new(lookup))
        conn->contested = CONTESTED_SWEEPS;
    conn_advance(conn);
    return true;
}

static void on_record(void *context, const struct tcpstore_result *result)
{
    struct lookup *lookup = context;

    finish(lookup, result->status == TCPSTORE_OK ? take_over(lookup, &result->record)
                                                 : result->status == TCPSTORE_MISSING);
}

static void ask(struct lookup *lookup, const struct tuple *tuple, tcpstore_done *done)
{
    store_call(lookup->engine, tuple,
               (struct store_request){.operation = STORE_GET, .done = done, .context = lookup});
}

static void on_pointer(void *context, const struct tcpstore_result *result)
{
    struct lookup *lookup = context;
    const struct tcpstore_record *pointer = &result->record;

    if (!lookup->engine->stopped && result->status == TCPSTORE_OK &&
        pointer->format == FORMAT_POINTER &&
        key_parse(pointer->value, pointer->length, &lookup->client))
        ask(lookup, &lookup->client, on_record);
    else
        finish(lookup, result->status == TCPSTORE_MISSING);
}

void takeover_begin(struct engine *engine, const struct segment *segment, enum side side)
{
    struct lookup *lookup = g_hash_table_lookup(engine->lookups, &segment->tuple);

    if (lookup ? lookup->tickets->len == MAX_TICKETS
               : g_hash_table_size(engine->lookups) == MAX_LOOKUPS) {
        engine_drop(engine, DROP_LOOKUPS_FULL);
        return;
    }
    if (!lookup) {
        lookup = g_new(struct lookup, 1);
        *lookup = (struct lookup){engine, *segment, side, segment->tuple,
                                  g_array_new(false, false, sizeof(uint32_t))};
        g_hash_table_insert(engine->lookups, &lookup->first.tuple, lookup);
        ask(lookup, &segment->tuple, side == CLIENT ? on_record : on_pointer);
    }
    if (segment->ticket)
        g_array_append_val(lookup->tickets, segment->ticket);
}
