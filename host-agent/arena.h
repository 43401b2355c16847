/* Shares out runs of cells. A packet may still be reading a run that was just released, so each
 * waits before it is used again, and allocation goes round the whole arena. Pure. */
#pragma once

#include "lib/util.h"

#define ARENA_GRACE_MS 50

struct arena;

struct arena *arena_new(uint32_t size);
void arena_free(struct arena *arena);

/* Marks a run that an earlier agent allocated. */
void arena_adopt(struct arena *arena, uint32_t first, uint32_t count);

bool arena_allocate(struct arena *arena, size_t count, int64_t now, uint32_t *first);
void arena_release(struct arena *arena, uint32_t first, int64_t now);

/* Cells that are allocated and not released. */
size_t arena_used(const struct arena *arena);
