/* Lets an L7 server's replies skip the muxes. They go to whichever instance has just sent the
 * server a segment with an offer, so they follow a takeover at once. When offers stop, they go to
 * the VIP again. */
#pragma once

#include "host-agent/bpf/envelope.h"
#include "lib/shortcut.h"

/* False unless the segment's first option is an offer. */
VERIFIED_ONCE int read_offer(struct __sk_buff *skb, const struct view *view, struct addr *instance)
{
    struct {
        struct tcphdr tcp;
        struct shortcut_offer offer;
    } header;

    if (!view || !instance)
        return false;

    const __u32 at = view->packet.transport, usual = sizeof(header.tcp) + SHORTCUT_OFFER_V4;

    if (bpf_skb_load_bytes(skb, at, &header, usual) || !shortcut_is_offer(&header.offer) ||
        header.tcp.doff * 4 < sizeof(header.tcp) + header.offer.size)
        return false;
    *instance = addr_from_v4(header.offer.instance.words[0]);
    if (header.offer.size != SHORTCUT_OFFER_V6)
        return header.offer.size == SHORTCUT_OFFER_V4;
    if (bpf_skb_load_bytes(skb, at, &header, sizeof(header)))
        return false;
    *instance = header.offer.instance;
    return true;
}

/* Offers count only from a VIP, and only between two ends that may use the tunnel. */
SUBROUTINE void note_offer(struct __sk_buff *skb, const struct view *view)
{
    struct shortcut offered = {.until = view->now + SHORTCUT_LEASE_MS * (NS_PER_S / 1000)};

    if (!read_offer(skb, view, &offered.instance))
        return;

    struct shortcut *known = bpf_map_lookup_elem(&shortcuts, &view->flow);

    if (known && addr_equal(&known->instance, &offered.instance))
        known->until = offered.until;
    else if (trie_find(&interior, &view->flow.remote) == INTERIOR_VIP &&
             trie_find(&fabric, &offered.instance) &&
             trie_find(&fabric, own_address(!addr_is_v4(&offered.instance))))
        bpf_map_update_elem(&shortcuts, &view->flow, &offered, BPF_ANY);
}

/* Fills the room that encapsulate() has made. */
VERIFIED_ONCE int write_envelope(struct __sk_buff *skb, const struct view *view,
                                 const struct addr *instance)
{
    if (!view || !instance)
        return false;

    const bool v6 = !addr_is_v4(instance);
    const struct cursor cursor = CURSOR_OF(skb);
    const __u16 length = sizeof(struct udp_tunnel) + view->packet.length;
    const __u32 udp = ETH_HLEN + (v6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));
    struct udp_tunnel *header = cursor_at(&cursor, udp, sizeof(*header));

    if (!header)
        return false;
    *header = (struct udp_tunnel){
        .udp = {.source = view->flow.remote_port | be16(TUNNEL_FIRST_SOURCE_PORT),
                .dest = be16(TUNNEL_PORT),
                .len = be16(length)},
        .tunnel = {.flags = be32(TUNNEL_FLAGS),
                   .vni = be32(TUNNEL_VNI << 8),
                   .destination_mark = TUNNEL_MAC_MARK,
                   .kind = TUNNEL_SHORTCUT,
                   .source_mark = TUNNEL_MAC_MARK,
                   .ethertype = packet_ethertype(&view->packet)}};
    return write_ip(&cursor, own_address(v6), instance, IPPROTO_UDP, view->packet.tos, length);
}

/* Tells the kernel what the headers are, so that a batch for segmentation offload stays whole. */
ALWAYS_INLINE bool encapsulate(struct __sk_buff *skb, bool v6)
{
    return !bpf_skb_adjust_room(skb, v6 ? TUNNEL_OVERHEAD_V6 : TUNNEL_OVERHEAD_V4, BPF_ADJ_ROOM_MAC,
                                (v6 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV6 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV4) |
                                    BPF_F_ADJ_ROOM_ENCAP_L4_UDP | BPF_F_ADJ_ROOM_ENCAP_L2_ETH |
                                    BPF_F_ADJ_ROOM_ENCAP_L2(ETH_HLEN) | BPF_F_ADJ_ROOM_FIXED_GSO);
}

/* The router that would have had the packet for the VIP gets it for the instance. A reset goes by
 * the muxes: it is sent only once, so it should find an instance that is alive. */
SUBROUTINE int take_shortcut(struct __sk_buff *skb, const struct view *view)
{
    const struct packet *packet = &view->packet;
    const struct shortcut *shortcut = bpf_map_lookup_elem(&shortcuts, &view->flow);

    if (!shortcut || view->now > shortcut->until || packet->tcp_flags & SEGMENT_RST ||
        packet->network != ETH_HLEN || packet->length > 0xffff - TUNNEL_OVERHEAD_V6)
        return PASS;

    const struct addr instance = shortcut->instance;

    if (!encapsulate(skb, !addr_is_v4(&instance)))
        return PASS;
    if (!write_envelope(skb, view, &instance))
        return drop(DROP_KERNEL_REFUSED);
    count(EVENT_SHORTCUT);
    return PASS;
}
