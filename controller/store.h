/* The controller's durable state: text values under text keys, in SQLite or etcd. Calls block, and
 * are made from the controller's one thread. */
#pragma once

#include "lib/util.h"

struct store;

/* Changes that are made together or not at all. */
struct store_batch;

struct store_batch *store_batch_new(void);
void store_batch_put(struct store_batch *batch, const char *key, const char *value);
void store_batch_delete(struct store_batch *batch, const char *key);

/* Frees the batch. After true, its changes survive a power cut. After false, this controller goes on
 * as if none was made. A controller that is not the leader always fails. */
bool store_commit(struct store *store, struct store_batch *batch, GError **error);

/* Calls `visit` for each key that starts with `prefix`, in order, until one returns false. */
typedef bool store_visitor(void *context, const char *key, const char *value, GError **error);
bool store_scan(struct store *store, const char *prefix, store_visitor *visit, void *context,
                GError **error);

/* A random name, given to the store when it was first made, and kept by backup and restore. */
const char *store_site_id(const struct store *store);

/* Grows with every commit. A restore raises it to the wall clock in microseconds, so that agents
 * take the restored state as the newest. */
uint64_t store_revision(const struct store *store);
