/* Packets for tests, built with no help from the product's packet code. Builders return frames by
 * value and compose:
 *
 *     struct frame syn = TCP("192.0.2.1:1000", "198.18.0.1:80", .flags = SEGMENT_SYN);
 *     struct frame in = ETHERNET(syn);
 *     struct frame out = ETHERNET(TUNNEL(syn, "10.0.0.1:50000", "10.0.1.1:4789", .backend = 7),
 *                                 .returned = true);
 *
 * Addresses are text, with or without a port, and choose the family. Bad arguments abort. */
#pragma once

#include "lib/addr.h"
#include "lib/packet.h"
#include "lib/tunnel.h"

#define FRAME_CAPACITY 9472

struct frame {
    size_t length;
    uint8_t bytes[FRAME_CAPACITY];
};

/* Members left out are zero, but for the TTL, which is then 64. */
struct frame_spec {
    const char *from, *to;

    uint8_t protocol, tos, ttl;
    uint16_t id;         /* IPv4 */
    bool df;             /* IPv4 */
    uint32_t flow_label; /* IPv6 */
    unsigned options;    /* IPv4: so many words of options. IPv6: destination options headers. */
    const char *segments[2]; /* IPv6: a segment routing header, with its last segment first. */
    uint8_t segments_left;

    uint8_t flags; /* TCP */
    uint32_t seq, ack;
    uint16_t window;
    const void *tcp_options;
    size_t tcp_options_length; /* A multiple of four. */

    bool no_checksum; /* UDP */

    uint8_t type, code; /* ICMP or ICMPv6, by the family. */
    uint32_t info;

    const void *payload; /* Without it, `size` bytes of a pattern. */
    size_t size;

    enum tunnel_kind kind; /* The tunnel header. */
    uint32_t backend;
    uint8_t hops;
    uint16_t ports[2];
    uint16_t ethertype; /* Without it, that of the inner packet. */
};

struct ethernet_spec {
    uint16_t vlans[2]; /* The outer tag first; 0 for none. */
    bool returned;     /* With the addresses swapped, as on a frame sent back the way it came. */
    uint16_t ethertype;
};

/* An IP packet with right checksums. Another protocol than TCP, UDP and ICMP has only a payload. */
struct frame frame_ip(struct frame_spec spec);

/* The inner IP packet in the tunnel. The outer UDP checksum is zero. */
struct frame frame_tunnel(struct frame inner, struct frame_spec outer);

/* From 02:00:00:00:00:02 to 02:00:00:00:00:01. */
struct frame frame_ethernet(struct frame ip, struct ethernet_spec spec);

/* The fragment of an IP packet with up to `size` bytes of its payload from `offset`. */
struct frame frame_fragment(struct frame ip, size_t offset, size_t size, uint32_t id);

/* Cut short, or padded with zeros. */
struct frame frame_resized(struct frame frame, size_t length);

/* The same packet with other DSCP and ECN bits. */
struct frame frame_with_tos(struct frame ip, uint8_t tos);

#define FRAME_SPEC(source, destination, ...)                                                       \
    ((struct frame_spec){.from = source, .to = destination, __VA_ARGS__})
#define TCP(from, to, ...) frame_ip(FRAME_SPEC(from, to, .protocol = IPPROTO_TCP, __VA_ARGS__))
#define UDP(from, to, ...) frame_ip(FRAME_SPEC(from, to, .protocol = IPPROTO_UDP, __VA_ARGS__))
#define ICMP(from, to, ...) frame_ip(FRAME_SPEC(from, to, .protocol = IPPROTO_ICMP, __VA_ARGS__))
#define TUNNEL(inner, from, to, ...) frame_tunnel(inner, FRAME_SPEC(from, to, __VA_ARGS__))
#define ETHERNET(ip, ...) frame_ethernet(ip, (struct ethernet_spec){__VA_ARGS__})
