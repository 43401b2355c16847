/* Loads many entries of the store, with the parsing done ahead on other cores. */
#pragma once

#include "controller/store.h"

struct store_reader {
    /* Called from other threads, so it touches nothing else. NULL for a value that is damaged. */
    void *(*decode)(const char *value);
    GDestroyNotify free;

    /* Called from the caller's thread, in the order of the keys. It borrows `decoded`. */
    bool (*take)(void *context, const char *key, const char *value, void *decoded, GError **error);
};

/* Reads each entry whose key starts with `prefix`, until one is damaged or is not taken. */
bool store_read(struct store *store, const char *prefix, const struct store_reader *reader,
                void *context, GError **error);

bool store_fail_damaged(const char *key, GError **error);
