/* Packets that the SMux sends on, and those that it leaves alone. */
#include "tests/packet/smux/rig.h"

static const struct {
    const char *client, *vip;
} families[] = {{CLIENT, WEB}, {CLIENT6, WEB6}};

static void every_shape_of_packet_is_tunnelled_exactly(void **state UNUSED)
{
    static const struct {
        struct frame_spec ip;
        struct ethernet_spec link;
    } shapes[] = {
        {.ip = {.flags = SEGMENT_SYN}},
        {.ip = {.flags = SEGMENT_ACK, .size = 1001, .df = true, .ttl = 1}},
        {.ip = {.tos = 0xb9}},
        {.ip = {.tos = 0x03, .options = 1}},
        {.ip = {.options = 6, .size = 3}},
        {.link = {.vlans = {7}}},
        {.ip = {.options = 2, .tos = 0x2a}, .link = {.vlans = {7, 4094}}},
    };

    for (int way = 0; way < 8; way++) {
        const bool udp = way & 1, hosts_v6 = way & 2, v6 = way & 4;
        const char *client = families[v6].client, *vip = families[v6].vip;
        const struct service *service =
            SERVE(1 + way, vip, udp ? PROTOCOL_UDP : PROTOCOL_TCP, 5, hosts_v6);

        for (size_t i = 0; i < G_N_ELEMENTS(shapes); i++) {
            struct frame_spec spec = shapes[i].ip;
            struct ethernet_spec link = shapes[i].link;

            spec.from = client;
            spec.to = vip;
            spec.protocol = udp ? IPPROTO_UDP : IPPROTO_TCP;

            const struct frame packet = frame_ip(spec);
            const struct outcome outcome = rig_run(frame_ethernet(packet, link));

            link.returned = true;
            assert_int_equal(outcome.verdict, XDP_TX);
            assert_frame_equal(
                outcome.frame,
                frame_ethernet(
                    DELIVERY(packet, client, rig_owner(service, client), .tos = spec.tos), link));
        }
        assert_int_equal(directory_totals(rig.directory, service->id).packets,
                         G_N_ELEMENTS(shapes));
    }
}

static void padding_stays_outside_the_tunnel(void **state UNUSED)
{
    const struct service *service = SERVE(1, WEB, PROTOCOL_UDP, 2);
    const struct frame packet = UDP(CLIENT, WEB, .size = 1);
    const struct frame delivery = DELIVERY(packet, CLIENT, rig_owner(service, CLIENT));

    assert_sends(frame_resized(packet, 46), frame_resized(delivery, 46 + TUNNEL_OVERHEAD_V4));
    assert_int_equal(directory_totals(rig.directory, 1).bytes, packet.length);
}

static void flows_follow_the_table_and_ports_choose_the_service(void **state UNUSED)
{
    const struct service *web = SERVE(1, WEB, PROTOCOL_TCP, 7, .buckets = MAX_BUCKETS);
    const struct service *other = SERVE(2, "198.18.0.1:443", PROTOCOL_TCP, 3, .buckets = 4);
    const struct service *udp = SERVE(3, WEB, PROTOCOL_UDP, 1, .buckets = 1);

    for (int i = 0; i < 500; i++) {
        g_autofree char *client = g_strdup_printf("192.0.2.%d:%d", 1 + i % 200, 1024 + 97 * i);

        assert_int_equal(rig_backend(TCP(client, WEB)), rig_owner(web, client)->id);
        assert_int_equal(rig_backend(TCP(client, "198.18.0.1:443")), rig_owner(other, client)->id);
        assert_int_equal(rig_backend(UDP(client, WEB)), udp->backends[0].id);
    }
}

static void other_traffic_is_untouched(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 2);

    const struct frame elsewhere = UDP(CLIENT, "10.0.0.9:80", .size = 100);
    const struct frame frames[] = {
        ETHERNET(TCP(CLIENT, MUX ":179")),
        ETHERNET(TCP(CLIENT6, "[" MUX6 "]:179", .options = 1), .vlans = {5}),
        ETHERNET(ICMP(CLIENT, MUX, .type = ICMPV4_TYPE_ECHO)),
        ETHERNET(ICMP("fe80::1", "ff02::1", .type = 135)),
        ETHERNET(elsewhere),
        ETHERNET(frame_fragment(elsewhere, 48, 48, 1)),
        ETHERNET(frame_resized(elsewhere, 22)),
        ETHERNET(TCP(CLIENT, WEB), .ethertype = ETH_P_ARP),
        ETHERNET(TUNNEL(TCP(CLIENT, WEB), "10.0.0.1:50000", MUX ":4789", .kind = TUNNEL_DELIVER)),
        ETHERNET(UDP("10.0.0.1:50000", MUX ":4789", .size = 80)),
        ETHERNET(frame_resized(elsewhere, 0)),
    };

    for (size_t i = 0; i < G_N_ELEMENTS(frames); i++)
        assert_passes(frames[i]);
}

static void no_truncated_packet_is_forwarded(void **state UNUSED)
{
    for (int v6 = 0; v6 < 2; v6++) {
        SERVE(1 + v6, families[v6].vip, PROTOCOL_TCP, 2);
        for (unsigned options = 0; options < 3; options++) {
            const struct frame whole =
                TCP(families[v6].client, families[v6].vip, .options = options, .size = 9);

            for (size_t length = 0; length < whole.length; length++)
                if (length < (v6 ? 40 : 20))
                    assert_passes(ETHERNET(frame_resized(whole, length)));
                else
                    assert_drops(frame_resized(whole, length), DROP_MALFORMED);
        }
    }
}

static void odd_headers_are_not_trusted(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 2);
    SERVE(2, WEB6, PROTOCOL_TCP, 2);

    struct frame understated = TCP(CLIENT, WEB), mapped = TCP(CLIENT6, WEB6);

    understated.bytes[3] = 30;
    assert_drops(understated, DROP_MALFORMED);
    assert_drops(TCP(CLIENT6, WEB6, .options = MAX_EXTENSION_HEADERS + 1), DROP_MALFORMED);
    memcpy(mapped.bytes + 24, sample_addr("198.18.0.1").bytes, 16);
    assert_passes(ETHERNET(mapped));
}

static void the_longest_source_prefix_chooses_the_mapping(void **state UNUSED)
{
    static const struct {
        const char *client;
        uint32_t backend;
    } cases[] = {
        {"10.0.255.255:1", 100}, {"10.1.0.0:1", 101},   {"10.1.4.255:1", 101},
        {"10.1.5.0:1", 102},     {"10.1.5.255:1", 102}, {"10.1.6.0:1", 101},
        {"10.2.0.0:1", 100},     {"10.7.7.7:1", 101},   {"10.7.7.8:1", 100},
        {"[fd00:1::9]:1", 201},  {"[fd00:2::]:1", 200}, {"[2001:db8::1]:1", 200},
    };

    for (int v6 = 0; v6 < 2; v6++) {
        struct service *service = SERVE(1 + v6, families[v6].vip, PROTOCOL_TCP, 3);

        sample_give_all(service, 0, 0);
        sample_add_local(service, (const char *[]){"10.1.0.0/16", "10.7.7.7", "fd00:1::/32", NULL},
                         1);
        sample_add_local(service, (const char *[]){"10.1.5.0/24", NULL}, 2);
    }
    rig_install();
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++)
        assert_int_equal(rig_backend(TCP(cases[i].client, cases[i].client[0] == '[' ? WEB6 : WEB)),
                         cases[i].backend);
}

static void port_blocks_lead_to_their_holders(void **state UNUSED)
{
    struct service *snat = SERVE(1, WEB, PROTOCOL_TCP, 3);
    struct service *l7 = SERVE(2, "198.18.0.2:80", PROTOCOL_HTTP, 3);

    SERVE(3, "198.18.0.1:1030", PROTOCOL_TCP, 1);
    sample_add_block(snat, (struct port_block){1024, 256, 2});
    sample_add_block(snat, (struct port_block){65408, 128, 1});
    sample_add_block(l7, (struct port_block){4096, 4096, NO_BACKEND});
    rig_install();
    assert_int_equal(rig_backend(TCP(CLIENT, "198.18.0.1:1023")), 0);
    assert_int_equal(rig_backend(TCP(CLIENT, "198.18.0.1:1024")), 102);
    assert_int_equal(rig_backend(UDP(CLIENT, "198.18.0.1:1279")), 102);
    assert_int_equal(rig_backend(TCP(CLIENT, "198.18.0.1:1280")), 0);
    assert_int_equal(rig_backend(TCP(CLIENT, "198.18.0.1:65535")), 101);
    assert_int_equal(rig_backend(TCP(CLIENT, "198.18.0.1:1030")), 300);
    assert_int_equal(rig_backend(UDP(CLIENT, "198.18.0.2:5000")), 0);
    for (int port = 5000; port < 5070; port++) {
        g_autofree char *vip = g_strdup_printf("198.18.0.2:%d", port);

        assert_int_equal(rig_backend(TCP(CLIENT, vip)), 200 + port % SAMPLE_BUCKETS % 3);
    }
    snat->n_blocks = 1;
    rig_install();
    assert_int_equal(rig_backend(TCP(CLIENT, "198.18.0.1:65535")), 0);
}

static void the_last_draining_backend_keeps_its_connections(void **state UNUSED)
{
    struct service *service = SERVE(1, WEB, PROTOCOL_TCP, 1);

    sample_give_all(service, 0, NO_BACKEND);
    rig_install();
    assert_int_equal(rig_backend(TCP(CLIENT, WEB, .flags = SEGMENT_ACK)), 100);
    assert_int_equal(rig_backend(TCP(CLIENT, WEB, .flags = SEGMENT_SYN)), 0);
    service->backends[0].unreachable = true;
    rig_install();
    assert_int_equal(rig_backend(TCP(CLIENT, WEB, .flags = SEGMENT_ACK)), 0);
    assert_int_equal(rig_drops(DROP_NO_BACKEND), 2);
}

static void a_backend_on_this_machine_is_reached_through_the_stack(void **state UNUSED)
{
    for (int v6 = 0; v6 < 2; v6++) {
        struct service *service = SERVE(1 + v6, WEB, PROTOCOL_TCP, 1);
        const struct frame packet = TCP(CLIENT, WEB);

        service->backends[0].host = sample_addr(v6 ? MUX6 : MUX);
        rig_install();

        const struct outcome outcome = rig_run(ETHERNET(packet));

        assert_int_equal(outcome.verdict, XDP_PASS);
        assert_frame_equal(outcome.frame, ETHERNET(DELIVERY(packet, CLIENT, service->backends)));
    }
}

static void a_hunting_syn_names_both_hosts(void **state UNUSED)
{
    struct service *service = SERVE(1, WEB, PROTOCOL_TCP, 2, true, .buckets = 1);
    const struct backend *owner = service->backends;
    const struct frame syn = TCP(CLIENT, WEB, .flags = SEGMENT_SYN);
    const struct frame ack = TCP(CLIENT, WEB, .flags = SEGMENT_ACK);
    const struct frame large = TCP(CLIENT, WEB, .flags = SEGMENT_SYN, .size = 1380);

    service->settings.dispatch = DISPATCH_HUNT;
    service->mappings[0].second = g_memdup2(&(uint16_t){1}, sizeof(uint16_t));
    rig_install();
    assert_sends(syn, DELIVERY(syn, CLIENT, owner, .segments = {"fd00::1:2", "fd00::1:1"},
                               .segments_left = 1));
    assert_sends(ack, DELIVERY(ack, CLIENT, owner));
    assert_sends(large, DELIVERY(large, CLIENT, owner));
    service->backends[1].unreachable = true;
    rig_install();
    assert_sends(syn, DELIVERY(syn, CLIENT, owner));
}

static struct frame handoff(struct frame inner, uint8_t tos)
{
    return TUNNEL(inner, "10.5.0.1:50000", HANDOFF, .kind = TUNNEL_HANDOFF, .tos = tos);
}

static void a_handoff_is_balanced_like_its_inner_packet(void **state UNUSED)
{
    for (int v6 = 0; v6 < 2; v6++) {
        const char *client = families[v6].client;
        const struct backend *owner =
            rig_owner(SERVE(1 + v6, families[v6].vip, PROTOCOL_TCP, 4), client);
        const struct frame packet = TCP(client, families[v6].vip, .tos = 0x22, .size = 30);
        const struct frame to_part =
            TUNNEL(packet, "10.5.0.1:1", "198.19.0.77:4789", .kind = TUNNEL_HANDOFF);

        assert_sends(handoff(packet, 0x22), DELIVERY(packet, client, owner, .tos = 0x22));
        assert_sends(handoff(packet, 0x23),
                     DELIVERY(frame_with_tos(packet, 0x23), client, owner, .tos = 0x23));
        assert_drops(handoff(frame_with_tos(packet, 0x20), 0x23), DROP_CONGESTED);
        assert_frame_equal(rig_run(ETHERNET(to_part, .vlans = {3, 4})).frame,
                           ETHERNET(DELIVERY(packet, client, owner, .tos = 0x22), .vlans = {3, 4},
                                    .returned = true));
    }
    rig.config.site->transit = sample_prefix("2001:db8:e::/64");
    rig_install();
    assert_int_not_equal(rig_backend(TUNNEL(TCP(CLIENT, WEB), "[fd00::5]:1", "[2001:db8:e::1]:4789",
                                            .kind = TUNNEL_HANDOFF)),
                         0);
}

static void a_handoff_is_no_way_into_the_machine(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 4);

    const struct frame packet = TCP(CLIENT, WEB);

    assert_drops(TUNNEL(packet, "192.0.2.1:1", HANDOFF, .kind = TUNNEL_HANDOFF),
                 DROP_FOREIGN_TUNNEL);
    assert_drops(TUNNEL(packet, "10.5.0.1:1", HANDOFF, .kind = TUNNEL_ASK), DROP_BAD_TUNNEL);
    assert_drops(TCP("10.5.0.1:1", HANDOFF), DROP_BAD_TUNNEL);
    assert_drops(handoff(TCP(CLIENT, MUX ":22"), 0), DROP_UNUSED_VIP);
    assert_drops(handoff(handoff(packet, 0), 0), DROP_UNUSED_VIP);
    assert_drops(handoff(frame_resized(packet, 30), 0), DROP_MALFORMED);
}

static void a_limit_passes_its_rate_and_spares_the_neighbour(void **state UNUSED)
{
    const struct frame packet = UDP(CLIENT, WEB, .size = 972);
    const int64_t start = now_ms();
    int64_t passed = 0;

    SERVE(1, WEB, PROTOCOL_UDP, 1)->settings.rate_mbps = 1;
    SERVE(2, WEB, PROTOCOL_TCP, 1);
    for (int i = 0; i < 500; i++) {
        passed += rig_backend(packet) != 0;
        assert_int_equal(rig_backend(TCP(CLIENT, WEB)), 200);
    }

    /* One packet takes 8 ms of the rate, and the burst is 50 ms. */
    assert_in_range(passed, 7, 8 + (now_ms() - start) / 8);
    assert_int_equal(directory_totals(rig.directory, 1).limited, 500 - passed);
    assert_int_equal(rig_drops(DROP_RATE_LIMIT), 500 - passed);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(every_shape_of_packet_is_tunnelled_exactly),
        RIG_TEST(padding_stays_outside_the_tunnel),
        RIG_TEST(flows_follow_the_table_and_ports_choose_the_service),
        RIG_TEST(other_traffic_is_untouched),
        RIG_TEST(no_truncated_packet_is_forwarded),
        RIG_TEST(odd_headers_are_not_trusted),
        RIG_TEST(the_longest_source_prefix_chooses_the_mapping),
        RIG_TEST(port_blocks_lead_to_their_holders),
        RIG_TEST(the_last_draining_backend_keeps_its_connections),
        RIG_TEST(a_backend_on_this_machine_is_reached_through_the_stack),
        RIG_TEST(a_hunting_syn_names_both_hosts),
        RIG_TEST(a_handoff_is_balanced_like_its_inner_packet),
        RIG_TEST(a_handoff_is_no_way_into_the_machine),
        RIG_TEST(a_limit_passes_its_rate_and_spares_the_neighbour),
    };

    return cmocka_run_group_tests(tests, rig_open, rig_close);
}
