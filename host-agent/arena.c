#include "host-agent/arena.h"

struct run {
    uint32_t first, count;
    int64_t until; /* NEVER until it is released. */
};

struct arena {
    uint32_t size;
    uint32_t next; /* Where the search for room starts. */
    GArray *runs;  /* In ascending order. */
};

static struct run *run_at(const struct arena *arena, size_t i)
{
    return &g_array_index(arena->runs, struct run, i);
}

struct arena *arena_new(uint32_t size)
{
    struct arena *arena = g_new0(struct arena, 1);

    arena->size = size;
    arena->runs = g_array_new(false, false, sizeof(struct run));
    return arena;
}

void arena_free(struct arena *arena)
{
    if (!arena)
        return;
    g_array_unref(arena->runs);
    g_free(arena);
}

void arena_adopt(struct arena *arena, uint32_t first, uint32_t count)
{
    struct run run = {first, count, NEVER};
    size_t place = 0;

    while (place < arena->runs->len && run_at(arena, place)->first < first)
        place++;
    g_array_insert_val(arena->runs, place, run);
    arena->next = first + count;
}

static bool find_room(const struct arena *arena, uint32_t from, size_t count, uint32_t *first)
{
    for (size_t i = 0; i < arena->runs->len && run_at(arena, i)->first < from + count; i++)
        from = MAX(from, run_at(arena, i)->first + run_at(arena, i)->count);
    *first = from;
    return from + count <= arena->size;
}

bool arena_allocate(struct arena *arena, size_t count, int64_t now, uint32_t *first)
{
    size_t kept = 0;

    for (size_t i = 0; i < arena->runs->len; i++)
        if (run_at(arena, i)->until > now)
            *run_at(arena, kept++) = *run_at(arena, i);
    g_array_set_size(arena->runs, kept);

    /* Large runs keep to the front, or going round would cut the free space into useless halves. */
    uint32_t from = count > arena->size / 16 ? 0 : arena->next;

    if (!find_room(arena, from, count, first) && !find_room(arena, 0, count, first))
        return false;
    arena_adopt(arena, *first, count);
    return true;
}

void arena_release(struct arena *arena, uint32_t first, int64_t now)
{
    for (size_t i = 0; i < arena->runs->len; i++)
        if (run_at(arena, i)->first == first)
            run_at(arena, i)->until = now + ARENA_GRACE_MS;
}

size_t arena_used(const struct arena *arena)
{
    size_t used = 0;

    for (size_t i = 0; i < arena->runs->len; i++)
        used += run_at(arena, i)->until == NEVER ? run_at(arena, i)->count : 0;
    return used;
}
