/* A client, three servers, three instances and a store, in one process and on a virtual clock. The
 * instances run the real engine, and the flow code of the BPF program. There is one world at a
 * time.
 *
 * Paths that begin with /a, /b and /c go to those servers, whose answer follows from the request:
 *
 *     /a/NAME?size=N     N bytes with a length; add &chunked, or &slow for a pause in the middle
 *     /a/NAME?upgrade    101, and from then on an echo
 *
 * For tls, the names a.example and b.example choose, and servers echo. Like nginx, a server
 * abandons its responses when the other side closes. */
#pragma once

#include "l7/engine.h"
#include "tests/unit/l7/peer.h"

#define N_INSTANCES 3
#define N_SERVERS 3

struct world_options {
    bool tls, v6, proxy_protocol, nagle;
    bool plain_client, plain_servers; /* With no TCP options but the MSS. */
    bool store_down;
    bool shortcut;            /* The servers' host takes it. */
    uint8_t refusing, silent; /* Sets of servers. */
    const char *rules;        /* In place of the usual ones. */

    /* An instance dies once the instances have, between them, done this many things; 0 for never.
     */
    unsigned kill_after[2];

    bool trace; /* Print the packets of the first ten seconds. */
    uint32_t seed;
    double loss, delay; /* The chance for each packet. */
    double flapping;    /* The chance, each millisecond, that one direction changes instance. */
};

struct world {
    struct world_options options;
    int64_t now;
    unsigned steps;
    struct peer client;
    GPtrArray *served; /* Of char *: "SERVER REQUEST" for each request, in order. */
    struct engine *engines[N_INSTANCES];
    GHashTable *store;
};

extern struct world world;

/* The client begins to connect. */
void world_begin(struct world_options options);
void world_end(void);

void world_run(int64_t duration_ms);

/* Runs until the client has this much or its connection ends, for at most a virtual minute. */
bool world_await(size_t length);

/* The muxes send that side's packets to this instance from now on. */
void world_route(enum side side, unsigned instance);

/* Hands a segment of a client to the instance in charge. */
void world_inject(const struct segment *segment, const uint8_t *payload);

/* Applies the service again, with these rules and without the servers in the set `dropped`. */
void world_configure(const char *rules, uint8_t dropped);

/* Every server forgets its connections, or stops answering for them. */
void world_break_servers(bool silently);

uint64_t world_count(enum engine_counter counter);

/* Appends what a server answers to a request's head. */
void server_response(GString *out, char server, const char *request);
