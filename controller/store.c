#include "controller/store_backend.h"

#include <inttypes.h>
#include <string.h>

#define KEY_VERSION "meta/version"
#define KEY_SITE "meta/site"
#define KEY_REVISION "meta/revision"

struct store {
    const struct store_backend *backend;
    void *self;
    char *site_id;
    uint64_t revision;
    uint64_t failures;
    bool unsynced;
};

struct store_batch *store_batch_new(void)
{
    struct store_batch *batch = g_new(struct store_batch, 1);
    batch->changes = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    return batch;
}

void store_batch_put(struct store_batch *batch, const char *key, const char *value)
{
    g_hash_table_insert(batch->changes, g_strdup(key), g_strdup(value));
}

void store_batch_delete(struct store_batch *batch, const char *key)
{
    g_hash_table_insert(batch->changes, g_strdup(key), NULL);
}

void store_batch_free(struct store_batch *batch)
{
    if (!batch)
        return;
    g_hash_table_destroy(batch->changes);
    g_free(batch);
}

static bool commit_as(struct store *store, struct store_batch *batch, uint64_t revision,
                      GError **error)
{
    g_hash_table_insert(batch->changes, g_strdup(KEY_REVISION),
                        g_strdup_printf("%" PRIu64, revision));
    bool done = store->backend->commit(store->self, batch->changes, error);
    store_batch_free(batch);
    if (!done) {
        store->failures++;
        return false;
    }
    store->revision = revision;
    store->unsynced = store->backend->sync != NULL;
    return true;
}

bool store_is_synced(const struct store *store)
{
    return !store->unsynced;
}

void store_sync(struct store *store)
{
    if (store->unsynced)
        store->backend->sync(store->self);
    store->unsynced = false;
}

bool store_commit(struct store *store, struct store_batch *batch, GError **error)
{
    return commit_as(store, batch, store->revision + 1, error);
}

bool store_scan(struct store *store, const char *prefix, store_visitor *visit, void *context,
                GError **error)
{
    return store->backend->scan(store->self, prefix, visit, context, error);
}

static bool collect(void *entries, const char *key, const char *value, GError **error)
{
    if (json_object_set_new(entries, key, json_string(value)) < 0)
        return fail(error, ERROR_FAILED, "the store's entry %s is not UTF-8", key);
    return true;
}

static bool check_identity(const json_t *entries, GError **error)
{
    const char *version = member_text(entries, KEY_VERSION);
    if (!*version || !*member_text(entries, KEY_SITE))
        return fail(error, ERROR_INVALID, "the state names no version or no site");
    if (strcmp(version, G_STRINGIFY(STORE_VERSION)) != 0)
        return fail(error, ERROR_INVALID,
                    "the state has version %.20s and this controller reads version %d: upgrade it",
                    version, STORE_VERSION);
    return true;
}

static uint64_t revision_of(const json_t *entries)
{
    return g_ascii_strtoull(member_text(entries, KEY_REVISION), NULL, 10);
}

static bool found_site(struct store *store, GError **error)
{
    store->site_id = g_uuid_string_random();
    struct store_batch *batch = store_batch_new();
    store_batch_put(batch, KEY_VERSION, G_STRINGIFY(STORE_VERSION));
    store_batch_put(batch, KEY_SITE, store->site_id);
    return commit_as(store, batch, 1, error);
}

bool store_take_over(struct store *store, uint64_t term, GError **error)
{
    if (store->backend->take_over && !store->backend->take_over(store->self, term, error))
        return false;

    g_autoptr(json_t) meta = json_object();
    if (!store_scan(store, "meta/", collect, meta, error))
        return false;
    g_clear_pointer(&store->site_id, g_free);
    if (!json_object_size(meta))
        return found_site(store, error);
    if (!check_identity(meta, error))
        return false;
    store->site_id = g_strdup(member_text(meta, KEY_SITE));
    store->revision = revision_of(meta);
    return true;
}

struct store *store_open(const char *location, const struct store_options *options, GError **error)
{
    static const struct store_options no_options;

    bool etcd = g_str_has_prefix(location, "etcd://") || g_str_has_prefix(location, "etcds://");
    if (!etcd && strstr(location, "://")) {
        fail(error, ERROR_INVALID, "the store \"%s\" is not a file, etcd:// or etcds://", location);
        return NULL;
    }
    struct store *store = g_new0(struct store, 1);
    store->backend = etcd ? &store_etcd : &store_sqlite;
    store->self = store->backend->open(location, options ? options : &no_options, error);
    if (!store->self || (!store->backend->term && !store_take_over(store, 1, error))) {
        store_close(store);
        return NULL;
    }
    return store;
}

void store_close(struct store *store)
{
    if (!store)
        return;
    if (store->self)
        store->backend->close(store->self);
    g_free(store->site_id);
    g_free(store);
}

uint64_t store_term(struct store *store)
{
    return store->backend->term ? store->backend->term(store->self) : 1;
}

void store_resign(struct store *store)
{
    if (store->backend->resign)
        store->backend->resign(store->self);
}

char *store_standing(struct store *store)
{
    return store->backend->standing ? store->backend->standing(store->self)
                                    : g_strdup("the state is not loaded");
}

const char *store_site_id(const struct store *store)
{
    return store->site_id;
}

uint64_t store_revision(const struct store *store)
{
    return store->revision;
}

uint64_t store_failures(const struct store *store)
{
    return store->failures;
}

json_t *store_export(struct store *store, GError **error)
{
    g_autoptr(json_t) entries = json_object();
    return store_scan(store, "", collect, entries, error) ? g_steal_pointer(&entries) : NULL;
}

static bool delete_entry(void *batch, const char *key, const char *value UNUSED,
                         GError **error UNUSED)
{
    store_batch_delete(batch, key);
    return true;
}

static bool put_entries(struct store_batch *batch, json_t *entries, GError **error)
{
    const char *key;
    json_t *value;
    json_object_foreach(entries, key, value) {
        if (!json_is_string(value))
            return fail(error, ERROR_INVALID, "the entry %.100s is not text", key);
        store_batch_put(batch, key, json_string_value(value));
    }
    return true;
}

bool store_import(struct store *store, json_t *entries, GError **error)
{
    struct store_batch *batch = store_batch_new();
    if (!check_identity(entries, error) || !store_scan(store, "", delete_entry, batch, error) ||
        !put_entries(batch, entries, error)) {
        store_batch_free(batch);
        return false;
    }
    uint64_t newest = MAX(store->revision, revision_of(entries)) + 1;
    if (!commit_as(store, batch, MAX(newest, (uint64_t)g_get_real_time()), error))
        return false;
    g_free(store->site_id);
    store->site_id = g_strdup(member_text(entries, KEY_SITE));
    return true;
}
