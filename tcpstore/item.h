/* A key, and perhaps a record, in the form that memcached holds. An item never changes, so any
 * thread may read it; references are counted by one thread at a time. */
#pragma once

#include "tcpstore/tcpstore.h"

#define ITEM_PREFIX "tutti:"

struct item {
    uint64_t hash; /* Of the key, and the same on every instance. */
    uint8_t key[TCPSTORE_MAX_KEY];
    size_t key_length;
    char name[sizeof ITEM_PREFIX + TCPSTORE_MAX_KEY / 3 * 4 + 8]; /* The key, for memcached. */
    size_t name_length;

    bool readable; /* `record` is valid: `data` is there, and in an envelope that we know. */
    struct tcpstore_record record;
    size_t size;
    char data[];
};

/* `record` may be NULL. */
struct item *item_new(struct tcpstore_key key, const struct tcpstore_record *record);

/* What a server had under the key of `asked`. */
struct item *item_decode(const struct item *asked, const char *data, size_t size);

struct item *item_ref(struct item *item);
void item_unref(struct item *item);

struct tcpstore_key item_key(const struct item *item);
bool item_has_data(const struct item *item, const char *data, size_t size);

/* The higher version; and of equals, the same one on every instance. */
bool item_outranks(const struct item *a, const struct item *b);

/* For a GHashTable that holds one item a key. */
guint item_key_hash(gconstpointer item);
gboolean item_key_equal(gconstpointer a, gconstpointer b);

/* The same on every instance. */
uint64_t stable_hash(const void *data, size_t length);
