#include "smux/compile.h"
#include "tests/support/sample.h"

#include <setjmp.h>

#include <cmocka.h>

static uint64_t memory[16384];
static const struct mux mux = {.address4 = 1};

static void quiesce(void)
{
}

static uint64_t compile(struct heap *heap, const struct service *service, uint64_t previous)
{
    g_autoptr(GArray) entries = g_array_new(false, false, sizeof(struct entry));

    assert_true(compile_service(heap, &mux, service, previous, entries));
    if (previous)
        view_release(heap, previous);
    return g_array_index(entries, struct entry, 0).view;
}

static uint16_t first_owner_for(const struct heap *heap, uint64_t view, const struct addr *client)
{
    const struct record *record = heap_bytes(heap, view_record(view));
    const struct range *range =
        heap_bytes(heap, view_record(view) + range_offset(record, record->n_ranges - 1));
    const uint64_t high = addr_half(client, 0), low = addr_half(client, 1);

    while (range->high > high || (range->high == high && range->low > low))
        range--;
    return *(const uint16_t *)heap_bytes(heap, range->table);
}

/* Sources are drawn from the last 256 addresses of either family, so they nest, touch and wrap. */
static void ranges_agree_with_the_longest_prefix(void **state UNUSED)
{
    static const char *const stems[] = {"255.255.255.0", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ff00"};
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct heap *heap = heap_new(memory, sizeof(memory), quiesce);

    for (int round = 0; round < 100; round++) {
        struct service *service = sample_service(
            (struct sample){.id = 1, "198.18.0.1:80", PROTOCOL_TCP, 9, .buckets = 1});

        for (uint16_t rack = 1; rack < 9; rack++) {
            const int free_bits = g_rand_int_range(random, 0, 9);
            struct prefix source = {128 - free_bits, sample_addr(stems[g_rand_boolean(random)])};

            source.addr.bytes[15] = g_rand_int(random) << free_bits;
            sample_add_local(service, (const char *[]){prefix_text(&source).s, NULL}, rack);
        }

        const uint64_t view = compile(heap, service, 0);

        for (int i = 0; i < 512; i++) {
            struct addr client = sample_addr(stems[i / 256]);

            client.bytes[15] = i;
            assert_int_equal(first_owner_for(heap, view, &client),
                             service_mapping(service, &client)->owner[0]);
        }
        view_release(heap, view);
        assert_int_equal(heap_used(heap), 0);
        service_free(service);
    }
    heap_free(heap);
}

static void numbers_stay_with_their_backends_and_stay_small(void **state UNUSED)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    struct heap *heap = heap_new(memory, sizeof(memory), quiesce);
    struct service *service =
        sample_service((struct sample){.id = 1, "198.18.0.1:80", PROTOCOL_TCP, 8});
    uint32_t holders[9] = {0}, next_id = 1000;
    uint64_t view = 0;

    service->settings.remember = true;
    for (int round = 0; round < 200; round++) {
        view = compile(heap, service, view);

        const struct target *targets = heap_bytes(heap, view_record(view) + target_offset(true, 0));

        for (size_t i = 0; i < 8; i++) {
            const bool is_new = !round || i == 7;

            assert_in_range(targets[i].number, 0, 8);
            if (is_new)
                holders[targets[i].number] = service->backends[i].id;
        }
        for (size_t i = 0; i < 8; i++)
            assert_int_equal(holders[targets[i].number], service->backends[i].id);

        const size_t leaver = g_rand_int_range(random, 0, 8);

        memmove(&service->backends[leaver], &service->backends[leaver + 1],
                (7 - leaver) * sizeof(struct backend));
        service->backends[7].id = next_id++;
    }
    service_free(service);
    heap_free(heap);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(ranges_agree_with_the_longest_prefix),
        cmocka_unit_test(numbers_stay_with_their_backends_and_stay_small),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
