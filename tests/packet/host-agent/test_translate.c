/* What the host does to the packets of connections that it holds, and to everything else. */
#include "tests/packet/host-agent/rig.h"

static struct frame icmp_error(const char *from, const char *to, struct frame quoted, size_t size)
{
    return ICMP(from, with_port(to, 0), .type = inner.v6 ? ICMPV6_TYPE_TOO_BIG : 3,
                .code = inner.v6 ? 0 : ICMPV4_CODE_TOO_BIG, .info = 1300, .payload = quoted.bytes,
                .size = MIN(size, quoted.length));
}

TEST(a_connection_is_translated_both_ways)
{
    rig_connect();
    assert_inbound(TCP, CLIENT_ACK, .size = 1399, .tos = 0xb9, .ttl = 9, .df = true);
    assert_outbound(TCP, SERVER_ACK, .size = 1400, .tos = 0x2a);
    assert_int_equal(rig_slot(LOCAL)->load, 1);
}

TEST(datagrams_are_translated_both_ways)
{
    rig_use_udp();
    assert_inbound(UDP, .size = 33);
    assert_outbound(UDP, .size = 700);
    assert_inbound(UDP, .size = 0);
    assert_outbound(UDP, .size = 5, .no_checksum = true);
}

TEST(options_and_extension_headers_are_kept)
{
    rig_connect();
    for (unsigned options = 1; options <= 4; options++) {
        assert_inbound(TCP, CLIENT_ACK, .options = options, .size = 10);
        assert_outbound(TCP, SERVER_ACK, .options = options, .size = 10);
        assert_passes(
            ingress(FROM(outer.mux, TCP(inner.client, inner.vip, CLIENT_ACK), .options = options)),
            TCP(inner.client, inner.backend, CLIENT_ACK));
    }
}

TEST(replies_keep_their_vlan_tags)
{
    rig_connect();
    assert_outcome(egress(ETHERNET(TCP(inner.backend, inner.client, SERVER_ACK), .vlans = {7, 8})),
                   PASS, ETHERNET(TCP(inner.vip, inner.client, SERVER_ACK), .vlans = {7, 8}));
}

TEST(congestion_in_the_tunnel_reaches_the_inner_packet)
{
    rig_connect();
    for (uint8_t ecn = 1; ecn <= 3; ecn++)
        assert_passes(
            ingress(FROM(outer.mux, TCP(inner.client, inner.vip, CLIENT_ACK, .tos = 0xb8 | ecn),
                         .tos = ECN_CONGESTED)),
            TCP(inner.client, inner.backend, CLIENT_ACK, .tos = 0xbb));
    assert_drops(
        ingress(FROM(outer.mux, TCP(inner.client, inner.vip, CLIENT_ACK), .tos = ECN_CONGESTED)),
        DROP_CONGESTED);
}

TEST(fragments_arrive_in_any_order)
{
    const struct frame sent = UDP(inner.client, inner.vip, .size = 2500);
    const struct frame wanted = UDP(inner.client, inner.backend, .size = 2500);

    rig_use_udp();
    for (int offset = 2000; offset >= 0; offset -= 1000)
        assert_passes(
            ingress(FROM(outer.mux, frame_fragment(sent, offset, 1000, 77), .ports = {40000, 80})),
            frame_fragment(wanted, offset, 1000, 77));
}

TEST(fragmented_replies_come_from_the_vip)
{
    const struct frame sent = UDP(inner.backend, inner.client, .size = 2500);
    const struct frame wanted = UDP(inner.vip, inner.client, .size = 2500);
    const struct frame other = UDP(with_port(inner.backend, 53), inner.client, .size = 2500);

    rig_use_udp();
    assert_inbound(UDP, .size = 10);
    for (int offset = 0; offset <= 2000; offset += 1000)
        assert_passes(egress(ETHERNET(frame_fragment(sent, offset, 1000, 77))),
                      frame_fragment(wanted, offset, 1000, 77));

    /* The same id, on a datagram of another flow. */
    for (int offset = 0; offset <= 2000; offset += 1000)
        assert_untouched(egress, ETHERNET(frame_fragment(other, offset, 1000, 77)));
}

TEST(an_error_about_a_reply_reaches_the_backend)
{
    const size_t header = inner.v6 ? 40 : 20, sizes[] = {header + 8, header + 18, 500};
    const struct frame seen = TCP(inner.vip, inner.client, SERVER_ACK, .size = 1400);
    const struct frame sent = TCP(inner.backend, inner.client, SERVER_ACK, .size = 1400);

    rig_connect();
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++)
        assert_passes(ingress(DELIVER(icmp_error(inner.router, inner.vip, seen, sizes[i]))),
                      icmp_error(inner.router, inner.backend, sent, sizes[i]));
}

TEST(an_error_from_the_backend_comes_from_the_vip)
{
    const struct frame seen = UDP(inner.client, inner.backend, .size = 20);
    const struct frame sent = UDP(inner.client, inner.vip, .size = 20);

    rig_use_udp();
    assert_inbound(UDP, .size = 20);
    assert_passes(egress(ETHERNET(icmp_error(with_port(inner.backend, 0), inner.client, seen, 99))),
                  icmp_error(with_port(inner.vip, 0), inner.client, sent, 99));
}

TEST(a_guest_gets_its_own_address_and_port)
{
    rig_bucket(GUEST, NO_BACKEND, 0);
    assert_passes(ingress(DELIVER(TCP(inner.client, inner.vip, .flags = SYN))),
                  TCP(inner.client, inner.guest, .flags = SYN));
    assert_passes(egress(ETHERNET(TCP(inner.guest, inner.client, .flags = SYN | ACK, .ack = 1))),
                  TCP(inner.vip, inner.client, .flags = SYN | ACK, .ack = 1));
}

TEST(a_backend_that_calls_itself_sees_the_vip)
{
    const char *caller = with_port(inner.backend, 41000), *pose = with_port(inner.vip, 41000);

    assert_passes(ingress(DELIVER(TCP(caller, inner.vip, .flags = SYN))),
                  TCP(pose, inner.backend, .flags = SYN));
    assert_sends(egress(ETHERNET(TCP(inner.backend, pose, .flags = SYN | ACK, .ack = 1))),
                 ETHERNET(TCP(inner.vip, caller, .flags = SYN | ACK, .ack = 1), .returned = true));
}

TEST(other_traffic_is_untouched)
{
    struct frame other_vni = DELIVER(TCP(inner.client, inner.vip, .flags = SYN));
    const struct frame frames[] = {
        ETHERNET(TCP(with_port(inner.client, 40001), inner.backend, .flags = SYN)),
        ETHERNET(TCP(inner.backend, with_port(inner.client, 40001), .flags = SYN | ACK)),
        ETHERNET(UDP(inner.client, inner.backend, .size = 10)),
        ETHERNET(ICMP(inner.router, with_port(inner.backend, 0), .type = 8, .size = 10)),
        ETHERNET(TCP(inner.client, inner.vip, CLIENT_ACK)), /* Not through the tunnel. */
        ETHERNET(UDP(inner.client, inner.backend, .size = 40), .ethertype = ETH_P_ARP),
        TO(outer.low, TCP(inner.client, inner.vip, .flags = SYN)),
    };

    rig_connect();
    for (size_t i = 0; i < G_N_ELEMENTS(frames); i++) {
        assert_untouched(ingress, frames[i]);
        assert_untouched(egress, frames[i]);
    }
    other_vni.bytes[ETH_HLEN + (outer.v6 ? 40 : 20) + 8 + 5]++;
    assert_untouched(ingress, other_vni);
}

TEST(the_tunnel_is_no_way_round_a_firewall)
{
    const struct frame syn = TCP(inner.client, inner.vip, .flags = SYN);

    assert_drops(ingress(FROM(outer.stranger, syn)), DROP_FOREIGN_SOURCE);
    assert_drops(ingress(FROM(outer.stranger, syn, .kind = TUNNEL_PROBE)), DROP_FOREIGN_SOURCE);
    assert_drops(ingress(DELIVER(TCP(inner.client, inner.backend, .flags = SYN))), DROP_NO_SERVICE);
    assert_drops(ingress(DELIVER(TCP(inner.client, with_port(inner.vip, 22), .flags = SYN))),
                 DROP_NO_SERVICE);
    assert_drops(ingress(DELIVER(UDP(inner.client, inner.vip))), DROP_NO_SERVICE);

    /* Nor to a direct connection that is tracked. */
    assert_untouched(ingress, ETHERNET(TCP(inner.client, inner.guest, .flags = SYN)));
    assert_drops(ingress(DELIVER(TCP(inner.client, inner.guest, .flags = SYN))), DROP_NO_SERVICE);
}

static bool is_let_in(const char *sender)
{
    const struct frame probe =
        TUNNEL(TCP(inner.client, inner.vip), sender, "10.0.0.2:4789", .kind = TUNNEL_PROBE);

    return relay(ETHERNET(probe)).verdict != TC_ACT_SHOT;
}

TEST(the_fabric_ends_where_its_prefixes_do)
{
    GArray *usual = rig.site.fabric;
    g_autoptr(json_t) texts = json_pack("[ss]", "10.4.0.0/16", "10.9.9.0/24");
    g_autoptr(GArray) narrower = prefixes_from_json(texts);

    assert_true(is_let_in("10.5.0.0:1"));
    rig.site.fabric = narrower;
    rig_install();
    rig.site.fabric = usual;
    assert_false(is_let_in("10.3.255.255:1"));
    assert_true(is_let_in("10.4.0.0:1"));
    assert_true(is_let_in("10.4.255.255:1"));
    assert_false(is_let_in("10.5.0.0:1"));
    assert_true(is_let_in("10.9.9.9:1"));
}

TEST(a_cut_inner_packet_is_dropped)
{
    const struct frame whole = TCP(inner.client, inner.vip, CLIENT_ACK, .options = 1, .size = 8);
    const uint16_t type = inner.v6 ? ETH_P_IPV6 : ETH_P_IP;

    rig_connect();
    for (size_t length = 0; length < whole.length; length++)
        assert_drops(ingress(FROM(outer.mux, frame_resized(whole, length), .ethertype = type)),
                     DROP_MALFORMED);
    assert_drops(ingress(FROM(outer.mux, whole, .ethertype = ETH_P_ARP)), DROP_MALFORMED);
}

TEST(offloaded_segments_pass_and_merged_datagrams_do_not)
{
    const struct frame frame = DELIVER(TCP(inner.client, inner.vip, CLIENT_ACK, .size = 100));
    struct __sk_buff context = {.gso_size = 1400, .gso_segs = 2};

    rig_connect();
    assert_passes(
        run_program_on(rig.bpf->progs.host_egress,
                       ETHERNET(TCP(inner.backend, inner.client, SERVER_ACK, .size = 2800)),
                       &context),
        TCP(inner.vip, inner.client, SERVER_ACK, .size = 2800));
    context = (struct __sk_buff){.gso_size = 200, .gso_segs = 2};
    assert_drops(run_program_on(rig.bpf->progs.host_ingress, frame_resized(frame, 2 * frame.length),
                                &context),
                 DROP_MERGED);
}

/* The verifier keeps the programs in bounds; this shows that no drop goes uncounted. */
TEST(every_drop_of_a_damaged_packet_is_counted)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    const struct frame quoted = TCP(inner.vip, inner.client, SERVER_ACK);
    const struct frame seeds[] = {
        DELIVER(TCP(inner.client, inner.vip, CLIENT_ACK, .options = 1, .size = 8)),
        DELIVER(TCP(with_port(inner.client, 9), inner.vip, .flags = SYN)),
        DELIVER(icmp_error(inner.router, inner.vip, quoted, 99)),
    };
    uint64_t shot = 0, counted = 0;

    rig_connect();
    rig_bucket(LOCAL, NO_BACKEND, 1 << LOW);
    for (int i = 0; i < 1500; i++) {
        struct frame frame = seeds[i % G_N_ELEMENTS(seeds)];

        for (int n = g_rand_int_range(random, 1, 4); n > 0; n--)
            frame.bytes[g_rand_int_range(random, ETH_HLEN, frame.length)] = g_rand_int(random);
        shot += relay(frame).verdict == TC_ACT_SHOT;
    }
    for (int reason = 0; reason < N_DROP_REASONS; reason++)
        counted += rig_drops(reason);
    assert_true(shot > 100);
    assert_int_equal(counted, shot + rig_events(EVENT_RESET));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_connection_is_translated_both_ways),
        RIG_TEST(datagrams_are_translated_both_ways),
        RIG_TEST(options_and_extension_headers_are_kept),
        RIG_TEST(replies_keep_their_vlan_tags),
        RIG_TEST(congestion_in_the_tunnel_reaches_the_inner_packet),
        RIG_TEST(fragments_arrive_in_any_order),
        RIG_TEST(fragmented_replies_come_from_the_vip),
        RIG_TEST(an_error_about_a_reply_reaches_the_backend),
        RIG_TEST(an_error_from_the_backend_comes_from_the_vip),
        RIG_TEST(a_guest_gets_its_own_address_and_port),
        RIG_TEST(a_backend_that_calls_itself_sees_the_vip),
        RIG_TEST(other_traffic_is_untouched),
        RIG_TEST(the_tunnel_is_no_way_round_a_firewall),
        RIG_TEST(the_fabric_ends_where_its_prefixes_do),
        RIG_TEST(a_cut_inner_packet_is_dropped),
        RIG_TEST(offloaded_segments_pass_and_merged_datagrams_do_not),
        RIG_TEST(every_drop_of_a_damaged_packet_is_counted),
    };

    return rig_run("translation", tests, G_N_ELEMENTS(tests));
}
