/* The thread that talks to one memcached server, since every call of libmemcached blocks. The
 * functions here are for the loop's thread. */
#pragma once

#include "lib/addr.h"
#include "tcpstore/item.h"

enum verb {
    VERB_GET,
    VERB_SET,
    VERB_ADD,
    VERB_UPDATE, /* Set, if the server has nothing or a lower version. */
    VERB_RENEW,  /* Set, unless the server has a higher version. */
    VERB_DELETE,
};

static inline bool verb_writes(enum verb verb)
{
    return verb != VERB_GET && verb != VERB_DELETE;
}

static inline bool verb_claims(enum verb verb)
{
    return verb == VERB_ADD || verb == VERB_UPDATE;
}

/* Whether a write of `item` must leave `other` in place. */
static inline bool verb_yields(enum verb verb, const struct item *item, const struct item *other)
{
    return verb == VERB_ADD ||
           (verb == VERB_UPDATE && other->record.version >= item->record.version) ||
           (verb == VERB_RENEW && other->record.version > item->record.version);
}

/* What the server has under the key once the command has run. Deletes are taken on trust. */
enum outcome {
    OUTCOME_FAILED, /* It did not say. */
    OUTCOME_ABSENT,
    OUTCOME_SAME, /* The command's own record. */
    OUTCOME_OTHER,
};

/* The worker borrows a command from worker_submit() to worker_collect(). */
struct command {
    GList link; /* Its data is the command. */
    enum verb verb;
    const struct item *item;

    enum outcome outcome;
    struct item *other; /* With OUTCOME_OTHER; the caller releases it. */
    uint64_t cas;       /* Of what was found. */
    const char *cause;  /* With OUTCOME_FAILED: static text. */
};

/* Whether an answered write did not take effect although nothing stood in its way. */
bool command_fell_short(const struct command *command);

struct worker;

/* Wakes `answered` whenever there is something to collect. */
struct worker *worker_new(const struct addr *address, uint16_t port, uint32_t timeout_ms,
                          uv_async_t *answered);

/* Both move the whole of one queue to the end of another. */
void worker_submit(struct worker *worker, GQueue *commands);
void worker_collect(struct worker *worker, GQueue *commands);

/* Asks the thread to answer what it has and end. */
void worker_stop(struct worker *worker);
bool worker_ended(struct worker *worker);

/* Waits for a stopped worker to end, and collects the rest. */
void worker_free(struct worker *worker, GQueue *commands);
