/* The public face of TCPStore, and the upkeep of the records that it holds. */
#include "tcpstore/tcpstore.h"

#include "tcpstore/operation.h"

#define DEFAULT_PATIENCE_MS 40
#define DEFAULT_TIMEOUT_MS 400
#define MAX_RENEWALS 64 /* At one time, so that a repair delays other work very little. */

struct tcpstore {
    uv_loop_t *loop;
    struct tcpstore_options options;
    struct cluster *cluster;
    struct operations *operations;

    struct ledger *ledger;
    unsigned renewals;
    bool closing;

    uint64_t finished[VERB_DELETE + 1][TCPSTORE_UNAVAILABLE + 1];
    uint64_t short_writes;
};

static void renew(void *context, struct held *held)
{
    struct tcpstore *store = context;

    store->renewals++;
    operation_start(store->operations, VERB_RENEW, held_item(held), NULL, NULL);
}

static void on_tick(void *context)
{
    struct tcpstore *store = context;

    operations_finish_idle(store->operations);
    if (store->renewals < MAX_RENEWALS)
        ledger_sweep(store->ledger, uv_now(store->loop), MAX_RENEWALS - store->renewals, renew,
                     store);
}

static void on_faltered(void *context)
{
    operations_review(((struct tcpstore *)context)->operations);
}

static void on_damaged(void *context)
{
    struct tcpstore *store = context;

    ledger_repair(store->ledger);
    cluster_wake(store->cluster);
}

static void on_finished(void *context, enum verb verb, const struct item *item,
                        const struct tcpstore_result *result)
{
    struct tcpstore *store = context;

    store->finished[verb][result->status]++;
    if ((verb == VERB_SET || verb_claims(verb)) && result->status != TCPSTORE_TAKEN)
        store->short_writes += result->copies < MAX(cluster_replicas(store->cluster), 1);
    if (verb == VERB_RENEW) {
        store->renewals--;
        cluster_wake(store->cluster);
    }
    if (!verb_claims(verb) && verb != VERB_RENEW)
        return;

    struct held *held = ledger_find(store->ledger, item);
    if (!held || !held_is(held, item))
        return;
    held->claiming = false;
    if (result->status != TCPSTORE_TAKEN)
        return;
    ledger_remove(store->ledger, item);
    if (verb == VERB_RENEW && store->options.superseded && !store->closing)
        store->options.superseded(store->options.context, result);
}

struct tcpstore *tcpstore_new(uv_loop_t *loop, const struct tcpstore_options *options)
{
    struct tcpstore *store = g_new0(struct tcpstore, 1);

    store->loop = loop;
    if (options)
        store->options = *options;
    store->ledger = ledger_new(uv_now(loop));
    store->cluster = cluster_new(loop, store->options.patience_ms ?: DEFAULT_PATIENCE_MS,
                                 store->options.timeout_ms ?: DEFAULT_TIMEOUT_MS,
                                 &(struct cluster_hooks){store, on_faltered, on_damaged, on_tick});
    store->operations = operations_new(store->cluster, store->ledger, on_finished, store);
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
    ledger_free(store->ledger);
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
    operation_start(store->operations, VERB_GET, item_new(key, NULL), done, context);
}

static void start_write(struct tcpstore *store, enum verb verb, struct item *item,
                        tcpstore_done *done, void *context)
{
    ledger_put(store->ledger, item, uv_now(store->loop))->claiming = verb_claims(verb);
    operation_start(store->operations, verb, item, done, context);
}

void tcpstore_set(struct tcpstore *store, struct tcpstore_key key,
                  const struct tcpstore_record *record, tcpstore_done *done, void *context)
{
    start_write(store, VERB_SET, item_new(key, record), done, context);
}

void tcpstore_add(struct tcpstore *store, struct tcpstore_key key,
                  const struct tcpstore_record *record, tcpstore_done *done, void *context)
{
    struct item *item = item_new(key, record);
    const struct held *held = ledger_find(store->ledger, item);

    if (held && !held_is(held, item))
        operation_start_lost(store->operations, item, held_item(held), done, context);
    else
        start_write(store, VERB_ADD, item, done, context);
}

void tcpstore_update(struct tcpstore *store, struct tcpstore_key key,
                     const struct tcpstore_record *record, tcpstore_done *done, void *context)
{
    start_write(store, VERB_UPDATE, item_new(key, record), done, context);
}

void tcpstore_delete(struct tcpstore *store, struct tcpstore_key key, tcpstore_done *done,
                     void *context)
{
    struct item *item = item_new(key, NULL);

    operation_start(store->operations, VERB_DELETE, item, done, context);
    ledger_remove(store->ledger, item);
}

void tcpstore_hold(struct tcpstore *store, struct tcpstore_key key,
                   const struct tcpstore_record *record)
{
    struct item *item = item_new(key, record);
    struct held *held = ledger_put(store->ledger, item, uv_now(store->loop));

    held->strayed = true;
    renew(store, held);
    item_unref(item);
}

void tcpstore_release(struct tcpstore *store, struct tcpstore_key key)
{
    struct item *item = item_new(key, NULL);

    ledger_remove(store->ledger, item);
    item_unref(item);
}

const char *tcpstore_problem(const struct tcpstore *store)
{
    return cluster_problem(store->cluster);
}

void tcpstore_metrics(const struct tcpstore *store, struct metrics *metrics)
{
    static const char *const verbs[] = {"get", "set", "add", "update", "refresh", "delete"};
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
                ledger_size(store->ledger), NULL);
    metrics_add(metrics, "tutti_tcpstore_repairing", "Whether records are being copied again.",
                ledger_repairing(store->ledger) || store->renewals, NULL);
    cluster_metrics(store->cluster, metrics);
}
