/* What the store knows about a connection. Its record is under the client's tuple, and a pointer to
 * that is under the server's, since either side may be the first to reach a successor. */
#pragma once

#include "l7/cookie.h"
#include "l7/flow.h"
#include "l7/http.h"
#include "l7/proxy_protocol.h"
#include "tcpstore/tcpstore.h"

/* A change of layout takes a new number. */
enum record_format {
    FORMAT_RECORD = 1,
    FORMAT_POINTER = 2,
};

#define MAX_KEPT (HTTP_MAX_HEAD + PROXY_HEADER_MAX)

enum phase {
    PHASE_OPENING,  /* The first request has not been routed. */
    PHASE_LINKED,   /* Requests are read, and go to the server. */
    PHASE_FENCED,   /* The server has been sent a FIN, to learn where its last response ends. */
    PHASE_TUNNEL,   /* Everything goes to the server. */
    PHASE_REPLYING, /* There is no server, and we answer with `status` and close. */
    N_PHASES,
};

enum trait {
    TRAIT_PIPELINES = 1, /* The client has sent a request before it had the last response. */
    TRAIT_UPGRADING = 2, /* The last request asked for another protocol. */
};

/* Stored as it is, followed by the kept bytes. */
struct record {
    struct response response;
    struct http_body body; /* What is left of the request at `approved`. */
    struct addr server;
    uint16_t server_port, local_port;
    uint32_t server_id;
    struct shifts shifts;
    struct terms terms;
    uint32_t iss; /* Our initial sequence number, which tells connections of one tuple apart. */
    /* After this, the server has only whole requests, each of which came in one segment. So what
     * it acknowledges beyond this is where a request begins. */
    uint32_t approved;
    uint32_t anchor; /* A byte that the server has acknowledged, and so is safe to probe with. */
    /* Bytes that the client will not send again: those that we acknowledged, and a PROXY header. */
    uint32_t kept_from, n_kept;
    uint16_t status;
    uint8_t phase, traits;
};

struct key {
    uint8_t bytes[sizeof(struct tuple)];
    uint8_t length;
};

struct key key_of(const struct tuple *tuple);
bool key_parse(const void *data, size_t length, struct tuple *tuple);

static inline bool phase_has_server(enum phase phase)
{
    return phase == PHASE_LINKED || phase == PHASE_FENCED || phase == PHASE_TUNNEL;
}

/* False for anything but a sound record of this format. `kept` points into `stored`. */
bool record_parse(const struct tcpstore_record *stored, struct record *record,
                  const uint8_t **kept);
