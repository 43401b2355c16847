/* libmemcached can pipeline writes only by throwing their replies away. So a batch is its writes,
 * with no reply, and then one multi-get of their keys: a round trip that shows, for each command,
 * what the server really holds. */
#include "tcpstore/worker.h"

#include <libmemcached/memcached.h>
#include <stdatomic.h>
#include <string.h>

#define MAX_BATCH 256

struct worker {
    GThread *thread;
    struct addr_text host;
    uint16_t port;
    uint32_t timeout_ms;
    uv_async_t *answered;
    atomic_bool ended;

    GMutex lock; /* For the three members after `wanted`. */
    GCond wanted;
    GQueue submitted, done;
    bool stopping;

    memcached_st *client; /* NULL after a failure. */
    GHashTable *keys;     /* Of the batch that is being formed. */
};

struct batch {
    struct command *commands[MAX_BATCH];
    size_t length;
};

static void queue_move(GQueue *to, GQueue *from)
{
    if (!from->head)
        return;
    from->head->prev = to->tail;
    *(to->tail ? &to->tail->next : &to->head) = from->head;
    to->tail = from->tail;
    to->length += from->length;
    g_queue_init(from);
}

static memcached_st *client_new(const struct worker *worker)
{
    memcached_st *client = memcached_create(NULL);

    if (!client)
        g_error("out of memory");
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_TCP_NODELAY, true);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_BUFFER_REQUESTS, true);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_NOREPLY, true);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_SUPPORT_CAS, true);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_CONNECT_TIMEOUT, worker->timeout_ms);
    memcached_behavior_set(client, MEMCACHED_BEHAVIOR_POLL_TIMEOUT, worker->timeout_ms);
    memcached_server_add(client, worker->host.s, worker->port);
    return client;
}

static void note_found(struct command *command, const memcached_result_st *result)
{
    const char *data = memcached_result_value(result);
    size_t size = memcached_result_length(result);

    command->cas = memcached_result_cas(result);
    command->outcome = item_has_data(command->item, data, size) ? OUTCOME_SAME : OUTCOME_OTHER;
    if (command->outcome == OUTCOME_OTHER)
        command->other = item_decode(command->item, data, size);
}

static memcached_return_t read_keys(memcached_st *client, const struct batch *batch)
{
    const char *names[MAX_BATCH];
    size_t lengths[MAX_BATCH];

    for (size_t i = 0; i < batch->length; i++) {
        struct command *command = batch->commands[i];

        names[i] = command->item->name;
        lengths[i] = command->item->name_length;
        command->outcome = OUTCOME_ABSENT;
        g_clear_pointer(&command->other, item_unref);
    }

    memcached_return_t status = memcached_mget(client, names, lengths, batch->length);
    if (status != MEMCACHED_SUCCESS)
        return status;

    /* Values come in the order of the keys, with nothing for a miss. */
    memcached_result_st result;
    memcached_result_create(client, &result);
    for (size_t i = 0; memcached_fetch_result(client, &result, &status);) {
        while (i < batch->length && strcmp(names[i], memcached_result_key_value(&result)))
            i++;
        if (i < batch->length)
            note_found(batch->commands[i++], &result);
    }
    memcached_result_free(&result);

    /* An error before the first value is returned as NOTFOUND, like a miss. */
    if (status == MEMCACHED_NOTFOUND && memcached_fatal(memcached_last_error(client)))
        return memcached_last_error(client);
    return status == MEMCACHED_END || status == MEMCACHED_NOTFOUND ? MEMCACHED_SUCCESS : status;
}

static memcached_return_t write_key(memcached_st *client, const struct command *command)
{
    const struct item *item = command->item;
    const char *name = item->name;
    time_t ttl = item->record.ttl_s;

    if (command->verb == VERB_SET)
        return memcached_set(client, name, item->name_length, item->data, item->size, ttl, 0);
    if (command->verb == VERB_DELETE)
        return memcached_delete(client, name, item->name_length, 0);
    if (command->verb == VERB_GET ||
        (command->other && verb_yields(command->verb, item, command->other)))
        return MEMCACHED_SUCCESS;
    if (command->verb == VERB_ADD || command->outcome == OUTCOME_ABSENT)
        return memcached_add(client, name, item->name_length, item->data, item->size, ttl, 0);
    return memcached_cas(client, name, item->name_length, item->data, item->size, ttl, 0,
                         command->cas);
}

static size_t select_commands(const struct batch *batch, bool (*wanted)(const struct command *),
                              struct batch *selection)
{
    selection->length = 0;
    for (size_t i = 0; i < batch->length; i++)
        if (wanted(batch->commands[i]))
            selection->commands[selection->length++] = batch->commands[i];
    return selection->length;
}

static bool compares_versions(const struct command *command)
{
    return command->verb == VERB_UPDATE || command->verb == VERB_RENEW;
}

static bool needs_reading(const struct command *command)
{
    return command->verb != VERB_DELETE;
}

bool command_fell_short(const struct command *command)
{
    if (command->outcome == OUTCOME_OTHER)
        return compares_versions(command) &&
               !verb_yields(command->verb, command->item, command->other);
    return command->outcome == OUTCOME_ABSENT && verb_writes(command->verb);
}

static memcached_return_t run_once(memcached_st *client, const struct batch *batch)
{
    memcached_return_t status = MEMCACHED_SUCCESS;
    struct batch some;

    if (select_commands(batch, compares_versions, &some))
        status = read_keys(client, &some);
    for (size_t i = 0; i < batch->length && memcached_success(status); i++)
        status = write_key(client, batch->commands[i]);
    if (!memcached_success(status))
        return status;

    /* The answer to any read shows that the deletes ahead of it have run. */
    if (!select_commands(batch, needs_reading, &some))
        some.commands[some.length++] = batch->commands[0];
    return read_keys(client, &some);
}

/* A write that fell short was refused, or crossed another instance's. A second try tells which. */
static memcached_return_t run_batch(memcached_st *client, const struct batch *batch)
{
    memcached_return_t status = run_once(client, batch);
    struct batch again;

    if (status == MEMCACHED_SUCCESS && select_commands(batch, command_fell_short, &again))
        return run_once(client, &again);
    return status;
}

/* Moves the first commands from `backlog` to `taken`. Only one command for each key can be read
 * back, so later ones stay behind, in their order. */
static void form_batch(struct worker *worker, GQueue *backlog, GQueue *taken, struct batch *batch)
{
    GList *next = backlog->head;

    batch->length = 0;
    for (size_t seen = 0; next && seen < MAX_BATCH; seen++) {
        struct command *command = next->data;

        next = next->next;
        if (!g_hash_table_add(worker->keys, (void *)command->item))
            continue;
        g_queue_unlink(backlog, &command->link);
        g_queue_push_tail_link(taken, &command->link);
        command->outcome = OUTCOME_ABSENT;
        batch->commands[batch->length++] = command;
    }
    g_hash_table_remove_all(worker->keys);
}

static void fail_all(GQueue *commands, const char *cause)
{
    for (GList *link = commands->head; link; link = link->next) {
        struct command *command = link->data;

        command->outcome = OUTCOME_FAILED;
        command->cause = cause;
        g_clear_pointer(&command->other, item_unref);
    }
}

/* After a failure the backlog fails too, rather than wait out one timeout after another. */
static void serve(struct worker *worker, GQueue *backlog)
{
    GQueue taken = G_QUEUE_INIT;
    struct batch batch;

    if (!worker->client)
        worker->client = client_new(worker);
    form_batch(worker, backlog, &taken, &batch);

    memcached_return_t status = run_batch(worker->client, &batch);
    bool failed = status != MEMCACHED_SUCCESS;

    g_mutex_lock(&worker->lock);
    if (failed) {
        queue_move(&taken, backlog);
        queue_move(&taken, &worker->submitted);
        fail_all(&taken, status == MEMCACHED_TIMEOUT ? "it does not answer" : "no connection");
    }
    queue_move(&worker->done, &taken);
    g_mutex_unlock(&worker->lock);
    uv_async_send(worker->answered);

    /* A client that has failed refuses to connect again for seconds; a new one does not. */
    if (failed)
        g_clear_pointer(&worker->client, memcached_free);
}

static void *run(void *argument)
{
    struct worker *worker = argument;
    GQueue backlog = G_QUEUE_INIT;

    for (;;) {
        g_mutex_lock(&worker->lock);
        while (!backlog.head && !worker->submitted.head && !worker->stopping)
            g_cond_wait(&worker->wanted, &worker->lock);
        queue_move(&backlog, &worker->submitted);
        g_mutex_unlock(&worker->lock);

        if (!backlog.head)
            break;
        serve(worker, &backlog);
    }
    g_clear_pointer(&worker->client, memcached_free);
    worker->ended = true;
    return NULL;
}

struct worker *worker_new(const struct addr *address, uint16_t port, uint32_t timeout_ms,
                          uv_async_t *answered)
{
    struct worker *worker = g_new0(struct worker, 1);

    worker->host = addr_text(address);
    worker->port = port;
    worker->timeout_ms = timeout_ms;
    worker->answered = answered;
    worker->keys = g_hash_table_new(item_key_hash, item_key_equal);
    g_mutex_init(&worker->lock);
    g_cond_init(&worker->wanted);
    worker->thread = g_thread_new("tcpstore", run, worker);
    return worker;
}

void worker_submit(struct worker *worker, GQueue *commands)
{
    if (!commands->head)
        return;
    g_mutex_lock(&worker->lock);
    queue_move(&worker->submitted, commands);
    g_mutex_unlock(&worker->lock);
    g_cond_signal(&worker->wanted);
}

void worker_collect(struct worker *worker, GQueue *commands)
{
    g_mutex_lock(&worker->lock);
    queue_move(commands, &worker->done);
    g_mutex_unlock(&worker->lock);
}

void worker_stop(struct worker *worker)
{
    g_mutex_lock(&worker->lock);
    worker->stopping = true;
    g_mutex_unlock(&worker->lock);
    g_cond_signal(&worker->wanted);
}

bool worker_ended(struct worker *worker)
{
    return worker->ended;
}

void worker_free(struct worker *worker, GQueue *commands)
{
    g_thread_join(worker->thread);
    queue_move(commands, &worker->done);
    g_hash_table_unref(worker->keys);
    g_cond_clear(&worker->wanted);
    g_mutex_clear(&worker->lock);
    g_free(worker);
}
