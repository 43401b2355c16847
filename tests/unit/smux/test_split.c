#include "smux/split.h"
#include "tests/support/run.h"

#include <setjmp.h>

#include <cmocka.h>

static struct frame pieces[8];
static size_t n_pieces;

static void keep(void *data UNUSED, uint8_t *frame, size_t length)
{
    assert_in_range(n_pieces, 0, G_N_ELEMENTS(pieces) - 1);
    pieces[n_pieces].length = length;
    memcpy(pieces[n_pieces++].bytes, frame, length);
}

static bool split(struct frame ip, size_t room)
{
    n_pieces = 0;
    return split_frame(ip.bytes, ip.length, 0, room, keep, NULL);
}

static void pieces_are_the_fragments_that_the_sender_could_have_made(void **state UNUSED)
{
    for (int v6 = 0; v6 < 2; v6++) {
        const struct frame whole =
            v6 ? UDP("[2001:db8::1]:1", "[2001:db8::2]:2", .size = 2993)
               : UDP("192.0.2.1:1", "192.0.2.2:2", .size = 2993, .options = 7);

        assert_true(split(frame_fragment(whole, 1000, 9999, 4), 1055));
        assert_int_equal(n_pieces, 3);
        for (size_t i = 0; i < n_pieces; i++)
            assert_frame_equal(pieces[i], frame_fragment(whole, 1000 + 1000 * i, 1000, 4));
    }
}

static void only_the_first_piece_keeps_every_option(void **state UNUSED)
{
    static const uint8_t alert_and_route[] = {148, 4, 0, 0, 7, 7, 4, 0, 0, 0, 0, 0};
    static const uint8_t alert[] = {148, 4, 0, 0, 1, 1, 1, 1, 1, 1, 1, 0};
    struct frame whole = UDP("192.0.2.1:1", "192.0.2.2:2", .size = 100, .options = 3);

    memcpy(whole.bytes + 20, alert_and_route, sizeof(alert_and_route));
    assert_true(split(whole, 100));
    assert_memory_equal(pieces[0].bytes + 20, alert_and_route, sizeof(alert_and_route));
    assert_memory_equal(pieces[1].bytes + 20, alert, sizeof(alert));
}

static void some_packets_cannot_be_split(void **state UNUSED)
{
    struct frame far = UDP("192.0.2.1:1", "192.0.2.2:2", .size = 100);

    assert_false(split(UDP("[2001:db8::1]:1", "[2001:db8::2]:2", .size = 2000), 1280));
    assert_false(split(far, 27));
    far.bytes[6] = 0x1f;
    far.bytes[7] = 0xff;
    assert_false(split(far, 100));
    assert_int_equal(n_pieces, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(pieces_are_the_fragments_that_the_sender_could_have_made),
        cmocka_unit_test(only_the_first_piece_keeps_every_option),
        cmocka_unit_test(some_packets_cannot_be_split),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
