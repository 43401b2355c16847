#include "controller/store_reader.h"
#include "tests/support/unit.h"

#define N_ENTRIES 2000

static void *decode(const char *value)
{
    return g_str_equal(value, "damaged") ? NULL : g_strdup(value);
}

static bool take(void *count, const char *key, const char *value, void *decoded,
                 GError **error UNUSED)
{
    g_autofree char *expected = g_strdup_printf("k/%04d", (*(int *)count)++);

    assert_string_equal(key, expected);
    assert_string_equal(value, expected);
    assert_string_equal(decoded, expected);
    return true;
}

static void entries_come_in_order_up_to_a_damaged_one(void **state UNUSED)
{
    static const struct store_reader reader = {decode, g_free, take};
    struct store *store = store_open(":memory:", NULL, NULL);
    struct store_batch *batch = store_batch_new();
    g_autoptr(GError) error = NULL;
    int count = 0;

    for (int i = 0; i < N_ENTRIES; i++) {
        g_autofree char *key = g_strdup_printf("k/%04d", i);

        store_batch_put(batch, key, key);
    }
    assert_true(store_commit(store, batch, NULL));
    assert_true(store_read(store, "k/", &reader, &count, NULL));
    assert_int_equal(count, N_ENTRIES);

    batch = store_batch_new();
    store_batch_put(batch, "k/0300", "damaged");
    assert_true(store_commit(store, batch, NULL));
    count = 0;
    assert_false(store_read(store, "k/", &reader, &count, &error));
    assert_int_equal(count, 300);
    assert_string_equal(error->message, "the stored k/0300 is damaged");
    store_close(store);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(entries_come_in_order_up_to_a_damaged_one),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
