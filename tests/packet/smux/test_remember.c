/* The connection table: one line of it, with whole digests and with digests that collide. */
#include "smux/ageing.h"
#include "tests/packet/smux/rig.h"

#define EXACT_CAPACITY 256

static struct service *serve(const char *vip, enum protocol protocol)
{
    struct service *service = SERVE(1, vip, protocol, 4);

    service->settings.remember = true;
    sample_give_all(service, 0, 0);
    rig_install();
    return service;
}

static void give_all(struct service *service, uint16_t owner)
{
    sample_give_all(service, 0, owner);
    rig_install();
}

static struct frame segment(int flow, uint8_t flags)
{
    g_autofree char *client = g_strdup_printf("192.0.2.7:%d", 1024 + flow);

    return TCP(client, WEB, .flags = flags);
}

static uint32_t ack(int flow)
{
    return rig_backend(segment(flow, SEGMENT_ACK));
}

static uint32_t open_flow(int flow)
{
    const uint32_t backend = rig_backend(segment(flow, SEGMENT_SYN));

    assert_int_not_equal(backend, 0);
    assert_int_equal(ack(flow), backend);
    return backend;
}

static void learn(int flow, uint32_t backend, const char *from)
{
    const struct frame cut = frame_resized(segment(flow, SEGMENT_ACK), 40);

    assert_int_equal(
        rig_run(ETHERNET(TUNNEL(cut, from, MUX ":4789", .kind = TUNNEL_LEARN, .backend = backend)))
            .verdict,
        XDP_DROP);
}

/* Runs the ageing's clock on, a second at a time. */
static void age(struct ageing *ageing, int64_t *clock, int seconds)
{
    while (seconds--)
        ageing_advance(ageing, *clock += 1000);
}

static void a_connection_keeps_its_backend_as_the_pool_changes(void **state UNUSED)
{
    struct service *service = serve(WEB, PROTOCOL_TCP);
    const struct frame reply = TCP(WEB, "192.0.2.7:1025");

    give_all(service, 2);
    assert_int_equal(open_flow(1), 102);

    /* The first backend leaves, so every other has a new index. */
    memmove(service->backends, service->backends + 1,
            --service->n_backends * sizeof(struct backend));
    service->backends[1].healthy = false;
    give_all(service, 0);
    assert_int_equal(ack(1), 102);
    assert_int_equal(open_flow(2), 101);
    assert_int_equal(rig_backend(ICMP("203.0.113.1", WEB, .type = 3, .code = 4,
                                      .payload = reply.bytes, .size = 28)),
                     102);
}

static void a_reused_port_goes_to_the_owner_of_today(void **state UNUSED)
{
    struct service *service = serve(WEB, PROTOCOL_TCP);

    open_flow(1);
    open_flow(2);
    rig_backend(segment(2, SEGMENT_FIN | SEGMENT_ACK));
    assert_int_equal(rig_backend(segment(3, SEGMENT_SYN)), 100);
    give_all(service, 1);
    assert_int_equal(open_flow(1), 101);
    assert_int_equal(open_flow(2), 101);
    assert_int_equal(open_flow(3), 100); /* The same SYN again. */
    give_all(service, 2);
    assert_int_equal(ack(1), 101);
    assert_int_equal(open_flow(1), 102);
}

static void a_udp_flow_stays_until_its_backend_fails(void **state UNUSED)
{
    struct service *service = serve(WEB6, PROTOCOL_UDP);
    const struct frame datagram = UDP(CLIENT6, WEB6);

    assert_int_equal(rig_backend(datagram), 100);
    give_all(service, 1);
    assert_int_equal(rig_backend(datagram), 100);
    service->backends[0].healthy = false;
    rig_install();
    assert_int_equal(rig_backend(datagram), 101);
    service->backends[0].healthy = true;
    give_all(service, 0);
    assert_int_equal(rig_backend(datagram), 101);
}

static void hosts_teach_a_mux_that_guessed_wrong(void **state UNUSED)
{
    serve(WEB, PROTOCOL_TCP);
    assert_int_equal(ack(1), 100);
    learn(1, 103, "192.0.2.1:1");
    learn(1, 999, "10.0.1.1:1");
    assert_int_equal(ack(1), 100);
    learn(1, 103, "10.0.1.1:1");
    learn(2, 102, "10.0.1.1:1");
    assert_int_equal(ack(1), 103);
    assert_int_equal(ack(2), 102);
    learn(2, 101, "10.0.1.1:1");
    assert_int_equal(ack(2), 101);
    assert_int_equal(rig_drops(DROP_FOREIGN_TUNNEL), 1);
}

static void an_agentless_backend_gets_plain_vxlan(void **state UNUSED)
{
    struct service *service = serve(WEB, PROTOCOL_TCP);
    const struct frame packet = TCP(CLIENT, WEB);
    const struct backend expected = {.host = service->backends[0].address, .agentless = true};

    service->backends[0].agentless = true;
    service->backends[0].host = (struct addr){0};
    rig_install();
    assert_sends(packet, DELIVERY(packet, CLIENT, &expected));
}

static void a_syn_flood_displaces_nothing_and_keeps_nobody_out(void **state UNUSED)
{
    struct service *service = serve(WEB, PROTOCOL_TCP);

    for (int flow = 0; flow < 5; flow++)
        open_flow(flow);
    rig_backend(segment(500, SEGMENT_SYN));
    give_all(service, 2);
    for (int flow = 1000; flow < 3000; flow++)
        assert_int_equal(rig_backend(segment(flow, SEGMENT_SYN)), 102);
    assert_int_equal(ack(500), 100);
    give_all(service, 0);
    for (int flow = 5; flow < 40; flow++) {
        open_flow(flow);
        ack(flow);
    }
    give_all(service, 1);
    for (int flow = 0; flow < 40; flow++)
        assert_int_equal(ack(flow), 100);
}

static void a_full_table_falls_back_to_hashing(void **state UNUSED)
{
    struct service *service = serve(WEB, PROTOCOL_TCP);
    const int capacity = LINE_MEMOS + EXACT_CAPACITY;

    for (int flow = 0; flow < 400; flow++)
        assert_int_equal(open_flow(flow), 100);
    give_all(service, 1);
    for (int flow = 0; flow < 400; flow++)
        assert_int_equal(ack(flow), flow < capacity ? 100 : 101);
    assert_int_equal(rig_events(EVENT_OVERFLOW), EXACT_CAPACITY);
}

static void idle_connections_age_by_their_state(void **state UNUSED)
{
    struct service *service = serve(WEB, PROTOCOL_TCP);

    service->settings.idle_timeout_s = 500;
    rig_install();
    for (int flow = 0; flow < 20; flow++) {
        open_flow(flow);
        ack(flow);
        if (flow % 2) {
            rig_backend(segment(flow, SEGMENT_FIN | SEGMENT_ACK));
            ack(flow);
        }
    }

    /* The clock starts at the time with which the program has stamped the exact table. The hand may
     * then stand anywhere, so each count is one that holds wherever it does. */
    int64_t clock = now_ms();
    struct ageing *ageing = ageing_new(rig.program, clock);

    age(ageing, &clock, 20);
    assert_int_equal(ageing_memos(ageing), 15);
    assert_int_equal(ageing_exacts(ageing), 5);
    age(ageing, &clock, 470);
    assert_int_equal(ageing_memos(ageing), 8);
    assert_int_equal(ageing_exacts(ageing), 2);
    give_all(service, 1);
    for (int round = 0; round < 3; round++) {
        assert_int_equal(ack(0), 100);
        age(ageing, &clock, 500);
    }
    age(ageing, &clock, 540);
    assert_int_equal(ageing_memos(ageing) + ageing_exacts(ageing), 0);
    assert_int_equal(rig.program->lines[0].n_exact, 0);
    assert_int_equal(ack(0), 101);
    ageing_free(ageing);
}

static void colliding_digests_misdeliver_nothing(void **state UNUSED)
{
    struct service *service = serve(WEB, PROTOCOL_TCP);
    uint32_t backends[600];

    for (size_t flow = 0; flow < G_N_ELEMENTS(backends); flow++) {
        give_all(service, flow % 4);
        backends[flow] = open_flow(flow);
        if (flow < EXACT_CAPACITY)
            assert_int_equal(backends[flow], 100 + flow % 4);
    }
    for (size_t flow = 0; flow < G_N_ELEMENTS(backends); flow++)
        assert_int_equal(ack(flow), backends[flow]);
    assert_int_equal(rig_events(EVENT_COLLISION), EXACT_CAPACITY);
}

static void a_collision_never_leads_into_another_service(void **state UNUSED)
{
    give_all(serve(WEB, PROTOCOL_TCP), 3);
    SERVE(2, WEB, PROTOCOL_UDP, 1)->settings.remember = true;
    rig_install();
    assert_int_equal(open_flow(1), 103);
    assert_int_equal(rig_backend(UDP(CLIENT, WEB)), 200);
    assert_int_equal(ack(1), 103);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_connection_keeps_its_backend_as_the_pool_changes),
        RIG_TEST(a_reused_port_goes_to_the_owner_of_today),
        RIG_TEST(a_udp_flow_stays_until_its_backend_fails),
        RIG_TEST(hosts_teach_a_mux_that_guessed_wrong),
        RIG_TEST(an_agentless_backend_gets_plain_vxlan),
        RIG_TEST(a_syn_flood_displaces_nothing_and_keeps_nobody_out),
        RIG_TEST(a_full_table_falls_back_to_hashing),
        RIG_TEST(idle_connections_age_by_their_state),
    };
    const struct CMUnitTest collisions[] = {
        RIG_TEST(colliding_digests_misdeliver_nothing),
        RIG_TEST(a_collision_never_leads_into_another_service),
    };

    rig.options.connections = 1;

    const int failed = cmocka_run_group_tests(tests, rig_open, rig_close);

    rig.options.digest_bits = 1;
    return failed + cmocka_run_group_tests(collisions, rig_open, rig_close);
}
