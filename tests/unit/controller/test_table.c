#include <math.h>

#include "controller/table.h"
#include "tests/support/unit.h"

#define MAX_SHARES 40
#define SIZE 1024

static size_t random_shares(GRand *random, struct share *shares)
{
    size_t n = 0;

    for (uint32_t id = 1; id <= MAX_SHARES; id++)
        if (g_rand_int_range(random, 0, 3))
            shares[n++] = (struct share){id, g_rand_int_range(random, 1, 10)};
    return n;
}

static void count(const uint32_t *owner, size_t size, int *held)
{
    memset(held, 0, (MAX_SHARES + 1) * sizeof *held);
    for (size_t b = 0; b < size; b++)
        held[owner[b]]++;
}

static void shares_follow_weights_with_the_fewest_moves(void **state UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    uint32_t owner[SIZE] = {0}, before[SIZE];
    int had[MAX_SHARES + 1], has[MAX_SHARES + 1];
    struct share shares[MAX_SHARES];

    for (int round = 0; round < 300; round++) {
        size_t n = random_shares(random, shares);
        int moved = 0, gained = 0;
        double total = 0;

        memcpy(before, owner, sizeof owner);
        table_balance(owner, SIZE, shares, n);
        count(before, SIZE, had);
        count(owner, SIZE, has);
        for (size_t i = 0; i < n; i++)
            total += shares[i].weight;
        for (size_t i = 0; i < n; i++) {
            uint32_t id = shares[i].backend;

            assert_true(fabs(has[id] - SIZE * shares[i].weight / total) < 1);
            gained += MAX(has[id] - had[id], 0);
        }
        for (size_t b = 0; b < SIZE; b++)
            moved += owner[b] != before[b];
        assert_int_equal(has[0], 0);
        assert_int_equal(moved, gained);

        memcpy(before, owner, sizeof owner);
        table_balance(owner, SIZE, shares, n);
        assert_memory_equal(before, owner, sizeof owner);
    }
}

static void the_lightest_backend_gets_a_bucket(void **state UNUSED)
{
    const struct share shares[] = {{1, 1000}, {2, 1}, {3, 1}, {4, 1}};
    uint32_t owner[16] = {0};
    int has[MAX_SHARES + 1];

    table_balance(owner, 16, shares, 4);
    count(owner, 16, has);
    assert_memory_equal(has, ((int[]){0, 13, 1, 1, 1}), 5 * sizeof(int));
}

static void size_follows_the_pool_and_its_weights(void **state UNUSED)
{
    static struct share many[MAX_BACKENDS];

    for (uint32_t i = 0; i < MAX_BACKENDS; i++)
        many[i] = (struct share){i + 1, 1};
    assert_int_equal(table_size(many, 3), 64);
    assert_int_equal(table_size(many, 512), 4096);
    assert_int_equal(table_size(many, MAX_BACKENDS), MAX_BUCKETS);
    assert_int_equal(table_size((struct share[]){{1, 99}, {2, 1}}, 2), 256);
}

static void second_choices_are_other_backends_and_spread(void **state UNUSED)
{
    uint32_t owner[SIZE] = {0}, second[SIZE];
    struct share shares[16];
    bool paired[17][17] = {0};
    int has[MAX_SHARES + 1], pairs = 0;

    for (uint32_t i = 0; i < 16; i++)
        shares[i] = (struct share){i + 1, 1};
    table_balance(owner, SIZE, shares, 16);
    table_pair(owner, second, SIZE);
    for (size_t b = 0; b < SIZE; b++) {
        assert_int_not_equal(owner[b], second[b]);
        pairs += !paired[owner[b]][second[b]];
        paired[owner[b]][second[b]] = true;
    }
    count(second, SIZE, has);
    for (uint32_t id = 1; id <= 16; id++)
        assert_in_range(has[id], 54, 74);
    assert_in_range(pairs, 220, 16 * 15);

    table_balance(owner, SIZE, shares, 1);
    table_pair(owner, second, SIZE);
    assert_memory_equal(owner, second, sizeof owner);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(shares_follow_weights_with_the_fewest_moves),
        cmocka_unit_test(the_lightest_backend_gets_a_bucket),
        cmocka_unit_test(size_follows_the_pool_and_its_weights),
        cmocka_unit_test(second_choices_are_other_backends_and_spread),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
