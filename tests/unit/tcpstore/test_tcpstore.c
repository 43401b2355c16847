/* TCPStore against three real memcached servers. */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>

#include "tcpstore/item.h"
#include "tests/support/memcached.h"

#include <cmocka.h>
#undef fail

#define N 3
#define KEYS 200
#define FOREVER_MS 60000

static uv_loop_t loop;
static struct memcached servers[N];
static struct tcpstore *stores[2];
static unsigned outstanding, superseded;

#define RUN_UNTIL(condition)                                                                       \
    for (int64_t deadline = now_ms() + 10000; !(condition); uv_run(&loop, UV_RUN_ONCE))            \
    assert_true(now_ms() < deadline)

struct answer {
    enum tcpstore_status status;
    unsigned copies;
    struct tcpstore_record record;
    char text[32];
};

static void on_done(void *context, const struct tcpstore_result *result)
{
    struct answer *answer = context;

    *answer = (struct answer){result->status, result->copies, result->record, ""};
    if (result->record.length)
        memcpy(answer->text, result->record.value, MIN(result->record.length, 31));
    outstanding--;
}

static void on_superseded(void *context UNUSED, const struct tcpstore_result *result)
{
    superseded = result->record.version;
}

static struct tcpstore_key key(unsigned number)
{
    static unsigned bytes;

    bytes = number;
    return (struct tcpstore_key){&bytes, sizeof bytes};
}

static const struct tcpstore_record *record(uint64_t version, const char *text)
{
    static struct tcpstore_record made;

    made = (struct tcpstore_record){7, version, .value = text, .length = strlen(text)};
    return &made;
}

static void *expect(struct answer *answer)
{
    outstanding++;
    return answer;
}

#define AWAIT(call, ...)                                                                           \
    ({                                                                                             \
        struct answer awaited;                                                                     \
        call(__VA_ARGS__, on_done, expect(&awaited));                                              \
        RUN_UNTIL(!outstanding);                                                                   \
        awaited;                                                                                   \
    })

/* `which` has a bit for each server. */
static void use_servers(struct tcpstore *store, unsigned which, unsigned replicas)
{
    char *names[N + 1] = {0};

    for (unsigned i = 0, n = 0; i < N; i++)
        if (which >> i & 1)
            names[n++] = servers[i].name;
    assert_true(tcpstore_configure(store, names, replicas, NULL));
}

static struct tcpstore *open_store(unsigned slot, uint32_t patience_ms, uint32_t timeout_ms)
{
    stores[slot] = tcpstore_new(
        &loop, &(struct tcpstore_options){patience_ms, timeout_ms, .superseded = on_superseded});
    use_servers(stores[slot], 7, 2);
    return stores[slot];
}

/* One that never gives up on a server, however busy this machine is. */
static struct tcpstore *patient_store(unsigned slot)
{
    return open_store(slot, FOREVER_MS, FOREVER_MS);
}

static char *name_of(unsigned number)
{
    struct item *item = item_new(key(number), NULL);
    char *name = g_strdup(item->name);

    item_unref(item);
    return name;
}

/* How many of the first `n` keys a server has. */
static unsigned keys_on(unsigned server, unsigned n)
{
    g_autoptr(GString) command = g_string_new("");
    unsigned found = 0;

    if (!servers[server].pid)
        return 0;
    for (unsigned i = 0; i < n; i++) {
        g_autofree char *name = name_of(i);

        g_string_append_printf(command, "mg %s\r\n", name);
    }
    g_string_append(command, "mn");

    g_autofree char *reply = memcached_ask(&servers[server], command->str);
    for (const char *at = reply; (at = strstr(at, "HD")); at++)
        found++;
    return found;
}

static unsigned all_copies(unsigned n)
{
    return keys_on(0, n) + keys_on(1, n) + keys_on(2, n);
}

static bool has_metric(struct tcpstore *store, const char *sample)
{
    struct metrics *metrics = metrics_new();

    tcpstore_metrics(store, metrics);
    g_autofree char *text = metrics_finish(metrics);
    return strstr(text, sample);
}

static void set_all(struct tcpstore *store, uint64_t version, unsigned least_copies)
{
    struct answer answers[KEYS];

    for (unsigned i = 0; i < KEYS; i++)
        tcpstore_set(store, key(i), record(version, "x"), on_done, expect(&answers[i]));
    RUN_UNTIL(!outstanding);
    for (unsigned i = 0; i < KEYS; i++) {
        assert_int_equal(answers[i].status, TCPSTORE_OK);
        assert_in_range(answers[i].copies, least_copies, N);
    }
}

static void assert_all_have(struct tcpstore *store, uint64_t version)
{
    struct answer answers[KEYS];

    for (unsigned i = 0; i < KEYS; i++)
        tcpstore_get(store, key(i), on_done, expect(&answers[i]));
    RUN_UNTIL(!outstanding);
    for (unsigned i = 0; i < KEYS; i++) {
        assert_int_equal(answers[i].status, TCPSTORE_OK);
        assert_int_equal(answers[i].record.version, version);
    }
}

static int set_up(void **state UNUSED)
{
    for (unsigned i = 0; i < N; i++) {
        if (!servers[i].pid)
            memcached_start(&servers[i], 16);
        g_free(memcached_ask(&servers[i], "flush_all"));
    }
    superseded = outstanding = 0;
    return uv_loop_init(&loop);
}

static int tear_down(void **state UNUSED)
{
    g_clear_pointer(&stores[0], tcpstore_free);
    g_clear_pointer(&stores[1], tcpstore_free);
    uv_run(&loop, UV_RUN_DEFAULT);
    return uv_loop_close(&loop);
}

static void another_instance_reads_what_was_written(void **state UNUSED)
{
    struct tcpstore *writer = patient_store(0), *reader = patient_store(1);

    assert_int_equal(AWAIT(tcpstore_get, reader, key(0)).status, TCPSTORE_MISSING);
    assert_int_equal(AWAIT(tcpstore_set, writer, key(0), record(5, "a\r\nEND\r\n")).copies, 2);
    assert_int_equal(all_copies(1), 2);

    struct answer found = AWAIT(tcpstore_get, reader, key(0));
    assert_int_equal(found.status, TCPSTORE_OK);
    assert_int_equal(found.record.format, 7);
    assert_int_equal(found.record.version, 5);
    assert_int_equal(found.copies, 2);
    assert_string_equal(found.text, "a\r\nEND\r\n");

    assert_int_equal(AWAIT(tcpstore_delete, reader, key(0)).status, TCPSTORE_OK);
    assert_int_equal(all_copies(1), 0);
    assert_null(tcpstore_problem(writer));
}

static void the_longest_key_and_value_fit(void **state UNUSED)
{
    static const char zeros[TCPSTORE_MAX_VALUE];
    struct tcpstore *store = patient_store(0);
    struct tcpstore_key longest = {zeros, TCPSTORE_MAX_KEY};
    struct tcpstore_record largest = {.value = zeros, .length = sizeof zeros};

    assert_int_equal(AWAIT(tcpstore_set, store, longest, &largest).copies, 2);
    assert_int_equal(AWAIT(tcpstore_get, store, longest).record.length, sizeof zeros);
}

static void operations_on_a_key_keep_their_order(void **state UNUSED)
{
    struct tcpstore *store = patient_store(0);
    struct answer seen[20], gone;

    for (unsigned i = 0; i < 20; i++) {
        tcpstore_set(store, key(0), record(100 - i, "x"), NULL, NULL);
        tcpstore_get(store, key(0), on_done, expect(&seen[i]));
    }
    tcpstore_delete(store, key(0), NULL, NULL);
    tcpstore_get(store, key(0), on_done, expect(&gone));
    RUN_UNTIL(!outstanding);
    for (unsigned i = 0; i < 20; i++)
        assert_int_equal(seen[i].record.version, 100 - i);
    assert_int_equal(gone.status, TCPSTORE_MISSING);
}

static void the_highest_version_wins_wherever_it_is(void **state UNUSED)
{
    struct tcpstore *writer = patient_store(0), *reader = patient_store(1);

    set_all(writer, 1, 2);
    for (unsigned server = 0; server < N; server++) {
        use_servers(writer, 1 << server, 1);
        set_all(writer, 2 + server, 1);
        assert_all_have(reader, 2 + server);
    }
}

static void a_claim_holds_while_any_replica_has_it(void **state UNUSED)
{
    struct tcpstore *first = patient_store(0), *second = patient_store(1);

    for (unsigned i = 0; i < 20; i++) {
        assert_int_equal(AWAIT(tcpstore_add, first, key(i), record(1, "first")).copies, 2);
        assert_int_equal(AWAIT(tcpstore_add, first, key(i), record(1, "first")).copies, 2);
        assert_int_equal(AWAIT(tcpstore_add, first, key(i), record(1, "other")).status,
                         TCPSTORE_TAKEN);
        tcpstore_release(first, key(i));
    }
    g_free(memcached_ask(&servers[0], "flush_all"));
    for (unsigned i = 0; i < 20; i++) {
        struct answer lost = AWAIT(tcpstore_add, second, key(i), record(2, "second"));

        assert_int_equal(lost.status, TCPSTORE_TAKEN);
        assert_string_equal(lost.text, "first");
        assert_string_equal(AWAIT(tcpstore_get, second, key(i)).text, "first");
    }
    assert_true(has_metric(second, "tutti_tcpstore_records 0"));
}

static void an_update_replaces_only_lower_versions(void **state UNUSED)
{
    struct tcpstore *first = patient_store(0), *second = patient_store(1);

    for (unsigned i = 0; i < 20; i++) {
        assert_int_equal(AWAIT(tcpstore_update, second, key(i), record(1, "old")).copies, 2);
        tcpstore_release(second, key(i));
        assert_int_equal(AWAIT(tcpstore_update, first, key(i), record(2, "first")).copies, 2);
        assert_int_equal(AWAIT(tcpstore_update, first, key(i), record(2, "first")).copies, 2);
        tcpstore_release(first, key(i));
    }
    g_free(memcached_ask(&servers[0], "flush_all"));
    for (unsigned i = 0; i < 20; i++) {
        struct answer lost = AWAIT(tcpstore_update, second, key(i), record(1 + i % 2, "second"));

        assert_int_equal(lost.status, TCPSTORE_TAKEN);
        assert_string_equal(lost.text, "first");
        assert_string_equal(AWAIT(tcpstore_get, second, key(i)).text, "first");
    }
    assert_true(has_metric(second, "tutti_tcpstore_records 0"));
}

static void of_two_racing_claims_at_most_one_wins(void **state UNUSED)
{
    struct tcpstore *racers[] = {patient_store(0), patient_store(1)};

    for (unsigned i = 0; i < KEYS; i++) {
        struct answer a, b;

        (i % 2 ? tcpstore_add : tcpstore_update)(racers[0], key(i), record(1, "a"), on_done,
                                                 expect(&a));
        (i % 2 ? tcpstore_add : tcpstore_update)(racers[1], key(i), record(1, "b"), on_done,
                                                 expect(&b));
        RUN_UNTIL(!outstanding);
        assert_true(a.status == TCPSTORE_TAKEN || b.status == TCPSTORE_TAKEN);
    }
}

static void a_claim_wins_when_its_rival_withdraws_from_a_split(void **state UNUSED)
{
    struct tcpstore *rival = patient_store(0), *store = patient_store(1);

    use_servers(rival, 1, 1);
    use_servers(store, 3, 2);
    for (unsigned i = 0; i < 2; i++) {
        g_autofree char *name = name_of(i), *withdrawal = g_strconcat("delete ", name, NULL);
        struct answer answer;

        AWAIT(tcpstore_set, rival, key(i), record(1, "a"));
        tcpstore_release(rival, key(i));

        const uint64_t hits = memcached_figure(&servers[0], "get_hits");

        (i ? tcpstore_update : tcpstore_add)(store, key(i), record(1, "b"), on_done,
                                             expect(&answer));
        RUN_UNTIL(!outstanding || memcached_figure(&servers[0], "get_hits") > hits + 8);
        g_free(memcached_ask(&servers[0], withdrawal));
        RUN_UNTIL(!outstanding);
        assert_int_equal(answer.status, TCPSTORE_OK);
        assert_int_equal(answer.copies, 2);
    }
}

static void records_are_copied_again_as_servers_die_and_restart(void **state UNUSED)
{
    struct tcpstore *store = patient_store(0);

    set_all(store, 1, 2);
    unsigned share = keys_on(0, KEYS);
    assert_in_range(share, KEYS / 2, KEYS * 5 / 6);

    memcached_kill(&servers[0]);
    RUN_UNTIL(all_copies(KEYS) == 2 * KEYS);
    assert_null(tcpstore_problem(store));

    memcached_start(&servers[0], 16);
    RUN_UNTIL(keys_on(0, KEYS) == share);

    /* No connection breaks this time, so only the probe can tell. */
    g_free(memcached_ask(&servers[0], "flush_all"));
    RUN_UNTIL(keys_on(0, KEYS) == share);

    /* The copies that stood in for it are not left behind. */
    for (unsigned i = 0; i < KEYS; i++)
        AWAIT(tcpstore_delete, store, key(i));
    assert_int_equal(all_copies(KEYS), 0);
}

static void a_silent_server_stalls_nothing(void **state UNUSED)
{
    struct tcpstore *store = open_store(0, 10, FOREVER_MS);

    set_all(store, 1, 2);
    memcached_freeze(&servers[1], true);
    set_all(store, 2, 2);
    assert_all_have(store, 2);
    assert_int_equal(AWAIT(tcpstore_add, store, key(KEYS), record(1, "x")).status, TCPSTORE_OK);
    assert_int_equal(keys_on(0, KEYS) + keys_on(2, KEYS), 2 * KEYS);
    assert_int_equal(AWAIT(tcpstore_delete, store, key(0)).status, TCPSTORE_OK);
    memcached_freeze(&servers[1], false);
}

static void a_late_replica_is_awaited_before_a_record_is_called_missing(void **state UNUSED)
{
    struct tcpstore *writer = patient_store(0), *reader = open_store(1, 1, FOREVER_MS);
    struct answer found, deleted;

    use_servers(writer, 1, 1);
    AWAIT(tcpstore_set, writer, key(0), record(1, "x"));
    use_servers(reader, 3, 2);
    memcached_freeze(&servers[0], true);
    tcpstore_get(reader, key(0), on_done, expect(&found));
    /* This finishes only once the frozen server counts as late. */
    tcpstore_delete(reader, key(1), on_done, expect(&deleted));
    RUN_UNTIL(outstanding < 2);
    memcached_freeze(&servers[0], false);
    RUN_UNTIL(!outstanding);
    assert_int_equal(found.status, TCPSTORE_OK);
}

static void one_quick_server_speaks_for_neither_a_write_nor_a_read(void **state UNUSED)
{
    struct tcpstore *writer = patient_store(0), *hasty = open_store(1, 1, FOREVER_MS);
    struct answer found[KEYS], written, deleted;

    set_all(writer, 1, 2);
    use_servers(writer, 3, 2);
    set_all(writer, 2, 2);
    memcached_freeze(&servers[0], true);
    memcached_freeze(&servers[1], true);
    for (unsigned i = 0; i < KEYS; i++)
        tcpstore_get(hasty, key(i), on_done, expect(&found[i]));
    tcpstore_set(hasty, key(KEYS), record(1, "x"), on_done, expect(&written));
    tcpstore_delete(hasty, key(KEYS + 1), on_done, expect(&deleted));
    RUN_UNTIL(outstanding < KEYS + 2);

    memcached_freeze(&servers[0], false);
    memcached_freeze(&servers[1], false);
    RUN_UNTIL(!outstanding);
    assert_in_range(written.copies, 2, N);
    for (unsigned i = 0; i < KEYS; i++)
        assert_int_equal(found[i].record.version, 2);
}

static void lost_protection_is_reported_and_regained(void **state UNUSED)
{
    struct tcpstore *store = open_store(0, 10, 100);

    memcached_kill(&servers[0]);
    memcached_freeze(&servers[1], true);
    RUN_UNTIL(strstr(tcpstore_problem(store) ?: "", "1 of their 2 copies"));
    memcached_freeze(&servers[2], true);
    assert_int_equal(AWAIT(tcpstore_set, store, key(0), record(1, "x")).status,
                     TCPSTORE_UNAVAILABLE);
    assert_int_equal(AWAIT(tcpstore_get, store, key(0)).status, TCPSTORE_UNAVAILABLE);
    assert_non_null(strstr(tcpstore_problem(store), "every store is down"));
    assert_true(has_metric(store, "tutti_tcpstore_protected 0"));

    memcached_freeze(&servers[1], false);
    memcached_freeze(&servers[2], false);
    RUN_UNTIL(!tcpstore_problem(store) && all_copies(1) == 2);
}

static void a_full_server_is_passed_over(void **state UNUSED)
{
    static const char zeros[100000];
    struct tcpstore_record large = {.value = zeros, .length = sizeof zeros};

    memcached_kill(&servers[0]);
    memcached_start(&servers[0], 2);

    struct tcpstore *store = patient_store(0);
    for (unsigned i = 0; i < 90; i++)
        assert_int_equal(AWAIT(tcpstore_set, store, key(i), &large).copies, 2);
    assert_in_range(keys_on(0, 90), 1, 30);

    use_servers(store, 1, 1);
    assert_int_equal(AWAIT(tcpstore_set, store, key(90), &large).status, TCPSTORE_UNAVAILABLE);
    assert_non_null(strstr(tcpstore_problem(store), "full"));
    memcached_kill(&servers[0]);
}

static void refreshing_rewrites_a_record_but_never_undoes_a_newer_one(void **state UNUSED)
{
    struct tcpstore *old = patient_store(0), *new = patient_store(1);
    struct tcpstore_record brief = {.version = 1, .ttl_s = 3};

    use_servers(old, 1, 1);
    use_servers(new, 1, 1);
    AWAIT(tcpstore_get, old, key(0));
    for (unsigned i = 0; i < 4; i++)
        AWAIT(tcpstore_set, old, key(i), &brief);
    AWAIT(tcpstore_set, new, key(1), record(2, "newer"));
    AWAIT(tcpstore_delete, old, key(2));
    tcpstore_release(old, key(3));

    uint64_t rewrites = memcached_figure(&servers[0], "cas_hits");
    RUN_UNTIL(superseded == 2 && memcached_figure(&servers[0], "cas_hits") > rewrites);
    assert_string_equal(AWAIT(tcpstore_get, old, key(1)).text, "newer");
    assert_int_equal(AWAIT(tcpstore_get, old, key(2)).status, TCPSTORE_MISSING);
    assert_true(has_metric(old, "tutti_tcpstore_records 1"));
}

static void a_successor_restores_missing_replicas(void **state UNUSED)
{
    struct tcpstore *first = patient_store(0), *second = patient_store(1);

    use_servers(first, 7, 1);
    assert_int_equal(AWAIT(tcpstore_set, first, key(0), record(3, "x")).copies, 1);
    tcpstore_hold(second, key(0), record(3, "x"));
    RUN_UNTIL(all_copies(1) == 2);
}

static void a_value_in_an_unknown_envelope_is_no_record(void **state UNUSED)
{
    g_autofree char *name = name_of(0);
    g_autofree char *junk = g_strdup_printf("set %s 0 0 3\r\nabc", name);

    for (unsigned i = 0; i < N; i++)
        g_free(memcached_ask(&servers[i], junk));
    assert_int_equal(AWAIT(tcpstore_get, patient_store(0), key(0)).status, TCPSTORE_MISSING);
    assert_int_equal(AWAIT(tcpstore_add, stores[0], key(0), record(1, "")).status, TCPSTORE_TAKEN);
}

static void every_callback_runs_once_and_never_early(void **state UNUSED)
{
    struct tcpstore *store = tcpstore_new(&loop, NULL);
    g_autoptr(GError) error = NULL;
    struct answer answers[2];

    assert_false(tcpstore_configure(store, (char *[]){servers[0].name, "store", NULL}, 2, &error));
    assert_string_equal(error->message, "stores: \"store\" is not ADDRESS:PORT");
    assert_non_null(strstr(tcpstore_problem(store), "no store is configured"));

    tcpstore_get(store, key(0), on_done, expect(&answers[0]));
    use_servers(store, 7, 2);
    tcpstore_set(store, key(0), record(1, "x"), on_done, expect(&answers[1]));
    assert_int_equal(outstanding, 2);
    tcpstore_free(store);
    assert_int_equal(outstanding, 0);
    assert_int_equal(answers[0].status, TCPSTORE_UNAVAILABLE);
    assert_int_equal(all_copies(1), 2);
}

static void close_handle(uv_handle_t *handle, void *context UNUSED)
{
    uv_close(handle, NULL);
}

static void it_can_be_freed_after_its_loop_has_been_emptied(void **state UNUSED)
{
    struct answer written;

    tcpstore_set(patient_store(0), key(0), record(1, "x"), on_done, expect(&written));
    uv_walk(&loop, close_handle, NULL);
    uv_run(&loop, UV_RUN_DEFAULT);
    g_clear_pointer(&stores[0], tcpstore_free);
    assert_int_equal(written.status, TCPSTORE_OK);
    assert_int_equal(all_copies(1), 2);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(another_instance_reads_what_was_written),
        TEST(the_longest_key_and_value_fit),
        TEST(operations_on_a_key_keep_their_order),
        TEST(the_highest_version_wins_wherever_it_is),
        TEST(a_claim_holds_while_any_replica_has_it),
        TEST(an_update_replaces_only_lower_versions),
        TEST(of_two_racing_claims_at_most_one_wins),
        TEST(a_claim_wins_when_its_rival_withdraws_from_a_split),
        TEST(records_are_copied_again_as_servers_die_and_restart),
        TEST(a_silent_server_stalls_nothing),
        TEST(a_late_replica_is_awaited_before_a_record_is_called_missing),
        TEST(one_quick_server_speaks_for_neither_a_write_nor_a_read),
        TEST(lost_protection_is_reported_and_regained),
        TEST(a_full_server_is_passed_over),
        TEST(refreshing_rewrites_a_record_but_never_undoes_a_newer_one),
        TEST(a_successor_restores_missing_replicas),
        TEST(a_value_in_an_unknown_envelope_is_no_record),
        TEST(every_callback_runs_once_and_never_early),
        TEST(it_can_be_freed_after_its_loop_has_been_emptied),
    };
    int failures = cmocka_run_group_tests(tests, NULL, NULL);

    for (unsigned i = 0; i < N; i++)
        memcached_kill(&servers[i]);
    return failures;
}
