#include <setjmp.h>
#include <stdarg.h>

#include "lib/client_ranges.h"

#include <cmocka.h>

/* From so few values that prefixes nest, touch and repeat, at both ends of the address space and
 * in IPv4. */
static struct addr crowded_address(GRand *random)
{
    static const uint8_t values[] = {0, 1, 0x7f, 0x80, 0xff};
    struct addr address;

    memset(address.bytes, g_rand_boolean(random) ? 0 : 0xff, sizeof address.bytes);
    address.bytes[7] = values[g_rand_int_range(random, 0, sizeof values)];
    address.bytes[15] = values[g_rand_int_range(random, 0, sizeof values)];
    return g_rand_int_range(random, 0, 4) ? address : addr_from_v4(address.words[3]);
}

static struct prefix crowded_prefix(GRand *random)
{
    static const uint8_t lengths[] = {0, 1, 56, 57, 64, 96, 120, 121, 127, 128};
    struct prefix prefix = {lengths[g_rand_int_range(random, 0, sizeof lengths)],
                            crowded_address(random)};

    for (uint32_t bit = prefix.length; bit < 128; bit++)
        prefix.addr.bytes[bit / 8] &= ~(0x80 >> bit % 8);
    return prefix;
}

static void ranges_agree_with_the_longest_prefix(void **state UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    for (int round = 0; round < 500; round++) {
        struct mapping mappings[8];
        const struct service service = {.mappings = mappings, .n_mappings = 1 + round % 8};

        for (size_t m = 0; m < service.n_mappings; m++) {
            const struct prefix sources[] = {crowded_prefix(random), crowded_prefix(random)};

            mappings[m].sources = g_array_new(false, false, sizeof(struct prefix));
            g_array_append_vals(mappings[m].sources, sources, m ? 1 + m % 2 : 0);
        }

        g_autoptr(GArray) ranges = client_ranges(&service);

        for (int i = 0; i < 40; i++) {
            const struct addr client = crowded_address(random);

            assert_int_equal(client_ranges_find(ranges, &client),
                             service_mapping(&service, &client) - mappings);
        }
        for (size_t m = 0; m < service.n_mappings; m++)
            g_array_unref(mappings[m].sources);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(ranges_agree_with_the_longest_prefix)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
