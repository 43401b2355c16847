/* The inside of the engine, shared by its files:
 *
 *     engine.c    sorts segments, and answers handshakes
 *     listener.c  a service's rules, servers and ports
 *     conn.c      a connection's life, and what it does with each segment
 *     request.c   reads requests, and decides when and where each goes
 *     dial.c      opens a connection to a server
 *     commit.c    writes a change to the store, and only then acts on it
 *     apply.c     makes a connection what a record says
 *     takeover.c  finds other instances' connections in the store
 *     emit.c      the segments that the engine itself sends
 *     sweep.c     ends connections that are closed, idle or orphaned */
#pragma once

#include "l7/engine.h"
#include "l7/inbox.h"
#include "l7/record.h"
#include "l7/rules.h"

#define N_BUCKETS 64
#define OUR_WINDOW_SCALE 8
#define MAX_TRIED 8
#define TIMESTAMP_BYTES 12 /* What that option takes from a segment's payload. */
#define CONTESTED_SWEEPS 7

struct engine {
    struct engine_io io;
    struct engine_stats stats;
    int64_t now, wall_ms;
    bool stopped;
    uint8_t cookie_key[COOKIE_KEY_BYTES];
    uint32_t tunnel_room; /* The largest packet that reaches us whole. */

    struct table_memory memory;
    struct table *table;
    struct conn *conns; /* One for each flow, at the same index. */
    GQueue busy;        /* Of struct conn: those with work. */

    GHashTable *listeners; /* By service id. */
    GHashTable *by_vip;    /* struct addr * to a GPtrArray of listeners. */
    GHashTable *dials;     /* struct tuple * to struct conn *. */
    GHashTable *lookups;   /* struct tuple * to struct lookup *. */

    int64_t sweep_began;
    uint32_t swept;
};

/* A service, as far as the engine needs it. */
struct listener {
    struct engine *engine;
    uint32_t id;
    struct addr vip;
    uint16_t port;
    bool is_tls, proxy_protocol;
    uint32_t idle_timeout_s;
    uint64_t buckets;

    struct rules *rules;
    struct backend *servers;
    size_t n_servers;
    GHashTable *loads; /* Server id to the number of open connections. */

    GArray *blocks; /* Of struct port_block. */
    uint32_t port_cursors[N_BUCKETS];
    struct service_usage usage;
};

/* All that an idle connection has, beside its flow. Members are as in struct record. */
struct conn {
    struct listener *listener; /* NULL once it has ended. The memory stays readable. */
    struct flow *flow;
    struct work *work;
    uint64_t version; /* Of its record; 0 before the first. */
    struct http_body body;
    struct terms terms;
    uint32_t iss, anchor, server_id;
    uint32_t idle_s;
    uint32_t metered; /* The sum of both sequence numbers at the last sweep. */
    uint8_t phase, traits;
    uint8_t doubts;         /* Sweeps in a row at which its server seemed to be gone. */
    bool counted : 1;       /* In its server's load. */
    bool unprotected : 1;   /* The last write reached no store. */
    bool record_is_fat : 1; /* The record has kept bytes that are no longer needed. */
    bool end_is_stored : 1; /* The record says where the last response ends. */
    uint8_t contested : 3;  /* For this many sweeps, a new connection may claim the tuple. */
};

struct backoff {
    int64_t at;
    int32_t interval_ms;
};

struct dial {
    struct tuple tuple;
    uint32_t server_id; /* 0 while there is no dial. */
    uint32_t isn, tsval;
    int64_t deadline;

    /* Over all the attempts for one request. */
    uint32_t tried[MAX_TRIED];
    uint8_t n_tried, timeouts, attempts;
    bool timed_out; /* The last of `tried` did, and did not refuse. */
};

/* A change on its way to the store. */
struct change {
    struct record record;
    bool new_server;   /* The dial has been answered. */
    bool new_response; /* `record.response` is to replace what the flow has. */
    uint16_t server_window;
    uint32_t server_tsval;
};

/* What a connection has while it holds bytes or waits for something. */
struct work {
    GList link;
    struct inbox inbox; /* It begins at the flow's `approved`. */
    size_t charged;     /* Its share of stats.buffered. */
    bool pushed;        /* The last segment had PSH. */
    bool repeated;      /* The client has sent again what waits here. */
    bool has_fin;       /* The client's FIN waits, at `fin_at`. */
    uint32_t fin_at;

    uint8_t *kept;
    uint32_t kept_from, n_kept;

    uint32_t examined; /* The inbox had this length when a head was last found incomplete. */
    uint8_t keeps;
    int64_t head_since, grew_at;
    uint32_t quiet_next; /* The server has sent nothing after this since `quiet_since`. */
    int64_t quiet_since;
    uint16_t status;

    struct backoff resend, probe, gap;
    bool in_doubt; /* A server's RST or FIN waits for the store's word. */
    bool doubts_fence;
    uint32_t doubt_ticket;

    struct errand *errand; /* The store is being asked or written; nothing else changes. */
    struct change change;
    struct dial dial;
};

static inline struct engine *engine_of(const struct conn *conn)
{
    return conn->listener->engine;
}

static inline struct conn *conn_of(const struct engine *engine, const struct flow *flow)
{
    return flow ? &engine->conns[flow - engine->memory.flows] : NULL;
}

static inline struct addr_text conn_name(const struct conn *conn)
{
    const struct flow_end *client = &conn->flow->ends[CLIENT];

    return endpoint_text(&client->remote, client->remote_port);
}

static inline void engine_count(struct engine *engine, enum engine_counter counter)
{
    engine->stats.counters[counter]++;
}

static inline void engine_drop(struct engine *engine, enum drop reason)
{
    engine->stats.drops[reason]++;
}

static inline uint32_t kept_end(const struct work *work)
{
    return work->kept_from + work->n_kept;
}

/* Nothing about a connection changes while the store or a new server has yet to answer. */
static inline bool conn_is_waiting(const struct conn *conn)
{
    return conn->work && (conn->work->errand || conn->work->dial.server_id);
}

static inline bool conn_has_seen(const struct conn *conn, enum side side, enum seen_flag flags)
{
    return conn->flow->seen[side].flags & flags;
}

/* engine.c */
guint tuple_key_hash(gconstpointer tuple);
gboolean tuple_key_equal(gconstpointer a, gconstpointer b);
struct conn *engine_find(const struct engine *engine, const struct tuple *tuple, enum side *side);
uint16_t engine_mss(const struct engine *engine, const struct addr *vip);

/* listener.c */
void listener_free(struct listener *listener);
struct listener *listener_find(const struct engine *engine, const struct tuple *tuple,
                               enum side *side);
struct backend *listener_server(const struct listener *listener, uint32_t id);
const struct backend *listener_pick(struct listener *listener, struct rules_query *query);
void listener_add_load(struct listener *listener, uint32_t server_id, int amount);
/* Completes a tuple with a port that is free here, and whose replies reach `bucket`. */
bool listener_take_port(struct listener *listener, unsigned bucket, struct tuple *tuple);

/* conn.c */
enum ending {
    ENDING_FORGET, /* Leave it to another instance. */
    ENDING_CLOSED, /* It is over: delete its record. */
    ENDING_RESET,  /* Reset both sides, and delete its record. */
};

struct conn *conn_new(struct listener *listener, const struct tuple *tuple);
void conn_end(struct conn *conn, enum ending ending);
struct work *conn_work(struct conn *conn);
unsigned conn_bucket(const struct conn *conn);
bool conn_is_closed(const struct conn *conn);
void conn_set_counted(struct conn *conn, bool counted);
void conn_update_mode(struct conn *conn);
/* For segments that the flow has taken note of, and holds. */
void conn_from_client(struct conn *conn, const struct segment *segment, const uint8_t *payload);
void conn_from_server(struct conn *conn, const struct segment *segment);
/* Sends the server the routed bytes that only we have, if it is time to. */
void conn_send_kept(struct conn *conn);
/* Does whatever can be done now. Every event ends with it. */
void conn_advance(struct conn *conn);
void backoff_start(struct backoff *backoff, int64_t at, int32_t interval_ms);
bool backoff_is_due(struct backoff *backoff, int64_t now);

/* request.c. True if there may be another step to take at once. */
bool request_step(struct conn *conn);
/* Whether the end of a response is still to be stored, for a client that pipelines. */
bool request_owes_checkpoint(const struct conn *conn);

/* dial.c. A dial is for the request in `work->change`. */
bool dial_start(struct conn *conn, const struct backend *server);
void dial_input(struct conn *conn, const struct segment *segment);
void dial_check_deadline(struct conn *conn);
void dial_end(struct conn *conn, bool reset);
bool dial_is_exhausted(const struct dial *dial);
/* Whether to try the last server again, rather than `alternative`, which may be NULL. */
bool dial_forgive(struct conn *conn, const struct backend *alternative);

/* commit.c */
/* Sets `work->change` to the connection as it is, for the caller to edit. */
struct change *commit_begin(struct conn *conn);
void commit(struct conn *conn);
/* Approves a request that the store need not know about. */
void commit_locally(struct conn *conn);
/* Asks the store whether another instance has changed the connection. */
void commit_verify(struct conn *conn);
/* Takes another instance's record. False if the connection had to be ended. */
bool commit_adopt(struct conn *conn, const struct tcpstore_record *stored);
void commit_abandon(struct conn *conn);
void store_call(struct engine *engine, const struct tuple *tuple, struct store_request request);
void store_call_on(struct conn *conn, enum side side, struct store_request request);

/* apply.c. `ours` is NULL for another instance's record. False if the connection has ended. */
bool apply_record(struct conn *conn, const struct record *record, const uint8_t *kept,
                  const struct change *ours);
/* Approves the request in `work->change`, and nothing else of it. */
void apply_request(struct conn *conn);
/* Passes over requests that another instance has routed. */
void apply_overtaking(struct conn *conn, uint32_t server_acked);

/* takeover.c */
void takeover_begin(struct engine *engine, const struct segment *segment, enum side side);

/* emit.c */
void emit_syn_ack(struct engine *engine, const struct segment *syn);
/* Answers a segment that has no connection. */
void emit_answer(struct engine *engine, const struct segment *segment, uint8_t flags);
void emit_to_client(struct conn *conn, uint8_t flags, uint32_t seq, uint32_t ack,
                    const uint8_t *payload, uint32_t length);
/* Acknowledges what is safe, and describes what waits beyond a gap. */
void emit_ack(struct conn *conn);
/* Has the client say where it is. It must have acknowledged the byte before `received`. */
void emit_nudge(struct conn *conn, uint32_t received);
void emit_to_server(struct conn *conn, uint8_t flags, uint32_t seq, const uint8_t *payload,
                    uint32_t length);
void emit_handshake_ack(struct conn *conn, const struct segment *syn_ack);
/* Has the server say where it is. */
void emit_probe(struct conn *conn);
/* Passes on the part of a client's segment between two sequence numbers. */
void emit_part(struct conn *conn, const struct segment *segment, const uint8_t *payload,
               uint32_t from, uint32_t to, bool fin);
void emit_icmp(struct conn *conn, enum side side, const struct segment *error);
void emit(struct engine *engine, const struct segment *segment, const uint8_t *payload);

/* sweep.c */
void sweep(struct engine *engine);
