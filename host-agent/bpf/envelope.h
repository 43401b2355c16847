/* The outer headers of a tunnelled packet: reading them, sending the packet on with them, taking
 * them off, and answering what is in them with a reset. */
#pragma once

#include "host-agent/bpf/translate.h"
#include "lib/tunnel.h"

#define IPV6_EXTRA_BYTES (sizeof(struct ipv6hdr) - sizeof(struct iphdr))

struct envelope {
    struct addr sender;
    __u32 backend;
    __be16 ports[2];
    __be16 ethertype;
    __u16 udp; /* The offset of the outer UDP header. */
    __u8 kind, hops, tos;
    bool v6;
};

struct udp_tunnel {
    struct udphdr udp;
    struct tunnel_header tunnel;
} __attribute__((packed));

/* RFC 8754, as far as the last segment, which it lists first. */
struct segment_routing {
    __u8 next, length, type, segments_left;
    __u32 unused;
    struct addr last;
};

ALWAYS_INLINE const struct addr *own_address(bool v6)
{
    return v6 ? &settings.address6 : &settings.address;
}

ALWAYS_INLINE __u32 inner_offset(const struct envelope *envelope)
{
    return envelope->udp + sizeof(struct udp_tunnel);
}

/* False unless the packet is Tutti's, and for this host. The kernel has taken off one VLAN tag; a
 * frame with another is for the filter on the VLAN device. */
ALWAYS_INLINE bool read_envelope(struct __sk_buff *skb, const struct packet *outer,
                                 struct envelope *envelope)
{
    if (outer->protocol != IPPROTO_UDP || outer->destination_port != be16(TUNNEL_PORT) ||
        outer->fragment != FRAGMENT_NONE || outer->network != ETH_HLEN ||
        !addr_equal(&outer->destination, own_address(outer->v6)))
        return false;

    struct cursor cursor = CURSOR_OF(skb);
    const struct udp_tunnel *header = cursor_at(&cursor, outer->transport, sizeof(*header));

    if (!header) {
        pull_headers(skb);
        cursor = CURSOR_OF(skb);
        header = cursor_at(&cursor, outer->transport, sizeof(*header));
    }
    if (!header || header->tunnel.vni != be32(TUNNEL_VNI << 8))
        return false;
    *envelope = (struct envelope){
        .sender = outer->source,
        .backend = be32(header->tunnel.backend),
        .ports = {header->tunnel.source_port, header->tunnel.destination_port},
        .ethertype = header->tunnel.ethertype,
        .udp = outer->transport,
        .kind = header->tunnel.kind,
        .hops = header->tunnel.hops,
        .tos = outer->tos,
        .v6 = outer->v6,
    };
    return true;
}

/* Gives the outer header a full TTL, and makes `host` the end of its route. Returns whether it has
 * a segment routing header. */
VERIFIED_ONCE int restart_route(struct __sk_buff *skb, __u32 v6, const struct addr *host)
{
    const struct cursor *cursor = &CURSOR_OF(skb);

    if (!v6) {
        struct iphdr *ip = cursor_at(cursor, ETH_HLEN, sizeof(*ip));

        if (ip) {
            ip->check = checksum_replace(ip->check, ip->ttl, DEFAULT_TTL);
            ip->ttl = DEFAULT_TTL;
        }
        return false;
    }

    struct ipv6hdr *ip = cursor_at(cursor, ETH_HLEN, sizeof(*ip));
    struct segment_routing *route = cursor_at(cursor, ETH_HLEN + sizeof(*ip), sizeof(*route));

    if (!ip || !host)
        return false;
    ip->hop_limit = DEFAULT_TTL;
    if (ip->nexthdr != IPPROTO_ROUTING || !route || route->type != IPV6_ROUTING_SEGMENTS ||
        route->length < 2)
        return false;
    route->segments_left = 0;
    route->last = *host;
    return true;
}

/* The sum of the members that a host changes. `kind` and `hops` are at odd offsets. */
ALWAYS_INLINE __u64 sum_message(const struct tunnel_header *header)
{
    return (__u64)header->backend + ((header->kind + header->hops) << 8);
}

/* Rewrites the outer headers in place, with the envelope's kind, backend and hops. */
VERIFIED_ONCE int readdress(struct __sk_buff *skb, const struct envelope *envelope,
                            const struct addr *host)
{
    if (!envelope || !host)
        return false;

    const bool segment_routed = restart_route(skb, envelope->v6, host);
    const struct cursor cursor = CURSOR_OF(skb);
    struct udp_tunnel *header = cursor_at(&cursor, envelope->udp, sizeof(*header));

    if (!header)
        return false;
    if (segment_routed)
        header->udp.check = 0;
    if (envelope->kind == TUNNEL_PROBE_REPLY) {
        header->udp.dest = header->udp.source;
        header->udp.source = be16(TUNNEL_PORT);
    }

    const __u64 before = sum_message(&header->tunnel);

    header->tunnel.kind = envelope->kind;
    header->tunnel.backend = be32(envelope->backend);
    header->tunnel.hops = envelope->hops;

    const __u32 change = sum_change(before, sum_message(&header->tunnel));

    return mend_checksum(
        skb, envelope->udp, IPPROTO_UDP,
        write_addresses(skb, ETH_HLEN, envelope->v6, own_address(envelope->v6), host), change);
}

ALWAYS_INLINE void swap_macs(struct __sk_buff *skb)
{
    const struct cursor cursor = CURSOR_OF(skb);
    __u16 *macs = cursor_at(&cursor, 0, 2 * ETH_ALEN);

    for (int i = 0; macs && i < ETH_ALEN / 2; i++) {
        const __u16 word = macs[i];

        macs[i] = macs[i + ETH_ALEN / 2];
        macs[i + ETH_ALEN / 2] = word;
    }
}

/* Out of the interface that the packet came in by. Routes do not name the parent of a VLAN device,
 * so a tagged frame goes back to the neighbour that sent it. */
ALWAYS_INLINE int send_out(struct __sk_buff *skb)
{
    if (!skb->vlan_present)
        return bpf_redirect_neigh(skb->ifindex, NULL, 0, 0);
    swap_macs(skb);
    return bpf_redirect(skb->ifindex, 0);
}

ALWAYS_INLINE int send_to(struct __sk_buff *skb, const struct envelope *envelope,
                          const struct addr *host)
{
    if (addr_is_v4(host) == envelope->v6)
        return drop(DROP_TUNNEL_FAMILY);
    return readdress(skb, envelope, host) ? send_out(skb) : drop(DROP_KERNEL_REFUSED);
}

/* A switch on the way has seen congestion: pass that on to the inner packet (RFC 6040). */
VERIFIED_ONCE int mark_congested(struct __sk_buff *skb, __u32 network, __u32 v6)
{
    const struct cursor cursor = CURSOR_OF(skb);
    struct iphdr *ip = cursor_at(&cursor, network, sizeof(*ip));

    if (!ip)
        return 0;

    __be16 *word = (__be16 *)ip;
    const __be16 before = *word;

    *word |= be16(v6 ? ECN_CONGESTED << 4 : ECN_CONGESTED);
    if (v6)
        bpf_csum_update(skb, sum_change(before, *word));
    else
        ip->check = checksum_replace(ip->check, before, *word);
    return 0;
}

ALWAYS_INLINE bool decapsulate(struct __sk_buff *skb, const struct envelope *envelope)
{
    const __be16 ethertype = envelope->ethertype;
    int outer = inner_offset(envelope) - ETH_HLEN;

    /* Before Linux 6.3 only this helper changes a buffer's protocol. It also resizes the header. */
    if (envelope->v6 != (ethertype == be16(ETH_P_IPV6))) {
        if (bpf_skb_change_proto(skb, ethertype, 0) ||
            bpf_skb_store_bytes(skb, offsetof(struct ethhdr, h_proto), &ethertype, 2, 0))
            return false;
        outer += envelope->v6 ? -IPV6_EXTRA_BYTES : IPV6_EXTRA_BYTES;
    }
    if (bpf_skb_adjust_room(skb, -outer, BPF_ADJ_ROOM_MAC,
                            BPF_F_ADJ_ROOM_FIXED_GSO | BPF_F_ADJ_ROOM_NO_CSUM_RESET))
        return false;

    /* What the NIC found right was the outer checksum, and the inner one only if it says so. */
    bpf_csum_level(skb, BPF_CSUM_LEVEL_DEC);
    return true;
}

/* Turns a tunnelled segment into the reset that answers it (RFC 9293, 3.10.7.1). */
VERIFIED_ONCE int send_reset(struct __sk_buff *skb, const struct envelope *envelope,
                             const struct view *view)
{
    if (!envelope || !view)
        return TC_ACT_SHOT;

    const struct flow *flow = &view->flow;
    const bool v6 = view->packet.v6, acknowledges = view->packet.tcp_flags & SEGMENT_ACK;
    const __u32 transport = ETH_HLEN + (v6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));

    if (!decapsulate(skb, envelope) ||
        bpf_skb_change_tail(skb, transport + sizeof(struct tcphdr), 0))
        return drop(DROP_KERNEL_REFUSED);

    const struct cursor cursor = CURSOR_OF(skb);
    struct tcphdr *tcp = cursor_at(&cursor, transport, sizeof(*tcp));

    if (!tcp || !write_ip(&cursor, &flow->local, &flow->remote, IPPROTO_TCP, 0, sizeof(*tcp)))
        return drop(DROP_KERNEL_REFUSED);
    *tcp = (struct tcphdr){
        .source = flow->local_port,
        .dest = flow->remote_port,
        .seq = acknowledges ? be32(view->ack) : 0,
        .ack_seq = acknowledges ? 0 : be32(view->seq_end),
        .doff = sizeof(*tcp) / 4,
        .rst = 1,
        .ack = !acknowledges,
    };

    const __u64 pseudo = checksum_pseudo(&flow->local, &flow->remote, IPPROTO_TCP, sizeof(*tcp));

    if (!mend_checksum(skb, transport, IPPROTO_TCP, sum_change(0, pseudo),
                       sum_change(0, checksum_words(tcp, sizeof(*tcp)))))
        return drop(DROP_KERNEL_REFUSED);
    count(EVENT_RESET);
    return trie_find(&locals, &flow->remote) ? PASS : send_out(skb);
}
