#include "smux/heap.h"

#include <setjmp.h>

#include <cmocka.h>

#define SIZE 16384

struct held {
    uint32_t offset, size;
    uint8_t fill;
};

static uint8_t memory[SIZE];

/* Blobs that were released since the last wait for the program, which may still be reading them. */
static GArray *in_flight;

static void quiesce(void)
{
    g_array_set_size(in_flight, 0);
}

static void assert_intact(const GArray *blobs)
{
    for (guint i = 0; i < blobs->len; i++) {
        const struct held *blob = &g_array_index(blobs, struct held, i);

        assert_int_equal(memory[blob->offset], blob->fill);
        assert_memory_equal(memory + blob->offset, memory + blob->offset + 1, blob->size - 1);
    }
}

static struct held put(struct heap *heap, uint32_t size, uint8_t fill)
{
    uint8_t bytes[SIZE];

    memset(bytes, fill, size);
    return (struct held){heap_put(heap, bytes, size), size, fill};
}

static void nothing_is_overwritten_while_it_may_be_read(void **state UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    g_autoptr(GArray) held = g_array_new(false, false, sizeof(struct held));
    struct heap *heap = heap_new(memory, SIZE, quiesce);

    for (int step = 0; step < 3000; step++) {
        if (held->len > (guint)g_rand_int_range(random, 0, 30)) {
            const guint i = g_rand_int_range(random, 0, held->len);

            heap_release(heap, g_array_index(held, struct held, i).offset);
            g_array_append_vals(in_flight, &g_array_index(held, struct held, i), 1);
            g_array_remove_index_fast(held, i);
        } else {
            const struct held blob =
                put(heap, 1 + 37 * g_rand_int_range(random, 0, 8), g_rand_int_range(random, 0, 8));

            assert_int_not_equal(blob.offset, 0);
            g_array_append_val(held, blob);
        }
        assert_intact(held);
        assert_intact(in_flight);
    }
    for (guint i = 0; i < held->len; i++)
        heap_release(heap, g_array_index(held, struct held, i).offset);
    assert_int_equal(heap_used(heap), 0);
    heap_free(heap);
}

static void equal_blobs_are_shared_even_with_an_earlier_run(void **state UNUSED)
{
    struct heap *heap = heap_new(memory, SIZE, quiesce);
    const struct held first = put(heap, 9000, 1);

    assert_int_equal(put(heap, 9000, 1).offset, first.offset);
    heap_free(heap);

    heap = heap_new(memory, SIZE, quiesce);
    heap_hold(heap, first.offset, first.size);
    assert_int_equal(put(heap, 9000, 2).offset, 0);
    assert_int_equal(put(heap, 9000, 1).offset, first.offset);
    heap_release(heap, first.offset);
    heap_release(heap, first.offset);
    assert_int_not_equal(put(heap, 9000, 2).offset, 0);
    heap_free(heap);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(nothing_is_overwritten_while_it_may_be_read),
        cmocka_unit_test(equal_blobs_are_shared_even_with_an_earlier_run),
    };
    g_autoptr(GArray) released = in_flight = g_array_new(false, false, sizeof(struct held));

    return cmocka_run_group_tests(tests, NULL, NULL);
}
