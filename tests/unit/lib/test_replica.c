/* Version 1 of the agent protocol, as an agent reads it. */
#include "lib/lines.h"
#include "lib/replica.h"
#include "tests/support/unit.h"

#define SITE "{'type':'site','record':{'transit':'198.19.0.0/24','mtu':1500,'novelty':1}}\n"
#define COMMIT "{'type':'commit','generation':7}\n"
#define SERVICE(id, mapping)                                                                       \
    "{'type':'service','record':{'id':" #id ",'vip':'198.18.0.1','protocol':'tcp','port':80,"      \
    "'dispatch':'hash','health':{'type':'none'},'buckets':4,'mappings':[" mapping "],'backends':"  \
    "[{'id':5,'address':'10.0.0.2'},{'id':6,'address':'10.0.0.3'},{'id':9,'address':'10.0.0.4'}]}" \
    "}\n"
#define PLAIN "{'owner':'0'}"

static bool on_message(void *replica, const char *type, json_t *message, GError **error)
{
    return replica_receive(replica, type, message, error);
}

/* A byte at a time, as TCP may bring it. */
static bool feed(struct replica *replica, const char *text)
{
    g_autofree char *json = g_strdelimit(g_strdup(text), "'", '"');
    struct lines lines = {.limit = 1000};
    bool fed = true;

    for (const char *c = json; *c && fed; c++)
        fed = lines_feed(&lines, c, 1, on_message, replica, NULL);
    lines_clear(&lines);
    return fed;
}

static const struct service *service(const struct replica *replica, uint32_t id)
{
    return g_hash_table_lookup(replica_config(replica)->services, GUINT_TO_POINTER(id));
}

static void tables_repeat_and_candidates_ascend(void **state UNUSED)
{
    struct replica *replica = replica_new();

    assert_true(
        feed(replica, SITE SERVICE(1, "{'owner':'1 65535','others':'0 0 0 2 3 2'}") COMMIT));

    const struct mapping *mapping = service(replica, 1)->mappings;

    assert_memory_equal(mapping->owner, ((uint16_t[]){1, NO_BACKEND, 1, NO_BACKEND}), 8);
    assert_memory_equal(mapping->first, ((uint32_t[]){0, 3, 3, 4, 5}), 20);
    assert_memory_equal(mapping->candidates, ((uint16_t[]){0, 1, 2, 1, 2}), 10);
    replica_free(replica);
}

static void bad_tables_are_refused(void **state UNUSED)
{
    static const char *const bad[] = {
        SERVICE(1, "{'owner':'3'}"),
        SERVICE(1, "{'owner':'0 1 2'}"),
        SERVICE(1, "{'owner':'0 0 0 0 0 0 0 0'}"),
        SERVICE(1, "{'owner':'0','others':'4 1'}"),
        SERVICE(1, "{'owner':'0','others':'0 0'}"),
        SERVICE(1, "{'owner':'0','others':'0 2 0 1'}"),
        SERVICE(1, ""),
        COMMIT,
    };
    struct replica *replica = replica_new();

    for (size_t i = 0; i < G_N_ELEMENTS(bad); i++)
        assert_false(feed(replica, bad[i]));
    assert_null(replica_config(replica));
    replica_free(replica);
}

static void nothing_is_removed_before_a_snapshot_is_whole(void **state UNUSED)
{
    struct replica *replica = replica_new();

    assert_true(feed(replica, SITE SERVICE(1, PLAIN) SERVICE(2, PLAIN) COMMIT));
    replica_installed(replica);

    replica_begin(replica);
    assert_true(feed(replica, SITE SERVICE(3, PLAIN)));
    replica_begin(replica);
    assert_true(feed(replica, SITE SERVICE(2, PLAIN)));
    assert_null(replica_change(replica));
    assert_non_null(service(replica, 1));

    assert_true(feed(replica, COMMIT));
    assert_true(replica_change(replica)->everything);
    assert_int_equal(g_hash_table_size(replica_config(replica)->services), 1);
    assert_non_null(service(replica, 2));
    replica_installed(replica);

    assert_true(feed(replica, "{'type':'remove','service':2}\n{'type':'novelty'}\n" COMMIT));
    assert_false(replica_change(replica)->everything);
    assert_true(g_hash_table_contains(replica_change(replica)->services, GUINT_TO_POINTER(2)));
    assert_null(service(replica, 2));
    replica_free(replica);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(tables_repeat_and_candidates_ascend),
        cmocka_unit_test(bad_tables_are_refused),
        cmocka_unit_test(nothing_is_removed_before_a_snapshot_is_whole),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
