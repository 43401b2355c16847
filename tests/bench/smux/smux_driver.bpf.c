/* BPF_PROG_TEST_RUN repeats a program on one buffer, which after the first time holds a packet that
 * is already tunnelled. So the driver builds a new packet each time, and then calls the program
 * under test. */
#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "lib/packet.h"
#include "lib/tunnel.h"
#include "tests/bench/smux/load.h"

struct load load;
static volatile __u8 ballast[SITE_SERVICES][128]; /* As much as the services' cards. */

struct {
    __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
    __uint(max_entries, 1);
    __type(key, __u32);
    __type(value, __u32);
} subject SEC(".maps");

ALWAYS_INLINE __u32 below(__u32 random, __u32 limit)
{
    return (__u64)random * limit >> 32;
}

ALWAYS_INLINE __u32 next_flow(void)
{
    if (!load.flows)
        return ++load.state;
    load.state = load.state * 6364136223846793005ull + 1442695040888963407ull;
    return below(load.state >> 32, load.flows);
}

ALWAYS_INLINE __u32 service_of(__u32 flow)
{
    const __u64 random = flow * 0x9e3779b97f4a7c15ull;

    /* With no branch, since a wrong guess would be charged to the program under test. */
    __u64 quiet = ((__u64)below(random >> 8, 10) - 1) >> 63;

    OPAQUE(quiet);

    const __u32 busy = load.busy_services;

    return busy ? quiet * busy + below(random >> 32, busy + quiet * (load.services - 2 * busy))
                : below(random >> 32, load.services);
}

/* Returns the service to send to. Nothing waits for the byte. */
ALWAYS_INLINE __u32 touch(__u64 service)
{
    OPAQUE(service);
    if (!load.touch || service >= SITE_SERVICES)
        return service;
    (void)ballast[service][0];
    return 0;
}

ALWAYS_INLINE void write_tcp(__u32 *words, __u32 flow)
{
    words[0] = be16(1024 + (flow & 0x3fff)) | (__u32)be16(80) << 16;
    words[1] = words[2] = words[4] = 0;
    words[3] = 0x50 | load.tcp_flags << 8;
}

SEC("xdp")
int drive(struct xdp_md *context)
{
    const int size = load.v6 ? FRAME_SIZE_V6 : FRAME_SIZE_V4;
    const __u32 flow = next_flow(), service = touch(service_of(flow));
    const __be32 client = be32(0x64400000 + (flow >> 14));
    __u32 length = context->data_end - context->data;

    OPAQUE(length);
    if (bpf_xdp_adjust_head(context, length - size))
        return XDP_ABORTED;

    const struct cursor cursor = CURSOR_OF(context);
    struct ethhdr *ethernet = cursor.data;
    __u32 *ip = (void *)(ethernet + 1);

    if (load.v6 && cursor.data + FRAME_SIZE_V6 <= cursor.end) {
        ethernet->h_proto = be16(ETH_P_IPV6);
        ip[0] = 0x60;
        ip[1] = be16(20) | IPPROTO_TCP << 16 | 64 << 24;
        *(struct addr *)&ip[2] = (struct addr){.words = {be32(0x20010db8), 0, 0, client}};
        *(struct addr *)&ip[6] =
            (struct addr){.words = {be32(0x20010db8), be32(0xf0000), 0, be32(1 + service)}};
        write_tcp(&ip[10], flow);
    } else if (cursor.data + FRAME_SIZE_V4 <= cursor.end) {
        ethernet->h_proto = be16(ETH_P_IP);
        ip[0] = 0x45 | be16(FRAME_SIZE_V4 - ETH_HLEN) << 16;
        ip[1] = 0;
        ip[2] = 64 | IPPROTO_TCP << 8;
        ip[3] = client;
        ip[4] = be32(0xc6120001 + service);
        write_tcp(&ip[5], flow);
    }
    bpf_tail_call(context, &subject, 0);
    return XDP_ABORTED;
}

/* The driver's own time is the time with this. */
SEC("xdp")
int do_nothing(struct xdp_md *context __attribute__((unused)))
{
    return XDP_TX;
}

/* The floor for any mux: the tunnel's headers for one fixed host, with nothing looked up. */
SEC("xdp")
int only_encapsulate(struct xdp_md *context)
{
    if (bpf_xdp_adjust_head(context, -TUNNEL_OVERHEAD_V4))
        return XDP_ABORTED;

    const struct cursor cursor = CURSOR_OF(context);
    __u16 *link = cursor_at(&cursor, 0, ETH_HLEN + TUNNEL_OVERHEAD_V4);

    if (!link)
        return XDP_ABORTED;

    const __u32 length = cursor.end - cursor.data - ETH_HLEN;
    struct iphdr *ip = (void *)link + ETH_HLEN;
    __u32 *tunnel = (void *)(ip + 1);

    for (int i = 0; i < 6; i++)
        link[i] = link[TUNNEL_OVERHEAD_V4 / 2 + (i + 3) % 6];
    link[6] = be16(ETH_P_IP);
    *ip = (struct iphdr){.version = 4,
                         .ihl = 5,
                         .tot_len = be16(length),
                         .ttl = 64,
                         .protocol = IPPROTO_UDP,
                         .saddr = be32(0x0a090001),
                         .daddr = be32(0x0a000101)};
    ip->check = checksum_replace(be16(0x65e3), 0, be16(length)); /* From that for length 0. */
    tunnel[0] = be32(49152u << 16 | TUNNEL_PORT);
    tunnel[1] = be16(length - sizeof(*ip));
    tunnel[2] = be32(TUNNEL_FLAGS);
    tunnel[3] = be32(TUNNEL_VNI << 8);
    tunnel[4] = TUNNEL_MAC_MARK;
    tunnel[5] = TUNNEL_MAC_MARK << 16;
    tunnel[6] = 0;
    return XDP_TX;
}
