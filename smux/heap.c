#include "smux/heap.h"

#include "smux/tables.h"

/* Waiting for the program takes milliseconds, so released blobs are collected in bulk. */
#define GARBAGE_SHARE 16

struct blob {
    GBytes *bytes; /* In the heap's memory. */
    uint32_t offset, units, holders;
};

struct heap {
    uint8_t *memory;
    void (*quiesce)(void);
    uint32_t n_units, held_units, released_units;
    uint8_t *taken; /* A flag for each unit. */
    uint32_t rover; /* Where the search for room goes on. */
    GHashTable *by_offset, *by_content;
};

static void blob_free(void *data)
{
    struct blob *blob = data;

    g_bytes_unref(blob->bytes);
    g_free(blob);
}

struct heap *heap_new(void *memory, uint32_t size, void (*quiesce)(void))
{
    struct heap *heap = g_new0(struct heap, 1);

    heap->memory = memory;
    heap->quiesce = quiesce;
    heap->n_units = size / HEAP_UNIT;
    heap->taken = g_malloc0(heap->n_units);
    heap->taken[0] = true; /* Offset 0 means none. */
    heap->by_offset = g_hash_table_new_full(NULL, NULL, NULL, blob_free);
    heap->by_content = g_hash_table_new(g_bytes_hash, g_bytes_equal);
    return heap;
}

void heap_free(struct heap *heap)
{
    if (!heap)
        return;
    g_hash_table_unref(heap->by_content);
    g_hash_table_unref(heap->by_offset);
    g_free(heap->taken);
    g_free(heap);
}

static uint32_t units_of(uint32_t size)
{
    return (size + HEAP_UNIT - 1) / HEAP_UNIT;
}

static gboolean collect_blob(void *key UNUSED, void *value, void *data)
{
    const struct blob *blob = value;
    struct heap *heap = data;

    if (blob->holders)
        return false;
    g_hash_table_remove(heap->by_content, blob->bytes);
    memset(heap->taken + blob->offset / HEAP_UNIT, false, blob->units);
    return true;
}

static void collect(struct heap *heap)
{
    if (heap->released_units) {
        heap->quiesce();
        g_hash_table_foreach_remove(heap->by_offset, collect_blob, heap);
    }
    heap->released_units = 0;
    heap->rover = 0;
}

/* The first unit of a free run, or 0. */
static uint32_t find_room(struct heap *heap, uint32_t units)
{
    for (uint32_t run = 0; heap->rover < heap->n_units;) {
        run = heap->taken[heap->rover++] ? 0 : run + 1;
        if (run == units)
            return heap->rover - units;
    }
    return 0;
}

void heap_hold(struct heap *heap, uint32_t offset, uint32_t size)
{
    struct blob *blob = g_hash_table_lookup(heap->by_offset, GUINT_TO_POINTER(offset));

    if (!blob) {
        blob = g_new(struct blob, 1);
        *blob = (struct blob){g_bytes_new_static(heap->memory + offset, size), offset,
                              units_of(size), 0};
        g_assert(offset / HEAP_UNIT + blob->units <= heap->n_units);
        memset(heap->taken + offset / HEAP_UNIT, true, blob->units);
        g_hash_table_insert(heap->by_offset, GUINT_TO_POINTER(offset), blob);
        g_hash_table_replace(heap->by_content, blob->bytes, blob);
        heap->released_units += blob->units;
    }
    if (!blob->holders++) {
        heap->released_units -= blob->units;
        heap->held_units += blob->units;
    }
}

uint32_t heap_put(struct heap *heap, const void *bytes, uint32_t size)
{
    g_autoptr(GBytes) content = g_bytes_new_static(bytes, size);
    const struct blob *equal = g_hash_table_lookup(heap->by_content, content);
    uint32_t offset = equal ? equal->offset : 0;

    if (!offset && heap->released_units <= heap->n_units / GARBAGE_SHARE)
        offset = find_room(heap, units_of(size)) * HEAP_UNIT;
    if (!offset) {
        collect(heap);
        offset = find_room(heap, units_of(size)) * HEAP_UNIT;
    }
    if (!offset)
        return 0;
    if (!equal)
        memcpy(heap->memory + offset, bytes, size);
    heap_hold(heap, offset, size);
    return offset;
}

void heap_release(struct heap *heap, uint32_t offset)
{
    struct blob *blob = g_hash_table_lookup(heap->by_offset, GUINT_TO_POINTER(offset));

    g_assert(blob && blob->holders);
    if (!--blob->holders) {
        heap->held_units -= blob->units;
        heap->released_units += blob->units;
    }
}

const void *heap_bytes(const struct heap *heap, uint32_t offset)
{
    return heap->memory + offset;
}

size_t heap_used(const struct heap *heap)
{
    return (size_t)heap->held_units * HEAP_UNIT;
}
