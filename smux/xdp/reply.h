/* Answers from the VIP: resets, ICMP errors and echo replies. Each is built over the packet that
 * caused it, and writes every byte that it sends. */
#pragma once

#include "smux/xdp/encapsulate.h"

#define MAX_QUOTE 256
#define ICMP_INTERVAL_NS 20000 /* 50,000 errors a second for each CPU, of each of two kinds. */
#define ICMP_BURST_NS 100000000

/* RFC 1812 4.3.2.7 and RFC 4443 2.4: only one host may be answered. */
ALWAYS_INLINE bool can_be_answered(const struct packet *packet)
{
    const __u8 *bytes = packet->source.bytes;

    if (packet->v6)
        return bytes[0] != 0xff && packet->source.words[0];
    return bytes[12] != 0 && bytes[12] != 127 && bytes[12] < 224;
}

ALWAYS_INLINE __u32 plain_header_size(const struct packet *packet)
{
    return packet->v6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

/* Cuts the frame `keep` bytes into the packet, turns it round, and puts an IP header at the start
 * of the packet, which has grown by `room` at the front. */
STAGE int start_reply(struct xdp_md *context, const struct packet *packet, __u32 keep, __u32 room,
                      __u32 protocol)
{
    struct cursor cursor;

    if (!packet ||
        bpf_xdp_adjust_tail(context, packet->network + keep - bpf_xdp_get_buff_len(context)) ||
        !reframe(context, &cursor, packet->network, room, packet_ethertype(packet), true))
        return false;

    const __u32 payload = keep + room - plain_header_size(packet);
    void *ip = cursor_take(&cursor, sizeof(struct ipv6hdr));

    if (!ip)
        return false;
    if (packet->v6)
        write_ipv6(ip, &packet->destination, &packet->source, protocol, 0, 0, payload);
    else
        write_ipv4(ip, packet->destination.words[3], packet->source.words[3], protocol, 0, payload);
    return true;
}

/* RFC 9293 3.10.7.1. */
STAGE int send_reset(struct xdp_md *context, const struct packet *packet)
{
    if (!packet || packet->tcp_flags & SEGMENT_RST || !can_be_answered(packet))
        return XDP_DROP;

    struct cursor cursor = CURSOR_OF(context);
    struct tcphdr *tcp = cursor_at(&cursor, packet->transport, sizeof(*tcp));

    if (!tcp)
        return XDP_DROP;

    struct tcphdr reset = {.source = tcp->dest, .dest = tcp->source, .doff = 5, .rst = 1};
    const __u32 data = packet->network + packet->length - packet->transport - tcp->doff * 4;

    if (tcp->ack) {
        reset.seq = tcp->ack_seq;
    } else {
        reset.ack = 1;
        reset.ack_seq = be32(be32(tcp->seq) + data + tcp->syn + tcp->fin);
    }
    reset.check = checksum_finish(
        checksum_pseudo(&packet->destination, &packet->source, IPPROTO_TCP, sizeof(reset)) +
        checksum_words(&reset, sizeof(reset)));

    const __u32 header = plain_header_size(packet);

    if (!start_reply(context, packet, header + sizeof(reset), 0, IPPROTO_TCP))
        return XDP_DROP;
    cursor = CURSOR_OF(context);
    tcp = cursor_at(&cursor, packet->network + header, sizeof(*tcp));
    if (!tcp)
        return XDP_DROP;
    *tcp = reset;
    return XDP_TX;
}

/* "Too big" has a budget of its own, so that a port scan cannot blind path MTU discovery. */
ALWAYS_INLINE bool may_send_icmp(__u32 too_big)
{
    __u64 *paid_until = bpf_map_lookup_elem(&icmp_budgets, &too_big);
    const __u64 now = bpf_ktime_get_coarse_ns();

    if (!paid_until || *paid_until > now + ICMP_BURST_NS)
        return false;
    *paid_until = (*paid_until > now ? *paid_until : now) + ICMP_INTERVAL_NS;
    return true;
}

/* `mtu` is 0 but for "too big". */
STAGE int send_icmp_error(struct xdp_md *context, const struct packet *packet, __u32 type,
                          __u32 code, __u32 mtu)
{
    if (!packet || packet->fragment == FRAGMENT_LATER || packet_is_icmp_error(packet) ||
        !can_be_answered(packet) || !may_send_icmp(mtu != 0))
        return XDP_DROP;

    const __u32 quote = packet->length < MAX_QUOTE ? packet->length & ~3 : MAX_QUOTE;
    const __u32 header = plain_header_size(packet), size = sizeof(struct icmp_header) + quote;

    if (!start_reply(context, packet, quote, header + sizeof(struct icmp_header),
                     packet->v6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP))
        return XDP_DROP;

    const struct cursor cursor = CURSOR_OF(context);
    struct icmp_header *icmp = cursor_at(&cursor, packet->network + header, sizeof(*icmp));
    __u64 sum = 0;

    if (!icmp)
        return XDP_DROP;
    *icmp = (struct icmp_header){.type = type, .code = code, .info = be32(mtu)};
    for (__u32 i = 0; i < (sizeof(*icmp) + MAX_QUOTE) / 4; i++) {
        const void *word = (void *)icmp + i * 4;

        if (word + 4 > cursor.end)
            break;
        sum += checksum_words(word, 4);
    }
    if (packet->v6)
        sum += checksum_pseudo(&packet->destination, &packet->source, IPPROTO_ICMPV6, size);
    icmp->check = checksum_finish(sum);
    return XDP_TX;
}

ALWAYS_INLINE int send_too_big(struct xdp_md *context, const struct packet *packet, __u32 room)
{
    drop(DROP_TOO_BIG);
    if (packet->v6)
        return send_icmp_error(context, packet, ICMPV6_TYPE_TOO_BIG, 0, room);
    return send_icmp_error(context, packet, ICMPV4_TYPE_UNREACHABLE, ICMPV4_CODE_TOO_BIG, room);
}

/* Counts a packet that nobody will take, and tells its sender in the way that ends the wait. */
STAGE int refuse(struct xdp_md *context, const struct packet *packet, enum drop_reason reason)
{
    drop(reason);
    if (!packet || packet->fragment == FRAGMENT_LATER)
        return XDP_DROP;
    if (packet->protocol == IPPROTO_TCP)
        return send_reset(context, packet);

    const bool host = reason == DROP_UNUSED_VIP && packet->protocol != IPPROTO_UDP;

    if (packet->v6)
        return send_icmp_error(context, packet, ICMPV6_TYPE_UNREACHABLE,
                               host ? ICMPV6_CODE_HOST : ICMPV6_CODE_PORT, 0);
    return send_icmp_error(context, packet, ICMPV4_TYPE_UNREACHABLE,
                           host                              ? ICMPV4_CODE_HOST
                           : packet->protocol == IPPROTO_UDP ? ICMPV4_CODE_PORT
                                                             : ICMPV4_CODE_PROTOCOL,
                           0);
}

ALWAYS_INLINE bool is_ping(const struct packet *packet)
{
    return packet_is_icmp(packet) &&
           packet->icmp_type == (packet->v6 ? ICMPV6_TYPE_ECHO : ICMPV4_TYPE_ECHO);
}

/* Turns an echo request round, or a fragment of one: the sender puts the reply together. */
STAGE int answer_ping(struct xdp_md *context, const struct packet *packet)
{
    struct cursor cursor;

    if (!packet || !can_be_answered(packet))
        return drop(DROP_BAD_SOURCE);
    if (!reframe(context, &cursor, packet->network, 0, packet_ethertype(packet), true))
        return drop(DROP_MALFORMED);
    if (packet->v6) {
        struct ipv6hdr *ip = cursor_take(&cursor, sizeof(*ip));

        if (!ip)
            return drop(DROP_MALFORMED);
        *(struct addr *)&ip->saddr = packet->destination;
        *(struct addr *)&ip->daddr = packet->source;
        ip->hop_limit = DEFAULT_TTL;
    } else {
        struct iphdr *ip = cursor_take(&cursor, sizeof(*ip));

        if (!ip)
            return drop(DROP_MALFORMED);
        ip->saddr = packet->destination.words[3];
        ip->daddr = packet->source.words[3];
        ip->check = checksum_replace(ip->check, ip->ttl, DEFAULT_TTL);
        ip->ttl = DEFAULT_TTL;
    }
    if (packet->fragment == FRAGMENT_LATER)
        return XDP_TX;

    struct icmp_header *icmp = cursor_at(&cursor, packet->transport, sizeof(*icmp));

    if (!icmp)
        return drop(DROP_MALFORMED);
    icmp->type = packet->v6 ? ICMPV6_TYPE_ECHO_REPLY : ICMPV4_TYPE_ECHO_REPLY;

    /* All ones is the one form of a zero checksum that is also right for a message of all zeros. */
    icmp->check = checksum_replace(icmp->check, packet->icmp_type, icmp->type) ?: 0xffff;
    count_in(&events, EVENT_PING);
    return XDP_TX;
}
