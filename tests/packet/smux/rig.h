/* One loaded SMux program for a whole test program, with the daemon's own code to fill it. */
#pragma once

#include "smux/install.h"
#include "tests/support/run.h"
#include "tests/support/sample.h"

#include <setjmp.h>

#include <cmocka.h>

#define MUX "10.9.0.1"
#define MUX6 "fd00::9:1"
#define CLIENT "192.0.2.7:40000"
#define CLIENT6 "[2001:db8:c::7]:40000"
#define WEB "198.18.0.1:80"
#define WEB6 "[2001:db8:f::1]:80"
#define HANDOFF "198.19.0.1:4789"

extern struct rig {
    struct program_options options;
    struct program *program;
    struct directory *directory;
    struct config config;
} rig;

/* Group setup and teardown. A test program may set rig.options first. */
int rig_open(void **state);
int rig_close(void **state);

/* Test teardown: no services, no connections, and the site as at first. */
int rig_reset(void **state);

#define RIG_TEST(name) cmocka_unit_test_teardown(name, rig_reset)

/* A sample service that the rig owns, installed. After changing it, call rig_install(). */
#define SERVE(...) rig_serve((struct sample){.id = __VA_ARGS__})
struct service *rig_serve(struct sample sample);
void rig_install(void);

struct outcome rig_run(struct frame frame);

/* Runs an IP packet, and returns the id of the backend that it is sent to, or 0. */
uint32_t rig_backend(struct frame ip);

/* The hash of a client's endpoint, and the backend that a service's residual table gives it. */
uint16_t rig_hash(const char *client);
const struct backend *rig_owner(const struct service *service, const char *client);

/* The tunnelled packet that should carry `inner`, of that client's flow, to a backend. */
#define DELIVERY(inner, client, backend, ...)                                                      \
    rig_delivery(inner, client, backend, (struct frame_spec){__VA_ARGS__})
struct frame rig_delivery(struct frame inner, const char *client, const struct backend *backend,
                          struct frame_spec outer);

/* Counts since the last reset. */
uint64_t rig_drops(enum drop_reason reason);
uint64_t rig_events(enum event event);

/* The IP packet `in` makes the program send exactly `out` back to the router. */
#define assert_sends(in, out)                                                                      \
    do {                                                                                           \
        const struct outcome outcome_ = rig_run(ETHERNET(in));                                     \
        assert_int_equal(outcome_.verdict, XDP_TX);                                                \
        assert_frame_equal(outcome_.frame, ETHERNET(out, .returned = true));                       \
    } while (0)

#define assert_drops(in, reason)                                                                   \
    do {                                                                                           \
        const uint64_t before_ = rig_drops(reason);                                                \
        assert_int_equal(rig_run(ETHERNET(in)).verdict, XDP_DROP);                                 \
        assert_int_equal(rig_drops(reason), before_ + 1);                                          \
    } while (0)

#define assert_passes(frame_)                                                                      \
    do {                                                                                           \
        const struct outcome outcome_ = rig_run(frame_);                                           \
        assert_int_equal(outcome_.verdict, XDP_PASS);                                              \
        assert_frame_equal(outcome_.frame, frame_);                                                \
    } while (0)
