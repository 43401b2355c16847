/* TCPStore: small records, replicated over unmodified memcached servers.
 *
 * One thread calls, the one that runs the loop. No call blocks: each server has a worker thread,
 * and the operations of one turn of the loop travel to it as one batch. Keys and values are copied.
 * Every callback runs exactly once, from the loop and never from inside the call that asked for it
 * (tcpstore_free() aside), and may call anything here but tcpstore_free(). Operations on one key
 * reach each server in the order in which they were asked for.
 *
 * A record that was written is *held*: it is refreshed before it expires, and copied again when a
 * server dies, returns or restarts empty, until it is deleted or released. */
#pragma once

#include <uv.h>

#include "lib/metrics.h"

#define TCPSTORE_MAX_KEY 96
#define TCPSTORE_MAX_VALUE (256 * 1024)
#define TCPSTORE_MAX_SERVERS 64
#define TCPSTORE_MAX_REPLICAS 4

struct tcpstore;

struct tcpstore_key {
    const void *data; /* Any bytes, from 1 to TCPSTORE_MAX_KEY of them. */
    size_t length;
};

struct tcpstore_record {
    uint16_t format;  /* The layout of the value. Only the caller reads it. */
    uint64_t version; /* Among replicas that differ, the highest wins. */
    uint32_t ttl_s;   /* How long it outlives its last holder; 0 for ten minutes. */
    const void *value;
    size_t length;
};

enum tcpstore_status {
    TCPSTORE_OK,          /* Found; or written to at least one server; or deleted. */
    TCPSTORE_MISSING,     /* get: a server that should have the key answered, and none has it. */
    TCPSTORE_TAKEN,       /* add and update: another record is in the way. */
    TCPSTORE_UNAVAILABLE, /* No server that matters answered or had room. Carry on unprotected. */
};

/* Valid only during the callback. */
struct tcpstore_result {
    enum tcpstore_status status;
    struct tcpstore_key key;
    struct tcpstore_record record; /* get with OK, and TAKEN. */
    unsigned copies;               /* The servers known to have the record. */
};

typedef void tcpstore_done(void *context, const struct tcpstore_result *result);

struct tcpstore_options {
    uint32_t patience_ms; /* A server this late is passed over for the next one; 0 for 40. */
    uint32_t timeout_ms;  /* A server this late is down; 0 for 400. */
    void *context;
    /* A refresh found that somebody has written a higher version of a held record, which is
     * therefore no longer held. May be NULL. */
    tcpstore_done *superseded;
};

/* It has no servers yet, so every operation is UNAVAILABLE. `options` may be NULL. */
struct tcpstore *tcpstore_new(uv_loop_t *loop, const struct tcpstore_options *options);

/* Waits for what is pending, which takes a timeout or two if a server is silent, and leaves held
 * records on the servers. The loop must run once more to finish closing, unless its owner has
 * already closed all its handles and run it. */
void tcpstore_free(struct tcpstore *store);

/* `servers` is ADDRESS:PORT, in any order, ending in NULL. Cheap when nothing has changed. */
bool tcpstore_configure(struct tcpstore *store, char *const *servers, unsigned replicas,
                        GError **error);

/* In all five, `done` may be NULL. */

/* Asks every server that may have the key, and gives the highest version. */
void tcpstore_get(struct tcpstore *store, struct tcpstore_key key, tcpstore_done *done,
                  void *context);

/* Writes all replicas in parallel, whatever they had, and holds the record, even when UNAVAILABLE.
 * Done when it has all its copies, or every server that is not down has answered. */
void tcpstore_set(struct tcpstore *store, struct tcpstore_key key,
                  const struct tcpstore_record *record, tcpstore_done *done, void *context);

/* Like tcpstore_set(), but TAKEN, with nothing written or held, if any replica has a different
 * record. Adding an identical record succeeds. Of two that race, at most one wins. Both lose only
 * if one stalls or a server falters just then. */
void tcpstore_add(struct tcpstore *store, struct tcpstore_key key,
                  const struct tcpstore_record *record, tcpstore_done *done, void *context);

/* Like tcpstore_add(), but replaces lower versions, at the price of a second round trip. After
 * TAKEN nothing is held. */
void tcpstore_update(struct tcpstore *store, struct tcpstore_key key,
                     const struct tcpstore_record *record, tcpstore_done *done, void *context);

/* Releases the record and removes it from every server that answers. */
void tcpstore_delete(struct tcpstore *store, struct tcpstore_key key, tcpstore_done *done,
                     void *context);

/* Takes over a record that tcpstore_get() found: holds it, and restores missing replicas. */
void tcpstore_hold(struct tcpstore *store, struct tcpstore_key key,
                   const struct tcpstore_record *record);

/* Stops refreshing a record, and leaves it for a successor until it expires. */
void tcpstore_release(struct tcpstore *store, struct tcpstore_key key);

/* NULL while new records get all their replicas; else a sentence about the protection that is lost,
 * valid until the loop runs again. Changes are also logged. */
const char *tcpstore_problem(const struct tcpstore *store);

/* Adds tutti_tcpstore_*. */
void tcpstore_metrics(const struct tcpstore *store, struct metrics *metrics);
