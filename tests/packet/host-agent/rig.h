/* One host's datapath with one service, in a network namespace of its own. Every test runs four
 * times, with each family inside each, and finds its addresses in `inner` and `outer`. */
#pragma once

#include <linux/pkt_cls.h>
#include <setjmp.h>

#include "host-agent/datapath.h"
#include "tests/support/run.h"

#include <cmocka.h>

#define PASS TC_ACT_UNSPEC
#define SYN SEGMENT_SYN
#define ACK SEGMENT_ACK
#define FIN SEGMENT_FIN
#define RST SEGMENT_RST

#define RIG_CONNECTIONS 64
#define RIG_ROOM (RIG_CONNECTIONS + RIG_CONNECTIONS / 4) /* Plain ones overflow to the aliased. */
#define RIG_TRANSIENTS 1024

/* The service's backends. Their ids are 10, 20, 30 and 40. */
enum member {
    LOW,   /* On the host `outer.low`. */
    LOCAL, /* At `inner.backend`. */
    HIGH,  /* On the host `outer.high`. */
    GUEST, /* At `inner.guest`, behind this host. */
    N_MEMBERS,
};

#define ID(member) (10 * ((member) + 1))

/* Each has a port, but for `router`. */
extern struct inner_addresses {
    bool v6;
    const char *client, *vip, *other_vip, *backend, *guest, *router, *rack_client;
} inner;

extern struct outer_addresses {
    bool v6;
    const char *mux, *host, *low, *high, *stranger;
} outer;

/* A test may change these and call rig_install(). At first the service is TCP, with one bucket, of
 * which LOCAL is the owner and only candidate. */
extern struct rig {
    struct datapath *datapath;
    struct host_bpf *bpf;
    struct agent_identity self;
    struct config config;
    struct site_settings site;
    struct service service;
    struct backend backends[N_MEMBERS];
    const char *pin_dir;
} rig;

/* Runs the tests for each pair of families, and returns the exit status. */
int rig_run(const char *name, const struct CMUnitTest *tests, size_t count);
int rig_set_up(void **state);
#define RIG_TEST(function) cmocka_unit_test_setup(function, rig_set_up)
#define TEST(function) static void function(void **state UNUSED)

void rig_install(void);

/* Loads the programs again, with the maps in rig.pin_dir if that is set. */
void rig_restart(void);

/* Sets the bucket, and installs. `candidates` has a bit for each member beside the first two. */
void rig_bucket(uint16_t owner, uint16_t second, unsigned candidates);
void rig_use_udp(void);

/* Makes every connection and relay look that much older. */
void rig_age(unsigned seconds);

struct local_backend *rig_slot(enum member member);
size_t rig_entries(const struct bpf_map *map);
size_t rig_protected(void);

/* How far a counter has risen during the test. */
uint64_t rig_drops(enum drop_reason reason);
uint64_t rig_events(enum host_event event);

/* The same endpoint with another port. The text lasts for the next few calls. */
const char *with_port(const char *endpoint, uint16_t port);

/* A packet in the tunnel: to this host, and from it. */
#define FROM(sender, packet, ...)                                                                  \
    ETHERNET(                                                                                      \
        TUNNEL(packet, with_port(sender, 50000), with_port(outer.host, TUNNEL_PORT), __VA_ARGS__))
#define TO(receiver, packet, ...)                                                                  \
    ETHERNET(TUNNEL(packet, with_port(outer.host, 50000), with_port(receiver, TUNNEL_PORT),        \
                    __VA_ARGS__))
#define DELIVER(packet) FROM(outer.mux, packet, .backend = ID(LOCAL))

/* ingress() also checks that a NIC's sum of the packet stays right, if the kernel can tell. relay()
 * is for a packet that may be sent on, when that sum no longer matters. */
struct outcome ingress(struct frame frame);
struct outcome relay(struct frame frame);
struct outcome egress(struct frame frame);

#define assert_outcome(run, wanted_verdict, wanted_frame)                                          \
    do {                                                                                           \
        const struct outcome got = run;                                                            \
                                                                                                   \
        assert_int_equal(got.verdict, wanted_verdict);                                             \
        assert_frame_equal(got.frame, wanted_frame);                                               \
    } while (0)

#define assert_passes(outcome, packet) assert_outcome(outcome, PASS, ETHERNET(packet))
#define assert_sends(outcome, frame) assert_outcome(outcome, TC_ACT_REDIRECT, frame)
#define assert_untouched(direction, frame) assert_outcome(direction(frame), PASS, frame)

#define assert_drops(outcome, reason)                                                              \
    do {                                                                                           \
        const uint64_t before = rig_drops(reason);                                                 \
                                                                                                   \
        assert_int_equal((outcome).verdict, TC_ACT_SHOT);                                          \
        assert_int_equal(rig_drops(reason), before + 1);                                           \
    } while (0)

/* A packet between the client and LOCAL must be translated, and nothing else about it change. */
#define assert_inbound(KIND, ...)                                                                  \
    assert_passes(ingress(DELIVER(KIND(inner.client, inner.vip, __VA_ARGS__))),                    \
                  KIND(inner.client, inner.backend, __VA_ARGS__))
#define assert_outbound(KIND, ...)                                                                 \
    assert_passes(egress(ETHERNET(KIND(inner.backend, inner.client, __VA_ARGS__))),                \
                  KIND(inner.vip, inner.client, __VA_ARGS__))

/* The handshake between the client and LOCAL. Each side's next byte is then one of these. */
#define CLIENT_NEXT 1001
#define SERVER_NEXT 0x50000001u
void rig_half_open(void);
void rig_connect(void);

#define CLIENT_ACK .flags = ACK, .seq = CLIENT_NEXT, .ack = SERVER_NEXT
#define SERVER_ACK .flags = ACK, .seq = SERVER_NEXT, .ack = CLIENT_NEXT

/* Whether this host, asked about the packet, says that it holds the connection. */
bool rig_claims(struct frame packet);

/* The ports of a TCP or UDP packet in a frame that has no options. */
uint16_t source_port_of(const struct frame *frame);

/* A TCP socket that listens at `inner.backend`. */
int rig_listen(void);
