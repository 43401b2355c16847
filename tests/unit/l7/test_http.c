#include <setjmp.h>
#include <stdarg.h>

#include "l7/http_syntax.h"

#include <cmocka.h>

#define GET "GET / HTTP/1.1\r\nHost: a\r\n"
#define POST "POST / HTTP/1.1\r\nHost: a\r\n"

static struct http_request parse(const char *text)
{
    struct http_request request;

    assert_int_equal(http_parse_request(text, strlen(text), &request), HTTP_DONE);
    return request;
}

static void assert_span(struct span span, const char *expected)
{
    g_autofree char *text = g_strndup(span.data, span.length);

    assert_string_equal(text, expected);
}

static void assert_refused(const char *text, unsigned status)
{
    struct http_request request;

    if (http_parse_request(text, strlen(text), &request) != HTTP_BAD || request.status != status)
        fail_msg("%u, not %u, for %.200s", request.status, status, g_strescape(text, NULL));
    assert_non_null(request.problem);
}

static void targets_give_a_host_and_a_path(void **state G_GNUC_UNUSED)
{
    static const char *const cases[][3] = {
        {"GET /a/b.jpg?c=/d HTTP/1.1\r\nhOsT:\t Shop.Example.:80 \r\n\r\n", "Shop.Example",
         "/a/b.jpg"},
        {"\r\n\r\nGET / HTTP/1.0\r\n\r\n", "", "/"},
        {"GET /caf\xc3\xa9 HTTP/1.1\r\nHost: [2001:db8::1]:8080\r\n\r\n", "[2001:db8::1]",
         "/caf\xc3\xa9"},
        {"GET HTTP://a:81/b?c HTTP/1.1\r\nHost: A\r\n\r\n", "A", "/b"},
        {"GET http://a?b=/c HTTP/1.0\r\n\r\n", "a", "/"},
        {"OPTIONS * HTTP/1.1\r\nHost:\r\n\r\n", "", "*"},
        {"CONNECT a:443 HTTP/1.1\r\nHost: a:443\r\n\r\n", "a", ""},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct http_request request = parse(cases[i][0]), partial;

        assert_span(request.host, cases[i][1]);
        assert_span(request.path, cases[i][2]);
        assert_int_equal(request.head_length, strlen(cases[i][0]));
        for (size_t cut = 0; cut < request.head_length; cut++)
            assert_int_equal(http_parse_request(cases[i][0], cut, &partial), HTTP_MORE);
    }
}

static void the_head_says_what_follows(void **state G_GNUC_UNUSED)
{
    assert_true(parse("HEAD / HTTP/1.0\r\n\r\n").is_head);
    assert_false(parse("head / HTTP/1.0\r\n\r\n").is_head);
    assert_int_equal(parse(POST "Expect: 100-Continue\r\n\r\n").status, 0);
    assert_int_equal(parse("POST / HTTP/1.0\r\nExpect: anything\r\n\r\n").status, 0);
    assert_true(parse(GET "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n").upgrade);
    assert_true(parse("CONNECT a:1 HTTP/1.0\r\n\r\n").upgrade);
    assert_false(parse(GET "Upgrade-Insecure-Requests: 1\r\n\r\n").upgrade);

    struct http_request request = parse(GET "\r\n" GET "\r\n");
    assert_int_equal(request.head_length, strlen(GET "\r\n"));
    assert_true(http_body_done(&request.body));

    request = parse(POST "Content-Length: 5000000000\r\n\r\n");
    assert_int_equal(http_body_opaque(&request.body), 5000000000);
    http_body_skip(&request.body, 5000000000);
    assert_true(http_body_done(&request.body));
}

static void whatever_is_ambiguous_is_refused(void **state G_GNUC_UNUSED)
{
    static const char *const cases[] = {
        POST "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
        POST "Transfer-Encoding: chunked\r\nContent-Length: 0\r\n\r\n",
        POST "Content-Length: 1\r\nContent-Length: 1\r\n\r\n",
        POST "Content-Length: 1, 1\r\n\r\n",
        POST "Content-Length: +1\r\n\r\n",
        POST "Content-Length: 0x1\r\n\r\n",
        POST "Content-Length:\r\n\r\n",
        POST "Content-Length: 18446744073709551617\r\n\r\n",
        POST "Content-Length : 1\r\n\r\n",
        POST "Transfer-Encoding: chunked, gzip\r\n\r\n",
        POST "Transfer-Encoding: xchunked\r\n\r\n",
        POST "Transfer-Encoding: identity\r\n\r\n",
        POST "Transfer-Encoding:\vchunked\r\n\r\n",
        POST "Transfer-Encoding:\r\n chunked\r\n\r\n",
        POST "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n\r\n",
        POST "A: b\r\n Content-Length: 1\r\n\r\n",
        POST "A: b\nContent-Length: 1\r\n\r\n",
        POST "A: b\rContent-Length: 1\r\n\r\n",
        POST ": b\r\n\r\n",
        POST "A\r\n\r\n",
        POST "Host: a\r\n\r\n",
        POST "\n",
        "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n",
        "CONNECT a:1 HTTP/1.0\r\nContent-Length: 1\r\n\r\n",
        "GET / HTTP/1.1\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: a:b\r\n\r\n",
        "GET / HTTP/1.1\r\nHost: [::1\r\n\r\n",
        "GET http://a/ HTTP/1.1\r\nHost: b\r\n\r\n",
        "GET http://a@b/ HTTP/1.0\r\n\r\n",
        "GET ftp://a/ HTTP/1.0\r\n\r\n",
        "GET /a#.jpg HTTP/1.0\r\n\r\n",
        "GET * HTTP/1.0\r\n\r\n",
        "GET  / HTTP/1.0\r\n\r\n",
        "GET /a b HTTP/1.0\r\n\r\n",
        "GET / http/1.0\r\n\r\n",
        "GET /\r\n",
        "\x16\x03\x01",
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_refused(cases[i], 400);
    assert_refused(POST "Transfer-Encoding: gzip, chunked\r\n\r\n", 501);
    assert_refused(POST "Expect: nothing\r\n\r\n", 417);
    assert_refused("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 505);
}

static void limits_are_exact(void **state G_GNUC_UNUSED)
{
    g_autoptr(GString) text = g_string_new("");

    g_string_printf(text, "GET /%0*d HTTP/1.0\r\n\r\n", HTTP_MAX_REQUEST_LINE - 16, 0);
    parse(text->str);
    assert_refused(g_string_insert_c(text, 5, 'x')->str, 414);

    g_string_printf(text, GET "A: %0*d\r\n\r\n", HTTP_MAX_HEAD - (int)strlen(GET) - 7, 0);
    assert_int_equal(parse(text->str).head_length, HTTP_MAX_HEAD);
    assert_refused(g_string_insert_c(text, 5, 'x')->str, 431);

    g_string_assign(text, GET "\r\n");
    for (unsigned i = 1; i < HTTP_MAX_FIELDS; i++)
        g_string_insert(text, strlen(GET), "A:\r\n");
    parse(text->str);
    assert_refused(g_string_insert(text, strlen(GET), "A:\r\n")->str, 431);
}

static void fields_and_cookies_can_be_listed(void **state G_GNUC_UNUSED)
{
    struct span fields = parse(GET "Cookie:  a=b=c;; flag ; d= \r\n\r\n").fields;
    struct span name, value, cookies;
    static const char *const expected[][2] = {{"a", "b=c"}, {"flag", ""}, {"d", ""}};

    assert_true(http_next_field(&fields, &name, &value));
    assert_true(http_next_field(&fields, &name, &cookies));
    assert_span(name, "Cookie");
    assert_false(http_next_field(&fields, &name, &value));
    for (size_t i = 0; i < G_N_ELEMENTS(expected); i++) {
        assert_true(http_next_cookie(&cookies, &name, &value));
        assert_span(name, expected[i][0]);
        assert_span(value, expected[i][1]);
    }
    assert_false(http_next_cookie(&cookies, &name, &value));
}

static GString *random_chunks(GRand *dice)
{
    static const char *const extensions[] = {"", "", " ", ";a=b", " ;a=\"\\\";\""};
    GString *body = g_string_new("");

    for (int n = g_rand_int_range(dice, 0, 6); n > 0; n--) {
        int size = g_rand_int_range(dice, 1, 300);

        g_string_append_printf(body, n % 2 ? "%x%s\r\n" : "%04X%s\r\n", size,
                               extensions[g_rand_int_range(dice, 0, G_N_ELEMENTS(extensions))]);
        while (size--)
            g_string_append_c(body, "0\r\n"[g_rand_int_range(dice, 0, 3)]);
        g_string_append(body, "\r\n");
    }
    return g_string_append(body, g_rand_boolean(dice) ? "0\r\n\r\n" : "0\r\nSum: 1\r\nB:\r\n\r\n");
}

static void a_chunked_body_can_be_resumed_at_any_byte(void **state G_GNUC_UNUSED)
{
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);

    for (int round = 0; round < 500; round++) {
        g_autoptr(GString) stream = random_chunks(dice);
        size_t end = stream->len, at = 0, used;
        struct http_body stored = parse(POST "Transfer-Encoding: Chunked\r\n\r\n").body;

        g_string_append(stream, GET "\r\n");
        while (!http_body_done(&stored)) {
            struct http_body resumed = stored;
            size_t step = g_rand_int_range(dice, 0, 20);

            assert_true(http_body_valid(&resumed));
            if (g_rand_boolean(dice) && step <= http_body_opaque(&resumed))
                http_body_skip(&resumed, used = step);
            else
                assert_int_not_equal(http_body_feed(&resumed, stream->str + at, step, &used),
                                     HTTP_BAD);
            at += used;
            stored = resumed;
        }
        assert_int_equal(at, end);
    }
}

static void a_broken_chunk_stops_the_body_at_the_fault(void **state G_GNUC_UNUSED)
{
    g_autofree char *long_line = g_strdup_printf("1;%0*d", HTTP_MAX_CHUNK_LINE - 1, 0);
    g_autofree char *long_trailer = g_strdup_printf("0\r\nA:%0*d", HTTP_MAX_TRAILER - 1, 0);
    /* The last byte of each is the fault. */
    const char *const cases[] = {
        "\r",      "-",          "0x",          "1 1",
        "1\n",     "1;a\n",      "1;a=\"\r",    "1\rx",
        "1\r\nab", "1\r\na\n",   "1\r\na\rx",   "0\r\n\n",
        "0\r\n ",  "0\r\nGET ",  "0\r\nA: b\n", "1000000000000000",
        long_line, long_trailer,
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        struct http_body body = http_body_chunked();
        size_t used;

        assert_int_equal(http_body_feed(&body, cases[i], strlen(cases[i]), &used), HTTP_BAD);
        assert_int_equal(used, strlen(cases[i]) - 1);
        assert_int_equal(http_body_feed(&body, "0\r\n\r\n", 5, &used), HTTP_BAD);
        assert_int_equal(used, 0);
    }
    assert_false(http_body_valid(&(struct http_body){.state = 99}));
}

static void an_error_for_head_has_no_body(void **state G_GNUC_UNUSED)
{
    char out[HTTP_MAX_ERROR_RESPONSE];
    size_t head = http_error_response(431, true, out), whole = http_error_response(431, false, out);

    assert_int_equal(whole, strlen(out));
    assert_true(g_str_has_prefix(out, "HTTP/1.1 431 "));
    assert_non_null(strstr(out, "Content-Length: 32\r\n"));
    assert_string_equal(out + head - 4, "\r\n\r\nRequest Header Fields Too Large\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(targets_give_a_host_and_a_path),
        cmocka_unit_test(the_head_says_what_follows),
        cmocka_unit_test(whatever_is_ambiguous_is_refused),
        cmocka_unit_test(limits_are_exact),
        cmocka_unit_test(fields_and_cookies_can_be_listed),
        cmocka_unit_test(a_chunked_body_can_be_resumed_at_any_byte),
        cmocka_unit_test(a_broken_chunk_stops_the_body_at_the_fault),
        cmocka_unit_test(an_error_for_head_has_no_body),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
