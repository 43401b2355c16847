#include <setjmp.h>
#include <stdarg.h>

#include "tcpstore/ledger.h"

#include <cmocka.h>

#define KEYS 2000

static uint64_t now, written[KEYS];
static unsigned renewals[KEYS];

static uint32_t ttl_of(unsigned key)
{
    return key % 2 ? 60 : 600;
}

static void change(struct ledger *ledger, unsigned key, bool present)
{
    struct item *item = item_new((struct tcpstore_key){&key, sizeof key},
                                 &(struct tcpstore_record){.version = now, .ttl_s = ttl_of(key)});

    assert_int_equal(!ledger_find(ledger, item), !written[key]);
    if (present)
        assert_true(held_is(ledger_put(ledger, item, now), item));
    else
        ledger_remove(ledger, item);
    written[key] = present ? now : 0;
    item_unref(item);
}

static void renew(void *repairing, struct held *held)
{
    unsigned key;

    memcpy(&key, held->bytes, sizeof key);
    assert_true(written[key]);
    assert_true(repairing || now - written[key] >= ttl_of(key) * 1000 / 3 - 1000);
    written[key] = now;
    renewals[key]++;
}

static void records_are_renewed_in_time_while_the_table_grows_and_shrinks(void **state UNUSED)
{
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);
    struct ledger *ledger = ledger_new(now = 1000);

    for (; now < 900000; now += 200) {
        for (int i = 0; i < 10; i++)
            change(ledger, g_rand_int_range(dice, 50, KEYS), now / 300000 != 1);
        for (unsigned key = 0; now == 1000 && key < 50; key++)
            change(ledger, key, true);
        ledger_sweep(ledger, now, 64, renew, NULL);
        for (unsigned key = 0; key < 100; key++)
            assert_true(!written[key] || now - written[key] < ttl_of(key) * 1000 * 6 / 10);
    }

    memset(renewals, 0, sizeof renewals);
    ledger_repair(ledger);
    while (ledger_repairing(ledger))
        ledger_sweep(ledger, now, 10, renew, ledger);
    for (unsigned key = 0; key < KEYS; key++)
        assert_int_equal(renewals[key] > 0, written[key] > 0);
    ledger_free(ledger);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(records_are_renewed_in_time_while_the_table_grows_and_shrinks),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
