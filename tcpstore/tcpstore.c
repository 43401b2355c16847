/* The public face of TCPStore, and the upkeep of the records that it holds. */
#include "tcpstore/tcpstore.h"

#include "tcpstore/operation.h"

#define DEFAULT_PATIENCE_MS 40
#define DEFAULT_TIMEOUT_MS 400
#define MAX_RENEWALS 64 /* At one time, so that a repair delays other work very little. */

struct held {
    GList link;
    GQueue *line;
    struct item *item;
    uint64_t renew_at;
    uint64_t era;  /* The store's, when it was last written. */
    bool claiming; /* Its add has not finished. */
};

struct tcpstore {
    uv_loop_t *loop;
    struct tcpstore_options options;
    struct cluster *cluster;
    struct operations *operations;

    GHashTable *held; /* By the key of their item. */
    /* A GQueue of held records for each TTL, in the order of their last write, which is also the
     * order in which they are due. */
    GHashTable *lines;
    uint64_t era; /* Grows whenever replicas may have been lost. */
    unsigned renewals;
    bool closing;

    uint64_t finished[VERB_DELETE + 1][TCPSTORE_UNAVAILABLE + 1];
    uint64_t short_writes;
};

static void held_free(void *pointer)
{
    struct held *held = pointer;

    g_queue_unlink(held->line, &held->link);
    item_unref(held->item);
    g_free(held);
}

static void join_line(struct tcpstore *store, struct held *held)
{
    held->renew_at = uv_now(store->loop) + held->item->record.ttl_s * UINT64_C(1000) / 3;
    held->era = store->era;
    g_queue_push_tail_link(held->line, &held->link);
}

/* Takes over the reference to the item. */
static struct held *hold(struct tcpstore *store, struct item *item)
{
    void *ttl = GUINT_TO_POINTER(item->record.ttl_s);
    struct held *held = g_new(struct held, 1);

    *held = (struct held){.link.data = held, .item = item};
    held->line = g_hash_table_lookup(store->lines, ttl);
    if (!held->line) {
        held->line = g_queue_new();
        g_hash_table_insert(store->lines, ttl, held->line);
    }
    join_line(store, held);
    g_hash_table_replace(store->held, item, held);
    return held;
}

static void renew(struct tcpstore *store, struct item *item)
{
    store->renewals++;
    operation_start(store->operations, VERB_RENEW, item, NULL, NULL);
}

static void renew_line(struct tcpstore *store, GQueue *line)
{
    while (line->head && store->renewals < MAX_RENEWALS) {
        struct held *held = line->head->data;

        if (held->era == store->era && held->renew_at > uv_now(store->loop))
            return;
        g_queue_unlink(line, &held->link);
        join_line(store, held);
        if (!held->claiming)
            renew(store, held->item);
    }
}

static void on_tick(void *context)
{
    struct tcpstore *store = context;

    operations_finish_idle(store->operations);
    if (store->closing)
        return;
    TABLE_FOREACH(GQueue *, line, store->lines)
        renew_line(store, line);
}

static void on_faltered(void *context)
{
    operations_review(((struct tcpstore *)context)->operations);
}

static void on_damaged(void *context)
{
    struct tcpstore *store = context;

    store->era++;
    cluster_wake(store->cluster);
}

static const struct item *latest(void *context, const struct item *key)
{
    const struct held *held = g_hash_table_lookup(((struct tcpstore *)context)->held, key);

    return held ? held->item : NULL;
}

static void on_finished(void *context, enum verb verb, const struct item *item,
                        const struct tcpstore_result *result)
{
    struct tcpstore *store = context;

    store->finished[verb][result->status]++;
    if ((verb == VERB_SET || verb == VERB_ADD) && result->status != TCPSTORE_TAKEN)
        store->short_writes += result->copies < MAX(cluster_replicas(store->cluster), 1);
    if (verb == VERB_RENEW) {
        store->renewals--;
        cluster_wake(store->cluster);
    }
    if (verb != VERB_ADD && verb != VERB_RENEW)
        return;

    struct held *held = g_hash_table_lookup(store->held, item);
    if (!held || held->item != item)
        return;
    held->claiming = false;
    if (result->status != TCPSTORE_TAKEN)
        return;
    g_hash_table_remove(store->held, item);
    if (verb == VERB_RENEW && store->options.superseded && !store->closing)
        store->options.superseded(store->options.context, result);
}

struct tcpstore *tcpstore_new(uv_loop_t *loop, const struct tcpstore_options *options)
{
    struct tcpstore *store = g_new0(struct tcpstore, 1);

    store->loop = loop;
    if (options)
        store->options = *options;
    store->held = g_hash_table_new_full(item_key_hash, item_key_equal, NULL, held_free);
    store->lines = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)g_queue_free);
    store->cluster = cluster_new(loop, store->options.patience_ms ?: DEFAULT_PATIENCE_MS,
                                 store->options.timeout_ms ?: DEFAULT_TIMEOUT_MS,
                                 &(struct cluster_hooks){store, on_faltered, on_damaged, on_tick});
    store->operations =
        operations_new(store->cluster, &(struct operation_hooks){store, latest, on_finished});
    return store;
}

void tcpstore_free(struct tcpstore *store)
{
    if (!store)
        return;
    store->closing = true;
    cluster_stop(store->cluster);
    operations_free(store->operations);
    cluster_free(store->cluster);
    g_hash_table_unref(store->held);
    g_hash_table_unref(store->lines);
    g_free(store);
}

bool tcpstore_configure(struct tcpstore *store, char *const *servers, unsigned replicas,
                        GError **error)
{
    return cluster_configure(store->cluster, servers, replicas, error);
}

void tcpstore_get(struct tcpstore *store, struct tcpstore_key key, tcpstore_done *done,
                  void *context)
{
    struct item *item = item_new(key, NULL);

    operation_start(store->operations, VERB_GET, item, done, context);
    item_unref(item);
}

void tcpstore_set(struct tcpstore *store, struct tcpstore_key key,
                  const struct tcpstore_record *record, tcpstore_done *done, void *context)
{
    struct held *held = hold(store, item_new(key, record));

    operation_start(store->operations, VERB_SET, held->item, done, context);
}

void tcpstore_add(struct tcpstore *store, struct tcpstore_key key,
                  const struct tcpstore_record *record, tcpstore_done *done, void *context)
{
    struct item *item = item_new(key, record);
    struct held *held = g_hash_table_lookup(store->held, item);

    if (held && !item_has_data(held->item, item->data, item->size)) {
        operation_start_lost(store->operations, item, held->item, done, context);
    } else {
        held = held ?: hold(store, item_ref(item));
        held->claiming = true;
        operation_start(store->operations, VERB_ADD, held->item, done, context);
    }
    item_unref(item);
}

void tcpstore_delete(struct tcpstore *store, struct tcpstore_key key, tcpstore_done *done,
                     void *context)
{
    struct item *item = item_new(key, NULL);

    g_hash_table_remove(store->held, item);
    operation_start(store->operations, VERB_DELETE, item, done, context);
    item_unref(item);
}

void tcpstore_hold(struct tcpstore *store, struct tcpstore_key key,
                   const struct tcpstore_record *record)
{
    renew(store, hold(store, item_new(key, record))->item);
}

void tcpstore_release(struct tcpstore *store, struct tcpstore_key key)
{
    struct item *item = item_new(key, NULL);

    g_hash_table_remove(store->held, item);
    item_unref(item);
}

const char *tcpstore_problem(const struct tcpstore *store)
{
    return cluster_problem(store->cluster);
}

static bool is_repairing(const struct tcpstore *store)
{
    TABLE_FOREACH(GQueue *, line, store->lines)
        if (line->head && ((struct held *)line->head->data)->era != store->era)
            return true;
    return store->renewals;
}

void tcpstore_metrics(const struct tcpstore *store, struct metrics *metrics)
{
    static const char *const verbs[] = {"get", "set", "add", "refresh", "delete"};
    static const char *const statuses[] = {"ok", "missing", "taken", "unavailable"};

    for (size_t verb = 0; verb < G_N_ELEMENTS(verbs); verb++)
        for (size_t status = 0; status < G_N_ELEMENTS(statuses); status++)
            if (status == TCPSTORE_OK || store->finished[verb][status])
                metrics_add(metrics, "tutti_tcpstore_operations_total", "Finished operations.",
                            store->finished[verb][status], "operation", verbs[verb], "result",
                            statuses[status], NULL);
    metrics_add(metrics, "tutti_tcpstore_short_writes_total",
                "Writes that finished with fewer copies than they should have.",
                store->short_writes, NULL);
    metrics_add(metrics, "tutti_tcpstore_records", "Records that this instance keeps alive.",
                g_hash_table_size(store->held), NULL);
    metrics_add(metrics, "tutti_tcpstore_repairing", "Whether records are being copied again.",
                is_repairing(store), NULL);
    cluster_metrics(store->cluster, metrics);
}
