/* Where responses end, wherever the segments are cut. */
#include <setjmp.h>
#include <stdarg.h>

#include "l7/response.h"
#include "lib/util.h"

#include <cmocka.h>

#define FIRST_SEQ (UINT32_MAX - 20)
#define OK "HTTP/1.1 200 OK\r\n"

static const struct {
    const char *text;
    enum response_phase phase;
    bool answers_head;
} cases[] = {
    {OK "Content-Length: 5\r\n\r\nhello", RESPONSE_ENDS, false},
    {OK "content-LENGTH:\t0 \r\n\r\n", RESPONSE_ENDS, false},
    {"HTTP/1.0 200\nContent-Length: 2\n\nhi", RESPONSE_ENDS, false},
    {OK "Content-Length-Hint: 9\r\nX: Content-Length: 9\r\nContent-Length: 1\r\n\r\nx",
     RESPONSE_ENDS, false},
    {OK "Content-Length: 5\r\n\r\n", RESPONSE_ENDS, true},
    {OK "Transfer-Encoding: chunked\r\n\r\n", RESPONSE_ENDS, true},
    {"HTTP/1.1 204 No Content\r\n\r\n", RESPONSE_ENDS, false},
    {"HTTP/1.1 304 Not Modified\r\nContent-Length: 99\r\n\r\n", RESPONSE_ENDS, false},
    {"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\nLink: x\r\n\r\n" OK
     "Content-Length: 1\r\n\r\nx",
     RESPONSE_ENDS, false},
    {OK "Content-Length: 1\r\nTransfer-Encoding: gzip, Chunked\r\n\r\n"
        "A;name=beef\r\n0\r\n\r\n56789\r\n000\r\nTrailer: x\r\n\r\n",
     RESPONSE_ENDS, false},
    {OK "\r\n", RESPONSE_ENDLESS, false},
    {OK "Transfer-Encoding: chunked, gzip\r\n\r\n", RESPONSE_ENDLESS, false},
    {"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n\r\n", RESPONSE_UPGRADED, false},
    {"S", RESPONSE_LOST, false},
    {OK "Content-Length: -", RESPONSE_LOST, false},
    {OK "Content-Length: 999999999999999999", RESPONSE_LOST, false},
    {OK "Transfer-Encoding: chunked\r\n\r\nx", RESPONSE_LOST, false},
};

static void feed(struct response *response, uint32_t seq, const char *bytes, uint32_t length)
{
    g_autofree uint8_t *exact = g_memdup2(bytes, length);
    unsigned steps = 0;

    while (response_step(response, seq, exact, length))
        assert_true(++steps <= 2 * length + 2);
}

static void every_cut_gives_the_same_end(void **state UNUSED)
{
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        const char *text = cases[i].text;
        const uint32_t length = strlen(text);

        for (uint32_t cut = 0; cut < length; cut++) {
            struct response response = response_expect(FIRST_SEQ, cases[i].answers_head);

            /* The second part comes early, then again, and the first is retransmitted. */
            for (int round = 0; round < 2; round++) {
                feed(&response, FIRST_SEQ + cut, text + cut, length - cut);
                feed(&response, FIRST_SEQ, text, cut);
            }
            if (response.phase != cases[i].phase || response.at != FIRST_SEQ + length)
                fail_msg("case %zu, cut at %u: phase %u at %u", i, cut, response.phase,
                         response.at - FIRST_SEQ);
        }
    }
}

static void a_body_may_be_longer_than_the_sequence_space(void **state UNUSED)
{
    static const char head[] = OK "Content-Length: 10000000000\r\n\r\n";
    struct response response = response_expect(0, false);
    uint64_t sent = strlen(head);

    feed(&response, 0, head, sent);
    for (; response.phase == RESPONSE_BODY; sent += 1000000) {
        assert_false(response_is_overtaken(&response, sent - 1000000));
        feed(&response, sent, "x", 1);
    }
    assert_int_equal(response.phase, RESPONSE_ENDS);
    assert_int_equal(response.at, (uint32_t)(strlen(head) + 10000000000));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_cut_gives_the_same_end),
        cmocka_unit_test(a_body_may_be_longer_than_the_sequence_space),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
