/* What the SMux answers as the VIP, and ICMP errors on their way to a backend. */
#include "tests/packet/smux/rig.h"

static struct frame icmp_error(const char *from, const char *to, uint8_t type, uint8_t code,
                               uint32_t info, struct frame cause, size_t quote)
{
    return ICMP(from, to, .type = type, .code = code, .info = info, .df = true,
                .payload = cause.bytes, .size = quote);
}

static void unused_vips_and_ports_and_empty_pools_are_reset(void **state UNUSED)
{
    static const struct {
        const char *client, *vip;
        enum drop_reason reason;
    } cases[] = {
        {CLIENT, "198.18.9.9:80", DROP_UNUSED_VIP},
        {CLIENT, "198.18.0.1:81", DROP_UNUSED_PORT},
        {CLIENT, WEB, DROP_NO_BACKEND},
        {CLIENT6, "[2001:db8:f::9]:80", DROP_UNUSED_VIP},
        {CLIENT6, "[2001:db8:f::1]:81", DROP_UNUSED_PORT},
        {CLIENT6, WEB6, DROP_NO_BACKEND},
    };

    SERVE(1, WEB, PROTOCOL_TCP, 0);
    SERVE(2, WEB6, PROTOCOL_TCP, 0);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        const char *client = cases[i].client, *vip = cases[i].vip;

        assert_sends(TCP(client, vip, .flags = SEGMENT_SYN, .seq = 0xfffffffe, .size = 5,
                         .options = 2, .tcp_options = "\2\4\5\xb4", .tcp_options_length = 4,
                         .window = 99, .tos = 3),
                     TCP(vip, client, .flags = SEGMENT_RST | SEGMENT_ACK, .ack = 4, .df = true));
        assert_sends(
            TCP(client, vip, .flags = SEGMENT_ACK, .seq = 1, .ack = 77, .size = 900, .id = 5),
            TCP(vip, client, .flags = SEGMENT_RST, .seq = 77, .df = true));
        assert_drops(TCP(client, vip, .flags = SEGMENT_RST), cases[i].reason);
        assert_int_equal(rig_drops(cases[i].reason), i < 3 ? 3 : 6);
    }
}

static void other_protocols_are_told_by_icmp(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 1);
    SERVE(2, WEB6, PROTOCOL_TCP, 1);

    const struct frame udp = UDP(CLIENT, WEB, .size = 3), udp6 = UDP(CLIENT6, WEB6, .size = 999);
    const struct frame gre = frame_ip(FRAME_SPEC(CLIENT, WEB, .protocol = IPPROTO_GRE, .size = 8));
    const struct frame ping = ICMP(CLIENT, "198.18.9.9", .type = ICMPV4_TYPE_ECHO);

    assert_sends(udp, icmp_error(WEB, CLIENT, 3, ICMPV4_CODE_PORT, 0, udp, 28));
    assert_sends(udp6, icmp_error(WEB6, CLIENT6, 1, ICMPV6_CODE_PORT, 0, udp6, 256));
    assert_sends(gre, icmp_error(WEB, CLIENT, 3, ICMPV4_CODE_PROTOCOL, 0, gre, 28));
    assert_sends(ping, icmp_error("198.18.9.9", CLIENT, 3, ICMPV4_CODE_HOST, 0, ping, 28));
}

static void only_a_single_host_is_answered(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 1);
    assert_drops(UDP("224.0.0.1:1", WEB), DROP_UNUSED_PORT);
    assert_drops(TCP("0.0.0.0:1", "198.18.0.1:81"), DROP_UNUSED_PORT);
    assert_drops(UDP("[ff02::1]:1", WEB6), DROP_UNUSED_VIP);
    assert_drops(ICMP("255.255.255.255", WEB, .type = ICMPV4_TYPE_ECHO), DROP_BAD_SOURCE);
}

static void too_big_states_what_fits(void **state UNUSED)
{
    for (int way = 0; way < 4; way++) {
        const bool v6 = way & 1, hosts_v6 = way & 2;
        const char *client = v6 ? CLIENT6 : CLIENT, *vip = v6 ? WEB6 : WEB;
        const uint32_t room = hosts_v6 ? 1430 : 1450, data = room - (v6 ? 60 : 40);
        const struct frame over = TCP(client, vip, .df = true, .size = data + 1);

        SERVE(1 + way, vip, PROTOCOL_TCP, 1, hosts_v6);
        assert_int_not_equal(rig_backend(TCP(client, vip, .df = true, .size = data)), 0);
        assert_sends(over, icmp_error(vip, client, v6 ? 2 : 3, v6 ? 0 : 4, room, over, 256));
    }
    assert_int_equal(rig_drops(DROP_TOO_BIG), 4);
}

/* Taking off a tunnel header leaves its bytes in the buffer, just where the answer goes. */
static void an_answer_built_over_old_bytes_sets_every_field(void **state UNUSED)
{
    uint8_t ones[1460];

    memset(ones, 0xff, sizeof(ones));
    SERVE(1, WEB, PROTOCOL_TCP, 1);

    const struct frame over = TCP(CLIENT, WEB, .df = true, .payload = ones, .size = sizeof(ones));
    struct frame handed =
        TUNNEL(over, "10.255.255.255:65535", HANDOFF, .kind = TUNNEL_HANDOFF, .backend = ~0u,
               .hops = 255, .ports = {65535, 65535}, .id = 65535, .tos = 0xfc);

    memset(handed.bytes + 26, 0xff, 6); /* The UDP checksum, and VXLAN's flags. */
    assert_frame_equal(
        rig_run(ETHERNET(handed, .vlans = {9})).frame,
        ETHERNET(icmp_error(WEB, CLIENT, 3, 4, 1450, over, 256), .vlans = {9}, .returned = true));
}

static void pings_are_answered(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 0);
    SERVE(2, WEB6, PROTOCOL_TCP, 0);
    for (int v6 = 0; v6 < 2; v6++) {
        const char *client = v6 ? CLIENT6 : CLIENT, *vip = v6 ? WEB6 : WEB;
        const struct frame ping =
            ICMP(client, vip, .type = v6 ? 128 : 8, .info = 0x10002, .size = 2001, .ttl = 3);
        const struct frame pong =
            ICMP(vip, client, .type = v6 ? 129 : 0, .info = 0x10002, .size = 2001);

        assert_sends(ping, pong);
        assert_sends(frame_fragment(ping, 0, 1200, 7), frame_fragment(pong, 0, 1200, 7));
        assert_sends(frame_fragment(ping, 1200, 1200, 7), frame_fragment(pong, 1200, 1200, 7));
        assert_drops(ICMP(client, vip, .type = v6 ? 129 : 0), DROP_STRAY_ICMP);
    }
    assert_sends(ICMP(CLIENT, WEB, .type = 8), ICMP(WEB, CLIENT, .type = 0));
}

static void an_icmp_error_follows_the_connection_that_it_quotes(void **state UNUSED)
{
    const struct service *web = SERVE(1, WEB, PROTOCOL_TCP, 50);
    const struct service *web6 = SERVE(2, WEB6, PROTOCOL_UDP, 50);
    const struct frame reply = TCP(WEB, CLIENT, .size = 1400, .options = 1);
    const struct frame reply6 = frame_fragment(UDP(WEB6, CLIENT6, .size = 2000), 0, 1400, 1);
    const struct frame error = icmp_error("203.0.113.1", WEB, 3, 4, 1280, reply, 32);
    const struct frame error6 = icmp_error("2001:db8::1", WEB6, 2, 0, 1280, reply6, 1000);

    assert_sends(error, DELIVERY(error, CLIENT, rig_owner(web, CLIENT)));
    assert_sends(error6, DELIVERY(error6, CLIENT6, rig_owner(web6, CLIENT6)));
    assert_drops(icmp_error("203.0.113.1", WEB, 3, 4, 1280, reply, 31), DROP_STRAY_ICMP);
    assert_drops(icmp_error("203.0.113.1", "198.18.0.2", 3, 4, 1280, reply, 32), DROP_STRAY_ICMP);
    assert_drops(icmp_error("203.0.113.1", WEB, 11, 0, 0, UDP(WEB, CLIENT), 28), DROP_STRAY_ICMP);
}

static void an_icmp_error_is_never_answered(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 0);
    assert_drops(icmp_error("203.0.113.1", WEB, 3, 4, 1280, TCP(WEB, CLIENT), 40), DROP_NO_BACKEND);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(unused_vips_and_ports_and_empty_pools_are_reset),
        RIG_TEST(other_protocols_are_told_by_icmp),
        RIG_TEST(only_a_single_host_is_answered),
        RIG_TEST(too_big_states_what_fits),
        RIG_TEST(an_answer_built_over_old_bytes_sets_every_field),
        RIG_TEST(pings_are_answered),
        RIG_TEST(an_icmp_error_follows_the_connection_that_it_quotes),
        RIG_TEST(an_icmp_error_is_never_answered),
    };

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
