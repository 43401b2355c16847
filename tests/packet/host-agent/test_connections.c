/* The life of a connection in the host's tables. */
#include "tests/packet/host-agent/rig.h"

#define FROM_CLIENT(...) TCP(inner.client, inner.vip, __VA_ARGS__)
#define LAST_ACK .flags = ACK, .seq = CLIENT_NEXT + 1, .ack = SERVER_NEXT + 1

static void close_from_the_server(void)
{
    assert_outbound(TCP, .flags = FIN | ACK, .seq = SERVER_NEXT, .ack = CLIENT_NEXT);
    assert_inbound(TCP, .flags = FIN | ACK, .seq = CLIENT_NEXT, .ack = SERVER_NEXT + 1);
    assert_outbound(TCP, .flags = ACK, .seq = SERVER_NEXT + 1, .ack = CLIENT_NEXT + 1);
}

TEST(a_half_open_connection_claims_only_the_answer_to_its_own_syn)
{
    assert_inbound(TCP, .flags = SYN, .seq = CLIENT_NEXT - 1);
    assert_false(rig_claims(FROM_CLIENT(.flags = ACK, .seq = CLIENT_NEXT, .ack = 0)));
    rig_half_open();
    assert_false(rig_claims(FROM_CLIENT(.flags = ACK, .seq = CLIENT_NEXT, .ack = SERVER_NEXT + 1)));
    assert_false(rig_claims(FROM_CLIENT(.flags = ACK, .seq = CLIENT_NEXT, .ack = SERVER_NEXT - 1)));
    assert_int_equal(rig_protected(), 0);

    /* A second cookie does not void the first. */
    assert_outbound(TCP, .flags = SYN | ACK, .seq = 77, .ack = CLIENT_NEXT);
    assert_true(rig_claims(FROM_CLIENT(CLIENT_ACK)));
    assert_int_equal(rig_protected(), 1);
    assert_outbound(TCP, SERVER_ACK);
    close_from_the_server();
    assert_int_equal(rig_protected(), 0);
}

TEST(a_repeated_syn_stays_with_its_backend)
{
    rig_half_open();
    rig_bucket(HIGH, NO_BACKEND, 1 << LOCAL);
    rig_connect();
    assert_int_equal(rig_slot(LOCAL)->opened, 1);
}

TEST(a_flood_of_syns_pushes_out_no_open_connection)
{
    rig_connect();
    for (int port = 1; port <= 3 * RIG_TRANSIENTS; port++) {
        const char *client = with_port(inner.client, port);

        assert_int_equal(ingress(DELIVER(TCP(client, inner.vip, .flags = SYN))).verdict, PASS);
    }
    assert_int_equal(rig_protected(), 1);
    assert_inbound(TCP, CLIENT_ACK);
    assert_outbound(TCP, SERVER_ACK);
}

TEST(connections_go_on_when_the_protected_table_is_full)
{
    const char *client = inner.client;

    for (int port = 1; port <= RIG_ROOM + 5; port++) {
        inner.client = with_port(client, port);
        rig_connect();
        assert_outbound(TCP, SERVER_ACK);
    }
    rig_age(HALF_OPEN_S + 1);
    assert_inbound(TCP, CLIENT_ACK);
    inner.client = client;
    assert_int_equal(rig_protected(), RIG_ROOM);
    assert_int_equal(rig_events(EVENT_UNPROTECTED), 6);
}

TEST(time_wait_finds_its_host_but_a_fresh_syn_finds_the_owner)
{
    const struct frame syn = FROM_CLIENT(.flags = SYN, .seq = 900000);

    rig_connect();
    close_from_the_server();
    assert_int_equal(rig_slot(LOCAL)->load, 0);
    rig_bucket(HIGH, NO_BACKEND, 1 << LOCAL);
    rig_age(TIME_WAIT_S - 5);
    assert_true(
        rig_claims(FROM_CLIENT(.flags = FIN | ACK, .seq = CLIENT_NEXT, .ack = SERVER_NEXT + 1)));

    /* The port's next connection, which another host accepted. */
    assert_false(rig_claims(FROM_CLIENT(.flags = ACK, .seq = 900001, .ack = 12345)));
    assert_sends(relay(DELIVER(syn)),
                 TO(outer.high, syn, .kind = TUNNEL_ACCEPT, .backend = ID(HIGH), .hops = 1));
    assert_int_equal(rig_entries(rig.bpf->maps.transients), 0);
}

TEST(a_connection_is_protected_until_its_last_byte_is_acknowledged)
{
    rig_connect();
    assert_inbound(TCP, .flags = FIN | ACK, .seq = CLIENT_NEXT, .ack = SERVER_NEXT);
    rig_age(3600);
    assert_outbound(TCP, .flags = FIN | ACK, .seq = SERVER_NEXT, .ack = CLIENT_NEXT + 1, .size = 9);
    assert_inbound(TCP, LAST_ACK);
    assert_int_equal(rig_protected(), 1);
    assert_inbound(TCP, .flags = ACK, .seq = CLIENT_NEXT + 1, .ack = SERVER_NEXT + 10);
    assert_int_equal(rig_protected(), 0);
    rig_age(LINGER_S + 1);
    assert_false(rig_claims(FROM_CLIENT(LAST_ACK)));
}

TEST(blind_segments_do_not_end_a_connection)
{
    rig_connect();
    assert_inbound(TCP, .flags = RST, .seq = CLIENT_NEXT + 0x40000000);
    assert_inbound(TCP, .flags = SYN, .seq = 5);
    assert_false(rig_claims(FROM_CLIENT(.flags = FIN | ACK, .ack = SERVER_NEXT + 0x40000000)));
    assert_int_equal(rig_protected(), 1);
    assert_inbound(TCP, CLIENT_ACK);

    assert_inbound(TCP, .flags = RST, .seq = CLIENT_NEXT);
    assert_int_equal(rig_protected(), 0);
    assert_int_equal(rig_slot(LOCAL)->load, 0);
}

TEST(a_connection_outlasts_the_wrap_of_its_sequence_numbers)
{
    uint32_t next = SERVER_NEXT;

    rig_connect();
    for (int i = 0; i < 300; i++) {
        next += 1 << 24;
        assert_outbound(TCP, .flags = ACK, .seq = next, .ack = CLIENT_NEXT);
        if (i % 10 == 0) /* Most acknowledgements are lost. */
            assert_inbound(TCP, .flags = ACK, .seq = CLIENT_NEXT, .ack = next - 1000);
    }
}

TEST(a_flow_keeps_its_backend_until_it_is_idle)
{
    rig_use_udp();
    assert_inbound(UDP);
    rig_bucket(GUEST, NO_BACKEND, 1 << LOCAL);
    for (int i = 0; i < 2; i++) {
        rig_age(50);
        assert_inbound(UDP);
        rig_age(50);
        assert_outbound(UDP);
    }
    rig_age(61);
    assert_passes(ingress(DELIVER(UDP(inner.client, inner.vip))), UDP(inner.client, inner.guest));
    assert_int_equal(rig_slot(LOCAL)->load, 0);
}

TEST(a_flow_leaves_an_unhealthy_backend_for_good)
{
    rig_use_udp();
    assert_inbound(UDP);
    assert_inbound(UDP);
    rig.backends[LOCAL].healthy = false;
    rig_bucket(GUEST, NO_BACKEND, 1 << LOCAL);
    assert_false(rig_claims(UDP(inner.client, inner.vip)));
    rig.backends[LOCAL].healthy = true;
    rig_install();
    assert_false(rig_claims(UDP(inner.client, inner.vip)));
    assert_passes(ingress(DELIVER(UDP(inner.client, inner.vip))), UDP(inner.client, inner.guest));
}

TEST(a_connection_stays_with_an_unhealthy_backend_but_not_with_one_that_has_left)
{
    rig_connect();
    rig.backends[LOCAL].healthy = false;
    rig_bucket(GUEST, NO_BACKEND, 1 << LOCAL);
    assert_inbound(TCP, CLIENT_ACK);

    rig.backends[LOCAL].id++;
    rig_install();
    assert_false(rig_claims(FROM_CLIENT(CLIENT_ACK)));
    assert_drops(egress(ETHERNET(TCP(inner.backend, inner.client, SERVER_ACK))), DROP_BACKEND_GONE);
}

/* Opens a second connection from the client's port to LOCAL, which must see another port. */
static void connect_again(const char *to, bool tunnelled)
{
    const struct frame syn = TCP(inner.client, to, .flags = SYN, .seq = 7);
    const struct frame ack = TCP(inner.client, to, .flags = ACK, .seq = 8, .ack = 10);
    const struct outcome first = ingress(tunnelled ? DELIVER(syn) : ETHERNET(syn));
    const char *alias = with_port(inner.client, source_port_of(&first.frame));

    assert_string_not_equal(alias, inner.client);
    assert_passes(first, TCP(alias, inner.backend, .flags = SYN, .seq = 7));
    assert_passes(
        egress(ETHERNET(TCP(inner.backend, alias, .flags = SYN | ACK, .seq = 9, .ack = 8))),
        TCP(to, inner.client, .flags = SYN | ACK, .seq = 9, .ack = 8));
    assert_passes(ingress(tunnelled ? DELIVER(ack) : ETHERNET(ack)),
                  TCP(alias, inner.backend, .flags = ACK, .seq = 8, .ack = 10));
}

TEST(one_client_port_reaches_a_backend_in_three_ways)
{
    struct service other = rig.service;
    struct backend backends[N_MEMBERS];

    other.id = 2;
    other.backends = memcpy(backends, rig.backends, sizeof backends);
    for (int i = 0; i < N_MEMBERS; i++)
        backends[i].id++;
    assert_true(endpoint_parse(inner.other_vip, &other.settings.vip, &other.settings.port));
    g_hash_table_insert(rig.config.services, GUINT_TO_POINTER(other.id), &other);
    rig_install();

    rig_connect();
    connect_again(inner.other_vip, true);
    connect_again(inner.backend, false);
    assert_inbound(TCP, CLIENT_ACK);
    assert_outbound(TCP, SERVER_ACK);
}

TEST(a_direct_flow_that_came_first_keeps_its_port)
{
    rig_use_udp();
    assert_untouched(ingress, ETHERNET(UDP(inner.client, inner.backend)));

    const struct outcome second = ingress(DELIVER(UDP(inner.client, inner.vip)));
    const char *alias = with_port(inner.client, source_port_of(&second.frame));

    assert_untouched(egress, ETHERNET(UDP(inner.backend, inner.client)));
    assert_passes(egress(ETHERNET(UDP(inner.backend, alias))), UDP(inner.vip, inner.client));
}

#define BLOCK_FIRST 2048

static void use_snat(void)
{
    static struct port_block blocks[] = {{1024, 128, LOW}, {BLOCK_FIRST, 128, LOCAL}};

    rig.service.settings.snat = true;
    rig.service.blocks = blocks;
    rig.service.n_blocks = G_N_ELEMENTS(blocks);
    rig_install();
}

TEST(a_backend_calls_out_as_the_vip)
{
    const char *own = with_port(inner.backend, 45000);

    use_snat();

    const struct outcome syn = egress(ETHERNET(TCP(own, inner.client, .flags = SYN, .seq = 9)));
    const char *posed = with_port(inner.vip, source_port_of(&syn.frame));

    assert_in_range(source_port_of(&syn.frame), BLOCK_FIRST, BLOCK_FIRST + 127);
    assert_passes(syn, TCP(posed, inner.client, .flags = SYN, .seq = 9));
    assert_passes(egress(ETHERNET(TCP(own, inner.client, .flags = SYN, .seq = 9))),
                  TCP(posed, inner.client, .flags = SYN, .seq = 9));
    assert_passes(ingress(DELIVER(TCP(inner.client, posed, .flags = SYN | ACK, .ack = 10))),
                  TCP(inner.client, own, .flags = SYN | ACK, .ack = 10));
    assert_passes(egress(ETHERNET(TCP(own, inner.client, .flags = ACK, .seq = 10, .ack = 1))),
                  TCP(posed, inner.client, .flags = ACK, .seq = 10, .ack = 1));
    assert_int_equal(rig_protected(), 1);
    assert_int_equal(rig_slot(LOCAL)->load, 0);
}

TEST(snat_leaves_the_site_and_direct_replies_alone)
{
    const char *own = with_port(inner.backend, 45000);

    use_snat();
    assert_untouched(egress, ETHERNET(TCP(own, inner.rack_client, .flags = SYN)));
    assert_untouched(egress, ETHERNET(TCP(own, inner.other_vip, .flags = SYN)));
    assert_untouched(egress, ETHERNET(TCP(own, inner.client, .flags = SYN | ACK)));
    assert_untouched(ingress, ETHERNET(UDP(inner.client, own)));
    assert_untouched(egress, ETHERNET(UDP(own, inner.client)));
}

TEST(snat_asks_for_ports_before_it_runs_out)
{
    bool used[128] = {0};

    use_snat();
    for (size_t port = 1; port <= G_N_ELEMENTS(used); port++) {
        const struct outcome sent =
            egress(ETHERNET(UDP(with_port(inner.backend, port), inner.client)));

        assert_int_equal(sent.verdict, PASS);
        assert_false(used[source_port_of(&sent.frame) - BLOCK_FIRST]);
        used[source_port_of(&sent.frame) - BLOCK_FIRST] = true;
        if (port <= 8)
            assert_false(rig_slot(LOCAL)->short_of_ports);
    }
    assert_true(rig_slot(LOCAL)->short_of_ports);
    assert_int_equal(rig_events(EVENT_SNAT), G_N_ELEMENTS(used));
    assert_drops(egress(ETHERNET(UDP(with_port(inner.backend, 200), inner.client))), DROP_NO_PORT);

    /* The same ports serve another remote end. */
    assert_int_equal(egress(ETHERNET(UDP(inner.backend, with_port(inner.client, 53)))).verdict,
                     PASS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_half_open_connection_claims_only_the_answer_to_its_own_syn),
        RIG_TEST(a_repeated_syn_stays_with_its_backend),
        RIG_TEST(a_flood_of_syns_pushes_out_no_open_connection),
        RIG_TEST(connections_go_on_when_the_protected_table_is_full),
        RIG_TEST(time_wait_finds_its_host_but_a_fresh_syn_finds_the_owner),
        RIG_TEST(a_connection_is_protected_until_its_last_byte_is_acknowledged),
        RIG_TEST(blind_segments_do_not_end_a_connection),
        RIG_TEST(a_connection_outlasts_the_wrap_of_its_sequence_numbers),
        RIG_TEST(a_flow_keeps_its_backend_until_it_is_idle),
        RIG_TEST(a_flow_leaves_an_unhealthy_backend_for_good),
        RIG_TEST(a_connection_stays_with_an_unhealthy_backend_but_not_with_one_that_has_left),
        RIG_TEST(one_client_port_reaches_a_backend_in_three_ways),
        RIG_TEST(a_direct_flow_that_came_first_keeps_its_port),
        RIG_TEST(a_backend_calls_out_as_the_vip),
        RIG_TEST(snat_leaves_the_site_and_direct_replies_alone),
        RIG_TEST(snat_asks_for_ports_before_it_runs_out),
    };

    return rig_run("connections", tests, G_N_ELEMENTS(tests));
}
