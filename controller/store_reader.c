#include "controller/store_reader.h"

#define CHUNK_ENTRIES 256
#define CHUNKS_AHEAD 2

struct entry {
    char *key, *value;
    void *decoded;
};

struct chunk {
    const struct store_reader *reader;
    GThread *thread; /* NULL until it is full. */
    size_t length;
    struct entry entries[CHUNK_ENTRIES];
};

struct reading {
    const struct store_reader *reader;
    void *context;
    GQueue chunks;
};

bool store_fail_damaged(const char *key, GError **error)
{
    return fail(error, ERROR_INVALID, "the stored %s is damaged", key);
}

static void *decode_chunk(void *data)
{
    struct chunk *chunk = data;
    for (size_t i = 0; i < chunk->length; i++)
        chunk->entries[i].decoded = chunk->reader->decode(chunk->entries[i].value);
    return NULL;
}

/* Frees the oldest chunk, and takes its entries for as long as `ok` holds. */
static bool finish_chunk(struct reading *reading, bool ok, GError **error)
{
    const struct store_reader *reader = reading->reader;
    g_autofree struct chunk *chunk = g_queue_pop_head(&reading->chunks);
    if (chunk->thread)
        g_thread_join(chunk->thread);
    else
        decode_chunk(chunk);

    for (struct entry *entry = chunk->entries; entry < chunk->entries + chunk->length; entry++) {
        if (ok && entry->decoded)
            ok = reader->take(reading->context, entry->key, entry->value, entry->decoded, error);
        else if (ok)
            ok = store_fail_damaged(entry->key, error);
        g_clear_pointer(&entry->decoded, reader->free);
        g_free(entry->key);
        g_free(entry->value);
    }
    return ok;
}

static bool add_entry(void *context, const char *key, const char *value, GError **error)
{
    struct reading *reading = context;
    struct chunk *chunk = g_queue_peek_tail(&reading->chunks);
    if (!chunk || chunk->thread) {
        chunk = g_new0(struct chunk, 1);
        chunk->reader = reading->reader;
        g_queue_push_tail(&reading->chunks, chunk);
    }
    chunk->entries[chunk->length++] = (struct entry){g_strdup(key), g_strdup(value), NULL};
    if (chunk->length < CHUNK_ENTRIES)
        return true;
    chunk->thread = g_thread_new("decoder", decode_chunk, chunk);
    return reading->chunks.length <= CHUNKS_AHEAD || finish_chunk(reading, true, error);
}

bool store_read(struct store *store, const char *prefix, const struct store_reader *reader,
                void *context, GError **error)
{
    struct reading reading = {.reader = reader, .context = context};
    bool ok = store_scan(store, prefix, add_entry, &reading, error);
    while (reading.chunks.length)
        ok = finish_chunk(&reading, ok, error);
    return ok;
}
