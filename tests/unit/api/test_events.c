#include <stdio.h>

#include "api/events.h"
#include "tests/support/unit.h"

/* Keeps the events out of the test's output. */
static void commit(struct events *events, const char *tenant, size_t count)
{
    json_t *news = json_array();
    while (count--)
        json_array_append_new(news, event_new("test", tenant, "service-updated", "s", "happened"));
    FILE *shown = stderr;
    stderr = fopen("/dev/null", "w");
    bool committed = events_commit(events, store_batch_new(), news, NULL);
    fclose(stderr);
    stderr = shown;
    assert_true(committed);
}

static json_t *list(const struct events *events, const char *tenant)
{
    return events_list(events, tenant, 0, INT64_MAX, SIZE_MAX);
}

static size_t count(const struct events *events, const char *tenant)
{
    g_autoptr(json_t) found = list(events, tenant);
    return json_array_size(found);
}

static void a_busy_tenant_pushes_out_only_its_own_events(void **state UNUSED)
{
    struct store *store = store_open(":memory:", NULL, NULL);
    struct events *events = events_load(store, NULL);
    commit(events, "quiet", 3);
    commit(events, NULL, 2);
    commit(events, "busy", MAX_EVENTS + 10);
    assert_int_equal(count(events, "quiet"), 3);
    assert_int_equal(count(events, "busy"), MAX_EVENTS - 5);

    commit(events, "rival", MAX_EVENTS / 2 + 100);
    assert_int_equal(count(events, NULL), MAX_EVENTS);
    assert_int_equal(count(events, "quiet"), 3);
    assert_in_range(count(events, "busy"), MAX_EVENTS / 2 - 3, MAX_EVENTS / 2 - 2);

    struct events *loaded = events_load(store, NULL);
    g_autoptr(json_t) before = list(events, NULL), after = list(loaded, NULL);
    assert_true(json_equal(before, after));
    events_free(loaded);
    events_free(events);
    store_close(store);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_busy_tenant_pushes_out_only_its_own_events),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
