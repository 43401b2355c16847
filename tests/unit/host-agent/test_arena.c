#include <setjmp.h>
#include <stdarg.h>

#include "host-agent/arena.h"

#include <cmocka.h>

static void no_cell_is_given_out_while_it_may_be_read(void **state UNUSED)
{
    enum {
        SIZE = 1000,
        HOLDERS = 10
    };
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct arena *arena = arena_new(SIZE);
    int64_t busy_until[SIZE] = {0};
    uint32_t firsts[HOLDERS], counts[HOLDERS] = {0};
    int granted = 0;

    for (int64_t now = 0; now < 50000; now += g_rand_int_range(random, 0, 20)) {
        int holder = g_rand_int_range(random, 0, HOLDERS);
        uint32_t count = g_rand_int_range(random, 1, 100), first;

        if (!arena_allocate(arena, count, now, &first))
            continue;
        granted++;
        assert_true(first + count <= SIZE);
        for (uint32_t i = first; i < first + count; i++) {
            assert_true(busy_until[i] <= now);
            busy_until[i] = NEVER;
        }
        if (counts[holder])
            arena_release(arena, firsts[holder], now);
        for (uint32_t i = 0; i < counts[holder]; i++)
            busy_until[firsts[holder] + i] = now + ARENA_GRACE_MS;
        firsts[holder] = first;
        counts[holder] = count;
    }
    assert_true(granted > 3000);
    arena_free(arena);
}

static void a_table_of_half_the_arena_can_be_replaced_for_ever(void **state UNUSED)
{
    struct arena *arena = arena_new(1000);
    uint32_t old = 0, new;

    arena_adopt(arena, old, 490);
    for (int64_t now = 0; now < 100 * ARENA_GRACE_MS; now += ARENA_GRACE_MS, old = new) {
        assert_true(arena_allocate(arena, 490, now, &new));
        arena_release(arena, old, now);
        assert_int_equal(arena_used(arena), 490);
    }
    assert_false(arena_allocate(arena, 1001, NEVER - 1, &new));
    arena_free(arena);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_cell_is_given_out_while_it_may_be_read),
        cmocka_unit_test(a_table_of_half_the_arena_can_be_replaced_for_ever),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
