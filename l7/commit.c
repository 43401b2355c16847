#include "l7/conn.h"
#include "lib/log.h"

static void trace(const struct conn *conn, const char *event, const struct record *record,
                  uint64_t version)
{
    log_debug("%s: %s version %" G_GUINT64_FORMAT
              ": phase %u, server %u from port %u, routed to %u",
              conn_name(conn).s, event, version, record->phase, record->server_id,
              record->local_port, record->approved);
}

#define TTL_MARGIN_S 60

/* A question to the store. It outlives a connection that ends meanwhile. */
struct errand {
    struct conn *conn;
    unsigned unanswered;
    uint32_t server_acked; /* From before a verification was asked for. */
    bool overtaken, in_doubt;

    uint8_t *value; /* What is being written. */
    struct tcpstore_record written;
    bool unprotected, taken;
    uint8_t *rival_value; /* What the store had instead. */
    struct tcpstore_record rival;
};

void store_call(struct engine *engine, const struct tuple *tuple, struct store_request request)
{
    const struct key key = key_of(tuple);

    request.key = (struct tcpstore_key){key.bytes, key.length};
    engine->io.store(engine->io.context, &request);
}

void store_call_on(struct conn *conn, enum side side, struct store_request request)
{
    const struct tuple tuple = flow_tuple(conn->flow, side);

    store_call(engine_of(conn), &tuple, request);
}

static struct errand *errand_new(struct conn *conn)
{
    struct errand *errand = g_new0(struct errand, 1);

    errand->conn = conn;
    conn_work(conn)->errand = errand;
    return errand;
}

static void errand_free(struct errand *errand)
{
    g_free(errand->value);
    g_free(errand->rival_value);
    g_free(errand);
}

void commit_abandon(struct conn *conn)
{
    if (conn->work->errand)
        conn->work->errand->conn = NULL;
    conn->work->errand = NULL;
}

static uint32_t ttl_of(const struct conn *conn)
{
    return conn->listener->idle_timeout_s + TTL_MARGIN_S;
}

static void write_pointer(struct conn *conn, const struct tuple *server, tcpstore_done *done,
                          void *context)
{
    struct engine *engine = engine_of(conn);
    const struct tuple client = flow_tuple(conn->flow, CLIENT);
    const struct key target = key_of(&client);
    const struct tcpstore_record pointer = {FORMAT_POINTER, engine->wall_ms, ttl_of(conn),
                                            target.bytes, target.length};

    store_call(engine, server,
               (struct store_request){
                   .operation = STORE_SET, .record = pointer, .done = done, .context = context});
}

struct change *commit_begin(struct conn *conn)
{
    struct work *work = conn_work(conn);
    struct flow *flow = conn->flow;
    const struct seen *server = &flow->seen[SERVER];

    work->change = (struct change){
        .record = {.response = flow_get_response(flow),
                   .body = conn->body,
                   .server = flow->ends[SERVER].remote,
                   .server_port = flow->ends[SERVER].remote_port,
                   .local_port = flow->ends[SERVER].local_port,
                   .server_id = conn->server_id,
                   .shifts = flow->shifts,
                   .terms = conn->terms,
                   .iss = conn->iss,
                   .approved = flow->approved,
                   .anchor = server->flags & SEEN_ANY ? server->acked - 1 : conn->anchor,
                   .kept_from = work->kept_from,
                   .n_kept = work->n_kept,
                   .status = work->status,
                   .phase = conn->phase,
                   .traits = conn->traits}};
    return &work->change;
}

static void assemble_kept(const struct conn *conn, uint8_t *kept)
{
    const struct work *work = conn->work;
    const struct record *record = &work->change.record;
    const struct flow_end *client = &conn->flow->ends[CLIENT];
    uint32_t length = record->n_kept;

    if (!length)
        return;
    if (!work->change.new_server && record->kept_from == work->kept_from &&
        length == work->n_kept) {
        memcpy(kept, work->kept, length);
        return;
    }
    if (record->kept_from != work->inbox.base) {
        uint8_t header[PROXY_HEADER_MAX];
        const size_t size = proxy_header_write(header, &client->remote, client->remote_port,
                                               &conn->flow->vip, client->local_port);

        kept = mempcpy(kept, header, size);
        length -= size;
    }
    memcpy(kept, work->inbox.bytes, length);
}

static void count_change(struct conn *conn, const struct change *change)
{
    if (change->new_response && phase_has_server(change->record.phase))
        engine_count(engine_of(conn), COUNT_REQUESTS);
    if (change->new_server && phase_has_server(conn->phase))
        engine_count(engine_of(conn), COUNT_SERVER_CHANGES);
}

void commit_locally(struct conn *conn)
{
    count_change(conn, &conn->work->change);
    apply_request(conn);
}

bool commit_adopt(struct conn *conn, const struct tcpstore_record *stored)
{
    struct record record;
    const uint8_t *kept;

    if (!record_parse(stored, &record, &kept) || (conn->version && record.iss != conn->iss)) {
        conn_end(conn, ENDING_FORGET);
        return false;
    }
    trace(conn, "took over", &record, stored->version);
    if (!apply_record(conn, &record, kept, NULL))
        return false;
    engine_count(engine_of(conn), COUNT_TAKEOVERS);
    conn->version = stored->version;
    conn->unprotected = false;
    store_call_on(conn, CLIENT, (struct store_request){.operation = STORE_HOLD, .record = *stored});
    if (phase_has_server(conn->phase)) {
        const struct tuple server = flow_tuple(conn->flow, SERVER);

        /* The predecessor may have died between its two writes. */
        write_pointer(conn, &server, NULL, NULL);
    }
    return true;
}

/* Whether it is this connection's record, and not a remnant of an earlier one on the same tuple. */
static bool is_about(const struct conn *conn, const struct tcpstore_record *stored)
{
    struct record record;
    const uint8_t *kept;

    return record_parse(stored, &record, &kept) && record.iss == conn->iss;
}

static tcpstore_done on_written;

static void write_record(struct conn *conn, enum store_operation operation, uint64_t version)
{
    struct errand *errand = conn->work->errand;

    errand->written.version = version;
    errand->unanswered++;
    engine_count(engine_of(conn), COUNT_WRITES);
    store_call_on(conn, CLIENT,
                  (struct store_request){.operation = operation,
                                         .record = errand->written,
                                         .done = on_written,
                                         .context = errand});
}

static void win(struct conn *conn, const struct errand *errand)
{
    const struct change change = conn->work->change;

    trace(conn, "wrote", &change.record, errand->written.version);
    conn->work->change.new_server = false;
    conn->version = errand->written.version;
    conn->unprotected = errand->unprotected;
    if (errand->unprotected)
        engine_count(engine_of(conn), COUNT_UNPROTECTED_WRITES);
    count_change(conn, &change);
    dial_end(conn, false);
    apply_record(conn, &change.record, errand->value + sizeof(struct record), &change);
}

/* Another instance has gone further with the connection, so its word stands. */
static void lose(struct conn *conn, const struct errand *errand)
{
    struct work *work = conn->work;

    trace(conn, "failed to write", &work->change.record, errand->written.version);
    if (work->change.new_server)
        store_call(engine_of(conn), &work->dial.tuple,
                   (struct store_request){.operation = STORE_DELETE});
    work->change.new_server = false;
    dial_end(conn, true);
    commit_adopt(conn, &errand->rival);
}

static void on_written(void *context, const struct tcpstore_result *result)
{
    struct errand *errand = context;
    struct conn *conn = errand->conn;

    errand->unprotected |= result->status == TCPSTORE_UNAVAILABLE;
    if (result->status == TCPSTORE_TAKEN) {
        errand->rival = result->record;
        errand->rival.value = errand->rival_value =
            g_memdup2(result->record.value, result->record.length);
        errand->taken = true;
    }
    if (--errand->unanswered)
        return;
    if (conn && errand->taken && !conn->version && !is_about(conn, &errand->rival)) {
        errand->taken = false;
        g_clear_pointer(&errand->rival_value, g_free);
        write_record(conn, STORE_UPDATE, MAX(errand->rival.version + 1, errand->written.version));
        return;
    }
    if (conn) {
        conn->work->errand = NULL;
        if (errand->taken)
            lose(conn, errand);
        else
            win(conn, errand);
        conn_advance(conn);
    }
    errand_free(errand);
}

void commit(struct conn *conn)
{
    const struct work *work = conn->work;
    const struct record *record = &work->change.record;
    struct errand *errand = errand_new(conn);
    const size_t length = sizeof(*record) + record->n_kept;

    errand->value = g_malloc(length);
    assemble_kept(conn, mempcpy(errand->value, record, sizeof(*record)));
    errand->written =
        (struct tcpstore_record){FORMAT_RECORD, 0, ttl_of(conn), errand->value, length};
    if (work->change.new_server) {
        errand->unanswered++;
        write_pointer(conn, &work->dial.tuple, on_written, errand);
    }

    /* Versions start at the time, above any that a store which missed a deletion may still have. */
    if (conn->version)
        write_record(conn, STORE_UPDATE, conn->version + 1);
    else
        write_record(conn, STORE_ADD, engine_of(conn)->wall_ms * 1000);
}

/* The server had `server_acked` before the store was asked, and every request that is not one whole
 * segment is written before it is sent. So if the record is unchanged, a request begins there. */
static void catch_up(struct conn *conn, uint32_t server_acked, bool record_found)
{
    const struct work *work = conn->work;
    const bool certain = record_found && http_body_done(&conn->body) &&
                         !(work->n_kept && seq_after(kept_end(work), conn->flow->approved));

    apply_overtaking(conn, server_acked);
    if (certain && conn->phase == PHASE_LINKED)
        return;
    commit_begin(conn)->record.phase = certain ? PHASE_LINKED : PHASE_TUNNEL;
    commit(conn);
}

static void conclude(struct conn *conn, const struct errand *errand,
                     const struct tcpstore_result *result)
{
    struct engine *engine = engine_of(conn);
    struct work *work = conn->work;
    uint32_t ticket = errand->in_doubt ? work->doubt_ticket : 0;
    const bool found = result->status == TCPSTORE_OK;

    work->errand = NULL;
    work->in_doubt &= !errand->in_doubt;
    if (found && result->record.version > conn->version &&
        (conn->version || is_about(conn, &result->record))) {
        commit_adopt(conn, &result->record);
    } else {
        if (work->doubts_fence)
            ticket = 0;
        else if (errand->in_doubt)
            conn->flow->mode |= FLOW_MAY_END;
        if (errand->overtaken)
            catch_up(conn, errand->server_acked, found);
    }
    if (ticket)
        engine->io.replay(engine->io.context, ticket);
    conn_advance(conn);
}

static void on_verified(void *context, const struct tcpstore_result *result)
{
    struct errand *errand = context;

    if (errand->conn)
        conclude(errand->conn, errand, result);
    errand_free(errand);
}

void commit_verify(struct conn *conn)
{
    struct errand *errand = errand_new(conn);

    errand->overtaken = flow_is_overtaken(conn->flow);
    errand->server_acked = conn->flow->seen[SERVER].acked;
    errand->in_doubt = conn->work->in_doubt;
    store_call_on(
        conn, CLIENT,
        (struct store_request){.operation = STORE_GET, .done = on_verified, .context = errand});
}
