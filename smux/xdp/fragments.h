/* Fragments are balanced one by one, with the ports that the first of them showed. Only those that
 * come before it, and packets that have to be split, make a detour through the daemon. */
#pragma once

#include "smux/xdp/maps.h"

#define DETOUR_SMALL_FRAME 1600

ALWAYS_INLINE struct datagram datagram_of(const struct packet *packet)
{
    /* An IPv6 datagram is known by its id alone: only its first fragment need show the protocol. */
    return (struct datagram){packet->source, packet->destination, packet->fragment_id,
                             packet->v6 ? 0 : packet->protocol};
}

/* The ring takes only sizes that the verifier knows. */
ALWAYS_INLINE bool post_detour(struct xdp_md *context, const struct packet *packet,
                               enum detour_kind kind, __u32 room, __u64 length, __u32 capacity)
{
    struct detour_message *message = bpf_ringbuf_reserve(&detours, sizeof(*message) + capacity, 0);

    if (!message)
        return false;
    message->datagram = datagram_of(packet);
    message->ifindex = context->ingress_ifindex;
    message->kind = kind;
    message->room = room;
    message->length = length;
    message->network = packet->network;

    __u64 last = length - 1;

    OPAQUE(last);
    if (capacity &&
        (last >= capacity || bpf_xdp_load_bytes(context, 0, message->frame, last + 1))) {
        bpf_ringbuf_discard(message, 0);
        return false;
    }
    bpf_ringbuf_submit(message, 0);
    return true;
}

STAGE int take_detour(struct xdp_md *context, const struct packet *packet, enum detour_kind kind,
                      __u32 room)
{
    if (!packet)
        return XDP_ABORTED;

    const __u32 length = packet->network + packet->length;

    if (length <= DETOUR_SMALL_FRAME
            ? !post_detour(context, packet, kind, room, length, DETOUR_SMALL_FRAME)
            : !post_detour(context, packet, kind, room, length, DETOUR_MAX_FRAME))
        return drop(DROP_DETOUR_FULL);
    count_in(&events, kind == DETOUR_SPLIT ? EVENT_SPLIT : EVENT_EARLY_FRAGMENT);
    return XDP_DROP;
}

/* Notes the ports of a first fragment, or gives them to a later one. */
STAGE int track_fragment(struct xdp_md *context, struct packet *packet)
{
    if (!packet)
        return XDP_ABORTED;

    const struct datagram datagram = datagram_of(packet);
    const __u64 now = bpf_ktime_get_coarse_ns();
    struct datagram_ports ports = {.expires_ns = now + DATAGRAM_LIFE_MS * 1000000ull};

    if (packet->fragment == FRAGMENT_FIRST) {
        ports.source = packet->source_port;
        ports.destination = packet->destination_port;
        ports.protocol = packet->protocol;
        if (bpf_map_update_elem(&datagrams, &datagram, &ports, BPF_NOEXIST)) {
            bpf_map_update_elem(&datagrams, &datagram, &ports, BPF_ANY);
            post_detour(context, packet, DETOUR_RELEASE, 0, 0, 0);
        }
        return GO_ON;
    }

    const struct datagram_ports *noted = bpf_map_lookup_elem(&datagrams, &datagram);

    if (noted && noted->protocol && noted->expires_ns > now) {
        packet->source_port = noted->source;
        packet->destination_port = noted->destination;
        packet->protocol = noted->protocol;
        return GO_ON;
    }

    /* The empty note makes the first fragment call the daemon. If that fragment is passing another
     * CPU just now, the daemon finds its ports when it looks, before it starts to wait. */
    if (!noted || noted->expires_ns <= now)
        bpf_map_update_elem(&datagrams, &datagram, &ports, noted ? BPF_ANY : BPF_NOEXIST);
    return take_detour(context, packet, DETOUR_HOLD, 0);
}
