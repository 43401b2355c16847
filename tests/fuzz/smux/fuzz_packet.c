/* The parsers that the BPF programs share, and the splitter: its pieces must fit, must parse as
 * fragments of the same datagram, and must add up. */
#include "lib/packet.h"
#include "smux/split.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

struct tally {
    struct packet whole;
    size_t room, bytes, pieces;
};

/* IP headers in a frame are aligned when the frame starts two bytes past a word. */
static struct cursor copy_frame(uint8_t *buffer, const uint8_t *frame, size_t length)
{
    memcpy(buffer + 2, frame, length);
    return (struct cursor){buffer + 2, buffer + 2 + length, 0};
}

static void check_piece(void *data, uint8_t *frame, size_t length)
{
    struct tally *tally = data;
    g_autofree uint8_t *buffer = g_malloc(length + 2);
    struct cursor cursor = copy_frame(buffer, frame, length);
    struct packet piece = {0};

    g_assert(parse_ip(&cursor, parse_ethernet(&cursor), &piece));
    g_assert(piece.length <= tally->room && piece.network + piece.length == length);
    g_assert(addr_equal(&piece.destination, &tally->whole.destination));
    if (piece.v6)
        return;
    g_assert(
        !checksum_finish(checksum_words(frame + piece.network, piece.transport - piece.network)));
    g_assert(!tally->pieces++ || piece.fragment == FRAGMENT_LATER);
    tally->bytes += length - piece.transport;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!size)
        return 0;

    g_autofree uint8_t *buffer = g_malloc(size + 1);
    struct cursor cursor = copy_frame(buffer, data + 1, size - 1);
    struct tally tally = {.room = data[0] * 3};
    struct packet *packet = &tally.whole, quoted = {0};

    if (!parse_ip(&cursor, parse_ethernet(&cursor), packet))
        return 0;
    if (parse_transport(&cursor, packet) && packet_is_icmp_error(packet))
        parse_quoted(&cursor, packet, &quoted);
    if (split_frame(cursor.data, size - 1, packet->network, tally.room, check_piece, &tally))
        g_assert(packet->v6 || tally.bytes == size - 1 - packet->transport);
    return 0;
}
