/* The compiled fast path: exact packets out, and exactly what the daemon gets to see. */
#include <linux/pkt_cls.h>
#include <setjmp.h>
#include <stdarg.h>

#include "l7/datapath.h"
#include "l7/wire.h"
#include "tests/support/run.h"

#include <cmocka.h>

#define ACK SEGMENT_ACK
#define WORD(n) (n) >> 24 & 0xff, (n) >> 16 & 0xff, (n) >> 8 & 0xff, (n)&0xff
#define STAMPS(value, echo) 1, 1, 8, 10, WORD(value), WORD(echo)
#define OPTIONS(...)                                                                               \
    .tcp_options = (const uint8_t[]){__VA_ARGS__},                                                 \
    .tcp_options_length = sizeof((const uint8_t[]){__VA_ARGS__})
#define TEXT(text) .payload = text, .size = sizeof(text) - 1

struct family {
    const char *client, *service, *nat, *server, *router, *vip, *mux, *self;
};

static const struct family v4 = {"192.0.2.1:40000", "198.18.0.1:80", "198.18.0.1:5000",
                                 "10.0.0.2:8080",   "192.0.2.254",   "198.18.0.1",
                                 "10.1.0.2:50000",  "10.2.0.2:4789"};
static const struct family v6 = {
    "[2001:db8::1]:40000", "[2001:db8:f::1]:80", "[2001:db8:f::1]:5000", "[fd00::2]:8080",
    "2001:db8::fe",        "2001:db8:f::1",      "[fd00:1::2]:50000",    "[fd00:2::2]:4789"};

static struct datapath *datapath;
static struct table *table;
static const struct family *inner, *outer;
static struct flow *flow;

/* What the daemon got from the last packet. */
static struct {
    unsigned count;
    struct segment segment;
    bool has_payload;
    char payload[2048];
} handed;

static void on_segment(void *context UNUSED, const struct segment *segment, const uint8_t *payload)
{
    handed.count++;
    handed.segment = *segment;
    handed.has_payload = payload;
    if (payload)
        memcpy(handed.payload, payload, segment->length);
}

static struct tuple tuple_of(const char *remote, const char *local)
{
    struct tuple tuple;

    assert_true(endpoint_parse(remote, &tuple.remote, &tuple.remote_port));
    assert_true(endpoint_parse(local, &tuple.vip, &tuple.local_port));
    return tuple;
}

/* The client has sent 1000 bytes' worth of numbers, of which all are routed. */
static void use(const struct family *inner_family, const struct family *outer_family)
{
    inner = inner_family;
    outer = outer_family;

    const struct tuple client = tuple_of(inner->client, inner->service);
    const struct tuple server = tuple_of(inner->server, inner->nat);

    if (flow) {
        table_remove(table, flow, CLIENT);
        table_remove(table, flow, SERVER);
    }
    flow = table_take(table);
    assert_true(table_insert(table, flow, CLIENT, &client));
    assert_true(table_insert(table, flow, SERVER, &server));
    assert_true(datapath_listen(datapath, &client.vip, client.local_port, NULL));
    flow->shifts = (struct shifts){{70000, -50000}, {300, -400}, {0, -1}, 1000, false};
    flow->approved = flow->saved = 1000;
    flow->mode = FLOW_LINKED;
}

static struct outcome run_frame(struct frame frame)
{
    const struct outcome outcome = run_program(datapath_program(datapath), frame);

    memset(&handed, 0, sizeof(handed));
    datapath_read(datapath);
    return outcome;
}

static struct outcome deliver(struct frame packet)
{
    return run_frame(ETHERNET(TUNNEL(packet, outer->mux, outer->self, .backend = 7)));
}

static void assert_forwarded(struct frame in, struct frame expected)
{
    const struct outcome outcome = deliver(in);

    assert_int_equal(outcome.verdict, TC_ACT_REDIRECT);
    assert_frame_equal(outcome.frame, ETHERNET(expected));
}

static void assert_handed_over(struct frame in, enum arrival arrival)
{
    assert_int_equal(deliver(in).verdict, TC_ACT_STOLEN);
    assert_int_equal(handed.count, 1);
    assert_int_equal(handed.segment.arrival, arrival);
}

static void assert_dropped(struct frame frame, enum drop reason)
{
    const uint64_t before = datapath_drops(datapath, reason);

    assert_int_not_equal(run_frame(frame).verdict, TC_ACT_REDIRECT);
    assert_int_equal(handed.count, 0);
    assert_int_equal(datapath_drops(datapath, reason), before + 1);
}

static void translates_both_ways_in_every_pair_of_families(void **state UNUSED)
{
    for (unsigned i = 0; i < 4; i++) {
        use(i & 1 ? &v6 : &v4, i & 2 ? &v6 : &v4);
        assert_forwarded(TCP(inner->client, inner->service, .flags = ACK, .seq = 899, .ack = 2000,
                             .window = 502, .tos = 0x28, .size = 101, .options = i % 3,
                             OPTIONS(STAMPS(10, 20), 1, 1, 5, 10, WORD(2100), WORD(2200))),
                         TCP(inner->nat, inner->server, .flags = ACK, .seq = 70899, .ack = 52000,
                             .window = 502, .tos = 0x28, .size = 101, .df = true,
                             OPTIONS(STAMPS(310, 420), 1, 1, 5, 10, WORD(52100), WORD(52200))));
        assert_int_equal(handed.count, 0);

        /* These options lie at odd offsets. */
        assert_forwarded(
            TCP(inner->server, inner->nat, .flags = ACK, .seq = 52000, .ack = 70900, .window = 500,
                .size = 1333,
                OPTIONS(1, 5, 10, WORD(70950), WORD(71000), 8, 10, WORD(421), WORD(310), 0, 0, 0)),
            TCP(inner->service, inner->client, .flags = ACK, .seq = 2000, .ack = 900, .window = 250,
                .size = 1333, .df = true,
                OPTIONS(1, 5, 10, WORD(950), WORD(1000), 8, 10, WORD(21), WORD(10), 0, 0, 0)));
        assert_int_equal(handed.count, 0);
    }
}

static void bytes_that_are_not_routed_go_to_the_daemon(void **state UNUSED)
{
    use(&v4, &v4);

    struct frame request = TCP(v4.client, v4.service, .flags = ACK, .seq = 1000, TEXT("GET /"));

    assert_handed_over(request, ARRIVAL_HELD);
    assert_string_equal(handed.payload, "GET /");
    flow->mode |= FLOW_TUNNEL;
    assert_int_equal(deliver(request).verdict, TC_ACT_REDIRECT);
    flow->mode = FLOW_LINKED;
    request.bytes[request.length - 1] ^= 1;
    assert_dropped(ETHERNET(TUNNEL(request, v4.mux, v4.self)), DROP_CHECKSUM);
}

static void a_syn_comes_with_its_options(void **state UNUSED)
{
    use(&v6, &v4);
    assert_handed_over(TCP("[2001:db8::2]:1", v6.service, .flags = SEGMENT_SYN,
                           OPTIONS(2, 4, 5, 160, 4, 2, 8, 10, WORD(77), WORD(0), 1, 3, 3, 99)),
                       ARRIVAL_MISSED);
    assert_int_equal(handed.segment.mss, 1440);
    assert_int_equal(handed.segment.options, OPTION_SACK | OPTION_SCALE | OPTION_TIMESTAMPS);
    assert_int_equal(handed.segment.scale, MAX_WINDOW_SCALE);
    assert_int_equal(handed.segment.tsval, 77);
    assert_int_equal(handed.segment.ticket, 0);

    assert_handed_over(
        TCP("[2001:db8::2]:1", v6.service, .flags = SEGMENT_SYN, OPTIONS(9, 0, 4, 2, 8, 10, 0, 0)),
        ARRIVAL_MISSED);
    assert_int_equal(handed.segment.options, 0);
}

static void the_ack_that_ends_a_handshake_stays_in_the_kernel(void **state UNUSED)
{
    const char *client = "192.0.2.2:1";

    use(&v4, &v4);
    datapath_note_syn_ack(datapath, &(struct segment){.seq = 70, .ack = 11});
    assert_int_equal(deliver(TCP(client, v4.service, .flags = ACK, .seq = 11, .ack = 71)).verdict,
                     TC_ACT_STOLEN);
    assert_int_equal(handed.count, 0);
    assert_handed_over(TCP(client, v4.service, .flags = ACK, .seq = 11, .ack = 71, TEXT("G")),
                       ARRIVAL_MISSED);
    assert_handed_over(TCP(client, v4.service, .flags = ACK | SEGMENT_FIN, .seq = 11, .ack = 71),
                       ARRIVAL_MISSED);
    assert_handed_over(TCP(client, v4.service, .flags = ACK, .seq = 12, .ack = 71), ARRIVAL_MISSED);
}

static void the_daemon_never_gets_a_byte_of_a_response(void **state UNUSED)
{
    use(&v4, &v4);
    assert_handed_over(TCP(v4.server, "198.18.0.1:5001", .flags = ACK, TEXT("secret")),
                       ARRIVAL_MISSED);
    assert_false(handed.has_payload);
    assert_int_not_equal(handed.segment.ticket, 0);

    /* It acknowledges a FIN that this client never sent. */
    assert_handed_over(
        TCP(v4.server, v4.nat, .flags = ACK | SEGMENT_FIN, .ack = 71001, TEXT("secret")),
        ARRIVAL_HELD);
    assert_false(handed.has_payload);

    deliver(TCP(v4.server, v4.nat, .flags = ACK | SEGMENT_FIN, .ack = 71000, TEXT("secret")));
    assert_int_equal(handed.segment.arrival, ARRIVAL_PASSED);
    assert_false(handed.has_payload);
}

static void a_fence_is_hidden_from_the_client(void **state UNUSED)
{
    use(&v4, &v4);
    flow->mode |= FLOW_FENCED;
    assert_forwarded(
        TCP(v4.server, v4.nat, .flags = ACK | SEGMENT_FIN, .seq = 52000, .ack = 71001, .size = 9),
        TCP(v4.service, v4.client, .flags = ACK, .seq = 2000, .ack = 1000, .size = 9, .df = true));
    assert_int_equal(flow->seen[SERVER].flags, SEEN_ANY | SEEN_FENCE_FIN);
    assert_int_equal(flow->seen[SERVER].next, 2009);
}

static void responses_are_followed_across_segments(void **state UNUSED)
{
    static const char first[] = "HTTP/1.1 200 OK\r\nServer: a long enough name\r\nTransfer-Enc";
    static const char second[] = "oding: chunked\r\n\r\n3\r\n0\r\n\r\n0\r\n\r\n";
    const struct frame early = TCP(v4.server, v4.nat, .flags = ACK, .seq = 52000 + strlen(first),
                                   .ack = 71000, TEXT(second));

    use(&v4, &v4);
    flow->response = response_expect(2000, false);
    flow->mode |= FLOW_IN_ORDER;
    assert_dropped(ETHERNET(TUNNEL(early, v4.mux, v4.self)), DROP_OUT_OF_ORDER);
    deliver(TCP(v4.server, v4.nat, .flags = ACK, .seq = 52000, .ack = 71000, TEXT(first)));
    assert_int_equal(deliver(early).verdict, TC_ACT_REDIRECT);
    assert_int_equal(flow->response.phase, RESPONSE_ENDS);
    assert_int_equal(flow->response.at, 2000 + strlen(first) + strlen(second));
}

static void a_response_is_followed_through_a_long_batch(void **state UNUSED)
{
    g_autoptr(GString) text = g_string_new("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n");

    g_string_append_printf(text, "Long: %0600d\r\n\r\n", 0);
    for (int size = 1; size < 1500; size *= 3)
        g_string_append_printf(text, "%x\r\n%0*d\r\n", size, size, 0);
    g_string_append(text, "0\r\n\r\n");
    use(&v4, &v4);
    flow->response = response_expect(2000, false);
    deliver(TCP(v4.server, v4.nat, .flags = ACK, .seq = 52000, .ack = 71000, .payload = text->str,
                .size = text->len));
    assert_int_equal(flow->response.phase, RESPONSE_ENDS);
    assert_int_equal(flow->response.at, 2000 + text->len);
}

#define OFFER_V4 253, 8, 't', 'u', 10, 2, 0, 2
#define OFFER_V6 253, 20, 't', 'u', 0xfd, 0, 0, 2, WORD(0), WORD(0), WORD(2)
#define TO_SERVER(...)                                                                             \
    TCP(inner->nat, inner->server, .flags = ACK, .seq = 69000, .ack = 50000, .df = true,           \
        __VA_ARGS__)
#define FROM_CLIENT(...) TCP(inner->client, inner->service, .flags = ACK, .seq = -1000, __VA_ARGS__)

static void use_shortcut(const struct family *inner_family, const struct family *outer_family)
{
    const struct tuple self = tuple_of(outer_family->self, outer_family->self);

    use(inner_family, outer_family);
    flow->shifts.shortcut = true;
    datapath_set_shortcut(datapath, &self.remote);
}

static void the_shortcut_is_offered_where_it_fits(void **state UNUSED)
{
    for (unsigned i = 0; i < 2; i++) {
        use_shortcut(i ? &v6 : &v4, &v4);
        assert_forwarded(FROM_CLIENT(.size = 1200, OPTIONS(STAMPS(10, 20))),
                         TO_SERVER(.size = 1200, OPTIONS(OFFER_V4, STAMPS(310, 420))));
        assert_forwarded(FROM_CLIENT(.size = 1201, OPTIONS(STAMPS(10, 20))),
                         TO_SERVER(.size = 1201, OPTIONS(STAMPS(310, 420))));

        use_shortcut(i ? &v6 : &v4, &v6);
        assert_forwarded(FROM_CLIENT(.size = 3), TO_SERVER(.size = 3, OPTIONS(OFFER_V6)));
        assert_forwarded(
            FROM_CLIENT(OPTIONS(STAMPS(10, 20), 1, 1, 5, 10, WORD(1), WORD(2))),
            TO_SERVER(OPTIONS(STAMPS(310, 420), 1, 1, 5, 10, WORD(50001), WORD(50002))));
    }
    assert_dropped(ETHERNET(TUNNEL(FROM_CLIENT(OPTIONS(OFFER_V4)), v4.mux, v4.self)),
                   DROP_MALFORMED);
}

static void what_takes_the_shortcut_is_marked_and_translated(void **state UNUSED)
{
    const struct frame answer = TCP(v4.server, "198.18.0.1:5001", .flags = SEGMENT_SYN | ACK);
    const struct frame data = TCP(v4.server, v4.nat, .flags = ACK, .seq = 52000, .ack = 71000);

    use_shortcut(&v4, &v4);
    run_frame(ETHERNET(TUNNEL(answer, v4.mux, v4.self, .kind = TUNNEL_SHORTCUT)));
    assert_int_equal(handed.segment.options, OPTION_SHORTCUT);
    assert_frame_equal(
        run_frame(ETHERNET(TUNNEL(data, v4.mux, v4.self, .kind = TUNNEL_SHORTCUT))).frame,
        ETHERNET(TCP(v4.service, v4.client, .flags = ACK, .seq = 2000, .ack = 1000, .df = true)));
}

static void the_daemons_syn_has_room_for_an_ipv6_offer(void **state UNUSED)
{
    const struct tuple self = tuple_of(v6.self, v6.self);
    const struct shortcut_offer offer = shortcut_offer(&self.remote);
    const struct segment syn = {.tuple = tuple_of(v6.server, v6.nat),
                                .flags = SEGMENT_SYN,
                                .options = OPTION_TIMESTAMPS | OPTION_SACK | OPTION_SCALE |
                                           OPTION_SHORTCUT,
                                .mss = 1360,
                                .scale = 7,
                                .tsval = 4};
    struct frame built;

    built.length = wire_build(built.bytes, &syn, NULL, &offer);
    assert_frame_equal(
        built, TCP(v6.nat, v6.server, .flags = SEGMENT_SYN,
                   OPTIONS(OFFER_V6, 4, 2, 8, 10, WORD(4), WORD(0), 2, 4, 5, 80, 1, 3, 3, 7)));
}

static void too_big_reaches_the_daemon_with_its_connection(void **state UNUSED)
{
    for (unsigned i = 0; i < 2; i++) {
        use(i ? &v6 : &v4, &v4);

        const struct frame quoted = TCP(inner->service, inner->client, .flags = ACK, .seq = 2000);

        assert_handed_over(ICMP(inner->router, inner->vip, .type = i ? 2 : 3, .code = i ? 0 : 4,
                                .info = 1280, .payload = quoted.bytes, .size = quoted.length),
                           ARRIVAL_HELD);
        assert_int_equal(handed.segment.icmp_info, 1280);
        assert_int_equal(handed.segment.seq, 2000);
        assert_int_equal(handed.segment.tuple.remote_port, 40000);
    }
}

static void the_daemons_own_packets_have_every_field_set(void **state UNUSED)
{
    for (unsigned i = 0; i < 2; i++) {
        const struct family *f = i ? &v6 : &v4;
        struct segment segment = {.tuple = tuple_of(f->client, f->service),
                                  .flags = ACK,
                                  .seq = 1,
                                  .ack = 2,
                                  .window = 3,
                                  .length = 3,
                                  .options = OPTION_TIMESTAMPS,
                                  .tsval = 4,
                                  .tsecr = 5};
        const struct frame quoted = TCP(f->client, f->service, .flags = ACK, .seq = 1, .df = true);
        struct frame built;

        memset(&built, 0xa5, sizeof(built));
        built.length = wire_build(built.bytes, &segment, (const uint8_t *)"abc", NULL);
        assert_frame_equal(built, TCP(f->service, f->client, .flags = ACK, .seq = 1, .ack = 2,
                                      .window = 3, .df = true, OPTIONS(STAMPS(4, 5)), TEXT("abc")));

        /* The quoted checksum is of no use to anybody, and is left zero. */
        struct frame quote = quoted;

        memset(quote.bytes + quote.length - 4, 0, 2);
        segment.icmp_type = 2;
        segment.icmp_info = 1280;
        memset(&built, 0xa5, sizeof(built));
        built.length = wire_build(built.bytes, &segment, NULL, NULL);
        assert_frame_equal(built, ICMP(f->vip, f->client, .type = 2, .info = 1280, .df = true,
                                       .payload = quote.bytes, .size = quote.length));
    }
}

static void probes_are_answered_only_while_the_daemon_serves(void **state UNUSED)
{
    const struct frame payload = {.length = 16, .bytes = "sixteen bytes.."};

    for (unsigned i = 0; i < 2; i++) {
        const struct family *f = i ? &v6 : &v4;
        const struct frame probe =
            ETHERNET(TUNNEL(payload, f->mux, f->self, .kind = TUNNEL_PROBE, .ethertype = 0x88b5));

        datapath_serve_until(datapath, now_ms() + 60000);
        assert_frame_equal(run_frame(probe).frame,
                           ETHERNET(TUNNEL(payload, f->self, f->mux, .kind = TUNNEL_PROBE_REPLY,
                                           .ethertype = 0x88b5, .df = true)));
        datapath_serve_until(datapath, now_ms() - 1);
        assert_dropped(probe, DROP_NOT_SERVING);
    }
}

static void everything_else_is_left_alone_or_counted(void **state UNUSED)
{
    const struct frame segment = TCP(v4.client, v4.service, .flags = ACK, .size = 64);
    const struct frame whole = ETHERNET(TUNNEL(segment, v4.mux, v4.self));
    const struct frame foreign = ETHERNET(UDP(v4.mux, v4.self, .size = 80));

    use(&v4, &v4);
    assert_int_equal(run_frame(foreign).verdict, TC_ACT_UNSPEC);
    assert_frame_equal(run_frame(foreign).frame, foreign);
    assert_dropped(ETHERNET(TUNNEL(segment, "203.0.113.9:1", v4.self)), DROP_OUTSIDE_FABRIC);
    assert_dropped(ETHERNET(TUNNEL(segment, v4.mux, v4.self, .kind = TUNNEL_ASK)),
                   DROP_TUNNEL_KIND);
    assert_dropped(ETHERNET(TUNNEL(UDP(v4.client, v4.service), v4.mux, v4.self)), DROP_NOT_TCP);
    assert_dropped(ETHERNET(TUNNEL(frame_fragment(segment, 0, 32, 1), v4.mux, v4.self)),
                   DROP_FRAGMENT);
    for (size_t length = whole.length - segment.length; length < whole.length; length++)
        assert_dropped(frame_resized(whole, length), DROP_MALFORMED);
}

static int load(void **state UNUSED)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(json_t) json = json_pack("[ss]", "10.0.0.0/8", "fd00::/16");
    g_autoptr(GArray) fabric = prefixes_from_json(json);

    datapath = datapath_new(64, on_segment, NULL, &error);
    if (!datapath || !datapath_set_fabric(datapath, fabric, &error)) {
        print_error("%s\n", error->message);
        return -1;
    }
    table = table_new(datapath_memory(datapath));
    return 0;
}

static int unload(void **state UNUSED)
{
    table_free(table);
    datapath_free(datapath);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(translates_both_ways_in_every_pair_of_families),
        cmocka_unit_test(bytes_that_are_not_routed_go_to_the_daemon),
        cmocka_unit_test(a_syn_comes_with_its_options),
        cmocka_unit_test(the_ack_that_ends_a_handshake_stays_in_the_kernel),
        cmocka_unit_test(the_daemon_never_gets_a_byte_of_a_response),
        cmocka_unit_test(a_fence_is_hidden_from_the_client),
        cmocka_unit_test(responses_are_followed_across_segments),
        cmocka_unit_test(a_response_is_followed_through_a_long_batch),
        cmocka_unit_test(the_shortcut_is_offered_where_it_fits),
        cmocka_unit_test(what_takes_the_shortcut_is_marked_and_translated),
        cmocka_unit_test(the_daemons_syn_has_room_for_an_ipv6_offer),
        cmocka_unit_test(too_big_reaches_the_daemon_with_its_connection),
        cmocka_unit_test(the_daemons_own_packets_have_every_field_set),
        cmocka_unit_test(probes_are_answered_only_while_the_daemon_serves),
        cmocka_unit_test(everything_else_is_left_alone_or_counted),
    };

    return cmocka_run_group_tests(tests, load, unload);
}
