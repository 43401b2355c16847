/* Immutable, counted blobs in the memory that the XDP program reads. Equal blobs are stored once,
 * so services with the same table share it, and a restarted daemon finds its tables where they are.
 */
#pragma once

#include "lib/util.h"

struct heap;

/* `quiesce` returns when no packet that was in the program at the call is still there. It is called
 * before released memory is used again. The caller keeps `memory`. */
struct heap *heap_new(void *memory, uint32_t size, void (*quiesce)(void));
void heap_free(struct heap *heap);

/* Returns the offset of a blob with these bytes and holds it, or 0 if the heap is full. */
uint32_t heap_put(struct heap *heap, const void *bytes, uint32_t size);

/* Holds a blob once more. One that an earlier run left is adopted, if that is before any put. */
void heap_hold(struct heap *heap, uint32_t offset, uint32_t size);
void heap_release(struct heap *heap, uint32_t offset);

const void *heap_bytes(const struct heap *heap, uint32_t offset);

/* The bytes of the blobs that are held. */
size_t heap_used(const struct heap *heap);
