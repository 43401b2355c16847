/* The controller's durable state: text values under text keys, in SQLite or etcd. Calls block, and
 * are made from the controller's one thread. */
#pragma once

#include "lib/util.h"

/* Of the keys and values. A controller refuses a store or a backup with a later version. */
#define STORE_VERSION 1

struct store;

/* What etcd needs. Any member may be NULL. */
struct store_options {
    const char *name; /* Of this controller: what the others call it while it leads. */
    const char *ca_file, *cert_file, *key_file;
};

/* `location` is a SQLite file, ":memory:", or etcd[s]://HOST:PORT[,HOST:PORT][/PREFIX]. SQLite is
 * ready at once. With etcd, wait for a term and call store_take_over(). `options` may be NULL. */
struct store *store_open(const char *location, const struct store_options *options, GError **error);
void store_close(struct store *store);

/* 0 while this controller does not lead; else a number that changes whenever another may have
 * written, or a write of its own has an unknown outcome. What was read before is then void. */
uint64_t store_term(struct store *store);

/* Begins a term: finishes the last leader's last commit and reads the site's identity. */
bool store_take_over(struct store *store, uint64_t term, GError **error);

/* Ends the present term, so that another controller may lead. */
void store_resign(struct store *store);

/* Why there is no term, such as who leads instead. To be freed. */
char *store_standing(struct store *store);

/* Changes that are made together or not at all. */
struct store_batch;

struct store_batch *store_batch_new(void);
void store_batch_put(struct store_batch *batch, const char *key, const char *value);
void store_batch_delete(struct store_batch *batch, const char *key);
void store_batch_free(struct store_batch *batch);

/* Frees the batch. After true, its changes survive kill -9. After false, this controller goes on as
 * if none was made. A controller that is not the leader always fails. */
bool store_commit(struct store *store, struct store_batch *batch, GError **error);

/* Commits share syncs of the disk: one survives a power cut only after store_sync(), so nobody may
 * be told of it before. With nothing to sync, that costs nothing. */
bool store_is_synced(const struct store *store);
void store_sync(struct store *store);

/* Calls `visit` for each key that starts with `prefix`, in order, until one returns false. */
typedef bool store_visitor(void *context, const char *key, const char *value, GError **error);
bool store_scan(struct store *store, const char *prefix, store_visitor *visit, void *context,
                GError **error);

/* A random name, given to the store when it was first made, and kept by backup and restore. */
const char *store_site_id(const struct store *store);

/* Grows with every commit. A restore raises it to the wall clock in microseconds, so that agents
 * take the restored state as the newest. */
uint64_t store_revision(const struct store *store);

/* Commits that failed since the store was opened. */
uint64_t store_failures(const struct store *store);

/* Everything in the store, as an object of texts. */
json_t *store_export(struct store *store, GError **error);

/* Replaces everything with an export, all or none. */
bool store_import(struct store *store, json_t *entries, GError **error);
