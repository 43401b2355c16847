/* The connection logic of an L7 instance. It takes segments, answers from the store and the time,
 * and does no I/O of its own, so a test can stop it after any step. docs/l7.md describes it. */
#pragma once

#include "l7/drops.h"
#include "l7/table.h"
#include "lib/model.h"
#include "tcpstore/tcpstore.h"

#define ENGINE_TICK_MS 10
#define HEAD_TIMEOUT_MS 20000

struct engine;

/* The calls of tcpstore.h that have these names. */
enum store_operation {
    STORE_GET,
    STORE_SET,
    STORE_ADD,
    STORE_UPDATE,
    STORE_DELETE,
    STORE_HOLD,
    STORE_RELEASE,
};

struct store_request {
    enum store_operation operation;
    struct tcpstore_key key;
    struct tcpstore_record record;
    tcpstore_done *done; /* If not NULL, called once, later, and before engine_free(). */
    void *context;
};

/* None of these may call the engine. Arguments are good only during the call. */
struct engine_io {
    void *context;
    void (*send)(void *context, const struct segment *segment, const uint8_t *payload);
    void (*replay)(void *context, uint32_t ticket); /* The parked packet is to arrive again. */
    void (*store)(void *context, const struct store_request *request);
};

enum engine_counter {
    COUNT_CONNECTIONS,
    COUNT_REQUESTS,
    COUNT_SERVER_CHANGES,
    COUNT_FENCES,
    COUNT_CONNECT_FAILURES,
    COUNT_REFUSALS,
    COUNT_RESETS,
    COUNT_TAKEOVERS,
    COUNT_WRITES,
    COUNT_UNPROTECTED_WRITES,
    N_COUNTERS,
};

struct engine_stats {
    uint64_t counters[N_COUNTERS];
    uint64_t drops[N_DROPS];
    uint32_t connections;
    uint32_t busy;   /* Connections that hold bytes or wait for something. */
    size_t buffered; /* The bytes that they hold. */
};

struct service_usage {
    uint32_t connections;
    uint64_t bytes; /* Both ways, since the last call. */
    bool short_of_ports;
};

struct engine *engine_new(const struct table_memory *memory, const struct engine_io *io);

/* Leaves the connections to a successor, and says nothing to anybody. The store's last answers may
 * still come, and change nothing. */
void engine_stop(struct engine *engine);
void engine_free(struct engine *engine);

/* `now` is monotonic. `wall_ms` must agree with the other instances' to within a minute. */
void engine_set_time(struct engine *engine, int64_t now, int64_t wall_ms);

void engine_set_site(struct engine *engine, const struct site_settings *site);

/* Adds or replaces a service. Bit b of `buckets` says that the tables give bucket b to us. */
bool engine_set_service(struct engine *engine, const struct service *service, uint64_t buckets,
                        GError **error);
void engine_remove_service(struct engine *engine, uint32_t id);

/* Overrides what the service's record says about a server, until engine_set_service(). */
void engine_set_health(struct engine *engine, uint32_t service, uint32_t server, bool up);

/* Takes what the BPF program hands over. `payload` is NULL for a segment of a server. */
void engine_input(struct engine *engine, const struct segment *segment, const uint8_t *payload);

/* To be called every ENGINE_TICK_MS. */
void engine_tick(struct engine *engine);

/* For tcpstore_options.superseded, with the engine as its context. */
tcpstore_done engine_superseded;

const struct engine_stats *engine_stats(const struct engine *engine);
struct service_usage engine_take_usage(struct engine *engine, uint32_t service);
