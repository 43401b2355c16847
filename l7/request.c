#include "l7/conn.h"
#include "l7/http_syntax.h"
#include "l7/sni.h"
#include "lib/log.h"
#include "lib/mix.h"

/* A body is approved this far ahead, which keeps every number that we compare within 2^31. */
#define MAX_APPROVAL (1u << 29)
#define MAX_UNSAVED (1u << 28)

/* Part of a head is stored and acknowledged at once if the client seems to be waiting for that,
 * but a client that drips its head gets a write only now and then. */
#define PROMPT_KEEPS 16
#define KEEP_DELAY_MS 20

/* How long a server must be silent before we assume that it has answered a pipelined request whose
 * response we could not follow; and how long it may then take to close. */
#define QUIET_MS 1000
#define FENCE_TIMEOUT_MS 30000

/* What is known about the response to the last request. */
enum progress {
    PROGRESS_UNKNOWN,
    PROGRESS_OPEN,     /* We follow it, and do not know its end yet. */
    PROGRESS_BOUNDED,  /* We know where it ends. */
    PROGRESS_RECEIVED, /* The client has all of it. */
    PROGRESS_UPGRADED,
};

static enum progress progress_of(struct conn *conn, const struct response *response)
{
    const uint32_t acked = conn->flow->seen[CLIENT].acked;

    if (response->phase == RESPONSE_UPGRADED)
        return PROGRESS_UPGRADED;
    if (response->phase == RESPONSE_ENDLESS)
        return PROGRESS_OPEN;
    if (response->phase == RESPONSE_LOST || response_is_overtaken(response, acked))
        return PROGRESS_UNKNOWN;
    if (response->phase != RESPONSE_ENDS)
        return PROGRESS_OPEN;
    return response->at == acked ? PROGRESS_RECEIVED : PROGRESS_BOUNDED;
}

static bool enter_tunnel(struct conn *conn)
{
    struct change *change = commit_begin(conn);

    change->record.phase = PHASE_TUNNEL;
    change->record.approved = inbox_end(&conn->work->inbox);
    commit(conn);
    return false;
}

static int64_t server_silence(struct conn *conn)
{
    struct work *work = conn->work;
    const int64_t now = engine_of(conn)->now;

    if (!work->quiet_since || work->quiet_next != conn->flow->seen[SERVER].next) {
        work->quiet_next = conn->flow->seen[SERVER].next;
        work->quiet_since = now;
    }
    return now - work->quiet_since;
}

/* A request waits behind a response. A successor must know that, and what we know of the response.
 */
static void note_pipelining(struct conn *conn, const struct response *response)
{
    const bool news = response->phase == RESPONSE_ENDS && !conn->end_is_stored;

    if (conn->traits & TRAIT_PIPELINES && !news)
        return;
    commit_begin(conn)->record.traits |= TRAIT_PIPELINES;
    commit(conn);
}

/* With no way to tell where the response ends, we close our side and let the server's FIN tell us.
 * Some servers abandon a response when the client closes, so it must seem finished first. */
static void raise_fence(struct conn *conn)
{
    const struct flow *flow = conn->flow;
    const bool settled = flow->seen[CLIENT].acked == flow->seen[SERVER].next &&
                         flow->seen[SERVER].acked == flow->approved;
    const int64_t silence = server_silence(conn);

    /* The server's last segments may have gone through another instance. */
    if (!settled && backoff_is_due(&conn->work->probe, engine_of(conn)->now))
        emit_probe(conn);
    if (!settled || (conn->traits & TRAIT_PIPELINES && silence < QUIET_MS))
        return;
    engine_count(engine_of(conn), COUNT_FENCES);
    commit_begin(conn)->record.phase = PHASE_FENCED;
    commit(conn);
}

/* True once the fence has shown where the response ends. */
static bool tend_fence(struct conn *conn)
{
    struct flow *flow = conn->flow;

    if (conn_has_seen(conn, SERVER, SEEN_FENCE_FIN)) {
        flow_set_response(flow,
                          (struct response){.at = flow->seen[SERVER].next, .phase = RESPONSE_ENDS});
        return true;
    }
    if (flow->seen[CLIENT].acked == flow->seen[SERVER].next &&
        server_silence(conn) > FENCE_TIMEOUT_MS)
        conn_end(conn, ENDING_RESET);
    else if (flow->seen[SERVER].acked != flow->approved + 1 &&
             backoff_is_due(&conn->work->resend, engine_of(conn)->now))
        emit_to_server(conn, SEGMENT_ACK | SEGMENT_FIN, flow->approved, NULL, 0);
    return false;
}

/* Whether the present server has no more to say to the client. If not, works towards that. */
static bool finish_server(struct conn *conn, const struct response *response)
{
    const enum progress progress = progress_of(conn, response);

    if (progress == PROGRESS_RECEIVED)
        return true;
    if (conn->phase != PHASE_LINKED)
        return false;
    if (progress != PROGRESS_UNKNOWN)
        note_pipelining(conn, response);
    else
        raise_fence(conn);
    return false;
}

static void reply(struct conn *conn, uint32_t at, unsigned status, bool is_head)
{
    struct change *change = commit_begin(conn);

    engine_count(engine_of(conn), COUNT_REFUSALS);
    change->record.phase = PHASE_REPLYING;
    change->record.status = status;
    change->record.n_kept = 0;
    change->record.response =
        (struct response){.at = at, .phase = RESPONSE_ENDS, .facts = is_head ? FACT_BODILESS : 0};
    change->new_response = true;
    commit(conn);
}

/* Answers the request in its turn, and closes. TLS has no answer that we could give. */
static bool refuse(struct conn *conn, const struct response *response, unsigned status,
                   bool is_head)
{
    if (conn->listener->is_tls) {
        engine_count(engine_of(conn), COUNT_REFUSALS);
        conn_end(conn, ENDING_RESET);
    } else if (finish_server(conn, response)) {
        reply(conn, response->at, status, is_head);
    }
    return false;
}

/* Approves as much of a body as can be told from the inbox. False if it is badly framed. */
static bool frame_body(struct record *record, const struct inbox *inbox)
{
    const uint32_t offset = record->approved - inbox->base;
    size_t used = 0;

    if (offset < inbox->length && !http_body_done(&record->body) &&
        http_body_feed(&record->body, inbox->bytes + offset, inbox->length - offset, &used) ==
            HTTP_BAD)
        return false;

    const uint32_t ahead = MIN(http_body_opaque(&record->body), MAX_APPROVAL);

    http_body_skip(&record->body, ahead);
    record->approved += used + ahead;
    return true;
}

static bool continue_body(struct conn *conn, const struct response *response)
{
    if (frame_body(&commit_begin(conn)->record, &conn->work->inbox))
        commit(conn);
    else if (response->phase == RESPONSE_STATUS && response->at == conn->flow->seen[SERVER].next &&
             !response->column)
        reply(conn, response->at, 400, false);
    else
        conn_end(conn, ENDING_RESET);
    return false;
}

/* The client may be waiting for an acknowledgement before it sends the rest of the head. */
static bool await_head(struct conn *conn, const struct response *response)
{
    struct work *work = conn->work;
    const struct flow *flow = conn->flow;
    const int64_t now = engine_of(conn)->now;
    const bool linked = conn->phase != PHASE_OPENING;

    work->examined = work->inbox.length;
    if (!work->head_since)
        work->head_since = now;
    if (work->has_fin && work->fin_at == inbox_end(&work->inbox))
        return conn->phase == PHASE_LINKED ? enter_tunnel(conn)
                                           : refuse(conn, response, 400, false);
    if (now - work->head_since >= HEAD_TIMEOUT_MS)
        return refuse(conn, response, 408, false);

    /* Our acknowledgement would also cover the earlier bytes, so the server must have those. */
    if ((work->n_kept && kept_end(work) == inbox_end(&work->inbox)) ||
        (linked && seq_after(flow->approved, flow->seen[SERVER].acked)))
        return false;
    if ((work->pushed && work->keeps < PROMPT_KEEPS) || now - work->grew_at >= KEEP_DELAY_MS) {
        struct record *record = &commit_begin(conn)->record;

        work->keeps += work->keeps < PROMPT_KEEPS;
        record->kept_from = work->inbox.base;
        record->n_kept = work->inbox.length;
        commit(conn);
    }
    return false;
}

/* NULL when every server that could take the request has been tried enough. */
static const struct backend *pick(struct conn *conn, struct rules_query query)
{
    struct dial *dial = &conn->work->dial;
    const uint64_t place = (uint64_t)conn->iss << 32 | conn->flow->approved;

    if (dial_is_exhausted(dial))
        return NULL;
    query.source = conn->flow->ends[CLIENT].remote;
    query.dice = mix64(place);
    query.current = conn->phase == PHASE_OPENING ? 0 : conn->server_id;
    query.tried = dial->tried;
    query.n_tried = dial->n_tried;

    const struct backend *server = listener_pick(conn->listener, &query);

    if (!dial_forgive(conn, server))
        return server;
    query.n_tried = dial->n_tried;
    return listener_pick(conn->listener, &query);
}

/* Whether a successor could learn of this request from the server's acknowledgement alone. */
static bool needs_no_record(const struct conn *conn, const struct record *next)
{
    const struct flow *flow = conn->flow;
    const struct inbox *inbox = &conn->work->inbox;
    const struct seen *server = &flow->seen[SERVER];
    const unsigned scale = conn->terms.options & OPTION_SCALE ? OUR_WINDOW_SCALE : 0;

    return next->phase == PHASE_LINKED && !next->traits && !conn->traits &&
           http_body_done(&next->body) && next->approved == inbox_end(inbox) &&
           inbox->pieces == 1 && !conn->work->n_kept && inbox->length <= flow->shifts.mss &&
           !seq_after(next->approved, server->acked + (server->window << scale)) &&
           next->approved - flow->saved < MAX_UNSAVED;
}

/* Sets `work->change` to the connection as it will be once the request has been sent. */
static bool plan(struct conn *conn, const struct http_request *request,
                 const struct response *response)
{
    struct change *change = commit_begin(conn);
    struct record *next = &change->record;
    const struct inbox *inbox = &conn->work->inbox;
    const enum progress progress = progress_of(conn, response);

    next->phase = PHASE_LINKED;
    next->approved += request->head_length;
    next->body = request->body;
    next->response = progress == PROGRESS_UNKNOWN ? (struct response){0}
                                                  : response_expect(response->at, request->is_head);
    change->new_response = true;
    if (!frame_body(next, inbox))
        return false;
    next->traits &= ~TRAIT_UPGRADING;
    if (request->upgrade)
        next->traits |= TRAIT_UPGRADING;

    /* A tunnel begins with any 2xx, whatever length that states (RFC 9110, section 9.3.6). */
    if (progress != PROGRESS_UNKNOWN && span_equal(request->method, span_of("CONNECT")))
        next->response.phase = RESPONSE_ENDLESS;
    if (progress == PROGRESS_BOUNDED || seq_after(inbox_end(inbox), next->approved))
        next->traits |= TRAIT_PIPELINES;
    return true;
}

static bool route_request(struct conn *conn, const struct http_request *request,
                          const struct response *response)
{
    const struct backend *server = pick(conn, (struct rules_query){.http = request});

    if (!plan(conn, request, response))
        return refuse(conn, response, 400, request->is_head);
    if (!server)
        return refuse(conn, response, 503, request->is_head);

    /* A pipelining client gets a fresh connection, on which responses can be followed again. */
    const struct record *next = &conn->work->change.record;
    const bool blind = next->response.phase == RESPONSE_LOST && next->traits & TRAIT_PIPELINES;

    if (conn->phase != PHASE_LINKED || server->id != conn->server_id || blind) {
        if (blind && !(conn->traits & TRAIT_PIPELINES))
            note_pipelining(conn, response);
        else if (finish_server(conn, response) && !dial_start(conn, server))
            refuse(conn, response, 503, request->is_head);
        return false;
    }
    if (!needs_no_record(conn, next)) {
        commit(conn);
        return false;
    }
    commit_locally(conn);
    return true;
}

static bool read_request(struct conn *conn, const struct response *response)
{
    const struct inbox *inbox = &conn->work->inbox;
    struct http_request request;

    if (conn->work->examined == inbox->length)
        return await_head(conn, response);
    switch (http_parse_request(inbox->bytes, inbox->length, &request)) {
    case HTTP_MORE:
        return await_head(conn, response);
    case HTTP_DONE:
        return route_request(conn, &request, response);
    default:
        log_debug("%s: bad request: %s", conn_name(conn).s, request.problem);
        return refuse(conn, response, request.status, request.is_head);
    }
}

static bool read_hello(struct conn *conn, const struct response *response)
{
    const struct inbox *inbox = &conn->work->inbox;
    char name[SNI_MAX_NAME + 1];
    const enum sni_progress progress = conn->work->examined == inbox->length
                                           ? SNI_MORE
                                           : sni_parse(inbox->bytes, inbox->length, name);

    if (progress == SNI_MORE)
        return await_head(conn, response);

    const struct backend *server =
        progress == SNI_DONE ? pick(conn, (struct rules_query){.sni = name}) : NULL;
    struct change *change = commit_begin(conn);

    change->record.phase = PHASE_TUNNEL;
    change->record.approved = inbox_end(inbox);
    change->record.response.phase = RESPONSE_LOST;
    change->new_response = true;
    if (!server || !dial_start(conn, server))
        refuse(conn, response, 503, false);
    return false;
}

bool request_owes_checkpoint(const struct conn *conn)
{
    const struct response *response = &conn->flow->response;

    return conn->traits & TRAIT_PIPELINES && conn->phase == PHASE_LINKED && !conn->end_is_stored &&
           (response->phase == RESPONSE_ENDS || response_is_followed(response));
}

bool request_step(struct conn *conn)
{
    struct work *work = conn->work;
    const int64_t now = engine_of(conn)->now;

    if (conn->phase == PHASE_FENCED && !tend_fence(conn))
        return false;

    const struct response response = flow_get_response(conn->flow);
    const enum progress progress = progress_of(conn, &response);

    if (!work->inbox.length) {
        if (request_owes_checkpoint(conn))
            note_pipelining(conn, &response);
        return false;
    }
    if (!conn_has_seen(conn, CLIENT, SEEN_ANY)) {
        if (work->dial.timeouts && backoff_is_due(&work->probe, now))
            emit_nudge(conn, work->change.record.response.at);
        return false;
    }

    /* The client has had bytes that did not come from us. */
    if (progress == PROGRESS_UNKNOWN && conn->phase != PHASE_LINKED) {
        if (backoff_is_due(&work->probe, now))
            commit_verify(conn);
        return false;
    }
    if (conn->listener->is_tls)
        return read_hello(conn, &response);
    if (!http_body_done(&conn->body))
        return continue_body(conn, &response);

    /* Leaving the rest of the stream to the present server is always safe. */
    if (conn->phase == PHASE_LINKED &&
        (progress == PROGRESS_UPGRADED || conn_has_seen(conn, SERVER, SEEN_FIN) ||
         (conn->traits & TRAIT_UPGRADING &&
          (progress == PROGRESS_UNKNOWN || response.phase == RESPONSE_ENDLESS))))
        return enter_tunnel(conn);
    if (progress == PROGRESS_OPEN) {
        note_pipelining(conn, &response);
        return false;
    }
    return read_request(conn, &response);
}
