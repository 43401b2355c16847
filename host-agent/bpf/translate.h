/* Rewrites a packet from one flow of its connection to the other.
 *
 * Transport checksums change through the kernel's helper, which knows whether the field is final or
 * still waits for offload. A "change" is what a rewrite adds to the sum of the bytes. */
#pragma once

#include "host-agent/bpf/view.h"

ALWAYS_INLINE __u64 sum_address(const struct addr *address)
{
    return (__u64)address->words[0] + address->words[1] + address->words[2] + address->words[3];
}

/* Returns the change to the pseudo-header, or -1. */
VERIFIED_ONCE int write_addresses(struct __sk_buff *skb, __u32 offset, __u32 v6,
                                  const struct addr *source, const struct addr *destination)
{
    const struct cursor cursor = CURSOR_OF(skb);

    if (!source || !destination)
        return -1;
    if (!v6) {
        struct iphdr *ip = cursor_at(&cursor, offset, sizeof(*ip));

        if (!ip)
            return -1;

        const __u32 change = sum_change((__u64)ip->saddr + ip->daddr,
                                        (__u64)source->words[3] + destination->words[3]);

        ip->saddr = source->words[3];
        ip->daddr = destination->words[3];
        ip->check = checksum_finish((__u16)~ip->check + change);
        return change;
    }

    struct addr *pair = cursor_at(&cursor, offset + offsetof(struct ipv6hdr, saddr), 32);

    if (!pair)
        return -1;

    const __u64 before = sum_address(&pair[0]) + sum_address(&pair[1]);
    const __u32 change = sum_change(before, sum_address(source) + sum_address(destination));

    pair[0] = *source;
    pair[1] = *destination;

    /* No header checksum makes up for this, so the sum that a NIC took of the packet must. */
    bpf_csum_update(skb, change);
    return change;
}

ALWAYS_INLINE int write_ports(struct __sk_buff *skb, __u32 offset, __be16 source,
                              __be16 destination)
{
    const struct cursor cursor = CURSOR_OF(skb);
    __u32 *ports = cursor_at(&cursor, offset, sizeof(*ports));
    const __u32 after = source | (__u32)destination << 16;

    if (!ports)
        return -1;
    if (*ports == after)
        return 0;

    const __u32 change = sum_change(*ports, after);

    *ports = after;
    return change;
}

ALWAYS_INLINE __u32 checksum_offset(__u32 protocol)
{
    return protocol == IPPROTO_TCP   ? offsetof(struct tcphdr, check)
           : protocol == IPPROTO_UDP ? offsetof(struct udphdr, check)
                                     : offsetof(struct icmp_header, check);
}

/* A negative change stands for a rewrite that failed. A UDP checksum of zero stays zero. */
ALWAYS_INLINE bool mend_checksum(struct __sk_buff *skb, __u32 transport, __u32 protocol,
                                 int pseudo_change, int change)
{
    const __u32 at = transport + checksum_offset(protocol);
    const __u64 flags = protocol == IPPROTO_UDP ? BPF_F_MARK_MANGLED_0 : 0;

    return pseudo_change >= 0 && change >= 0 &&
           !bpf_l4_csum_replace(skb, at, 0, pseudo_change, flags | BPF_F_PSEUDO_HDR) &&
           (!change || !bpf_l4_csum_replace(skb, at, 0, change, flags));
}

/* Returns the change to the ICMP message, or -1. */
ALWAYS_INLINE int translate_quote(struct __sk_buff *skb, const struct view *view,
                                  const struct flow *to)
{
    const bool v6 = view->packet.v6, from_remote = view->outbound;
    const int addresses =
        write_addresses(skb, view->quoted_network, v6, from_remote ? &to->remote : &to->local,
                        from_remote ? &to->local : &to->remote);
    const int ports =
        write_ports(skb, view->quoted_transport, from_remote ? to->remote_port : to->local_port,
                    from_remote ? to->local_port : to->remote_port);

    if (addresses < 0 || ports < 0)
        return -1;

    const struct cursor cursor = CURSOR_OF(skb);
    __u16 *check = cursor_at(&cursor, view->quoted_transport + checksum_offset(to->protocol), 2);
    __u32 change = ports;

    if (v6) {
        /* Here the ICMP checksum does make up for the addresses. */
        bpf_csum_update(skb, checksum_finish(addresses));
        change += addresses;
    }
    if (check && (*check || to->protocol == IPPROTO_TCP)) {
        const __u16 before = *check;

        *check = checksum_finish((__u16)~before + addresses + ports);
        change += sum_change(before, *check);
    }
    return change;
}

VERIFIED_ONCE int translate_error(struct __sk_buff *skb, const struct view *view,
                                  const struct flow *to)
{
    if (!view || !to)
        return false;

    /* An error from a router keeps its source; one from either end takes that end's new address. */
    const struct packet *packet = &view->packet;
    const struct addr *source = view->outbound                                    ? &to->local
                                : addr_equal(&packet->source, &view->flow.remote) ? &to->remote
                                                                                  : &packet->source;
    const int addresses = write_addresses(skb, packet->network, packet->v6, source,
                                          view->outbound ? &to->remote : &to->local);

    /* Only ICMPv6 has a pseudo-header. */
    return addresses >= 0 &&
           mend_checksum(skb, packet->transport, packet->protocol, packet->v6 ? addresses : 0,
                         translate_quote(skb, view, to));
}

VERIFIED_ONCE int translate_packet(struct __sk_buff *skb, const struct view *view,
                                   const struct flow *to)
{
    if (!view || !to)
        return false;

    const struct packet *packet = &view->packet;
    const bool out = view->outbound;
    const int addresses =
        write_addresses(skb, packet->network, packet->v6, out ? &to->local : &to->remote,
                        out ? &to->remote : &to->local);

    if (packet->fragment == FRAGMENT_LATER)
        return addresses >= 0;

    const int ports = write_ports(skb, packet->transport, out ? to->local_port : to->remote_port,
                                  out ? to->remote_port : to->local_port);

    return mend_checksum(skb, packet->transport, packet->protocol, addresses, ports);
}

ALWAYS_INLINE bool translate(struct __sk_buff *skb, const struct view *view, const struct flow *to)
{
    if (is_error(view))
        return flow_equal(&view->flow, to) || translate_error(skb, view, to);
    return translate_packet(skb, view, to);
}
