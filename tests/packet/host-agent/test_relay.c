/* What the host does with packets of connections that it does not hold. */
#include <linux/if_packet.h>
#include <unistd.h>

#include "tests/packet/host-agent/rig.h"

#define BOTH_PEERS (1 << LOW | 1 << HIGH)
#define SEGMENT TCP(inner.client, inner.vip, CLIENT_ACK, .size = 10)
#define FIRST_SEGMENT TCP(inner.client, inner.vip, .flags = SYN, .seq = CLIENT_NEXT - 1)
#define RESET                                                                                      \
    ETHERNET(TCP(inner.vip, inner.client, .flags = RST, .seq = SERVER_NEXT, .df = !inner.v6))

TEST(candidates_are_asked_in_order_and_then_the_client_is_reset)
{
    rig_bucket(LOCAL, NO_BACKEND, BOTH_PEERS | 1 << GUEST);
    assert_sends(
        relay(FROM(outer.mux, SEGMENT, .backend = ID(LOCAL), .ttl = 3, .tos = 0xba)),
        TO(outer.low, SEGMENT, .kind = TUNNEL_ASK, .backend = ID(LOW), .hops = 1, .tos = 0xba));
    assert_sends(
        relay(FROM(outer.low, SEGMENT, .kind = TUNNEL_MISS, .backend = ID(LOW), .hops = 1)),
        TO(outer.high, SEGMENT, .kind = TUNNEL_ASK, .backend = ID(HIGH), .hops = 2));
    assert_sends(relay(FROM(outer.high, SEGMENT, .kind = TUNNEL_MISS, .backend = ID(HIGH))), RESET);
    assert_int_equal(rig_drops(DROP_NO_CONNECTION), 1);
    assert_int_equal(rig_entries(rig.bpf->maps.relays), 0);
}

TEST(the_candidate_that_kept_a_packet_gets_the_next_at_once)
{
    rig_bucket(LOCAL, NO_BACKEND, BOTH_PEERS);
    relay(DELIVER(SEGMENT));
    relay(FROM(outer.low, SEGMENT, .kind = TUNNEL_MISS, .backend = ID(LOW)));
    assert_sends(relay(DELIVER(SEGMENT)), TO(outer.high, SEGMENT, .kind = TUNNEL_ASK_CACHED,
                                             .backend = ID(HIGH), .hops = 1));
    assert_sends(relay(FROM(outer.high, SEGMENT, .kind = TUNNEL_MISS_CACHED, .backend = ID(HIGH))),
                 TO(outer.low, SEGMENT, .kind = TUNNEL_ASK, .backend = ID(LOW), .hops = 1));

    rig_bucket(LOCAL, NO_BACKEND, 1 << HIGH);
    assert_sends(relay(DELIVER(SEGMENT)),
                 TO(outer.high, SEGMENT, .kind = TUNNEL_ASK, .backend = ID(HIGH), .hops = 1));
}

TEST(a_search_goes_on_when_the_last_candidate_has_left_the_list)
{
    rig_bucket(LOCAL, NO_BACKEND, 1 << HIGH);
    assert_sends(relay(FROM(outer.low, SEGMENT, .kind = TUNNEL_MISS, .backend = ID(LOW))),
                 TO(outer.high, SEGMENT, .kind = TUNNEL_ASK, .backend = ID(HIGH), .hops = 1));
}

TEST(a_candidate_needs_no_table_to_answer)
{
    g_hash_table_remove_all(rig.config.services);
    rig_install();
    assert_sends(relay(FROM(outer.low, SEGMENT, .kind = TUNNEL_ASK, .backend = 99, .hops = 4)),
                 TO(outer.low, SEGMENT, .kind = TUNNEL_MISS, .backend = 99, .hops = 4));
    assert_sends(relay(FROM(outer.low, SEGMENT, .kind = TUNNEL_ASK_CACHED, .backend = 99)),
                 TO(outer.low, SEGMENT, .kind = TUNNEL_MISS_CACHED, .backend = 99));
}

TEST(dead_and_agentless_candidates_are_passed_over)
{
    rig.backends[LOW].unreachable = true;
    rig.backends[HIGH].agentless = true;
    rig_bucket(LOCAL, NO_BACKEND, BOTH_PEERS);
    assert_sends(relay(DELIVER(SEGMENT)), RESET);
}

TEST(what_an_isolated_candidate_may_hold_is_not_reset)
{
    rig.backends[HIGH].unreachable = rig.backends[HIGH].isolated = true;
    rig_bucket(LOCAL, NO_BACKEND, 1 << HIGH);
    assert_drops(relay(DELIVER(SEGMENT)), DROP_ISOLATED);
    rig_connect();
}

TEST(no_reset_is_sent_without_the_lease_or_for_a_reset)
{
    assert_drops(relay(DELIVER(TCP(inner.client, inner.vip, .flags = RST))), DROP_NO_CONNECTION);
    datapath_renew(rig.datapath, now_ms() / 2);
    assert_drops(relay(DELIVER(SEGMENT)), DROP_NO_LEASE);
    rig_connect();
}

TEST(with_relay_off_nobody_is_asked)
{
    rig.site.relay = false;
    rig_bucket(LOCAL, NO_BACKEND, BOTH_PEERS);
    assert_sends(relay(DELIVER(SEGMENT)), RESET);
}

TEST(the_hop_limit_ends_a_loop)
{
    rig_bucket(HIGH, NO_BACKEND, 0);
    assert_drops(relay(FROM(outer.low, FIRST_SEGMENT, .kind = TUNNEL_ACCEPT, .hops = 250)),
                 DROP_HOP_LIMIT);
}

TEST(a_syn_goes_to_the_owner_whatever_the_mux_chose)
{
    rig_bucket(HIGH, NO_BACKEND, 1 << LOCAL | 1 << LOW);
    assert_sends(relay(DELIVER(FIRST_SEGMENT)), TO(outer.high, FIRST_SEGMENT, .kind = TUNNEL_ACCEPT,
                                                   .backend = ID(HIGH), .hops = 1));
    assert_sends(relay(DELIVER(SEGMENT)), TO(outer.high, SEGMENT, .kind = TUNNEL_ASK_CACHED,
                                             .backend = ID(HIGH), .hops = 1));

    rig.backends[HIGH].agentless = true;
    rig_install();
    assert_sends(relay(DELIVER(FIRST_SEGMENT)),
                 TO(outer.high, FIRST_SEGMENT, .backend = 0xffffffff, .hops = 1));
}

TEST(an_accept_is_obeyed_only_for_a_candidate)
{
    rig_bucket(HIGH, NO_BACKEND, 1 << LOCAL);
    assert_sends(
        relay(FROM(outer.low, FIRST_SEGMENT, .kind = TUNNEL_ACCEPT, .backend = ID(GUEST))),
        TO(outer.high, FIRST_SEGMENT, .kind = TUNNEL_ACCEPT, .backend = ID(HIGH), .hops = 1));
    assert_passes(
        ingress(FROM(outer.low, FIRST_SEGMENT, .kind = TUNNEL_ACCEPT, .backend = ID(LOCAL))),
        TCP(inner.client, inner.backend, .flags = SYN, .seq = CLIENT_NEXT - 1));
}

TEST(a_syn_that_nobody_can_take_is_refused)
{
    rig_bucket(NO_BACKEND, NO_BACKEND, 1 << LOCAL);
    assert_sends(relay(DELIVER(FIRST_SEGMENT)),
                 ETHERNET(TCP(inner.vip, inner.client, .flags = RST | ACK, .ack = CLIENT_NEXT,
                              .df = !inner.v6)));
    assert_int_equal(rig_drops(DROP_NO_BACKEND), 1);
}

TEST(a_datagram_starts_a_flow_only_after_the_search)
{
    const struct frame datagram = UDP(inner.client, inner.vip, .size = 9);

    rig_use_udp();
    rig_bucket(LOCAL, NO_BACKEND, 1 << LOW);
    assert_sends(relay(DELIVER(datagram)),
                 TO(outer.low, datagram, .kind = TUNNEL_ASK, .backend = ID(LOW), .hops = 1));
    assert_passes(ingress(FROM(outer.low, datagram, .kind = TUNNEL_MISS, .backend = ID(LOW))),
                  UDP(inner.client, inner.backend, .size = 9));
    assert_inbound(UDP, .size = 9);
}

TEST(an_error_takes_the_way_of_its_connection)
{
    const struct frame quoted = TCP(inner.vip, inner.client, SERVER_ACK);
    const struct frame error = ICMP(inner.router, with_port(inner.vip, 0), .type = 3,
                                    .payload = quoted.bytes, .size = quoted.length);

    rig_bucket(LOCAL, NO_BACKEND, 1 << HIGH);
    assert_sends(relay(DELIVER(error)),
                 TO(outer.high, error, .kind = TUNNEL_ASK, .backend = ID(HIGH), .hops = 1));
    assert_drops(relay(FROM(outer.high, error, .kind = TUNNEL_MISS, .backend = ID(HIGH))),
                 DROP_NO_CONNECTION);
}

/* A tunnelled packet with a real outer checksum. */
static struct frame checksummed(struct frame frame, const char *from, const char *to)
{
    size_t headers = ETH_HLEN + (outer.v6 ? 40 : 20) + sizeof(struct udphdr);

    return ETHERNET(
        UDP(from, to, .payload = frame.bytes + headers, .size = frame.length - headers));
}

TEST(a_probe_is_returned)
{
    const struct frame payload = {16, "sixteen bytes..."};
    const char *mux = with_port(outer.mux, 33333), *host = with_port(outer.host, TUNNEL_PORT);

    assert_sends(
        relay(checksummed(FROM(outer.mux, payload, .kind = TUNNEL_PROBE, .ethertype = 0x88b5), mux,
                          host)),
        checksummed(TO(outer.mux, payload, .kind = TUNNEL_PROBE_REPLY, .ethertype = 0x88b5), host,
                    mux));
}

TEST(a_mux_that_remembers_is_taught_once_a_second)
{
    const struct sockaddr_ll loopback = {AF_PACKET, be16(ETH_P_ALL), .sll_ifindex = 1};
    int tap = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK, 0);
    struct frame sent;

    assert_int_equal(bind(tap, (const struct sockaddr *)&loopback, sizeof loopback), 0);
    rig.service.settings.remember = true;
    rig_bucket(LOCAL, NO_BACKEND, 1 << HIGH);

    const int64_t start = now_ms();

    relay(DELIVER(SEGMENT));
    for (int i = 0; i < 3; i++)
        assert_sends(relay(DELIVER(SEGMENT)), TO(outer.high, SEGMENT, .kind = TUNNEL_ASK_CACHED,
                                                 .backend = ID(HIGH), .hops = 1));

    const uint64_t taught = rig_events(EVENT_TAUGHT);

    assert_in_range(taught, 1, 1 + (now_ms() - start) / 1000);
    sent.length = recv(tap, sent.bytes, sizeof sent.bytes, 0);
    close(tap);
    assert_frame_equal(sent, ETHERNET(TUNNEL(SEGMENT, with_port(outer.host, 50000),
                                             with_port(outer.mux, TUNNEL_PORT),
                                             .kind = TUNNEL_LEARN, .backend = ID(HIGH)),
                                      .returned = true));
    rig_age(2);
    relay(DELIVER(SEGMENT));
    assert_int_equal(rig_events(EVENT_TAUGHT), taught + 1);
}

static void hunt(uint32_t threshold)
{
    rig.service.settings.dispatch = DISPATCH_HUNT;
    rig.service.settings.hunt_threshold = threshold;
    rig_bucket(LOCAL, HIGH, 0);
}

static bool takes_syn(uint16_t port)
{
    return relay(DELIVER(TCP(with_port(inner.client, port), inner.vip, .flags = SYN))).verdict ==
           PASS;
}

TEST(a_busy_owner_passes_a_syn_to_the_second)
{
    int listener = rig_listen();

    hunt(1);
    rig_connect();
    assert_false(takes_syn(1));

    /* The last in the hunt must accept, and so must the first if the second is down. */
    assert_int_equal(
        ingress(FROM(outer.low, TCP(with_port(inner.client, 2), inner.vip, .flags = SYN),
                     .kind = TUNNEL_ACCEPT, .backend = ID(LOCAL)))
            .verdict,
        PASS);
    rig.backends[HIGH].healthy = false;
    rig_install();
    assert_true(takes_syn(3));

    rig.backends[HIGH].healthy = true;
    rig_install();
    assert_outbound(TCP, .flags = FIN | ACK, .seq = SERVER_NEXT, .ack = CLIENT_NEXT);
    assert_true(takes_syn(4));

    rig_slot(LOCAL)->publishes = true;
    rig_slot(LOCAL)->published = 1;
    assert_false(takes_syn(5));
    close(listener);
}

TEST(a_dead_application_passes_a_syn_at_once)
{
    hunt(100);
    assert_false(takes_syn(1));

    rig_bucket(GUEST, HIGH, 0);
    assert_true(takes_syn(2));
    egress(ETHERNET(TCP(inner.guest, with_port(inner.client, 2), .flags = RST | ACK, .ack = 1)));
    assert_false(takes_syn(3));
}

TEST(the_dynamic_threshold_follows_the_load)
{
    int listener = rig_listen();
    uint16_t port = 1;

    hunt(0);
    rig_slot(LOCAL)->load = 4;
    while (port <= 4 * 50)
        assert_false(takes_syn(port++));
    assert_true(takes_syn(port++));

    rig_slot(LOCAL)->load = 0;
    while (port <= 8 * 50)
        assert_true(takes_syn(port++));
    assert_int_equal(rig_slot(LOCAL)->threshold, 1);
    close(listener);
}

TEST(a_hunt_goes_on_in_its_segment_routing_header)
{
    const char *high = outer.v6 ? with_port(outer.high, 0) : NULL;
    const char *host = outer.v6 ? with_port(outer.host, 0) : NULL;
    const struct frame offer =
        FROM(outer.mux, FIRST_SEGMENT, .segments = {high, host}, .segments_left = 1);

    hunt(1);
    assert_sends(relay(offer), TO(outer.high, FIRST_SEGMENT, .kind = TUNNEL_ACCEPT,
                                  .backend = ID(HIGH), .hops = 1, .segments = {high, host}));

    int listener = rig_listen();

    assert_passes(ingress(offer),
                  TCP(inner.client, inner.backend, .flags = SYN, .seq = CLIENT_NEXT - 1));
    close(listener);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(candidates_are_asked_in_order_and_then_the_client_is_reset),
        RIG_TEST(the_candidate_that_kept_a_packet_gets_the_next_at_once),
        RIG_TEST(a_search_goes_on_when_the_last_candidate_has_left_the_list),
        RIG_TEST(a_candidate_needs_no_table_to_answer),
        RIG_TEST(dead_and_agentless_candidates_are_passed_over),
        RIG_TEST(what_an_isolated_candidate_may_hold_is_not_reset),
        RIG_TEST(no_reset_is_sent_without_the_lease_or_for_a_reset),
        RIG_TEST(with_relay_off_nobody_is_asked),
        RIG_TEST(the_hop_limit_ends_a_loop),
        RIG_TEST(a_syn_goes_to_the_owner_whatever_the_mux_chose),
        RIG_TEST(an_accept_is_obeyed_only_for_a_candidate),
        RIG_TEST(a_syn_that_nobody_can_take_is_refused),
        RIG_TEST(a_datagram_starts_a_flow_only_after_the_search),
        RIG_TEST(an_error_takes_the_way_of_its_connection),
        RIG_TEST(a_probe_is_returned),
        RIG_TEST(a_mux_that_remembers_is_taught_once_a_second),
        RIG_TEST(a_busy_owner_passes_a_syn_to_the_second),
        RIG_TEST(a_dead_application_passes_a_syn_at_once),
        RIG_TEST(the_dynamic_threshold_follows_the_load),
        RIG_TEST(a_hunt_goes_on_in_its_segment_routing_header),
    };

    return rig_run("relay", tests, G_N_ELEMENTS(tests));
}
