/* A service's rules, compiled into an index, and the choice of a server for a request.
 *
 * The canonical JSON, which the API validates into, is an array with the highest priority first and
 * equals in the order in which they were written:
 *
 *     {"priority": INTEGER,
 *      "match": {                     every member is optional, and all must hold
 *          "host": PATTERN,           http; ignores case
 *          "path": PATTERN,           http; without the query
 *          "method": PATTERN,         http
 *          "header": {NAME: PATTERN}, http; at most RULES_MAX_HEADERS; NAME ignores case
 *          "cookie": "NAME" or "NAME=PATTERN",    http
 *          "source": PREFIX,          or an array of them, of which any may hold
 *          "sni": PATTERN},           tls; ignores case
 *      one of  "split": {GROUP: WEIGHT},          weights from 0 to 1000
 *              "sticky": GROUP,       by the value of the match's cookie, else the client's address
 *              "least_loaded": GROUP,
 *      "backup": GROUP}               optional: used when the action has no server to give
 *
 * In a PATTERN, "*" stands for any run of bytes and everything else for itself; it has at most
 * RULES_MAX_PATTERN bytes. A server without a group is in the group "default". A rule with no
 * server to give is skipped. With no rules, all servers share the traffic by weight.
 *
 * One thread calls. */
#pragma once

#include "l7/http.h"
#include "lib/model.h"

#define RULES_MAX_PATTERN 1024
#define RULES_MAX_HEADERS 16

struct rules;

struct rules_query {
    const struct http_request *http; /* NULL for tls. */
    const char *sni;                 /* From sni_parse(); NULL for http. */
    struct addr source;

    /* Decides splits and ties. The same query and servers give the same answer on every instance,
     * least_loaded aside, so pass a hash of the connection and the request's place in it. */
    uint64_t dice;

    /* The id of the server that the connection already has, or 0. It is kept if it is in the group
     * that the rule chose and may take requests, unless the rule is sticky. */
    uint32_t current;

    const uint32_t *tried; /* Ids of servers to pass over. */
    size_t n_tried;

    /* This instance's open connections to a server, for least_loaded. NULL counts as none. */
    uint32_t (*load)(void *context, const struct backend *server);
    void *context;
};

/* `json` may be NULL. The result keeps a reference to it, and has no servers yet. */
struct rules *rules_compile(json_t *json, GError **error);
void rules_free(struct rules *rules);

/* Whether `json` equals what was compiled, so that a new record needs only rules_set_servers(). */
bool rules_same(const struct rules *rules, const json_t *json);

/* Borrows `servers` until the next call. Only healthy ones with a weight above 0 are chosen. */
void rules_set_servers(struct rules *rules, const struct backend *servers, size_t n_servers);

/* One of the servers, or NULL if no rule that matches has one to give. Allocates nothing. */
const struct backend *rules_pick(const struct rules *rules, const struct rules_query *query);
