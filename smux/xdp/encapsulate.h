/* Writing headers. A frame leaves by the interface that it came in on, for the router that sent it,
 * with the VLAN tags that it had. */
#pragma once

#include "smux/xdp/maps.h"

struct segment_header {
    __u8 next, length, type, left, last, flags;
    __be16 tag;
    struct addr segments[2];
};

/* In the widest pieces that its alignment in a frame allows. */
struct mac {
    __u16 parts[3];
};

/* Moves the Ethernet header, of `size` bytes with its tags, to make `room` more bytes behind it, or
 * fewer. `back` swaps its addresses. The cursor is left after it. */
ALWAYS_INLINE bool reframe(struct xdp_md *context, struct cursor *cursor, __u32 size, int room,
                           __be16 ethertype, bool back)
{
    *cursor = CURSOR_OF(context);

    struct {
        struct mac to, from;
        __u32 tags[MAX_VLAN_TAGS];
    } *header = cursor_at(cursor, 0, sizeof(*header));

    if (!header)
        return false;

    const struct mac to = header->to, from = header->from;
    const __u32 outer_tag = header->tags[0], inner_tag = header->tags[1];

    if (room && bpf_xdp_adjust_head(context, -room))
        return false;
    *cursor = CURSOR_OF(context);
    header = cursor_at(cursor, 0, sizeof(*header));

    __be16 *type = cursor_at(cursor, size - sizeof(*type), sizeof(*type));

    if (!header || !type)
        return false;
    header->to = back ? from : to;
    header->from = back ? to : from;
    if (size > ETH_HLEN)
        header->tags[0] = outer_tag;
    if (size > ETH_HLEN + sizeof(struct vlan_tag))
        header->tags[1] = inner_tag;
    *type = ethertype;
    cursor->offset = size;
    return true;
}

/* The sum is taken from registers: reading a header back while it is being stored stalls the CPU.
 */
ALWAYS_INLINE void write_ipv4(struct iphdr *ip, __be32 source, __be32 destination, __u8 protocol,
                              __u8 tos, __u32 payload)
{
    const __u32 first = 0x45 | tos << 8 | (__u32)be16(sizeof(*ip) + payload) << 16;
    const __u32 second = (__u32)be16(IPV4_DONT_FRAGMENT) << 16, third = DEFAULT_TTL | protocol << 8;
    const __u32 check = checksum_finish((__u64)first + second + third + source + destination);
    __u32 *words = (__u32 *)ip;

    words[0] = first;
    words[1] = second;
    words[2] = third | check << 16;
    words[3] = source;
    words[4] = destination;
}

ALWAYS_INLINE void write_ipv6(struct ipv6hdr *ip, const struct addr *source,
                              const struct addr *destination, __u8 protocol, __u8 tos, __u32 label,
                              __u32 payload)
{
    __u32 *words = (__u32 *)ip;

    words[0] = be32(6u << 28 | tos << 20 | label);
    words[1] = be16(payload) | protocol << 16 | DEFAULT_TTL << 24;
    *(struct addr *)&ip->saddr = *source;
    *(struct addr *)&ip->daddr = *destination;
}

/* UDP and struct tunnel_header as aligned words, since BPF stores packed members byte by byte. */
struct tunnel_words {
    __u32 ports, length, flags, vni;
    __u32 kind_and_backend, backend_and_hops, flow_ports;
};

#define TUNNEL_UDP_SIZE (sizeof(struct udphdr) + sizeof(struct tunnel_header))

/* What goes into the tunnel's headers beside the target. */
struct delivery {
    __u32 link_size, length; /* Of the Ethernet header, and of the inner packet. */
    __be32 backend;
    __u32 flow_ports;
    __u16 hash;
    __be16 ethertype;
    __u8 tos;
};

ALWAYS_INLINE void write_tunnel(struct tunnel_words *words, const struct delivery *delivery)
{
    words->ports = be16(TUNNEL_FIRST_SOURCE_PORT | delivery->hash) | (__u32)be16(TUNNEL_PORT) << 16;
    words->length = be16(TUNNEL_UDP_SIZE + delivery->length);
    words->flags = be32(TUNNEL_FLAGS);
    words->vni = be32(TUNNEL_VNI << 8);
    words->kind_and_backend = TUNNEL_MAC_MARK | TUNNEL_DELIVER << 8 | delivery->backend << 16;
    words->backend_and_hops = delivery->backend >> 16 | TUNNEL_MAC_MARK << 16;
    words->flow_ports = delivery->flow_ports;
    *(__be16 *)(words + 1) = delivery->ethertype;
}

/* A packet for a backend on this machine goes up the stack, where the host agent takes it. */
ALWAYS_INLINE int encapsulate_v4(struct xdp_md *context, const struct delivery *delivery,
                                 __be32 host, bool local)
{
    struct cursor cursor;

    if (!reframe(context, &cursor, delivery->link_size, TUNNEL_OVERHEAD_V4, be16(ETH_P_IP), !local))
        return drop(DROP_NO_HEADROOM);

    struct iphdr *ip = cursor_take(&cursor, TUNNEL_OVERHEAD_V4);

    if (!ip)
        return drop(DROP_NO_HEADROOM);
    write_ipv4(ip, mux.address4, host, IPPROTO_UDP, delivery->tos,
               TUNNEL_UDP_SIZE + delivery->length);
    write_tunnel((void *)(ip + 1), delivery);
    return local ? XDP_PASS : XDP_TX;
}

/* With `second`, the packet hunts: a segment routing header names both hosts. */
ALWAYS_INLINE int encapsulate_v6(struct xdp_md *context, const struct delivery *delivery,
                                 const struct addr *host, const struct addr *second, bool local)
{
    const __u32 routing = second ? sizeof(struct segment_header) : 0;
    struct cursor cursor;

    if (!reframe(context, &cursor, delivery->link_size, TUNNEL_OVERHEAD_V6 + routing,
                 be16(ETH_P_IPV6), !local))
        return drop(DROP_NO_HEADROOM);

    struct ipv6hdr *ip = cursor_take(&cursor, TUNNEL_OVERHEAD_V6 + routing);

    if (!ip)
        return drop(DROP_NO_HEADROOM);
    write_ipv6(ip, &mux.address6, host, second ? IPPROTO_ROUTING : IPPROTO_UDP, delivery->tos,
               delivery->hash, routing + TUNNEL_UDP_SIZE + delivery->length);
    if (second)
        *(struct segment_header *)(ip + 1) = (struct segment_header){
            .next = IPPROTO_UDP,
            .length = sizeof(struct segment_header) / 8 - 1,
            .type = IPV6_ROUTING_SEGMENTS,
            .left = 1,
            .last = 1,
            .segments = {*second, *host},
        };
    write_tunnel((void *)(ip + 1) + routing, delivery);
    return local ? XDP_PASS : XDP_TX;
}

ALWAYS_INLINE bool target_is_local(const struct target *target)
{
    return target->host4 ? target->host4 == mux.address4
                         : addr_equal(&target->host6, &mux.address6);
}

ALWAYS_INLINE __be32 target_backend(const struct target *target, __u64 view)
{
    return view & VIEW_WIDE && target->agentless ? TUNNEL_STOCK_DEVICE : target->backend;
}

/* The largest packet that fits the tunnel to a target. */
ALWAYS_INLINE __u32 target_room(const struct target *target)
{
    return mux.mtu - (target->host4 ? TUNNEL_OVERHEAD_V4 : TUNNEL_OVERHEAD_V6);
}
