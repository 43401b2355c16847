/* Fragments and oversized packets, through the program and the daemon's detour. */
#include "smux/detour.h"
#include "tests/packet/smux/rig.h"

static struct detour *detour;
static GQueue sent;

static bool record(void *data UNUSED, uint32_t ifindex UNUSED, const uint8_t *bytes, size_t length)
{
    struct frame *frame = g_new(struct frame, 1);

    frame->length = length;
    memcpy(frame->bytes, bytes, length);
    g_queue_push_tail(&sent, frame);
    return true;
}

static int start(void **state UNUSED)
{
    detour = detour_new(rig.program, record, NULL, NULL);
    return !detour;
}

static int finish(void **state)
{
    detour_serve(detour, now_ms());
    assert_int_equal(sent.length, 0);
    detour_free(detour);
    return rig_reset(state);
}

static struct frame piece(const struct service *service, const char *client, struct frame fragment)
{
    return DELIVERY(fragment, client, rig_owner(service, client), .ports = {40000, 80});
}

static void assert_daemon_sent(struct frame expected)
{
    g_autofree struct frame *frame = g_queue_pop_head(&sent);

    assert_non_null(frame);
    assert_frame_equal(*frame, ETHERNET(expected, .returned = true));
}

static void fragments_in_order_never_reach_the_daemon(void **state UNUSED)
{
    for (int v6 = 0; v6 < 2; v6++) {
        const char *client = v6 ? CLIENT6 : CLIENT, *vip = v6 ? WEB6 : WEB;
        const struct service *service = SERVE(1 + v6, vip, PROTOCOL_UDP, 50);
        const struct frame whole = UDP(client, vip, .size = 4000, .options = v6);

        for (size_t offset = 0; offset < 4000; offset += 1200) {
            const struct frame fragment = frame_fragment(whole, offset, 1200, 9);

            assert_sends(fragment, piece(service, client, fragment));
        }
    }
    assert_int_equal(rig_events(EVENT_EARLY_FRAGMENT), 0);
}

static void early_fragments_wait_for_the_first(void **state UNUSED)
{
    for (int way = 0; way < 4; way++) {
        const bool v6 = way & 1, daemon_is_late = way & 2;
        const char *client = v6 ? CLIENT6 : CLIENT, *vip = v6 ? WEB6 : WEB;
        const struct service *service = SERVE(1 + v6, vip, PROTOCOL_UDP, 50);
        const struct frame whole = UDP(client, vip, .size = 4000);
        const struct frame first = frame_fragment(whole, 0, 1360, way);
        const struct frame middle = frame_fragment(whole, 1360, 1360, way);
        const struct frame last = frame_fragment(whole, 2720, 1360, way);

        assert_int_equal(rig_run(ETHERNET(last)).verdict, XDP_DROP);
        assert_int_equal(rig_run(ETHERNET(middle)).verdict, XDP_DROP);
        if (!daemon_is_late)
            detour_serve(detour, now_ms());
        assert_int_equal(sent.length, 0);
        assert_sends(first, piece(service, client, first));
        detour_serve(detour, now_ms());
        assert_daemon_sent(piece(service, client, last));
        assert_daemon_sent(piece(service, client, middle));
    }
}

static void orphans_are_given_up_and_counted(void **state UNUSED)
{
    const struct frame whole = UDP(CLIENT, WEB, .size = 2800);
    const int64_t now = now_ms();

    SERVE(1, WEB, PROTOCOL_UDP, 2);
    for (uint32_t id = 0; id < 7000; id++) {
        rig_run(ETHERNET(frame_fragment(whole, 1400, 1400, id)));
        detour_serve(detour, now);
    }
    assert_in_range(detour_drops(detour, DROP_DETOUR_FULL), 1, 2000);
    assert_int_equal(detour_drops(detour, DROP_FRAGMENT_TIMEOUT), 0);
    detour_serve(detour, now + DATAGRAM_LIFE_MS);
    assert_int_equal(
        detour_drops(detour, DROP_FRAGMENT_TIMEOUT) + detour_drops(detour, DROP_DETOUR_FULL), 7000);
}

static void a_packet_without_df_is_split_to_fit(void **state UNUSED)
{
    const struct service *service = SERVE(1, WEB, PROTOCOL_UDP, 50);
    const struct frame whole = UDP(CLIENT, WEB, .size = 1472, .id = 3);

    assert_int_equal(rig_run(ETHERNET(whole)).verdict, XDP_DROP);
    detour_serve(detour, now_ms());
    assert_daemon_sent(piece(service, CLIENT, frame_fragment(whole, 0, 1424, 3)));
    assert_daemon_sent(piece(service, CLIENT, frame_fragment(whole, 1424, 1424, 3)));
}

static void full_size_fragments_are_split_again_even_when_early(void **state UNUSED)
{
    for (int v6 = 0; v6 < 2; v6++) {
        const char *client = v6 ? CLIENT6 : CLIENT, *vip = v6 ? WEB6 : WEB;
        const struct service *service = SERVE(1 + v6, vip, PROTOCOL_UDP, 50);
        const size_t full = v6 ? 1448 : 1480, fits = v6 ? 1400 : 1424;
        const struct frame whole = UDP(client, vip, .size = 2 * full - 8);

        rig_run(ETHERNET(frame_fragment(whole, full, full, 5)));
        detour_serve(detour, now_ms());
        rig_run(ETHERNET(frame_fragment(whole, 0, full, 5)));
        detour_serve(detour, now_ms());
        detour_serve(detour, now_ms());
        for (size_t offset = 0; offset <= full; offset += full) {
            assert_daemon_sent(piece(service, client, frame_fragment(whole, offset, fits, 5)));
            assert_daemon_sent(
                piece(service, client, frame_fragment(whole, offset + fits, full - fits, 5)));
        }
    }
}

static void only_the_first_fragment_to_an_unused_port_is_answered(void **state UNUSED)
{
    const struct frame whole = UDP(CLIENT, "198.18.0.1:81", .size = 2000);

    SERVE(1, WEB, PROTOCOL_UDP, 2);
    assert_int_equal(rig_run(ETHERNET(frame_fragment(whole, 0, 1200, 1))).verdict, XDP_TX);
    assert_drops(frame_fragment(whole, 1200, 1200, 1), DROP_UNUSED_PORT);
}

#define DETOUR_TEST(name) cmocka_unit_test_setup_teardown(name, start, finish)

int main(void)
{
    const struct CMUnitTest tests[] = {
        DETOUR_TEST(fragments_in_order_never_reach_the_daemon),
        DETOUR_TEST(early_fragments_wait_for_the_first),
        DETOUR_TEST(orphans_are_given_up_and_counted),
        DETOUR_TEST(a_packet_without_df_is_split_to_fit),
        DETOUR_TEST(full_size_fragments_are_split_again_even_when_early),
        DETOUR_TEST(only_the_first_fragment_to_an_unused_port_is_answered),
    };

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
