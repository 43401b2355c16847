/* Reads a packet into a struct view, from which every later decision is made. */
#pragma once

#include "host-agent/bpf/maps.h"
#include "lib/packet.h"

/* More than any headers that the parsers accept in practice, with those of a quoted packet. */
#define MAX_HEADERS 1024

struct view {
    /* The connection that the packet belongs to, or that an ICMP error is about. */
    struct flow flow;
    __u64 now;
    struct packet packet;
    __u32 seq, seq_end, ack; /* Of a TCP segment. An ICMP error has only `seq`, the quoted one. */
    __u16 quoted_network, quoted_transport; /* 0 unless it is an ICMP error. */
    bool outbound;
};

ALWAYS_INLINE bool flow_equal(const struct flow *a, const struct flow *b)
{
    typedef const __u64 __attribute__((may_alias)) word;
    word *x = (word *)a, *y = (word *)b;

    return !((x[0] ^ y[0]) | (x[1] ^ y[1]) | (x[2] ^ y[2]) | (x[3] ^ y[3]) | (x[4] ^ y[4]));
}

ALWAYS_INLINE void set_flow(struct flow *flow, const struct packet *packet, bool from_local)
{
    flow->protocol = packet->protocol;
    if (from_local) {
        flow->local = packet->source;
        flow->remote = packet->destination;
        flow->local_port = packet->source_port;
        flow->remote_port = packet->destination_port;
    } else {
        flow->remote = packet->source;
        flow->local = packet->destination;
        flow->remote_port = packet->source_port;
        flow->local_port = packet->destination_port;
    }
}

ALWAYS_INLINE bool is_error(const struct view *view)
{
    return view->quoted_network;
}

/* Whether the packet has a TCP header of its own. */
ALWAYS_INLINE bool is_segment(const struct view *view)
{
    return view->packet.protocol == IPPROTO_TCP && view->packet.fragment != FRAGMENT_LATER;
}

ALWAYS_INLINE bool is_whole_segment(const struct view *view)
{
    return view->packet.protocol == IPPROTO_TCP && view->packet.fragment == FRAGMENT_NONE;
}

/* Whether it can be the first packet of a connection. */
ALWAYS_INLINE bool can_open(const struct view *view)
{
    return view->packet.protocol == IPPROTO_UDP || packet_is_syn(&view->packet);
}

/* Brings the headers into the linear part of the buffer. False if they were there already. */
ALWAYS_INLINE bool pull_headers(struct __sk_buff *skb)
{
    const __u32 wanted = skb->len < MAX_HEADERS ? skb->len : MAX_HEADERS;
    const struct cursor cursor = CURSOR_OF(skb);

    return cursor.end - cursor.data < wanted && !bpf_skb_pull_data(skb, wanted);
}

VERIFIED_ONCE int view_quoted(struct __sk_buff *skb, struct view *view)
{
    if (!view)
        return false;
    pull_headers(skb);

    struct cursor cursor = CURSOR_OF(skb);
    struct packet quoted = {0};

    cursor.offset = view->packet.transport + sizeof(struct icmp_header);
    if (!parse_quoted(&cursor, &view->packet, &quoted))
        return false;

    const __be32 *start = cursor_at(&cursor, quoted.transport, 8);

    if (!start)
        return false;
    view->seq = be32(start[1]);
    view->quoted_network = quoted.network;
    view->quoted_transport = quoted.transport;
    set_flow(&view->flow, &quoted, !view->outbound);
    return true;
}

ALWAYS_INLINE bool view_segment(const struct cursor *cursor, struct view *view)
{
    const struct packet *packet = &view->packet;
    const struct tcphdr *tcp = cursor_at(cursor, packet->transport, sizeof(*tcp));

    if (!tcp)
        return false;
    view->seq = be32(tcp->seq);
    view->ack = be32(tcp->ack_seq);
    view->seq_end = view->seq + packet->network + packet->length - packet->transport -
                    tcp->doff * 4 + tcp->syn + tcp->fin;
    return true;
}

VERIFIED_ONCE int view_headers(struct __sk_buff *skb, struct view *view, __u32 offset,
                               __u32 ethertype)
{
    if (!view)
        return false;

    struct cursor cursor = CURSOR_OF(skb);
    struct packet *packet = &view->packet;

    cursor.offset = offset;
    packet->source_port = packet->destination_port = 0;
    packet->tcp_flags = packet->icmp_type = 0;
    view->quoted_network = 0;
    if (!parse_ip(&cursor, ethertype, packet) || !parse_transport(&cursor, packet))
        return false;

    /* Past 64 KiB, a segmentation-offload packet has no length in its header. */
    if (packet->length <= sizeof(struct ipv6hdr) && skb->len > 0xffff)
        packet->length = skb->len - offset;
    set_flow(&view->flow, packet, view->outbound);
    return cursor.offset <= offset + packet->length &&
           (!is_segment(view) || view_segment(&cursor, view));
}

/* Reads the IP packet at an offset. False unless it is TCP, UDP, or an ICMP error about either. */
ALWAYS_INLINE bool view_packet(struct __sk_buff *skb, struct view *view, __u32 offset,
                               __be16 ethertype)
{
    if (!view_headers(skb, view, offset, ethertype) &&
        !(pull_headers(skb) && view_headers(skb, view, offset, ethertype)))
        return false;
    if (view->packet.protocol == IPPROTO_TCP || view->packet.protocol == IPPROTO_UDP)
        return true;
    return packet_is_icmp_error(&view->packet) && view_quoted(skb, view);
}

ALWAYS_INLINE bool view_frame(struct __sk_buff *skb, struct view *view)
{
    struct cursor cursor = CURSOR_OF(skb);
    const __be16 ethertype = parse_ethernet(&cursor);

    return view_packet(skb, view, cursor.offset, ethertype);
}
