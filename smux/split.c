#include "smux/split.h"

#include "lib/packet.h"

#define OPTION_COPIED 0x80
#define MAX_DATAGRAM 65535

/* Offsets count from the IP header. */
struct layout {
    bool v6;
    size_t header; /* What every piece repeats. */
    size_t field;  /* The fragment offset and its flags. */
    size_t offset; /* Of the packet's data in the datagram. */
    bool more;
};

static uint16_t get16(const uint8_t *bytes)
{
    return bytes[0] << 8 | bytes[1];
}

static void set16(uint8_t *bytes, uint16_t value)
{
    bytes[0] = value >> 8;
    bytes[1] = value;
}

static bool survey_v4(const uint8_t *ip, struct layout *layout)
{
    layout->header = (ip[0] & 0xf) * 4;
    layout->field = offsetof(struct iphdr, frag_off);
    layout->offset = (get16(ip + layout->field) & IPV4_OFFSET_MASK) * 8;
    layout->more = get16(ip + layout->field) & IPV4_MORE_FRAGMENTS;
    return layout->header >= sizeof(struct iphdr);
}

static bool survey_v6(const uint8_t *ip, size_t length, struct layout *layout)
{
    uint8_t next = ip[offsetof(struct ipv6hdr, nexthdr)];

    layout->v6 = true;
    for (size_t at = sizeof(struct ipv6hdr); is_extension_header(next) && at + 8 <= length;) {
        if (next == IPPROTO_FRAGMENT) {
            layout->header = at + 8;
            layout->field = at + offsetof(struct extension_header, fragment);
            layout->offset = get16(ip + layout->field) & IPV6_OFFSET_MASK;
            layout->more = get16(ip + layout->field) & IPV6_MORE_FRAGMENTS;
            return true;
        }
        next = ip[at];
        at += (ip[at + 1] + 1) * 8;
    }
    return false;
}

/* RFC 791: some options belong only in the first fragment. */
static void blank_uncopied_options(uint8_t *ip, size_t header)
{
    for (size_t at = sizeof(struct iphdr); at + 1 < header && ip[at] != IPOPT_END;) {
        const size_t size = ip[at] == IPOPT_NOOP ? 1 : CLAMP(ip[at + 1], 2, header - at);

        if (!(ip[at] & OPTION_COPIED))
            memset(ip + at, IPOPT_NOOP, size);
        at += size;
    }
}

static void mark_piece(uint8_t *ip, const struct layout *layout, size_t offset, size_t size,
                       bool more)
{
    if (layout->v6) {
        set16(ip + offsetof(struct ipv6hdr, payload_len),
              layout->header + size - sizeof(struct ipv6hdr));
        set16(ip + layout->field, offset | (more ? IPV6_MORE_FRAGMENTS : 0));
        return;
    }
    if (offset)
        blank_uncopied_options(ip, layout->header);
    set16(ip + offsetof(struct iphdr, tot_len), layout->header + size);
    set16(ip + layout->field, offset / 8 | (more ? IPV4_MORE_FRAGMENTS : 0));
    set16(ip + offsetof(struct iphdr, check), 0);
    set16(ip + offsetof(struct iphdr, check),
          be16(checksum_finish(checksum_words(ip, layout->header))));
}

bool split_frame(const uint8_t *frame, size_t length, size_t network, size_t room,
                 split_piece *piece, void *data)
{
    struct layout layout = {0};

    if (length < network + sizeof(struct iphdr))
        return false;

    const uint8_t *ip = frame + network;

    if (!(ip[0] >> 4 == 6 ? survey_v6(ip, length - network, &layout) : survey_v4(ip, &layout)))
        return false;

    const size_t front = network + layout.header;

    if (front >= length || room < layout.header + 8 ||
        layout.offset + length - front > MAX_DATAGRAM)
        return false;

    const size_t step = (room - layout.header) / 8 * 8, total = length - front;
    g_autofree uint8_t *buffer = g_malloc(front + step);

    for (size_t done = 0; done < total; done += step) {
        const size_t size = MIN(step, total - done);

        memcpy(buffer, frame, front);
        memcpy(buffer + front, frame + front + done, size);
        mark_piece(buffer + network, &layout, layout.offset + done, size,
                   layout.more || done + size < total);
        piece(data, buffer, front + size);
    }
    return true;
}
