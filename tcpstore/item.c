#include "tcpstore/item.h"

#include <sodium.h>
#include <string.h>

#define ENVELOPE_VERSION 1
#define DEFAULT_TTL_S 600
#define MIN_TTL_S 3                /* memcached's clock ticks once a second. */
#define MAX_TTL_S (30 * 24 * 3600) /* It takes anything longer for a date. */

/* Ahead of the value, little-endian. */
struct envelope {
    uint16_t envelope_version;
    uint16_t format;
    uint32_t ttl_s;
    uint64_t version;
};

uint64_t stable_hash(const void *data, size_t length)
{
    static const uint8_t key[crypto_shorthash_KEYBYTES];
    uint64_t hash;

    crypto_shorthash((uint8_t *)&hash, data, length, key);
    return hash;
}

static void set_key(struct item *item, struct tcpstore_key key)
{
    char *at = stpcpy(item->name, ITEM_PREFIX);
    int state = 0, save = 0;

    at += g_base64_encode_step(key.data, key.length, false, at, &state, &save);
    at += g_base64_encode_close(false, at, &state, &save);
    *at = '\0';
    item->name_length = at - item->name;
    item->hash = stable_hash(key.data, key.length);
    item->key_length = key.length;
    memcpy(item->key, key.data, key.length);
}

static void open_envelope(struct item *item)
{
    struct envelope envelope = {0};

    if (item->size >= sizeof envelope)
        memcpy(&envelope, item->data, sizeof envelope);
    item->readable = envelope.envelope_version == ENVELOPE_VERSION;
    item->record = (struct tcpstore_record){0};
    if (item->readable)
        item->record = (struct tcpstore_record){
            .format = envelope.format,
            .version = envelope.version,
            .ttl_s = envelope.ttl_s,
            .value = item->data + sizeof envelope,
            .length = item->size - sizeof envelope,
        };
}

struct item *item_new(struct tcpstore_key key, const struct tcpstore_record *record)
{
    g_assert(key.length > 0 && key.length <= TCPSTORE_MAX_KEY);
    g_assert(!record || record->length <= TCPSTORE_MAX_VALUE);

    size_t size = record ? sizeof(struct envelope) + record->length : 0;
    struct item *item = g_rc_box_alloc(sizeof *item + size);

    set_key(item, key);
    item->size = size;
    if (record) {
        struct envelope envelope = {
            .envelope_version = ENVELOPE_VERSION,
            .format = record->format,
            .ttl_s = record->ttl_s ? CLAMP(record->ttl_s, MIN_TTL_S, MAX_TTL_S) : DEFAULT_TTL_S,
            .version = record->version,
        };

        memcpy(item->data, &envelope, sizeof envelope);
        if (record->length)
            memcpy(item->data + sizeof envelope, record->value, record->length);
    }
    open_envelope(item);
    return item;
}

struct item *item_decode(const struct item *asked, const char *data, size_t size)
{
    struct item *item = g_rc_box_alloc(sizeof *item + size);

    *item = *asked;
    item->size = size;
    if (size)
        memcpy(item->data, data, size);
    open_envelope(item);
    return item;
}

struct item *item_ref(struct item *item)
{
    return g_rc_box_acquire(item);
}

void item_unref(struct item *item)
{
    if (item)
        g_rc_box_release(item);
}

struct tcpstore_key item_key(const struct item *item)
{
    return (struct tcpstore_key){item->key, item->key_length};
}

bool item_has_data(const struct item *item, const char *data, size_t size)
{
    return size && item->size == size && !memcmp(item->data, data, size);
}

bool item_outranks(const struct item *a, const struct item *b)
{
    if (a->record.version != b->record.version)
        return a->record.version > b->record.version;
    return a->size != b->size ? a->size > b->size : memcmp(a->data, b->data, a->size) > 0;
}

guint item_key_hash(gconstpointer item)
{
    /* Clients choose their keys and can compute the stable hash, so the table needs a secret. */
    static gsize multiplier;

    if (g_once_init_enter(&multiplier))
        g_once_init_leave(&multiplier, (gsize)g_random_int() << 32 | g_random_int() | 1);
    return ((const struct item *)item)->hash * multiplier >> 32;
}

gboolean item_key_equal(gconstpointer a, gconstpointer b)
{
    const struct item *x = a, *y = b;

    return x->key_length == y->key_length && !memcmp(x->key, y->key, x->key_length);
}
