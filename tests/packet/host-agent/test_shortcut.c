/* An L7 server's replies, which go straight to the instance that has asked for them. */
#include <bpf/bpf.h>

#include "tests/packet/host-agent/rig.h"

#define NS_PER_MS 1000000ll
#define INSTANCE_PORT 5000

/* What the server sees of the instance. */
static const char *caller(void)
{
    return with_port(inner.other_vip, INSTANCE_PORT);
}

static struct frame offer_from(const char *source, const char *instance)
{
    uint8_t option[20] = {253, outer.v6 ? 20 : 8, 't', 'u'};
    struct addr address;

    assert_true(addr_parse(with_port(instance, 0), &address));
    memcpy(option + 4, address.bytes + (outer.v6 ? 0 : 12), option[1] - 4);
    return ETHERNET(TCP(source, inner.backend, CLIENT_ACK, .tcp_options = option,
                        .tcp_options_length = option[1]));
}

/* Moves the end of the only lease, and returns where it was. */
static int64_t extend(int64_t ms)
{
    const int fd = bpf_map__fd(rig.bpf->maps.shortcuts);
    struct shortcut shortcut = {0};
    struct flow flow;

    assert_int_equal(rig_entries(rig.bpf->maps.shortcuts), 1);
    assert_false(bpf_map_get_next_key(fd, NULL, &flow) ||
                 bpf_map_lookup_elem(fd, &flow, &shortcut));
    shortcut.until += ms * NS_PER_MS;
    assert_false(bpf_map_update_elem(fd, &flow, &shortcut, BPF_EXIST));
    return shortcut.until - ms * NS_PER_MS;
}

/* With a lease that outlasts any pause of this test. */
static void offer(const char *instance)
{
    assert_untouched(ingress, offer_from(caller(), instance));
    assert_true(extend(3600000) <= (now_ms() + 101) * NS_PER_MS);
}

static struct frame reply(uint8_t flags)
{
    return TCP(inner.backend, caller(), .flags = flags, .tos = 0x28, .size = 1400);
}

static void assert_replies_go_to(const char *instance)
{
    assert_passes(egress(ETHERNET(reply(ACK))),
                  TUNNEL(reply(ACK), with_port(outer.host, 49152 + INSTANCE_PORT),
                         with_port(instance, TUNNEL_PORT), .kind = TUNNEL_SHORTCUT, .tos = 0x28,
                         .df = true));
}

TEST(replies_follow_the_latest_offer)
{
    assert_untouched(egress, ETHERNET(reply(ACK)));
    offer(outer.low);
    assert_replies_go_to(outer.low);
    offer(outer.high);
    assert_replies_go_to(outer.high);
    assert_int_equal(rig_events(EVENT_SHORTCUT), 2);
}

TEST(a_lease_runs_out_unless_it_is_renewed)
{
    assert_untouched(ingress, offer_from(caller(), outer.low));
    extend(-101);
    assert_untouched(egress, ETHERNET(reply(ACK)));
    offer(outer.low);
    assert_replies_go_to(outer.low);
}

TEST(resets_and_other_connections_go_by_the_muxes)
{
    offer(outer.low);
    assert_untouched(egress, ETHERNET(reply(RST)));
    assert_untouched(egress, ETHERNET(TCP(inner.backend, inner.other_vip, SERVER_ACK)));
    assert_untouched(egress, ETHERNET(UDP(inner.backend, caller())));
}

TEST(an_offer_counts_only_from_a_vip_and_for_the_fabric)
{
    assert_untouched(ingress, offer_from(inner.client, outer.low));
    assert_untouched(ingress, offer_from(inner.rack_client, outer.low));
    assert_untouched(ingress, offer_from(caller(), outer.stranger));
    assert_int_equal(rig_entries(rig.bpf->maps.shortcuts), 0);
}

TEST(a_payload_is_no_offer)
{
    struct frame frame = offer_from(caller(), outer.low);

    frame.bytes[ETH_HLEN + (inner.v6 ? 40 : 20) + 12] = 5 << 4;
    assert_untouched(ingress, frame);
    assert_int_equal(rig_entries(rig.bpf->maps.shortcuts), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(replies_follow_the_latest_offer),
        RIG_TEST(a_lease_runs_out_unless_it_is_renewed),
        RIG_TEST(resets_and_other_connections_go_by_the_muxes),
        RIG_TEST(an_offer_counts_only_from_a_vip_and_for_the_fabric),
        RIG_TEST(a_payload_is_no_offer),
    };

    return rig_run("shortcut", tests, G_N_ELEMENTS(tests));
}
