#include <arpa/inet.h>
#include <poll.h>
#include <unistd.h>

#include "lib/health.h"
#include "tests/support/unit.h"

static const struct health_check usual = {CHECK_TCP, NULL, 100, 1000, 2, 3};

/* Gives the same result every interval until the verdict changes, and returns how many it took. */
static int results_until_change(struct health_state *state, bool passed, int64_t *now)
{
    int count = 1;

    for (; !health_observe(state, &usual, passed, *now += usual.interval_ms); count++)
        assert_true(count < 10000);
    assert_int_equal(state->verdict, passed ? HEALTH_UP : HEALTH_DOWN);
    return count;
}

static void one_result_decides_only_for_a_new_backend(void **state UNUSED)
{
    int64_t now = 0;

    assert_int_equal(results_until_change(&(struct health_state){0}, true, &now), 1);
    assert_int_equal(results_until_change(&(struct health_state){0}, false, &now), 1);
    assert_int_equal(
        results_until_change(&(struct health_state){.verdict = HEALTH_DOWN}, true, &now), 2);
    assert_int_equal(
        results_until_change(&(struct health_state){.verdict = HEALTH_UP}, false, &now), 3);
}

static void results_must_come_in_a_row(void **state UNUSED)
{
    struct health_state up = {.verdict = HEALTH_UP}, down = {.verdict = HEALTH_DOWN};

    for (int i = 0; i < 100; i++) {
        assert_false(health_observe(&up, &usual, i % 3 == 0, i));
        assert_false(health_observe(&down, &usual, i % 2 == 0, i));
    }
}

static void the_hold_down_grows_and_is_forgiven(void **state UNUSED)
{
    static const int waits[] = {2, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600};
    struct health_state health = {.verdict = HEALTH_UP};
    int64_t now = 0;

    for (size_t i = 0; i < 100; i++) {
        results_until_change(&health, false, &now);
        assert_int_equal(results_until_change(&health, true, &now),
                         waits[MIN(i, G_N_ELEMENTS(waits) - 1)]);
    }
    now += HEALTH_STABLE_MS;
    results_until_change(&health, false, &now);
    assert_int_equal(results_until_change(&health, true, &now), 2);
}

static void status_lines_are_judged(void **state UNUSED)
{
    static const struct {
        const char *text;
        int status;
    } cases[] = {
        {"HTTP/1.1 200 OK\r\n", 200}, {"HTTP/1.0 503\r\n", 503}, {"HTTP/1.1 20", 0}, {"", 0},
        {"HTTP/1.1 2000", -1},        {"HTTP/1.1 000 ", -1},     {"SSH-2.0", -1},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_int_equal(health_http_status(cases[i].text, strlen(cases[i].text)), cases[i].status);
}

/* A server on loopback and a watch on it, in one loop. */
struct bench {
    uv_loop_t loop;
    int server;
    struct addr address;
    uint16_t port;
    struct health_watch *watch;
    char *reason; /* Of the latest verdict; empty for "up". */
};

static void on_verdict(void *data, bool up, const char *reason)
{
    ((struct bench *)data)->reason = g_strdup(up ? "" : reason);
}

static void begin(struct bench *bench, enum check_type type, uint32_t timeout_ms)
{
    const struct health_check check = {type, "/a b\r\n?c=%20", 5, timeout_ms, 1, 1};
    struct sockaddr_storage own;

    *bench = (struct bench){.address = addr_from_v4(htonl(INADDR_LOOPBACK))};

    socklen_t size = addr_to_socket(&bench->address, 0, &own);

    bench->server =
        socket(AF_INET, (type == CHECK_UDP ? SOCK_DGRAM : SOCK_STREAM) | SOCK_NONBLOCK, 0);
    assert_int_equal(bind(bench->server, (struct sockaddr *)&own, size), 0);
    getsockname(bench->server, (struct sockaddr *)&own, &size);
    addr_from_socket((struct sockaddr *)&own, &bench->address, &bench->port);
    uv_loop_init(&bench->loop);
    bench->watch = health_watch_new(&bench->loop, &bench->address, bench->port, &check,
                                    HEALTH_UNKNOWN, on_verdict, bench);
}

static void expect_verdict(struct bench *bench, const char *reason)
{
    while (!bench->reason)
        uv_run(&bench->loop, UV_RUN_ONCE);
    assert_string_equal(bench->reason, reason);
    g_clear_pointer(&bench->reason, g_free);
}

static void end(struct bench *bench)
{
    health_watch_free(bench->watch);
    uv_run(&bench->loop, UV_RUN_DEFAULT);
    assert_int_equal(uv_loop_close(&bench->loop), 0);
    close(bench->server);
}

static void tcp_needs_a_listener(void **state UNUSED)
{
    struct bench bench;

    begin(&bench, CHECK_TCP, 10000);
    expect_verdict(&bench, g_strerror(ECONNREFUSED));
    listen(bench.server, 8);
    expect_verdict(&bench, "");
    end(&bench);
}

/* Holds up the loop until the check has connected and its time has passed. */
static void stall(uv_timer_t *timer)
{
    const struct bench *bench = timer->data;

    assert_int_equal(poll(&(struct pollfd){bench->server, POLLIN, 0}, 1, -1), 1);
    g_usleep(20000);
    uv_update_time(timer->loop);
    uv_close((uv_handle_t *)timer, NULL);
}

static void a_stalled_loop_is_not_held_against_the_backend(void **state UNUSED)
{
    struct bench bench;
    uv_timer_t timer = {.data = &bench};

    begin(&bench, CHECK_TCP, 10);
    listen(bench.server, 8);
    uv_timer_init(&bench.loop, &timer);
    uv_timer_start(&timer, stall, 0, 0);
    expect_verdict(&bench, "");
    end(&bench);
}

static void udp_fails_only_when_refused(void **state UNUSED)
{
    struct bench bench;

    begin(&bench, CHECK_UDP, 10000);
    expect_verdict(&bench, "");
    close(bench.server);
    bench.server = -1;
    expect_verdict(&bench, g_strerror(ECONNREFUSED));
    end(&bench);
}

static void answer(struct bench *bench, const char *response)
{
    char request[256] = {0};
    int client;

    while ((client = accept(bench->server, NULL, NULL)) < 0)
        uv_run(&bench->loop, UV_RUN_NOWAIT);
    while (recv(client, request, sizeof request - 1, MSG_DONTWAIT) < 0)
        uv_run(&bench->loop, UV_RUN_NOWAIT);
    assert_true(g_str_has_prefix(request, "GET /a%20b%0D%0A?c=%20 HTTP/1.1\r\nHost: 127.0.0.1:"));
    for (const char *byte = response; *byte; byte++) {
        send(client, byte, 1, MSG_NOSIGNAL);
        uv_run(&bench->loop, UV_RUN_NOWAIT);
    }
    close(client);
}

static void http_needs_a_good_status(void **state UNUSED)
{
    static const char *const cases[][2] = {
        {"HTTP/1.1 503 Busy\r\n\r\n", "HTTP status 503"},
        {"HTTP/1.1 204 \r\n\r\n", ""},
        {"HTTP/1.1 2", "closed without an answer"},
        {"HTTP/1.0 302 Found\r\n\r\n", ""},
        {"?", "the answer is not HTTP"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct bench bench;

        begin(&bench, CHECK_HTTP, 10000);
        listen(bench.server, 8);
        answer(&bench, cases[i][0]);
        expect_verdict(&bench, cases[i][1]);
        end(&bench);
    }
}

static void a_silent_server_times_out_until_checks_are_turned_off(void **state UNUSED)
{
    struct bench bench;

    begin(&bench, CHECK_HTTP, 10);
    listen(bench.server, 8);
    expect_verdict(&bench, "timed out");
    health_watch_configure(bench.watch, &(struct health_check){.type = CHECK_NONE});
    expect_verdict(&bench, "");
    end(&bench);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(one_result_decides_only_for_a_new_backend),
        cmocka_unit_test(results_must_come_in_a_row),
        cmocka_unit_test(the_hold_down_grows_and_is_forgiven),
        cmocka_unit_test(status_lines_are_judged),
        cmocka_unit_test(tcp_needs_a_listener),
        cmocka_unit_test(a_stalled_loop_is_not_held_against_the_backend),
        cmocka_unit_test(udp_fails_only_when_refused),
        cmocka_unit_test(http_needs_a_good_status),
        cmocka_unit_test(a_silent_server_times_out_until_checks_are_turned_off),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
