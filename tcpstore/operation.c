#include "tcpstore/operation.h"

#define MAX_INSISTENCE 64 /* Round trips. A rival needs two to give way, if it gets a core. */

struct operations {
    struct cluster *cluster;
    struct ledger *ledger;
    operation_finished *finished;
    void *context;
    GQueue waiting; /* For servers. */
    GQueue idle;    /* For their turn to finish. */
};

struct attempt {
    struct request request;
    struct operation *operation;
    struct attempt *next;
    bool home; /* The server is among the first for this key, whichever are up. */
    bool pending;
    bool contested; /* When it last answered, the server had a rival's record. */
    bool withdrawn; /* It has been undone, or is itself an undoing. */
};

struct operation {
    struct operations *all;
    GList link;
    GQueue *queue; /* NULL once it has finished. */
    enum verb verb;
    struct item *item;
    tcpstore_done *done;
    void *context;

    struct attempt *attempts;
    struct item *found; /* A get's best record; for a write, the one that beat it. */
    unsigned insisted;
    unsigned holds; /* One for each pending attempt, and one until it has finished. */
};

/* Where the attempts stand. */
struct tally {
    unsigned awaited; /* Pending on servers that are up. */
    unsigned late, late_at_home;
    unsigned answers, answers_at_home;
    unsigned copies;
};

static void release(struct operation *operation)
{
    if (--operation->holds)
        return;
    for (struct attempt *attempt = operation->attempts, *next; attempt; attempt = next) {
        next = attempt->next;
        request_clear(&attempt->request);
        g_free(attempt);
    }
    item_unref(operation->found);
    item_unref(operation->item);
    g_free(operation);
}

static void on_answer(struct request *request);

static struct attempt *ask(struct operation *operation, struct server *server, enum verb verb,
                           const struct item *item)
{
    struct attempt *attempt = g_new(struct attempt, 1);

    *attempt = (struct attempt){
        .request.answered = on_answer,
        .operation = operation,
        .next = operation->attempts,
        .pending = true,
    };
    operation->attempts = attempt;
    operation->holds++;
    server_send(server, &attempt->request, verb, item);
    return attempt;
}

static struct attempt *attempt_on(const struct operation *operation, const struct server *server)
{
    struct attempt *attempt = operation->attempts;

    while (attempt && attempt->request.server != server)
        attempt = attempt->next;
    return attempt;
}

static bool is_promising(const struct attempt *attempt)
{
    const struct command *command = &attempt->request.command;

    if (attempt->pending)
        return server_state(attempt->request.server) == SERVER_UP;
    return command->outcome != OUTCOME_FAILED && !command_fell_short(command);
}

/* Goes down the key's ranking until enough servers have done their part or are likely to. Writers
 * pass over servers that are down, late or full, so whoever looks for a record goes twice as far.
 */
static void ask_enough(struct operation *operation, struct held *held)
{
    struct server *ranking[TCPSTORE_MAX_SERVERS];
    size_t n = cluster_rank(operation->all->cluster, operation->item, ranking);
    unsigned replicas = cluster_replicas(operation->all->cluster);
    bool at_home = held && !held->strayed && !ledger_repairing(operation->all->ledger);
    unsigned wanted = verb_writes(operation->verb) || at_home ? replicas : 2 * replicas;

    for (size_t i = 0; i < n && wanted; i++) {
        struct attempt *attempt = attempt_on(operation, ranking[i]);

        if (!attempt && server_state(ranking[i]) != SERVER_DOWN) {
            attempt = ask(operation, ranking[i], operation->verb, operation->item);
            attempt->home = i < replicas;
            if (held && !attempt->home)
                held->strayed = true;
        }
        wanted -= attempt && is_promising(attempt);
    }
}

static struct tally count(const struct operation *operation)
{
    const struct item *found = operation->found;
    struct tally tally = {0};

    for (const struct attempt *attempt = operation->attempts; attempt; attempt = attempt->next) {
        const struct command *command = &attempt->request.command;
        enum server_state state = server_state(attempt->request.server);

        if (attempt->pending) {
            tally.awaited += state == SERVER_UP;
            tally.late += state == SERVER_LATE;
            tally.late_at_home += state == SERVER_LATE && attempt->home;
        } else if (command->outcome != OUTCOME_FAILED) {
            tally.answers++;
            tally.answers_at_home += attempt->home;
            tally.copies +=
                found ? command->other && item_has_data(command->other, found->data, found->size)
                      : command->outcome == OUTCOME_SAME;
        }
    }
    return tally;
}

/* Late servers are passed over only if the others make a quorum: a write has all its copies, and a
 * read has heard from so many servers that one of them must have a copy of the last write. */
static bool must_wait(const struct operation *operation, const struct tally *tally)
{
    unsigned replicas = cluster_replicas(operation->all->cluster);
    unsigned within_reach = MIN(cluster_size(operation->all->cluster), 2 * replicas);

    if (tally->awaited || !tally->late)
        return tally->awaited;
    if (operation->verb == VERB_DELETE)
        return !tally->answers;
    if (operation->verb == VERB_GET && !operation->found && tally->late_at_home)
        return true; /* The others may have restarted, and a wrong "missing" breaks a connection. */
    if (operation->verb != VERB_SET && tally->late_at_home && !tally->answers_at_home)
        return true;
    if (operation->verb == VERB_GET)
        return tally->answers + replicas <= within_reach;
    return !operation->found && tally->copies < replicas;
}

static enum tcpstore_status verdict(const struct operation *operation, const struct tally *tally)
{
    if (operation->verb == VERB_DELETE)
        return tally->answers ? TCPSTORE_OK : TCPSTORE_UNAVAILABLE;
    if (operation->found)
        return operation->verb == VERB_GET ? TCPSTORE_OK : TCPSTORE_TAKEN;
    if (operation->verb == VERB_GET)
        return tally->answers_at_home ? TCPSTORE_MISSING : TCPSTORE_UNAVAILABLE;
    return tally->copies ? TCPSTORE_OK : TCPSTORE_UNAVAILABLE;
}

/* Takes a lost claim off the servers that accepted it, unless the caller has written the key since.
 * An update has replaced something, so there the winner takes its place. */
static void withdraw(struct operation *operation)
{
    if (!verb_claims(operation->verb) || !operation->found)
        return;

    const struct held *held = ledger_find(operation->all->ledger, operation->item);
    if (held && !held_is(held, operation->item))
        return;
    for (struct attempt *attempt = operation->attempts; attempt; attempt = attempt->next) {
        struct request *request = &attempt->request;

        if (attempt->pending || attempt->withdrawn || request->command.outcome != OUTCOME_SAME ||
            server_state(request->server) == SERVER_DOWN)
            continue;
        attempt->withdrawn = true;
        ask(operation, request->server, operation->verb == VERB_ADD ? VERB_DELETE : VERB_RENEW,
            operation->found)
            ->withdrawn = true;
    }
}

static void finish(struct operation *operation)
{
    struct operations *all = operation->all;
    struct tally tally = count(operation);
    struct tcpstore_result result = {
        .status = verdict(operation, &tally),
        .key = item_key(operation->item),
        .copies = tally.copies,
    };

    if (operation->found)
        result.record = operation->found->record;
    g_queue_unlink(operation->queue, &operation->link);
    operation->queue = NULL;
    withdraw(operation);
    all->finished(all->context, operation->verb, operation->item, &result);
    if (operation->done)
        operation->done(operation->context, &result);
    release(operation);
}

/* Whether the caller still wants this record, so that a command sent now overtakes nothing. */
static struct held *still_wanted(const struct operation *operation)
{
    struct held *held = ledger_find(operation->all->ledger, operation->item);

    return held && held_is(held, operation->item) ? held : NULL;
}

/* Two claims that race may each get some of the replicas. The lesser record then withdraws, and the
 * greater asks again for a while. It never overwrites its rival, which may have won before a server
 * lost its copy. Returns whether it has asked. */
static bool insist(struct operation *operation)
{
    bool has_copy = false, asked = false;

    if (!verb_claims(operation->verb) || !operation->found ||
        !item_outranks(operation->item, operation->found) || !still_wanted(operation) ||
        operation->insisted++ >= MAX_INSISTENCE)
        return false;
    for (const struct attempt *attempt = operation->attempts; attempt; attempt = attempt->next) {
        if (attempt->pending || server_state(attempt->request.server) != SERVER_UP)
            return false;
        has_copy |= attempt->request.command.outcome == OUTCOME_SAME;
    }
    for (struct attempt *attempt = operation->attempts; has_copy && attempt;
         attempt = attempt->next) {
        struct request *request = &attempt->request;
        struct request earlier = *request;

        if (request->command.outcome != OUTCOME_OTHER)
            continue;
        asked = attempt->pending = true;
        attempt->contested = true;
        operation->holds++;
        server_send(request->server, request, operation->verb, operation->item);
        request_clear(&earlier);
    }
    return asked;
}

/* Asks more servers if that is needed, and returns whether there is anything to wait for. */
static bool advance(struct operation *operation)
{
    if (operation->verb == VERB_GET) {
        ask_enough(operation, NULL);
    } else if (verb_writes(operation->verb) && !operation->found) {
        struct held *held = still_wanted(operation);

        if (held)
            ask_enough(operation, held);
    }

    struct tally tally = count(operation);
    return must_wait(operation, &tally) || insist(operation);
}

static void note_other(struct operation *operation, struct item *other)
{
    bool matters = operation->verb == VERB_GET
                       ? other->readable
                       : verb_yields(operation->verb, operation->item, other);

    if (matters && (!operation->found || item_outranks(other, operation->found))) {
        item_unref(operation->found);
        operation->found = item_ref(other);
    }
}

/* A rival counts as beaten only when every server that had its record has taken ours. */
static void note_concession(struct operation *operation, struct attempt *conceded)
{
    conceded->contested = false;
    for (const struct attempt *attempt = operation->attempts; attempt; attempt = attempt->next) {
        if (attempt->contested)
            return;
    }
    g_clear_pointer(&operation->found, item_unref);
}

static void on_answer(struct request *request)
{
    struct attempt *attempt = (struct attempt *)request;
    struct operation *operation = attempt->operation;

    attempt->pending = false;
    if (!operation->queue) {
        withdraw(operation);
    } else {
        if (request->command.other)
            note_other(operation, request->command.other);
        if (attempt->contested && request->command.outcome == OUTCOME_SAME)
            note_concession(operation, attempt);
        if (operation->queue == &operation->all->waiting && !advance(operation))
            finish(operation);
    }
    release(operation);
}

static void enqueue(struct operation *operation, GQueue *queue)
{
    if (operation->queue)
        g_queue_unlink(operation->queue, &operation->link);
    operation->queue = queue;
    g_queue_push_tail_link(queue, &operation->link);
    if (queue == &operation->all->idle)
        cluster_wake(operation->all->cluster);
}

static struct operation *operation_new(struct operations *all, enum verb verb, struct item *item,
                                       tcpstore_done *done, void *context)
{
    struct operation *operation = g_new(struct operation, 1);

    *operation = (struct operation){
        .all = all,
        .link.data = operation,
        .verb = verb,
        .item = item,
        .done = done,
        .context = context,
        .holds = 1,
    };
    return operation;
}

void operation_start(struct operations *all, enum verb verb, struct item *item, tcpstore_done *done,
                     void *context)
{
    struct operation *operation = operation_new(all, verb, item, done, context);

    ask_enough(operation, verb == VERB_GET ? NULL : ledger_find(all->ledger, item));
    enqueue(operation, operation->attempts ? &all->waiting : &all->idle);
}

void operation_start_lost(struct operations *all, struct item *item, struct item *other,
                          tcpstore_done *done, void *context)
{
    struct operation *operation = operation_new(all, VERB_ADD, item, done, context);

    operation->found = other;
    enqueue(operation, &all->idle);
}

void operations_finish_idle(struct operations *all)
{
    /* Those that callbacks start wait for the next turn, so a retry cannot starve the loop. */
    for (guint n = all->idle.length; n > 0; n--)
        finish(all->idle.head->data);
}

void operations_review(struct operations *all)
{
    for (GList *link = all->waiting.head, *next; link; link = next) {
        next = link->next;
        if (!advance(link->data))
            enqueue(link->data, &all->idle);
    }
}

struct operations *operations_new(struct cluster *cluster, struct ledger *ledger,
                                  operation_finished *finished, void *context)
{
    struct operations *all = g_new(struct operations, 1);

    *all = (struct operations){cluster, ledger, finished, context, G_QUEUE_INIT, G_QUEUE_INIT};
    return all;
}

void operations_free(struct operations *all)
{
    while (all->idle.length)
        operations_finish_idle(all);
    g_assert(!all->waiting.length);
    g_free(all);
}
