/* Packet parsing and checksums for XDP and tc programs. It calls no BPF helper, so user space runs
 * the same code. Parsers advance one bounds-checked cursor and copy what they find into a struct
 * packet, which stays good after a helper has moved the data.
 *
 *     struct cursor cursor = CURSOR_OF(context);
 *     struct packet packet = {0};
 *
 *     if (!parse_ip(&cursor, parse_ethernet(&cursor), &packet) || !is_ours(&packet.destination))
 *         return PASS;
 *     if (!parse_transport(&cursor, &packet))
 *         return drop(MALFORMED);
 *
 * The verifier walks every way through a parser once for each way into it. A program that parses
 * more than once does best to wrap the calls in a global function, which is verified only once. */
#pragma once

#ifdef __bpf__
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/tcp.h>
#include <linux/udp.h>
#else
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#endif
#include <linux/if_ether.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <stddef.h>

#include "lib/ip.h"

/* Between host and network order, in either direction. */
#define be16(value) ((__u16)__builtin_bswap16(value))
#define be32(value) ((__u32)__builtin_bswap32(value))

/* Hides a value from the optimiser, so that the verifier sees it checked and used in one register.
 */
#define OPAQUE(variable) __asm__ volatile("" : "+r"(variable))

#define MAX_VLAN_TAGS 2
#define MAX_EXTENSION_HEADERS 6
#define MAX_PARSE_OFFSET 0x3fff

#define DEFAULT_TTL 64
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_OFFSET_MASK 0x1fff
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_OFFSET_MASK 0xfff8
#define IPV6_ROUTING_SEGMENTS 4 /* The type of RFC 8754's routing header. */
#define ECN_MASK 0x03
#define ECN_CONGESTED 0x03

/* The thirteenth byte of a TCP header. */
enum {
    SEGMENT_FIN = 0x01,
    SEGMENT_SYN = 0x02,
    SEGMENT_RST = 0x04,
    SEGMENT_PSH = 0x08,
    SEGMENT_ACK = 0x10,
};

/* <linux/icmp.h> pulls in the C library, which BPF does not have. */
enum {
    ICMPV4_TYPE_ECHO_REPLY = 0,
    ICMPV4_TYPE_UNREACHABLE = 3,
    ICMPV4_TYPE_ECHO = 8,
    ICMPV4_TYPE_TIME_EXCEEDED = 11,
    ICMPV4_TYPE_PARAMETER_PROBLEM = 12,
    ICMPV4_CODE_HOST = 1,
    ICMPV4_CODE_PROTOCOL = 2,
    ICMPV4_CODE_PORT = 3,
    ICMPV4_CODE_TOO_BIG = 4,

    ICMPV6_TYPE_UNREACHABLE = 1,
    ICMPV6_TYPE_TOO_BIG = 2,
    ICMPV6_TYPE_TIME_EXCEEDED = 3,
    ICMPV6_TYPE_PARAMETER_PROBLEM = 4,
    ICMPV6_TYPE_ECHO = 128,
    ICMPV6_TYPE_ECHO_REPLY = 129,
    ICMPV6_CODE_HOST = 3,
    ICMPV6_CODE_PORT = 4,
};

/* Of either family. */
struct icmp_header {
    __u8 type;
    __u8 code;
    __u16 check;
    __be32 info; /* The MTU of a "too big"; the id and the number of an echo. */
};

struct vlan_tag {
    __be16 control;
    __be16 ethertype;
};

/* The first eight bytes of an IPv6 extension header. The last two members are a fragment header's.
 */
struct extension_header {
    __u8 next;
    __u8 length;
    __be16 fragment;
    __be32 id;
};

enum fragment {
    FRAGMENT_NONE,
    FRAGMENT_FIRST,
    FRAGMENT_LATER, /* It has no transport header, and so no ports. */
};

/* Start with it zeroed. Offsets count from the start of the frame. */
struct packet {
    struct addr source, destination;
    __be16 source_port, destination_port;
    __be32 fragment_id;
    __u32 length;    /* As the IP header states it, with that header. */
    __u16 network;   /* The offset of the IP header. */
    __u16 transport; /* The offset of what follows options and extension headers. */
    __u8 protocol;
    __u8 v6;
    __u8 tos;           /* DSCP and ECN. */
    __u8 fragment;      /* enum fragment */
    __u8 dont_fragment; /* Always set for IPv6. */
    __u8 tcp_flags;
    __u8 icmp_type, icmp_code;
};

struct cursor {
    void *data, *end;
    __u32 offset;
};

/* At the start of a struct xdp_md or a struct __sk_buff. In tc it covers only the linear part. */
#define CURSOR_OF(context)                                                                         \
    ((struct cursor){(void *)(long)(context)->data, (void *)(long)(context)->data_end, 0})

/* The `size` bytes at an offset of the frame, or NULL. `size` must be a constant. */
ALWAYS_INLINE void *cursor_at(const struct cursor *cursor, __u64 offset, __u32 size)
{
    if (!__builtin_constant_p(offset))
        OPAQUE(offset);
    if (offset > MAX_PARSE_OFFSET)
        return NULL;

    void *at = cursor->data + offset;

    OPAQUE(at);
    if (at + size > cursor->end)
        return NULL;
    if (!at)
        __builtin_unreachable();
    return at;
}

/* The next `size` bytes, which the cursor then passes; or NULL. */
ALWAYS_INLINE void *cursor_take(struct cursor *cursor, __u32 size)
{
    void *at = cursor_at(cursor, cursor->offset, size);

    cursor->offset += size;
    return at;
}

/* Passes the Ethernet header and its VLAN tags. Returns the ethertype, or 0 for a short frame. */
ALWAYS_INLINE __be16 parse_ethernet(struct cursor *cursor)
{
    const struct ethhdr *ethernet = cursor_take(cursor, sizeof(*ethernet));

    if (!ethernet)
        return 0;

    __be16 type = ethernet->h_proto;

    for (int i = 0; i < MAX_VLAN_TAGS; i++) {
        if (type != be16(ETH_P_8021Q) && type != be16(ETH_P_8021AD))
            break;

        const struct vlan_tag *tag = cursor_take(cursor, sizeof(*tag));

        if (!tag)
            return 0;
        type = tag->ethertype;
    }
    return type;
}

ALWAYS_INLINE bool parse_ipv4(struct cursor *cursor, struct packet *packet)
{
    const struct iphdr *ip = cursor_at(cursor, cursor->offset, sizeof(*ip));

    if (!ip || ip->version != 4 || ip->ihl < 5)
        return false;

    const __u16 fragment = be16(ip->frag_off);

    cursor->offset += ip->ihl * 4;
    packet->source = addr_from_v4(ip->saddr);
    packet->destination = addr_from_v4(ip->daddr);
    packet->v6 = false;
    packet->length = be16(ip->tot_len);
    packet->protocol = ip->protocol;
    packet->tos = ip->tos;
    packet->dont_fragment = (fragment & IPV4_DONT_FRAGMENT) != 0;
    packet->fragment_id = ip->id;
    packet->fragment = fragment & IPV4_OFFSET_MASK      ? FRAGMENT_LATER
                       : fragment & IPV4_MORE_FRAGMENTS ? FRAGMENT_FIRST
                                                        : FRAGMENT_NONE;
    return true;
}

ALWAYS_INLINE bool is_extension_header(__u8 protocol)
{
    return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
           protocol == IPPROTO_FRAGMENT || protocol == IPPROTO_DSTOPTS;
}

/* A chain that is cut short or too long leaves an extension header's number as the protocol. */
ALWAYS_INLINE void parse_extension_headers(struct cursor *cursor, struct packet *packet)
{
    for (int i = 0; i < MAX_EXTENSION_HEADERS && is_extension_header(packet->protocol); i++) {
        const struct extension_header *header = cursor_at(cursor, cursor->offset, sizeof(*header));

        if (!header)
            return;

        const bool is_fragment = packet->protocol == IPPROTO_FRAGMENT;

        packet->protocol = header->next;
        cursor->offset += is_fragment ? 8 : (header->length + 1) * 8;
        if (!is_fragment)
            continue;
        packet->fragment_id = header->id;
        if (header->fragment & be16(IPV6_OFFSET_MASK)) {
            packet->fragment = FRAGMENT_LATER;
            return;
        }
        if (header->fragment & be16(IPV6_MORE_FRAGMENTS))
            packet->fragment = FRAGMENT_FIRST;
    }
}

ALWAYS_INLINE __u8 ipv6_traffic_class(const struct ipv6hdr *ip)
{
    return be16(*(const __be16 *)ip) >> 4;
}

/* IPv4-mapped addresses are refused, or an IPv6 packet could pass for one of an IPv4 flow. */
ALWAYS_INLINE bool parse_ipv6(struct cursor *cursor, struct packet *packet)
{
    const struct ipv6hdr *ip = cursor_take(cursor, sizeof(*ip));

    if (!ip || ip->version != 6)
        return false;
    packet->source = *(const struct addr *)&ip->saddr;
    packet->destination = *(const struct addr *)&ip->daddr;
    if (addr_is_v4(&packet->source) || addr_is_v4(&packet->destination))
        return false;
    packet->v6 = true;
    packet->length = sizeof(*ip) + be16(ip->payload_len);
    packet->protocol = ip->nexthdr;
    packet->tos = ipv6_traffic_class(ip);
    packet->dont_fragment = true;
    packet->fragment = FRAGMENT_NONE;
    parse_extension_headers(cursor, packet);
    return true;
}

/* Passes an IP header with its options or extension headers; false if there is none. The stated
 * length is not compared with the frame, of which a quote or an skb may show only a part. */
ALWAYS_INLINE bool parse_ip(struct cursor *cursor, __be16 ethertype, struct packet *packet)
{
    packet->network = cursor->offset;

    const bool parsed = ethertype == be16(ETH_P_IP)     ? parse_ipv4(cursor, packet)
                        : ethertype == be16(ETH_P_IPV6) ? parse_ipv6(cursor, packet)
                                                        : false;

    packet->transport = cursor->offset;
    return parsed;
}

ALWAYS_INLINE __be16 packet_ethertype(const struct packet *packet)
{
    return packet->v6 ? be16(ETH_P_IPV6) : be16(ETH_P_IP);
}

ALWAYS_INLINE bool packet_is_icmp(const struct packet *packet)
{
    return packet->protocol == (packet->v6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP);
}

/* Passes the fixed part of a TCP, UDP or ICMP header; false if that is cut short. Other protocols
 * and later fragments have nothing to read, and succeed. */
ALWAYS_INLINE bool parse_transport(struct cursor *cursor, struct packet *packet)
{
    if (packet->fragment == FRAGMENT_LATER)
        return true;
    if (packet->protocol == IPPROTO_TCP) {
        const struct tcphdr *tcp = cursor_take(cursor, sizeof(*tcp));

        if (!tcp)
            return false;
        packet->source_port = tcp->source;
        packet->destination_port = tcp->dest;
        packet->tcp_flags = ((const __u8 *)tcp)[13];
    } else if (packet->protocol == IPPROTO_UDP) {
        const struct udphdr *udp = cursor_take(cursor, sizeof(*udp));

        if (!udp)
            return false;
        packet->source_port = udp->source;
        packet->destination_port = udp->dest;
    } else if (packet_is_icmp(packet)) {
        const struct icmp_header *icmp = cursor_take(cursor, sizeof(*icmp));

        if (!icmp)
            return false;
        packet->icmp_type = icmp->type;
        packet->icmp_code = icmp->code;
    }
    return !(packet->v6 && is_extension_header(packet->protocol));
}

ALWAYS_INLINE bool packet_is_syn(const struct packet *packet)
{
    return (packet->tcp_flags & (SEGMENT_SYN | SEGMENT_ACK | SEGMENT_RST)) == SEGMENT_SYN;
}

ALWAYS_INLINE bool packet_is_icmp_error(const struct packet *packet)
{
    const __u8 type = packet->icmp_type;

    if (!packet_is_icmp(packet))
        return false;
    if (packet->v6)
        return type >= ICMPV6_TYPE_UNREACHABLE && type <= ICMPV6_TYPE_PARAMETER_PROBLEM;
    return type == ICMPV4_TYPE_UNREACHABLE || type == ICMPV4_TYPE_TIME_EXCEEDED ||
           type == ICMPV4_TYPE_PARAMETER_PROBLEM;
}

/* After parse_transport() of an ICMP error: reads the packet that it quotes, as that was sent.
 * False unless that is TCP or UDP, shows its ports, and came from the address that the error goes
 * to. */
ALWAYS_INLINE bool parse_quoted(struct cursor *cursor, const struct packet *error,
                                struct packet *quoted)
{
    if (!parse_ip(cursor, packet_ethertype(error), quoted) || quoted->fragment == FRAGMENT_LATER ||
        (quoted->protocol != IPPROTO_TCP && quoted->protocol != IPPROTO_UDP))
        return false;

    /* RFC 792 promises only eight bytes, in which both protocols have their ports. */
    const struct udphdr *ports = cursor_take(cursor, sizeof(*ports));

    if (!ports)
        return false;
    quoted->source_port = ports->source;
    quoted->destination_port = ports->dest;
    return addr_equal(&quoted->source, &error->destination);
}

/* The Internet checksum (RFC 1071). A sum is a plain total of words as they lie in memory. */

/* `size` is a constant multiple of four. */
ALWAYS_INLINE __u64 checksum_words(const void *data, __u32 size)
{
#ifdef __bpf__
    typedef __u32 __attribute__((may_alias)) word; /* Or clang would load each byte by itself. */
#else
    typedef __u32 __attribute__((may_alias, aligned(1))) word;
#endif
    __u64 sum = 0;

    for (__u32 i = 0; i < size / 4; i++)
        sum += ((const word *)data)[i];
    return sum;
}

/* The value of the checksum field for a sum. */
ALWAYS_INLINE __u16 checksum_finish(__u64 sum)
{
    sum = (sum >> 32) + (__u32)sum;
    sum = (sum >> 16) + (__u16)sum;
    sum = (sum >> 16) + (__u16)sum;
    return ~(sum + (sum >> 16));
}

/* A checksum field after words that summed to `before` have come to sum to `after` (RFC 1624). */
ALWAYS_INLINE __u16 checksum_replace(__u16 check, __u64 before, __u64 after)
{
    return checksum_finish((__u16)~check + (__u64)checksum_finish(before) + after);
}

/* What such a rewrite adds to the sum, as the kernel's helpers take it. */
ALWAYS_INLINE __u32 sum_change(__u64 before, __u64 after)
{
    return (__u16)~checksum_finish(after) + checksum_finish(before);
}

/* The sum of a pseudo-header of either family: the mark of an IPv4 address adds nothing to it. */
ALWAYS_INLINE __u64 checksum_pseudo(const struct addr *source, const struct addr *destination,
                                    __u8 protocol, __u16 length)
{
    return checksum_words(source, sizeof(*source)) +
           checksum_words(destination, sizeof(*destination)) + be16(protocol) + be16(length);
}

/* For a header with no options. */
ALWAYS_INLINE void ipv4_set_checksum(struct iphdr *ip)
{
    ip->check = 0;
    ip->check = checksum_finish(checksum_words(ip, sizeof(*ip)));
}

/* Writes the Ethernet type and a plain IP header, for `length` bytes of `protocol`. */
ALWAYS_INLINE bool write_ip(const struct cursor *cursor, const struct addr *source,
                            const struct addr *destination, __u8 protocol, __u8 tos, __u16 length)
{
    struct ethhdr *ethernet = cursor_at(cursor, 0, sizeof(*ethernet));

    if (!ethernet)
        return false;
    ethernet->h_proto = addr_is_v4(destination) ? be16(ETH_P_IP) : be16(ETH_P_IPV6);
    if (!addr_is_v4(destination)) {
        struct ipv6hdr *ip = cursor_at(cursor, ETH_HLEN, sizeof(*ip));

        if (!ip)
            return false;
        *(__be32 *)ip = be32(6 << 28 | tos << 20);
        ip->payload_len = be16(length);
        ip->nexthdr = protocol;
        ip->hop_limit = DEFAULT_TTL;
        *(struct addr *)&ip->saddr = *source;
        *(struct addr *)&ip->daddr = *destination;
        return true;
    }

    struct iphdr *ip = cursor_at(cursor, ETH_HLEN, sizeof(*ip));

    if (!ip)
        return false;
    *ip = (struct iphdr){
        .version = 4,
        .ihl = 5,
        .tos = tos,
        .tot_len = be16(sizeof(*ip) + length),
        .frag_off = be16(IPV4_DONT_FRAGMENT),
        .ttl = DEFAULT_TTL,
        .protocol = protocol,
        .saddr = source->words[3],
        .daddr = destination->words[3],
    };
    ipv4_set_checksum(ip);
    return true;
}
