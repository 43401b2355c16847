/* Tunnelled packets for the mux itself: HANDOFF from switches and LEARN from hosts. */
#pragma once

#include "smux/xdp/encapsulate.h"
#include "smux/xdp/parse.h"
#include "smux/xdp/remember.h"

ALWAYS_INLINE bool is_own(const struct packet *packet)
{
    return packet->v6 ? addr_equal(&packet->destination, &mux.address6)
                      : packet->destination.words[3] == mux.address4;
}

ALWAYS_INLINE bool is_transit(const struct packet *packet)
{
    for (int i = 3; i >= 0; i--)
        if ((packet->destination.words[i] & mux.transit_mask.words[i]) != mux.transit.words[i])
            return false;
    return addr_is_set(&mux.transit);
}

ALWAYS_INLINE const struct tunnel_header *tunnel_header_of(struct xdp_md *context,
                                                           const struct packet *packet)
{
    const struct cursor cursor = CURSOR_OF(context);

    if (packet->protocol != IPPROTO_UDP || packet->destination_port != be16(TUNNEL_PORT) ||
        packet->fragment != FRAGMENT_NONE)
        return NULL;

    const struct tunnel_header *header =
        cursor_at(&cursor, packet->transport + sizeof(struct udphdr), sizeof(*header));

    return header && header->vni == be32(TUNNEL_VNI << 8) ? header : NULL;
}

ALWAYS_INLINE int learn(struct xdp_md *context, struct job *job, const struct tunnel_header *header)
{
    const __u32 backend = be32(header->backend);
    const __be16 source_port = header->source_port, destination_port = header->destination_port;

    if (parse_headers(context, &job->packet, job->packet.transport + TUNNEL_UDP_SIZE,
                      header->ethertype) != PARSED_WELL)
        return drop(DROP_BAD_TUNNEL);
    job->flow = flow_of(&job->packet);
    if (job->packet.fragment == FRAGMENT_LATER) {
        job->flow.client_port = source_port;
        job->flow.port = destination_port;
    }
    count_in(&events, EVENT_LEARN);
    if (!find_service(job) || !(job->view & VIEW_REMEMBER))
        return XDP_DROP;

    const __u32 index = find_target(job->view, backend);
    const void *base = heap_base();

    if (base && index != BUCKET_EMPTY) {
        find_bucket(base, job);
        correct(job, index);
    }
    return XDP_DROP;
}

/* RFC 6040: congestion met in the tunnel is marked on the inner packet, or it is dropped. */
ALWAYS_INLINE bool mark_congestion(struct cursor *cursor, __be16 ethertype)
{
    struct iphdr *ip = cursor_at(cursor, cursor->offset, sizeof(*ip));

    if (!ip)
        return false;
    if (ethertype == be16(ETH_P_IPV6)) {
        if (!(ipv6_traffic_class((void *)ip) & ECN_MASK))
            return false;
        *(__be16 *)ip |= be16(ECN_CONGESTED << 4);
        return true;
    }
    if (!(ip->tos & ECN_MASK))
        return false;
    ip->check = checksum_replace(ip->check, be16(ip->tos), be16(ip->tos | ECN_CONGESTED));
    ip->tos |= ECN_CONGESTED;
    return true;
}

ALWAYS_INLINE int unwrap(struct xdp_md *context, struct job *job, __be16 ethertype)
{
    const struct packet *outer = &job->packet;
    const int overhead = outer->transport + TUNNEL_UDP_SIZE - outer->network;
    struct cursor cursor;

    if ((ethertype != be16(ETH_P_IP) && ethertype != be16(ETH_P_IPV6)) ||
        !reframe(context, &cursor, outer->network, -overhead, ethertype, false))
        return drop(DROP_BAD_TUNNEL);
    if ((outer->tos & ECN_MASK) == ECN_CONGESTED && !mark_congestion(&cursor, ethertype))
        return drop(DROP_CONGESTED);
    if (parse_frame(context, &job->packet) != PARSED_WELL)
        return drop(DROP_MALFORMED);
    count_in(&events, EVENT_HANDOFF);
    job->handed_off = true;
    return GO_ON;
}

/* For a packet to this machine or to the transit prefix. After GO_ON the frame and the job hold the
 * packet that a switch handed off. */
STAGE int receive_tunnelled(struct xdp_md *context, struct job *job, bool own)
{
    if (!job)
        return XDP_ABORTED;

    const struct tunnel_header *header = tunnel_header_of(context, &job->packet);

    if (!header || header->kind != (own ? TUNNEL_LEARN : TUNNEL_HANDOFF))
        return own ? XDP_PASS : drop(DROP_BAD_TUNNEL);
    if (!in_prefixes(&fabric, &job->packet.source))
        return drop(DROP_FOREIGN_TUNNEL);
    return own ? learn(context, job, header) : unwrap(context, job, header->ethertype);
}
