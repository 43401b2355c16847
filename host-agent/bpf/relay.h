/* What the first host does with a packet of a connection that it does not hold: start the
 * connection, hunt, or search the candidates. docs/protocol.md has the rules. */
#pragma once

#include "host-agent/bpf/bucket.h"
#include "host-agent/bpf/envelope.h"
#include "host-agent/bpf/open.h"

/* 6LB's dynamic threshold aims to accept half of the SYNs, give or take a tenth. */
#define HUNT_WINDOW 50
#define HUNT_FEWEST (HUNT_WINDOW * 4 / 10)
#define HUNT_MOST (HUNT_WINDOW * 6 / 10)

#define TEACH_INTERVAL_NS NS_PER_S

/* Takes the translated packet out of the tunnel and hands it to the host's stack. */
ALWAYS_INLINE int unwrap(struct __sk_buff *skb, const struct envelope *envelope,
                         const struct view *view)
{
    if ((envelope->tos & ECN_MASK) == ECN_CONGESTED)
        mark_congested(skb, view->packet.network, view->packet.v6);
    return decapsulate(skb, envelope) ? PASS : drop(DROP_KERNEL_REFUSED);
}

ALWAYS_INLINE int forward(struct __sk_buff *skb, struct envelope *envelope, enum tunnel_kind kind,
                          const struct peer *peer)
{
    if (envelope->hops >= TUNNEL_MAX_HOPS)
        return drop(DROP_HOP_LIMIT);

    /* A stock VXLAN device takes only frames for its own address, which is this DELIVER. */
    const bool agentless = peer->traits & PEER_AGENTLESS;

    envelope->kind = agentless ? TUNNEL_DELIVER : kind;
    envelope->backend = agentless ? TUNNEL_STOCK_DEVICE : peer->id;
    envelope->hops++;
    return send_to(skb, envelope, &peer->host);
}

ALWAYS_INLINE int forward_and_remember(struct __sk_buff *skb, struct envelope *envelope,
                                       const struct view *view, enum tunnel_kind kind,
                                       const struct peer *peer)
{
    const struct relay relay = {.backend = peer->id};

    bpf_map_update_elem(&relays, &view->flow, &relay, BPF_ANY);
    return forward(skb, envelope, kind, peer);
}

/* The verdict is PASS if the connection starts here. The packet is still in the tunnel then. */
ALWAYS_INLINE int start_at(struct __sk_buff *skb, struct envelope *envelope,
                           const struct view *view, const struct peer *peer)
{
    if (peer->slot != NO_INDEX)
        return open_through_vip(skb, view, peer->slot);
    forget(&view->flow);
    return forward_and_remember(skb, envelope, view, TUNNEL_ACCEPT, peer);
}

/* A guest's sockets cannot be seen from here, so its death shows by the first SYN that it refuses.
 */
ALWAYS_INLINE bool application_is_dead(struct __sk_buff *skb, const struct local_backend *backend,
                                       const struct view *view)
{
    const struct flow listener = {
        .remote = view->flow.remote, .local = backend->address, .local_port = backend->port};

    return backend->failing ||
           (backend->guest ? view->now < backend->refusing_until : !socket_state(skb, &listener));
}

ALWAYS_INLINE void adapt_threshold(struct local_backend *backend, bool accepted)
{
    backend->accepted += accepted;
    if (++backend->offered < HUNT_WINDOW)
        return;
    if (backend->accepted < HUNT_FEWEST)
        backend->threshold++;
    else if (backend->accepted > HUNT_MOST && backend->threshold)
        backend->threshold--;
    backend->offered = backend->accepted = 0;
}

VERIFIED_ONCE int declines(struct __sk_buff *skb, const struct view *view, __u32 slot)
{
    struct local_backend *backend = local_backend(slot);

    if (!view || application_is_dead(skb, backend, view))
        return true;

    const bool busy = backend_load(backend) >= backend->threshold;

    if (backend->dynamic)
        adapt_threshold(backend, !busy);
    return busy;
}

ALWAYS_INLINE int refuse(struct __sk_buff *skb, const struct envelope *envelope,
                         const struct view *view, enum drop_reason reason)
{
    if (!is_segment(view) || view->packet.tcp_flags & SEGMENT_RST)
        return drop(reason);
    if (view->now > settings.lease_until)
        return drop(DROP_NO_LEASE);
    increment(&drops, reason);
    return send_reset(skb, envelope, view);
}

/* Who is to take a new connection: the owner, or the second if a hunt passes over the owner. */
ALWAYS_INLINE const struct peer *choose(struct __sk_buff *skb, const struct view *view,
                                        const struct bucket *bucket)
{
    const struct peer *owner = peer_at(bucket, bucket->owner);

    if (!owner || !bucket->hunt || owner->slot == NO_INDEX || !is_segment(view))
        return owner;

    const struct peer *second = peer_at(bucket, bucket->second);

    if (!second || second->id == owner->id || !(second->traits & PEER_HEALTHY) ||
        !declines(skb, view, owner->slot))
        return owner;
    count(EVENT_HUNTED);
    return second;
}

/* Sends the mux a copy of the packet that says who has the connection. */
ALWAYS_INLINE void teach(struct __sk_buff *skb, struct envelope *envelope, __u32 backend)
{
    envelope->kind = TUNNEL_LEARN;
    envelope->backend = backend;
    if (addr_equal(&envelope->sender, own_address(envelope->v6)) ||
        !readdress(skb, envelope, &envelope->sender))
        return;
    swap_macs(skb);
    if (!bpf_clone_redirect(skb, skb->ifindex, 0))
        count(EVENT_TAUGHT);
    swap_macs(skb);
}

#define NOBODY_LEFT (-2) /* Not a tc verdict. */

/* Offers the packet to the next candidate, and returns the verdict or NOBODY_LEFT. */
ALWAYS_INLINE int search(struct __sk_buff *skb, struct envelope *envelope, const struct view *view,
                         const struct bucket *bucket)
{
    struct relay *relay = bpf_map_lookup_elem(&relays, &view->flow);
    const struct peer *peer;

    if (relay && envelope->kind == TUNNEL_DELIVER &&
        (peer = candidate_with_id(bucket, relay->backend)) && peer->traits & PEER_ASKABLE) {
        if (bucket->remember && view->now > relay->taught + TEACH_INTERVAL_NS) {
            relay->taught = view->now;
            teach(skb, envelope, peer->id);
        }
        count(EVENT_ASKED_CACHED);
        return forward(skb, envelope, TUNNEL_ASK_CACHED, peer);
    }

    const __u32 from = envelope->kind == TUNNEL_MISS ? envelope->backend + 1 : 0;

    peer = peer_at(bucket, find_candidate(bucket, from, PEER_ASKABLE));
    if (peer) {
        count(EVENT_ASKED);
        return forward_and_remember(skb, envelope, view, TUNNEL_ASK, peer);
    }
    if (relay)
        bpf_map_delete_elem(&relays, &view->flow);
    return NOBODY_LEFT;
}

/* The local backend that an ACCEPT names, if this host's own table lets it take the connection. */
ALWAYS_INLINE const struct peer *acceptor(const struct envelope *envelope, const struct view *view,
                                          const struct bucket *bucket)
{
    if (envelope->kind != TUNNEL_ACCEPT || !can_open(view))
        return NULL;

    const struct peer *peer = candidate_with_id(bucket, envelope->backend);

    return peer && peer->slot != NO_INDEX && (peer->traits & PEER_HEALTHY || is_segment(view))
               ? peer
               : NULL;
}

ALWAYS_INLINE int act_as_first_host(struct __sk_buff *skb, struct envelope *envelope,
                                    const struct view *view)
{
    struct bucket bucket = {0};

    if (!find_bucket(&view->flow, &bucket))
        return drop(DROP_NO_SERVICE);

    const struct peer *peer = acceptor(envelope, view, &bucket);

    if (!peer) {
        const int verdict = settings.relay && !packet_is_syn(&view->packet)
                                ? search(skb, envelope, view, &bucket)
                                : NOBODY_LEFT;

        if (verdict != NOBODY_LEFT)
            return verdict;
        if (!can_open(view))
            return find_candidate(&bucket, 0, PEER_ISOLATED) != NO_INDEX
                       ? drop(DROP_ISOLATED)
                       : refuse(skb, envelope, view, DROP_NO_CONNECTION);
        peer = choose(skb, view, &bucket);
        if (!peer)
            return refuse(skb, envelope, view, DROP_NO_BACKEND);
        if (peer->slot == NO_INDEX)
            count(EVENT_PASSED_ON);
    }

    const int verdict = start_at(skb, envelope, view, peer);

    return verdict == PASS ? unwrap(skb, envelope, view) : verdict;
}
