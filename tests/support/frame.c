#include "tests/support/frame.h"

static void put(struct frame *frame, const void *bytes, size_t size)
{
    g_assert(size <= FRAME_CAPACITY - frame->length);
    if (size)
        memcpy(frame->bytes + frame->length, bytes, size);
    frame->length += size;
}

static void put_number(struct frame *frame, uint32_t value, int size)
{
    while (size--)
        put(frame, &(uint8_t){value >> 8 * size}, 1);
}

static void put_addr(struct frame *frame, const struct addr *addr)
{
    const size_t size = addr_is_v4(addr) ? 4 : 16;

    put(frame, addr->bytes + 16 - size, size);
}

static void set16(struct frame *frame, size_t offset, uint16_t value)
{
    frame->bytes[offset] = value >> 8;
    frame->bytes[offset + 1] = value;
}

static uint16_t internet_checksum(const uint8_t *bytes, size_t size)
{
    uint32_t sum = 0;

    for (size_t i = 0; i < size; i++)
        sum += i % 2 ? bytes[i] : bytes[i] << 8;
    return sum ? 0xfffe - (sum - 1) % 0xffff : 0xffff;
}

static bool is_v6(const struct frame *ip)
{
    return ip->length && ip->bytes[0] >> 4 == 6;
}

static size_t header_size(const struct frame *ip)
{
    return is_v6(ip) ? 40 : (ip->bytes[0] & 0xf) * 4;
}

/* Sets the length of an IP packet, and the checksum of an IPv4 header. */
static void seal(struct frame *ip)
{
    if (is_v6(ip)) {
        set16(ip, 4, ip->length - 40);
        return;
    }
    set16(ip, 2, ip->length);
    set16(ip, 10, 0);
    set16(ip, 10, internet_checksum(ip->bytes, header_size(ip)));
}

struct end {
    struct addr addr;
    uint16_t port;
};

static struct end read_end(const char *text)
{
    struct end end = {0};

    if (!addr_parse(text, &end.addr) && !endpoint_parse(text, &end.addr, &end.port))
        g_error("bad address in a test: %s", text);
    return end;
}

static void put_ipv4(struct frame *frame, const struct frame_spec *spec)
{
    put_number(frame, 0x45 + spec->options, 1);
    put_number(frame, spec->tos, 1);
    put_number(frame, spec->id, 4);
    put_number(frame, spec->df ? 0x4000 : 0, 2);
    put_number(frame, spec->ttl, 1);
    put_number(frame, spec->protocol << 16, 3);
}

static void put_ipv6(struct frame *frame, const struct frame_spec *spec)
{
    const uint8_t after_options = spec->segments[0] ? IPPROTO_ROUTING : spec->protocol;

    put_number(frame, 6u << 28 | spec->tos << 20 | spec->flow_label, 4);
    put_number(frame, spec->options ? IPPROTO_DSTOPTS : after_options, 3);
    put_number(frame, spec->ttl, 1);
}

static void put_extension_headers(struct frame *frame, const struct frame_spec *spec)
{
    const uint8_t after_options = spec->segments[0] ? IPPROTO_ROUTING : spec->protocol;

    for (unsigned left = spec->options; left; left--)
        put(frame, (uint8_t[8]){left > 1 ? IPPROTO_DSTOPTS : after_options, 0, 1, 4}, 8);
    if (!spec->segments[0])
        return;
    put(frame, (uint8_t[8]){spec->protocol, 4, 4, spec->segments_left, 1}, 8);
    for (int i = 0; i < 2; i++)
        put(frame, read_end(spec->segments[i]).addr.bytes, 16);
}

/* Returns the offset of the checksum in the header, or 0 if it has none. */
static size_t put_transport(struct frame *frame, const struct frame_spec *spec, uint32_t ports)
{
    switch (spec->protocol) {
    case IPPROTO_TCP:
        put_number(frame, ports, 4);
        put_number(frame, spec->seq, 4);
        put_number(frame, spec->ack, 4);
        put_number(frame, (5 + spec->tcp_options_length / 4) << 12 | spec->flags, 2);
        put_number(frame, spec->window, 2);
        put_number(frame, 0, 4);
        put(frame, spec->tcp_options, spec->tcp_options_length);
        return 16;
    case IPPROTO_UDP:
        put_number(frame, ports, 4);
        put_number(frame, (8 + spec->size) << 16, 4);
        return spec->no_checksum ? 0 : 6;
    case IPPROTO_ICMP:
    case IPPROTO_ICMPV6:
        put(frame, (uint8_t[4]){spec->type, spec->code}, 4);
        put_number(frame, spec->info, 4);
        return 2;
    default:
        return 0;
    }
}

static uint16_t transport_checksum(const struct frame *ip, size_t start, uint8_t protocol,
                                   const struct addr *from, const struct addr *to)
{
    struct frame covered = {0};

    if (protocol != IPPROTO_ICMP) {
        put_addr(&covered, from);
        put_addr(&covered, to);
        put_number(&covered, protocol << 16 | (ip->length - start), 4);
    }
    put(&covered, ip->bytes + start, ip->length - start);

    const uint16_t check = internet_checksum(covered.bytes, covered.length);

    return protocol == IPPROTO_UDP && !check ? 0xffff : check;
}

struct frame frame_ip(struct frame_spec spec)
{
    const struct end from = read_end(spec.from), to = read_end(spec.to);
    const bool v6 = !addr_is_v4(&from.addr);
    struct frame frame = {0};

    g_assert(v6 == !addr_is_v4(&to.addr));
    if (!spec.ttl)
        spec.ttl = 64;
    if (v6 && spec.protocol == IPPROTO_ICMP)
        spec.protocol = IPPROTO_ICMPV6;
    (v6 ? put_ipv6 : put_ipv4)(&frame, &spec);
    put_addr(&frame, &from.addr);
    put_addr(&frame, &to.addr);
    if (v6)
        put_extension_headers(&frame, &spec);
    for (unsigned i = 0; !v6 && i < spec.options; i++)
        put_number(&frame, 0x01010101, 4);

    const size_t start = frame.length;
    const size_t check = put_transport(&frame, &spec, (uint32_t)from.port << 16 | to.port);

    for (size_t i = 0; i < spec.size; i++)
        put_number(&frame, spec.payload ? ((const uint8_t *)spec.payload)[i] : 1 + i % 251, 1);
    if (check)
        set16(&frame, start + check,
              transport_checksum(&frame, start, spec.protocol, &from.addr, &to.addr));
    seal(&frame);
    return frame;
}

static uint16_t ethertype_of(const struct frame *ip, uint16_t chosen)
{
    return chosen ? chosen : is_v6(ip) ? ETH_P_IPV6 : ETH_P_IP;
}

struct frame frame_tunnel(struct frame inner, struct frame_spec outer)
{
    struct frame payload = {0};

    put_number(&payload, TUNNEL_FLAGS, 4);
    put_number(&payload, TUNNEL_VNI << 8, 4);
    put(&payload, (uint8_t[]){TUNNEL_MAC_MARK, outer.kind}, 2);
    put_number(&payload, outer.backend, 4);
    put(&payload, (uint8_t[]){TUNNEL_MAC_MARK, outer.hops}, 2);
    put_number(&payload, outer.ports[0], 2);
    put_number(&payload, outer.ports[1], 2);
    put_number(&payload, ethertype_of(&inner, outer.ethertype), 2);
    put(&payload, inner.bytes, inner.length);
    outer.protocol = IPPROTO_UDP;
    outer.no_checksum = true;
    outer.payload = payload.bytes;
    outer.size = payload.length;
    return frame_ip(outer);
}

struct frame frame_ethernet(struct frame ip, struct ethernet_spec spec)
{
    struct frame frame = {0};

    put(&frame, (uint8_t[6]){2, [5] = spec.returned ? 2 : 1}, 6);
    put(&frame, (uint8_t[6]){2, [5] = spec.returned ? 1 : 2}, 6);
    for (int i = 0; i < 2 && spec.vlans[i]; i++) {
        put_number(&frame, i == 0 && spec.vlans[1] ? ETH_P_8021AD : ETH_P_8021Q, 2);
        put_number(&frame, spec.vlans[i], 2);
    }
    put_number(&frame, ethertype_of(&ip, spec.ethertype), 2);
    put(&frame, ip.bytes, ip.length);
    return frame;
}

struct frame frame_fragment(struct frame ip, size_t offset, size_t size, uint32_t id)
{
    const size_t header = header_size(&ip), left = ip.length - header - offset;
    const bool more = size < left;
    struct frame fragment = frame_resized(ip, header);

    g_assert(offset % 8 == 0 && header + offset < ip.length);
    if (is_v6(&ip)) {
        fragment.bytes[6] = IPPROTO_FRAGMENT;
        put_number(&fragment, (uint32_t)ip.bytes[6] << 24 | offset | more, 4);
        put_number(&fragment, id, 4);
    } else {
        set16(&fragment, 4, id);
        set16(&fragment, 6, more << 13 | offset / 8);
    }
    put(&fragment, ip.bytes + header + offset, MIN(size, left));
    seal(&fragment);
    return fragment;
}

struct frame frame_resized(struct frame frame, size_t length)
{
    while (frame.length < length)
        put_number(&frame, 0, 1);
    frame.length = length;
    return frame;
}

struct frame frame_with_tos(struct frame ip, uint8_t tos)
{
    if (is_v6(&ip))
        set16(&ip, 0, 0x6000 | tos << 4 | (ip.bytes[1] & 0xf));
    else
        ip.bytes[1] = tos;
    seal(&ip);
    return ip;
}
