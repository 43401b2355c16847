/* The store on etcd. Under the location's prefix:
 *
 *     leader       the election's key
 *     sequence     "TERM.N", which every transaction compares and advances
 *     data/KEY     a value; a long one goes on in KEY\0 0001, KEY\0 0002 and so on
 *     journal/N    the transactions of a batch that is too large for one
 *     sealed       the journal is complete, and is to be carried out whoever leads
 *
 * The term fences out a deposed leader. The sequence fences out a late copy of a transaction, and
 * so makes it safe to send one again when its answer is lost. */
#include <inttypes.h>
#include <string.h>

#include "controller/store_backend.h"
#include "controller/store_election.h"
#include "lib/log.h"

/* etcd takes 128 operations and 1.5 MiB a request, and a journal entry grows by base 64. */
#define MAX_OPERATIONS 120
#define MAX_TRANSACTION_BYTES (1000 * 1000)
#define PART_BYTES (512 * 1024)
#define OPERATION_OVERHEAD 64

#define PAGE_KEYS 1000
#define FIRST_TIMEOUT_MS 1000
#define PERSIST_MS 15000
#define RETRY_MS 25

struct etcd {
    struct gateway *gateway;
    struct election *election;
    uint64_t term, sequence;
};

static json_t *key_of(const struct etcd *etcd, const char *key)
{
    return gateway_key(etcd->gateway, key, strlen(key));
}

static json_t *put(json_t *key, const char *value, size_t length)
{
    return json_pack("{s{so so}}", "request_put", "key", key, "value",
                     gateway_value(value, length));
}

static json_t *delete_range(json_t *key, json_t *end)
{
    return json_pack("{s{so so*}}", "request_delete_range", "key", key, "range_end", end);
}

/* Sends a request until a member answers or refuses, or the term ends. `doubt` is set if a copy of
 * it may still be on its way. */
static json_t *persist(struct etcd *etcd, const char *method, const json_t *request, bool *doubt,
                       GError **error)
{
    for (int64_t began = now_ms();; g_usleep(RETRY_MS * 1000)) {
        /* A member may be slow rather than gone, so each try is given longer. */
        long timeout_ms = FIRST_TIMEOUT_MS + (now_ms() - began) / 2;
        g_autoptr(GError) cause = NULL;
        json_t *reply = gateway_call(etcd->gateway, method, request, timeout_ms, &cause);
        if (reply)
            return reply;
        *doubt |= cause->code == ERROR_UNAVAILABLE;
        if (cause->code != ERROR_UNAVAILABLE || now_ms() - began > PERSIST_MS ||
            election_term(etcd->election) != etcd->term) {
            fail(error, ERROR_UNAVAILABLE, "%s", cause->message);
            return NULL;
        }
    }
}

static json_t *read_range(struct etcd *etcd, json_t *request, GError **error)
{
    g_autoptr(json_t) owned = request;
    return persist(etcd, "kv/range", owned, &(bool){false}, error);
}

static bool holds(const json_t *range, const char *value)
{
    g_autoptr(GString) found = gateway_read_value(json_array_get(json_object_get(range, "kvs"), 0));
    return g_str_equal(found->str, value);
}

static json_t *fenced(const struct etcd *etcd, const json_t *operations, const char *next)
{
    json_t *compare = json_pack("[{so ss so}]", "key", key_of(etcd, LEADER_KEY), "target", "CREATE",
                                "create_revision", json_sprintf("%" PRIu64, etcd->term));
    g_autofree char *last = g_strdup_printf("%" PRIu64 ".%" PRIu64, etcd->term, etcd->sequence);
    if (etcd->sequence)
        json_array_append_new(compare,
                              json_pack("{so ss so}", "key", key_of(etcd, "sequence"), "target",
                                        "VALUE", "value", gateway_value(last, strlen(last))));
    json_t *success = json_pack("[o]", put(key_of(etcd, "sequence"), next, strlen(next)));
    json_array_extend(success, (json_t *)operations);
    return json_pack("{so so}", "compare", compare, "success", success);
}

/* After false the operations were not made and never will be, or else the term has ended. */
static bool transact(struct etcd *etcd, json_t *operations, GError **error)
{
    g_autoptr(json_t) owned = operations;
    if (!etcd->term || election_term(etcd->election) != etcd->term)
        return fail(error, ERROR_UNAVAILABLE, "this controller is no longer the leader");

    g_autofree char *next = g_strdup_printf("%" PRIu64 ".%" PRIu64, etcd->term, etcd->sequence + 1);
    g_autoptr(json_t) request = fenced(etcd, owned, next);
    g_autoptr(GError) cause = NULL;
    bool doubt = false;
    g_autoptr(json_t) reply = persist(etcd, "kv/txn", request, &doubt, &cause);

    /* An earlier copy may have done it; and etcd makes the very write that it says it has no room
     * for. The sequence tells. */
    bool done = member_bool(reply, "succeeded");
    g_autoptr(json_t) sequence = NULL;
    if (!done && (reply || !doubt)) {
        sequence = read_range(etcd, json_pack("{so}", "key", key_of(etcd, "sequence")), NULL);
        done = holds(sequence, next);
    }
    if (done) {
        etcd->sequence++;
        return true;
    }
    if (cause && sequence && !doubt)
        return fail(error, ERROR_UNAVAILABLE, "%s", cause->message);
    election_resign(etcd->election);
    return fail(error, ERROR_UNAVAILABLE,
                "the write was not confirmed, and may or may not last: %s",
                cause ? cause->message : "another controller leads");
}

/* Reading. */

typedef bool pair_visitor(struct etcd *etcd, void *context, const json_t *pair, GError **error);

/* Only the leader writes, so the pages are of one state. */
static bool each_pair(struct etcd *etcd, const char *prefix, int page_keys, pair_visitor *visit,
                      void *context, GError **error)
{
    g_autofree char *end = g_strconcat(prefix, "\xff", NULL);
    for (json_t *from = key_of(etcd, prefix);;) {
        g_autoptr(json_t) page = read_range(etcd,
                                            json_pack("{so so si}", "key", from, "range_end",
                                                      key_of(etcd, end), "limit", page_keys),
                                            error);
        if (!page)
            return false;
        json_t *pairs = json_object_get(page, "kvs");
        for (size_t i = 0; i < json_array_size(pairs); i++)
            if (!visit(etcd, context, json_array_get(pairs, i), error))
                return false;
        if (!member_bool(page, "more"))
            return true;
        g_autoptr(GString) last =
            gateway_read_key(etcd->gateway, json_array_get(pairs, json_array_size(pairs) - 1));
        from = gateway_key(etcd->gateway, last->str, last->len + 1);
    }
}

struct scan {
    store_visitor *visit;
    void *context;
    GString *key, *value; /* The entry whose parts are being gathered. */
};

static bool deliver(struct scan *scan, GError **error)
{
    return !scan->key->len ||
           scan->visit(scan->context, scan->key->str + strlen("data/"), scan->value->str, error);
}

static bool gather(struct etcd *etcd, void *context, const json_t *pair, GError **error)
{
    struct scan *scan = context;
    g_autoptr(GString) key = gateway_read_key(etcd->gateway, pair);
    g_autoptr(GString) part = gateway_read_value(pair);
    if (strlen(key->str) == key->len) {
        if (!deliver(scan, error))
            return false;
        g_string_assign(scan->key, key->str);
        g_string_truncate(scan->value, 0);
    }
    g_string_append_len(scan->value, part->str, part->len);
    return true;
}

static bool etcd_scan(void *self, const char *prefix, store_visitor *visit, void *context,
                      GError **error)
{
    struct etcd *etcd = self;
    g_autofree char *start = g_strconcat("data/", prefix, NULL);
    g_autoptr(GString) key = g_string_new(NULL), value = g_string_new(NULL);
    struct scan scan = {visit, context, key, value};
    if (!each_pair(etcd, start, PAGE_KEYS, gather, &scan, error) || !deliver(&scan, error))
        return false;
    return election_term(etcd->election) == etcd->term ||
           fail(error, ERROR_UNAVAILABLE, "this controller is no longer the leader");
}

/* Writing. */

/* Operations, packed into as few transactions as etcd's limits allow. */
struct packer {
    json_t *transactions;
    size_t bytes; /* In the last. */
};

static void pack(struct packer *packer, json_t *operation)
{
    const json_t *request = json_object_iter_value(json_object_iter(operation));
    size_t bytes = OPERATION_OVERHEAD + 2 * json_string_length(json_object_get(request, "key")) +
                   json_string_length(json_object_get(request, "value"));
    json_t *last = json_array_get(packer->transactions, json_array_size(packer->transactions) - 1);
    if (!last || json_array_size(last) == MAX_OPERATIONS ||
        packer->bytes + bytes > MAX_TRANSACTION_BYTES) {
        json_array_append_new(packer->transactions, last = json_array());
        packer->bytes = 0;
    }
    json_array_append_new(last, operation);
    packer->bytes += bytes;
}

static json_t *part_key(const struct etcd *etcd, const char *key, unsigned part)
{
    g_autoptr(GString) whole = g_string_append(g_string_new("data/"), key);
    if (part)
        g_string_append_printf(g_string_append_c(whole, '\0'), "%04x", part);
    return gateway_key(etcd->gateway, whole->str, whole->len);
}

static void pack_change(const struct etcd *etcd, struct packer *packer, const char *key,
                        const char *value)
{
    unsigned part = 0;
    for (size_t at = 0, length = value ? strlen(value) : 0; value && (at < length || !part);
         at += PART_BYTES)
        pack(packer, put(part_key(etcd, key, part++), value + at, MIN(length - at, PART_BYTES)));
    g_autofree char *past_parts = g_strconcat("data/", key, "\x01", NULL);
    pack(packer, delete_range(part_key(etcd, key, part), key_of(etcd, past_parts)));
}

static bool clear_journal(struct etcd *etcd, GError **error)
{
    return transact(etcd,
                    json_pack("[oo]", delete_range(key_of(etcd, "sealed"), NULL),
                              delete_range(key_of(etcd, "journal/"), key_of(etcd, "journal0"))),
                    error);
}

static bool write_journal(struct etcd *etcd, const json_t *transactions, GError **error)
{
    struct packer entries = {.transactions = json_array()};
    g_autoptr(json_t) writes = entries.transactions;
    for (size_t i = 0; i < json_array_size(transactions); i++) {
        g_autofree char *key = g_strdup_printf("journal/%08zx", i);
        g_autofree char *text = json_dumps(json_array_get(transactions, i), JSON_COMPACT);
        pack(&entries, put(key_of(etcd, key), text, strlen(text)));
    }
    pack(&entries, put(key_of(etcd, "sealed"), "yes", strlen("yes")));

    bool ok = clear_journal(etcd, error);
    for (size_t i = 0; ok && i < json_array_size(writes); i++)
        ok = transact(etcd, json_incref(json_array_get(writes, i)), error);
    return ok;
}

static bool etcd_commit(void *self, GHashTable *changes, GError **error)
{
    struct etcd *etcd = self;
    g_autoptr(json_t) transactions = json_array();
    struct packer packer = {.transactions = transactions};
    GHashTableIter iter;
    void *key, *value;
    g_hash_table_iter_init(&iter, changes);
    while (g_hash_table_iter_next(&iter, &key, &value))
        pack_change(etcd, &packer, key, value);

    if (json_array_size(transactions) == 1)
        return transact(etcd, json_incref(json_array_get(transactions, 0)), error);
    if (!write_journal(etcd, transactions, error))
        return false;

    /* The batch is now durable. What this leader cannot finish, the next one will. */
    g_autoptr(GError) cause = NULL;
    for (size_t i = 0; !cause && i < json_array_size(transactions); i++)
        transact(etcd, json_incref(json_array_get(transactions, i)), &cause);
    if (cause || !clear_journal(etcd, &cause)) {
        log_warning("leaving a large commit for the next leader to finish: %s", cause->message);
        election_resign(etcd->election);
    }
    return true;
}

/* Terms. */

static bool replay(struct etcd *etcd, void *context UNUSED, const json_t *pair, GError **error)
{
    g_autoptr(GString) text = gateway_read_value(pair);
    json_t *operations = json_loads(text->str, 0, NULL);
    return operations ? transact(etcd, operations, error)
                      : fail(error, ERROR_FAILED, "the journal in etcd is damaged");
}

static bool etcd_take_over(void *self, uint64_t term, GError **error)
{
    struct etcd *etcd = self;
    if (etcd->term != term)
        etcd->sequence = 0;
    etcd->term = term;
    g_autoptr(json_t) sealed =
        read_range(etcd, json_pack("{so}", "key", key_of(etcd, "sealed")), error);
    if (!sealed || (holds(sealed, "yes") && !each_pair(etcd, "journal/", 16, replay, NULL, error)))
        return false;
    return clear_journal(etcd, error);
}

static uint64_t etcd_term(void *self)
{
    return election_term(((struct etcd *)self)->election);
}

static void etcd_resign(void *self)
{
    election_resign(((struct etcd *)self)->election);
}

static char *etcd_standing(void *self)
{
    return election_standing(((struct etcd *)self)->election);
}

static void *etcd_open(const char *location, const struct store_options *options, GError **error)
{
    struct gateway *gateway = gateway_new(location, options, error);
    if (!gateway)
        return NULL;
    struct etcd *etcd = g_new0(struct etcd, 1);
    etcd->gateway = gateway;
    etcd->election =
        election_start(gateway_twin(gateway, options), options->name ?: g_get_host_name());
    return etcd;
}

static void etcd_close(void *self)
{
    struct etcd *etcd = self;
    election_stop(etcd->election);
    gateway_free(etcd->gateway);
    g_free(etcd);
}

const struct store_backend store_etcd = {
    .open = etcd_open,
    .close = etcd_close,
    .commit = etcd_commit,
    .scan = etcd_scan,
    .term = etcd_term,
    .take_over = etcd_take_over,
    .resign = etcd_resign,
    .standing = etcd_standing,
};
