/* A site on an event loop, with one agent at the other end of a socket. */
#include <unistd.h>

#include "controller/site.h"
#include "tests/support/unit.h"

#define MAX_TURNS 10

struct rig {
    uv_loop_t loop;
    struct store *store;
    struct site *site;
    int ends[2]; /* The site's, and the agent's. */
};

static void on_event(void *context UNUSED, const char *tenant UNUSED, const char *kind UNUSED,
                     const char *subject UNUSED, const char *message UNUSED)
{
}

static void do_nothing(void *context UNUSED)
{
}

static int set_up(void **state)
{
    struct rig *rig = *state = g_new(struct rig, 1);

    uv_loop_init(&rig->loop);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, rig->ends), 0);
    rig->store = store_open(":memory:", NULL, NULL);
    rig->site =
        site_new(&rig->loop, rig->store, &(struct site_hooks){NULL, on_event, do_nothing}, NULL);
    return 0;
}

static int tear_down(void **state)
{
    struct rig *rig = *state;

    site_free(rig->site);
    uv_run(&rig->loop, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&rig->loop), 0);
    store_close(rig->store);
    close(rig->ends[0]);
    close(rig->ends[1]);
    g_free(rig);
    return 0;
}

/* Turns the loop until the agent has been sent a generation. */
static void await_commit(struct rig *rig)
{
    char text[4096] = "";

    for (int turn = 0; !strstr(text, "\"commit\""); turn++) {
        assert_true(turn < MAX_TURNS);
        uv_run(&rig->loop, UV_RUN_NOWAIT);

        ssize_t length = recv(rig->ends[1], text, sizeof text - 1, MSG_DONTWAIT);

        text[MAX(length, 0)] = '\0';
    }
}

static void a_generation_is_on_disk_before_it_is_sent(void **state)
{
    static const char hello[] =
        "{\"type\":\"hello\",\"name\":\"m\",\"role\":\"smux\",\"address\":\"10.0.0.2\"}\n";
    const struct service_spec spec = {.settings = {.tenant = "default",
                                                   .name = "web",
                                                   .vip = addr_from_v4(g_htonl(0xc6120001)),
                                                   .port = 80}};
    struct rig *rig = *state;

    site_start(rig->site);
    site_attach(rig->site, rig->ends[0], NULL, do_nothing, NULL);
    assert_int_equal(write(rig->ends[1], hello, strlen(hello)), strlen(hello));
    await_commit(rig);
    assert_true(store_is_synced(rig->store));

    uint64_t revision = store_revision(rig->store);

    site_put_service(rig->site, &spec);
    await_commit(rig);
    assert_true(store_revision(rig->store) > revision);
    assert_true(store_is_synced(rig->store));
}

static void count_timer(uv_handle_t *handle, void *count)
{
    *(int *)count += handle->type == UV_TIMER && uv_is_active(handle);
}

static int running_timers(uv_loop_t *loop)
{
    int count = 0;

    uv_walk(loop, count_timer, &count);
    return count;
}

/* Loading a large site would use up the time that agents are given to report their traffic. */
static void the_planners_warm_up_begins_when_the_site_serves(void **state)
{
    struct rig *rig = *state;
    int before = running_timers(&rig->loop);

    site_start(rig->site);
    assert_int_equal(running_timers(&rig->loop), before);
    uv_run(&rig->loop, UV_RUN_NOWAIT);
    assert_int_equal(running_timers(&rig->loop), before + 1);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_generation_is_on_disk_before_it_is_sent),
        TEST(the_planners_warm_up_begins_when_the_site_serves),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
