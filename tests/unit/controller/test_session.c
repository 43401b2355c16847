/* A site on an event loop, with one agent at the other end of a socket. */
#include <unistd.h>

#include "controller/site.h"
#include "tests/support/unit.h"

#define MAX_TURNS 10

static void on_event(void *context UNUSED, const char *tenant UNUSED, const char *kind UNUSED,
                     const char *subject UNUSED, const char *message UNUSED)
{
}

static void do_nothing(void *context UNUSED)
{
}

/* Turns the loop until the agent has been sent a generation. */
static void await_commit(uv_loop_t *loop, int fd)
{
    char text[4096] = "";

    for (int turn = 0; !strstr(text, "\"commit\""); turn++) {
        assert_true(turn < MAX_TURNS);
        uv_run(loop, UV_RUN_NOWAIT);

        ssize_t length = recv(fd, text, sizeof text - 1, MSG_DONTWAIT);

        text[MAX(length, 0)] = '\0';
    }
}

static void a_generation_is_on_disk_before_it_is_sent(void **state UNUSED)
{
    static const char hello[] =
        "{\"type\":\"hello\",\"name\":\"m\",\"role\":\"smux\",\"address\":\"10.0.0.2\"}\n";
    const struct service_spec spec = {.settings = {.tenant = "default",
                                                   .name = "web",
                                                   .vip = addr_from_v4(g_htonl(0xc6120001)),
                                                   .port = 80}};
    struct store *store = store_open(":memory:", NULL, NULL);
    uv_loop_t loop;
    int ends[2];

    uv_loop_init(&loop);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);

    struct site *site =
        site_new(&loop, store, &(struct site_hooks){NULL, on_event, do_nothing}, NULL);

    site_start(site);
    site_attach(site, ends[0], NULL, do_nothing, NULL);
    assert_int_equal(write(ends[1], hello, strlen(hello)), strlen(hello));
    await_commit(&loop, ends[1]);
    assert_true(store_is_synced(store));

    uint64_t revision = store_revision(store);

    site_put_service(site, &spec);
    await_commit(&loop, ends[1]);
    assert_true(store_revision(store) > revision);
    assert_true(store_is_synced(store));

    site_free(site);
    uv_run(&loop, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&loop), 0);
    store_close(store);
    close(ends[0]);
    close(ends[1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_generation_is_on_disk_before_it_is_sent),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
