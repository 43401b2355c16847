/* What store.c needs of SQLite and of etcd. */
#pragma once

#include "controller/store.h"

struct store_batch {
    GHashTable *changes; /* Key to value, or to NULL for a deletion. */
};

struct store_backend {
    void *(*open)(const char *location, const struct store_options *options, GError **error);
    void (*close)(void *self);
    bool (*commit)(void *self, GHashTable *changes, GError **error);
    bool (*scan)(void *self, const char *prefix, store_visitor *visit, void *context,
                 GError **error);

    /* Makes every commit so far durable. NULL if each is so by itself. */
    void (*sync)(void *self);

    /* All NULL for a store that only one controller can open. */
    uint64_t (*term)(void *self);
    bool (*take_over)(void *self, uint64_t term, GError **error);
    void (*resign)(void *self);
    char *(*standing)(void *self);
};

extern const struct store_backend store_sqlite, store_etcd;
