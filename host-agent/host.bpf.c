/* The host's datapath: tc programs for both directions of its uplinks. */

#include "host-agent/bpf/relay.h"
#include "host-agent/bpf/shortcut.h"

#define NOT_HELD (-2) /* Not a tc verdict. */

/* Translates an arriving packet if this host holds its connection, and returns the verdict or
 * NOT_HELD. The tunnel never reaches a direct connection, and nothing else reaches a VIP's. */
SUBROUTINE int receive(struct __sk_buff *skb, const struct view *view, bool tunnelled)
{
    struct connection *connection = find_outside(&view->flow);

    if (!connection || !connection->backend == tunnelled || is_dead(connection, view->now) ||
        !owns(connection, view))
        return NOT_HELD;
    if (!translate(skb, view, &connection->inside))
        return drop(DROP_KERNEL_REFUSED);
    if (tunnelled)
        meter_packet(&connection->meter, view);
    track_inbound(connection, view);
    return PASS;
}

/* Reads the inner packet over the outer one, and returns PASS if it may go on. */
ALWAYS_INLINE int view_inner(struct __sk_buff *skb, const struct envelope *envelope,
                             struct view *view)
{
    const struct packet *inner = &view->packet;

    if (!view_packet(skb, view, inner_offset(envelope), envelope->ethertype) ||
        inner->network + inner->length > skb->len)
        return drop(DROP_MALFORMED);
    if (inner->network + inner->length < skb->len && skb->gso_size)
        return drop(DROP_MERGED);
    if ((envelope->tos & ECN_MASK) == ECN_CONGESTED && !(inner->tos & ECN_MASK))
        return drop(DROP_CONGESTED);
    if (inner->fragment == FRAGMENT_LATER) {
        view->flow.remote_port = envelope->ports[0];
        view->flow.local_port = envelope->ports[1];
    }
    return PASS;
}

ALWAYS_INLINE int answer(struct __sk_buff *skb, struct envelope *envelope, enum tunnel_kind kind)
{
    count(kind == TUNNEL_PROBE_REPLY ? EVENT_PROBED : EVENT_MISSED);
    envelope->kind = kind;
    return send_to(skb, envelope, &envelope->sender);
}

ALWAYS_INLINE bool is_from_fabric(const struct envelope *envelope)
{
    const __u64 range = *(const volatile __u64 *)&settings.main_fabric;

    return (!envelope->v6 && be32(envelope->sender.words[3]) - (__u32)range < range >> 32) ||
           trie_find(&fabric, &envelope->sender);
}

ALWAYS_INLINE int from_tunnel(struct __sk_buff *skb, struct envelope *envelope, struct view *view)
{
    const __u8 kind = envelope->kind;

    if (!is_from_fabric(envelope))
        return drop(DROP_FOREIGN_SOURCE);
    if (kind == TUNNEL_PROBE)
        return answer(skb, envelope, TUNNEL_PROBE_REPLY);
    if (kind == TUNNEL_HANDOFF || kind > TUNNEL_ACCEPT)
        return PASS; /* For an SMux on this machine. */

    int verdict = view_inner(skb, envelope, view);

    if (verdict != PASS)
        return verdict;
    verdict = receive(skb, view, true);
    if (verdict != NOT_HELD)
        return verdict == PASS ? unwrap(skb, envelope, view) : verdict;
    if (kind == TUNNEL_ASK || kind == TUNNEL_ASK_CACHED)
        return answer(skb, envelope, kind == TUNNEL_ASK ? TUNNEL_MISS : TUNNEL_MISS_CACHED);
    return act_as_first_host(skb, envelope, view);
}

SEC("tc")
int host_ingress(struct __sk_buff *skb)
{
    struct view view = {.now = bpf_ktime_get_coarse_ns()};
    struct envelope envelope;

    if (!view_frame(skb, &view))
        return PASS;
    if (read_envelope(skb, &view.packet, &envelope))
        return from_tunnel(skb, &envelope, &view);

    /* A direct connection differs only in a port, which a later fragment does not have. */
    if (view.packet.fragment == FRAGMENT_LATER)
        return PASS;

    const int verdict = receive(skb, &view, false);

    if (verdict != NOT_HELD)
        return verdict;
    if (is_whole_segment(&view))
        note_offer(skb, &view);
    return can_open(&view) ? open_direct(skb, &view) : PASS;
}

/* Gives later fragments the ports of the first, which a sender always sends first. */
VERIFIED_ONCE int follow_fragments(struct view *view)
{
    if (!view)
        return false;

    const struct packet *packet = &view->packet;
    const struct datagram key = {packet->source, packet->destination, packet->fragment_id,
                                 packet->protocol};

    if (packet->fragment == FRAGMENT_FIRST) {
        const __be16 ports[] = {view->flow.remote_port, view->flow.local_port};

        bpf_map_update_elem(&datagrams, &key, ports, BPF_ANY);
        return true;
    }

    const __be16 *ports = bpf_map_lookup_elem(&datagrams, &key);

    if (!ports)
        return false;
    view->flow.remote_port = ports[0];
    view->flow.local_port = ports[1];
    return true;
}

/* Translates a leaving packet if it has a connection, and returns the verdict or NOT_HELD. */
ALWAYS_INLINE int transmit(struct __sk_buff *skb, const struct view *view)
{
    struct connection *connection = find_inside(&view->flow);

    if (!connection)
        return NOT_HELD;
    if (connection_expired(connection, view->now) ||
        (packet_is_syn(&view->packet) && view->seq + 1 != connection->syn_end[0])) {
        forget(&connection->outside);
        return NOT_HELD;
    }
    if (backend_gone(connection))
        return drop(DROP_BACKEND_GONE);

    const bool hairpin = connection->flags & CONNECTION_HAIRPIN;

    if (!translate(skb, view, &connection->outside))
        return drop(DROP_KERNEL_REFUSED);
    track_outbound(connection, view);
    if (!hairpin)
        return PASS;
    swap_macs(skb);
    return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}

SEC("tc")
int host_egress(struct __sk_buff *skb)
{
    struct view view = {.now = bpf_ktime_get_coarse_ns(), .outbound = true};

    if (!view_frame(skb, &view) ||
        (view.packet.fragment != FRAGMENT_NONE && !follow_fragments(&view)))
        return PASS;

    const int verdict = transmit(skb, &view);

    if (verdict != NOT_HELD)
        return verdict;
    if (can_open(&view))
        return open_snat(skb, &view);
    return is_whole_segment(&view) ? take_shortcut(skb, &view) : PASS;
}

/* Never attached: the agent runs it on a frame that holds a struct reaping. Judging again here
 * spares a connection that took the flow since the agent looked. Returns whether it removed one. */
SEC("tc")
int host_reap(struct __sk_buff *skb)
{
    struct reaping order;

    if (bpf_skb_load_bytes(skb, ETH_HLEN, &order, sizeof(order)))
        return false;

    const __u64 now = bpf_ktime_get_coarse_ns();
    struct connection *connection = order.is_protected
                                        ? find_protected(&order.outside)
                                        : bpf_map_lookup_elem(&transients, &order.outside);

    if (connection && connection_stalled(connection, now))
        uncount(connection);
    if (!connection || !is_dead(connection, now))
        return false;
    if (order.is_protected)
        forget(&order.outside);
    else
        remove_with_alias(&transients, &transient_aliases, connection);
    return true;
}
