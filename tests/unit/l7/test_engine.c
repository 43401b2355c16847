/* What one instance does with bad requests, bad servers and the passing of time. */
#include <setjmp.h>
#include <stdarg.h>

#include "l7/http.h"
#include "tests/unit/l7/world.h"

#include <cmocka.h>

#define GET(path) "GET " path " HTTP/1.1\r\nHost: x\r\n\r\n"

static const char anywhere[] = "[]";

static void send_text(const char *text)
{
    g_string_append(world.client.out, text);
}

static void exchange(const char *request, char server)
{
    g_autoptr(GString) expected = g_string_new(world.client.in->str);

    server_response(expected, server, request);
    send_text(request);
    world_await(expected->len);
    assert_string_equal(world.client.in->str, expected->str);
}

static void assert_refused(unsigned status)
{
    g_autofree char *line = g_strdup_printf("HTTP/1.1 %u ", status);

    world_await(SIZE_MAX);
    assert_true(world.client.got_fin);
    assert_true(g_str_has_prefix(g_strrstr(world.client.in->str, "HTTP/1.1 "), line));
}

static const struct engine_stats *stats(void)
{
    return engine_stats(world.engines[0]);
}

static void assert_nothing_is_left(void)
{
    world.client.closing = true;
    world_run(3000);
    assert_int_equal(stats()->connections, 0);
    assert_int_equal(stats()->buffered, 0);
    assert_int_equal(g_hash_table_size(world.store), 0);
}

static int end_world(void **state UNUSED)
{
    world_end();
    return 0;
}

static void whole_requests_need_no_write_after_the_first(void **state UNUSED)
{
    world_begin((struct world_options){0});
    for (int i = 0; i < 20; i++)
        exchange(i % 2 ? GET("/a?size=700&chunked") : GET("/a?size=700"), 'a');
    exchange("POST /a HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nhi", 'a');
    assert_int_equal(world_count(COUNT_WRITES), 1);
    assert_int_equal(stats()->busy, 0);

    exchange(GET("/b"), 'b');
    assert_int_equal(world_count(COUNT_WRITES), 2);
    assert_int_equal(world_count(COUNT_FENCES), 0);
    assert_nothing_is_left();
}

static void a_flood_of_handshakes_leaves_no_state(void **state UNUSED)
{
    world_begin((struct world_options){0});
    for (uint16_t port = 1; port <= 2000; port++) {
        struct segment segment = {.tuple = world.client.tuple, .seq = port, .ack = port * 7919};

        segment.tuple.remote_port = port;
        segment.flags = port % 2 ? SEGMENT_SYN : SEGMENT_ACK;
        world_inject(&segment, NULL);
        world_run(port % 50 == 0);
    }
    world_run(10);
    assert_int_equal(stats()->connections, 0);
    assert_int_equal(stats()->drops[DROP_NO_CONNECTION], 1000);
    assert_int_equal(g_hash_table_size(world.store), 0);
    exchange(GET("/a"), 'a');
}

static void a_forged_syn_or_reset_ends_nothing(void **state UNUSED)
{
    world_begin((struct world_options){0});
    exchange(GET("/a"), 'a');
    world_inject(&(struct segment){.tuple = world.client.tuple, .flags = SEGMENT_SYN}, NULL);
    world_inject(&(struct segment){.tuple = world.client.tuple,
                                   .flags = SEGMENT_RST,
                                   .seq = world.client.next + 1},
                 NULL);
    world_run(3000);
    exchange(GET("/b"), 'b');
}

static void a_rebooted_client_reuses_its_port_at_once(void **state UNUSED)
{
    world_begin((struct world_options){0});
    exchange(GET("/a"), 'a');
    world_run(10);
    peer_clear(&world.client);
    world.client.established = false;
    world.client.isn = 12345;
    peer_connect(&world.client);

    const int64_t began = world.now;

    exchange(GET("/b"), 'b');
    assert_in_range(world.now - began, 0, 20);
    assert_nothing_is_left();
}

static void ambiguous_framing_gets_400_in_its_turn(void **state UNUSED)
{
    g_autoptr(GString) first = g_string_new(NULL);

    world_begin((struct world_options){0});
    send_text(GET("/a?size=2000&slow") "POST /a HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n"
                                       "Transfer-Encoding: chunked\r\n\r\n");
    server_response(first, 'a', GET("/a?size=2000&slow"));
    assert_refused(400);
    assert_true(g_str_has_prefix(world.client.in->str, first->str));
    assert_int_equal(world.served->len, 1);
    assert_nothing_is_left();
}

static void a_bad_chunk_gets_400(void **state UNUSED)
{
    world_begin((struct world_options){0});
    send_text("POST /a HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n");
    world_run(20);
    send_text("zz\r\n");
    assert_refused(400);
    assert_nothing_is_left();
}

static void an_oversized_head_gets_431(void **state UNUSED)
{
    g_autofree char *filler = g_strnfill(HTTP_MAX_HEAD, 'x');

    world_begin((struct world_options){0});
    send_text("GET /a HTTP/1.1\r\nHost: x\r\nCookie: ");
    send_text(filler);
    assert_refused(431);
    assert_nothing_is_left();
}

static void a_dripped_head_gets_408(void **state UNUSED)
{
    world_begin((struct world_options){0});
    send_text("GET /a HTTP/1.1\r\nCookie: ");
    while (!world.client.in->len) {
        send_text("x");
        world_run(500);
    }
    assert_in_range(world.now, HEAD_TIMEOUT_MS, HEAD_TIMEOUT_MS + 1000);
    assert_refused(408);
}

static void no_rule_gets_503(void **state UNUSED)
{
    world_begin((struct world_options){0});
    exchange(GET("/a"), 'a');
    send_text(GET("/nowhere"));
    assert_refused(503);
    assert_nothing_is_left();
}

static void a_refused_or_unanswered_connect_tries_another_server(void **state UNUSED)
{
    uint64_t failures = 0;

    for (uint8_t left = 0; left < N_SERVERS; left++) {
        world_begin((struct world_options){
            .rules = anywhere, .refusing = 1 << (left + 1) % 3, .silent = 1 << (left + 2) % 3});
        exchange(GET("/"), 'a' + left);
        failures += world_count(COUNT_CONNECT_FAILURES);
        world_end();
    }
    assert_true(failures >= 2);

    world_begin((struct world_options){.rules = anywhere, .refusing = 7});
    send_text(GET("/"));
    assert_refused(503);
    assert_in_range(world.now, 0, 50);
    world_end();

    world_begin((struct world_options){.rules = anywhere, .silent = 7});
    send_text(GET("/"));
    assert_refused(503);
}

/* Its SYN-ACK and the client go to another instance, which finishes the connection and deletes the
 * record. The bucket comes back while the first instance could still be trying to connect. */
static void a_former_owner_does_not_serve_a_request_again(void **state UNUSED)
{
    world_begin((struct world_options){0});
    send_text(GET("/a"));
    while (!stats()->busy)
        world_run(1);
    world_route(CLIENT, 1);
    world_route(SERVER, 1);
    world_await(1);
    world.client.closing = true;
    while (g_hash_table_size(world.store))
        world_run(10);
    world_route(CLIENT, 0);
    world_route(SERVER, 0);
    world_run(10000);
    assert_int_equal(world.served->len, 1);
}

static void a_rule_change_leaves_a_request_in_progress_alone(void **state UNUSED)
{
    world_begin((struct world_options){0});
    send_text("POST /a HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nh");
    world_run(20);
    world_configure("[{\"priority\": 1, \"split\": {\"c\": 1}}]", 0);
    send_text("i");
    world_run(20);
    assert_non_null(strstr(world.client.in->str, "Server: a"));
    exchange(GET("/a"), 'c');
}

static void a_dropped_server_ends_only_unfinished_requests(void **state UNUSED)
{
    world_begin((struct world_options){0});
    exchange(GET("/a"), 'a');
    world_configure(NULL, 1);
    world_run(8000);
    exchange(GET("/b"), 'b');
    send_text("POST /b HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nh");
    world_run(20);
    world_configure(NULL, 3);
    world_run(8000);
    assert_true(world.client.was_reset);
    assert_nothing_is_left();
}

static void a_server_that_is_down_but_answers_keeps_its_connections(void **state UNUSED)
{
    world_begin((struct world_options){0});
    send_text("POST /a HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nh");
    world_run(20);
    engine_set_health(world.engines[0], 1, 1, false);
    world_run(10000);
    assert_false(world.client.was_reset);
    world_break_servers(true);
    world_run(6000);
    assert_true(world.client.was_reset);
}

static void a_servers_reset_reaches_the_client(void **state UNUSED)
{
    world_begin((struct world_options){0});
    exchange(GET("/a"), 'a');
    world_break_servers(false);
    send_text(GET("/a"));
    world_run(20);
    assert_true(world.client.was_reset);
    assert_nothing_is_left();
}

static void an_idle_connection_is_reset(void **state UNUSED)
{
    world_begin((struct world_options){0});
    exchange(GET("/a"), 'a');
    world_run(38000);
    assert_false(world.client.was_reset);
    world_run(4000);
    assert_true(world.client.was_reset);
    assert_nothing_is_left();
}

static void plain_text_to_a_tls_service_is_reset(void **state UNUSED)
{
    world_begin((struct world_options){.tls = true});
    send_text(GET("/"));
    world_run(20);
    assert_true(world.client.was_reset);
    assert_nothing_is_left();
}

int main(void)
{
#define TEST(name) cmocka_unit_test_teardown(name, end_world)
    const struct CMUnitTest tests[] = {
        TEST(whole_requests_need_no_write_after_the_first),
        TEST(a_flood_of_handshakes_leaves_no_state),
        TEST(a_forged_syn_or_reset_ends_nothing),
        TEST(a_rebooted_client_reuses_its_port_at_once),
        TEST(ambiguous_framing_gets_400_in_its_turn),
        TEST(a_bad_chunk_gets_400),
        TEST(an_oversized_head_gets_431),
        TEST(a_dripped_head_gets_408),
        TEST(no_rule_gets_503),
        TEST(a_refused_or_unanswered_connect_tries_another_server),
        TEST(a_former_owner_does_not_serve_a_request_again),
        TEST(a_rule_change_leaves_a_request_in_progress_alone),
        TEST(a_dropped_server_ends_only_unfinished_requests),
        TEST(a_server_that_is_down_but_answers_keeps_its_connections),
        TEST(a_servers_reset_reaches_the_client),
        TEST(an_idle_connection_is_reset),
        TEST(plain_text_to_a_tls_service_is_reset),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
