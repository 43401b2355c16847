#include <setjmp.h>
#include <stdarg.h>

#include "l7/cookie.h"

#include <cmocka.h>

#define NOW (1000 * (int64_t)COOKIE_PERIOD_MS + 5)

static const uint8_t key[COOKIE_KEY_BYTES] = {1}, other_key[COOKIE_KEY_BYTES] = {2};

static struct segment answer(const struct segment *syn)
{
    return (struct segment){.tuple = syn->tuple,
                            .flags = SEGMENT_ACK,
                            .seq = syn->seq + 1,
                            .ack = cookie_make(key, syn, NOW) + 1,
                            .options = syn->options & OPTION_TIMESTAMPS};
}

static void the_terms_come_back(void **state UNUSED)
{
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);

    for (int i = 0; i < 2000; i++) {
        const struct segment syn = {.tuple = {.remote_port = i},
                                    .seq = g_rand_int(dice),
                                    .mss = g_rand_int_range(dice, 536, 1461),
                                    .options = i % 8,
                                    .scale = i & OPTION_SCALE ? i % 15 : 0};
        const struct segment first = answer(&syn);
        struct terms terms;

        assert_int_equal(cookie_check(key, &first, NOW, &terms), COOKIE_FIRST);
        assert_int_equal(terms.options, syn.options);
        assert_int_equal(terms.scale, syn.scale);
        assert_in_range(terms.mss, syn.mss / 2, syn.mss);
    }
}

static void it_is_bound_to_the_key_the_tuple_and_the_time(void **state UNUSED)
{
    struct segment first = answer(&(struct segment){.seq = 7});
    struct terms terms;

    for (int age = -2; age <= 3; age++)
        assert_int_equal(cookie_check(key, &first, NOW + age * COOKIE_PERIOD_MS, &terms) ==
                             COOKIE_FIRST,
                         age >= -1 && age <= 2);
    assert_int_not_equal(cookie_check(other_key, &first, NOW, &terms), COOKIE_FIRST);
    first.tuple.remote_port++;
    assert_int_not_equal(cookie_check(key, &first, NOW, &terms), COOKIE_FIRST);
}

static void no_later_segment_passes_for_the_first(void **state UNUSED)
{
    const struct segment first = answer(&(struct segment){.seq = 7});
    struct terms terms;

    for (uint32_t sent = 1; sent < 2000; sent++) {
        struct segment later = first;

        later.seq += sent;
        assert_int_equal(cookie_check(key, &later, NOW, &terms), COOKIE_EARLY);
        later.ack += sent << 8;
        assert_int_not_equal(cookie_check(key, &later, NOW, &terms), COOKIE_FIRST);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_terms_come_back),
        cmocka_unit_test(it_is_bound_to_the_key_the_tuple_and_the_time),
        cmocka_unit_test(no_later_segment_passes_for_the_first),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
