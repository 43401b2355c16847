/* A request on its way through the API, and what handlers share. */
#pragma once

#include "api/api.h"
#include "api/state.h"
#include "lib/document.h"

#define N_STATUSES 600

struct api {
    uv_loop_t *loop;
    struct store *store;
    struct state *state; /* NULL unless this controller leads. */
    uint64_t term;
    unsigned rate;

    GPtrArray *listeners;
    GQueue waiting;  /* Of struct request: those held for the disk, or for the site. */
    GQueue sessions; /* Of struct request: those that became agents' sessions. */
    uint64_t answers[N_STATUSES];

    uv_timer_t tick;
    int64_t next_flush;
    bool closing;
};

struct caller {
    char *name; /* A token's name, or "unix:USER". */
    enum token_role role;
    char *tenant, *node; /* NULL but for that role. */
};

/* What the reply waits for, given ?wait=SECONDS. */
struct awaited {
    bool any;
    bool site;
    json_t *services; /* [{"tenant", "name"}] */
    json_t *nodes;    /* [NAME] */
    size_t n_done;    /* Leading services that were found ready. */
    int64_t deadline;
};

struct request {
    struct api *api;
    struct state *state; /* Valid while the handler runs. */
    struct http_exchange *http;
    const struct endpoint *endpoint;
    struct caller caller;

    json_t *parameters;        /* From the path. */
    json_t *query;             /* Checked against the endpoint's schema. */
    struct document *document; /* The body, if the endpoint takes one and it is not empty. */

    unsigned status;
    bool deferred; /* The handler sees to the answer. */
    json_t *reply;
    struct awaited awaited;

    GList link; /* In `waiting` or `sessions`. */
    int session_fd;
};

extern const struct http_handlers request_handlers; /* Their context is the struct api. */

/* Answering. */

void request_send(struct request *request, unsigned status, const char *type, char *body,
                  size_t length);
void request_send_json(struct request *request, unsigned status, const json_t *reply);

/* An RFC 9457 problem. With a status of 0 the error's code decides. */
void request_send_error(struct request *request, unsigned status, const GError *error);

/* Like fail(), for a status that no error code stands for. */
bool request_refuse(struct request *request, unsigned status, GError **error, const char *format,
                    ...) G_GNUC_PRINTF(4, 5);

/* Reading. */

const char *request_parameter(const struct request *request, const char *name);

/* The tenant that the path names. */
struct tenant *request_tenant(const struct request *request, GError **error);

/* The body, checked against the endpoint's schema. */
json_t *request_body(struct request *request, GError **error);

/* The same for PUT and PATCH. A PATCH is merged into `present` as RFC 7396 says. `identity` holds
 * the members that the path fixes: the body may leave them out, and may not contradict them. */
json_t *request_new_version(struct request *request, const json_t *present, json_t *identity,
                            GError **error);

/* Sets the Location of what a POST has created. */
void request_locate(struct request *request, const char *name);

/* Sets the ETag of the answer. */
void request_tag(struct request *request, const json_t *document);

/* Checks If-Match and If-None-Match against the present document, or NULL if there is none. */
bool request_precondition(struct request *request, const json_t *present, GError **error);

/* {"items", "next"}: a page of the values of `tree` whose keys start with `prefix`. With no
 * `show`, the values are JSON already. */
json_t *request_page(struct request *request, GTree *tree, const char *prefix,
                     json_t *(*show)(struct request *request, void *value));

/* The same for an array of objects, each with a unique text under `key`. Takes the reference. */
json_t *request_page_of(struct request *request, json_t *array, const char *key);

/* Applies a document that holds only `value`, under `key` or, if `listed`, in a list there. Errors
 * point into `value`. Sets the status to 201 if it was created. */
bool request_apply(struct request *request, const char *key, bool listed, json_t *value,
                   GError **error);

/* Waiting: wait.c. */

void request_await_service(struct request *request, const char *tenant, const char *name);
void request_await_node(struct request *request, const char *name);
void request_await_site(struct request *request);

/* Sends the reply once what it awaits has happened, or its time is up. A service's `status`, or
 * `ready` and `waiting`, are added then. */
void request_conclude(struct request *request);

/* Syncs the store, and looks again at every held request. With no state, all are answered. */
void api_recheck(struct api *api);

/* Terms: api.c. */

/* Ends sessions and held requests, and forgets the term. */
void api_drop_state(struct api *api);

/* Drops the state of a term that has ended, and loads that of one that has begun. */
void api_follow_store(struct api *api);
