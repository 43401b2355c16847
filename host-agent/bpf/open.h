/* New connections: through a VIP, direct, and outbound by SNAT.
 *
 * One client address and port may reach a backend's port through two VIPs and directly at once. The
 * backend must see three connections, so each one after the first gets another client port. */
#pragma once

#include "host-agent/bpf/track.h"
#include "host-agent/bpf/translate.h"

#define FIRST_FREE_PORT 1024
#define REMAP_TRIES 16
#define SNAT_TRIES 128    /* Every port of one block. */
#define SNAT_EASY_TRIES 8 /* Needing more means that about two thirds of the ports are taken. */

/* The state of the host's TCP socket that would get a packet of this flow, or 0. */
VERIFIED_ONCE int socket_state(struct __sk_buff *skb, const struct flow *flow)
{
    if (!flow)
        return 0;

    struct bpf_sock_tuple tuple;
    struct bpf_sock *socket;

    if (addr_is_v4(&flow->local)) {
        tuple.ipv4.saddr = flow->remote.words[3];
        tuple.ipv4.daddr = flow->local.words[3];
        tuple.ipv4.sport = flow->remote_port;
        tuple.ipv4.dport = flow->local_port;
        socket = bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
    } else {
        *(struct addr *)tuple.ipv6.saddr = flow->remote;
        *(struct addr *)tuple.ipv6.daddr = flow->local;
        tuple.ipv6.sport = flow->remote_port;
        tuple.ipv6.dport = flow->local_port;
        socket = bpf_skc_lookup_tcp(skb, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
    }
    if (!socket)
        return 0;

    const int state = socket->state;

    bpf_sk_release(socket);
    return state;
}

/* Whether a tracked connection has this inside flow. One that is dead gives it up. */
VERIFIED_ONCE int is_tracked(const struct flow *inside, __u64 now)
{
    if (!inside)
        return false;

    const struct flow key = *inside;
    const struct connection *connection = find_inside(&key);

    if (!connection)
        return false;
    if (!is_dead(connection, now))
        return true;
    forget(&connection->outside);
    return false;
}

ALWAYS_INLINE bool is_taken(struct __sk_buff *skb, const struct flow *inside, __u64 now)
{
    if (is_tracked(inside, now))
        return true;

    const int state = inside->protocol == IPPROTO_TCP ? socket_state(skb, inside) : 0;

    return state && state != BPF_TCP_LISTEN;
}

ALWAYS_INLINE bool remap_port(struct __sk_buff *skb, struct flow *inside, __u64 now)
{
    count(EVENT_REMAPPED);
    for (int i = 0; i < REMAP_TRIES; i++) {
        inside->remote_port =
            be16(FIRST_FREE_PORT + bpf_get_prandom_u32() % (0x10000 - FIRST_FREE_PORT));
        if (!is_taken(skb, inside, now))
            return true;
    }
    return false;
}

/* Forgets the flow's last connection. If that went to the same backend, the new one takes over its
 * client port, as it would with no balancer, and true is returned. */
ALWAYS_INLINE bool succeed(struct connection *next)
{
    const struct connection *last = find_outside(&next->outside);

    if (!last)
        return false;

    const bool same = last->backend == next->backend && !is_dead(last, next->seen);

    if (same)
        next->inside.remote_port = last->inside.remote_port;

    /* A UDP flow that is still good was opened a moment ago, by another CPU. */
    if (!same || last->inside.protocol != IPPROTO_UDP || last->falls != next->falls)
        forget(&next->outside);
    return same;
}

/* Two CPUs may get a flow's first packets at once, and the later one must do as the earlier did. */
ALWAYS_INLINE bool add_or_join(struct connection *connection)
{
    if (add_transient(connection, BPF_NOEXIST))
        return true;

    const struct connection *first = find_outside(&connection->outside);

    if (!first || first->backend != connection->backend)
        return false;
    connection->inside = first->inside;
    return true;
}

/* A connection of which only the first packet is known. It lasts until the next call. */
ALWAYS_INLINE struct connection *draft_connection(const struct view *view)
{
    struct connection *draft = scratch_connection();

    if (!draft || !view)
        return NULL;
    __builtin_memset(draft, 0, sizeof(*draft));
    draft->outside = draft->inside = view->flow;
    draft->seen = view->now;
    draft->idle_s = view->flow.protocol == IPPROTO_TCP ? TCP_IDLE_S : UDP_IDLE_S;
    draft->remote_syn = view->seq;
    return draft;
}

ALWAYS_INLINE void assign_backend(struct connection *connection, __u32 slot)
{
    const struct local_backend *backend = local_backend(slot);

    connection->backend = backend->id;
    connection->slot = slot;
    connection->falls = backend->falls;
    connection->meter.service = backend->service;
    if (backend->protocol == connection->inside.protocol)
        connection->idle_s = backend->idle_s;
}

ALWAYS_INLINE void meter_packet(const struct meter_key *key, const struct view *view)
{
    struct meter *meter = bpf_map_lookup_elem(&meters, key);

    if (meter) {
        meter->bytes += view->packet.length;
        meter->packets++;
    } else {
        const struct meter first = {view->packet.length, 1};

        bpf_map_update_elem(&meters, key, &first, BPF_ANY);
    }
}

/* Each of the functions below records the connection, translates its first packet, and returns the
 * verdict. */

VERIFIED_ONCE int open_through_vip(struct __sk_buff *skb, const struct view *view, __u32 slot)
{
    struct local_backend *backend = local_backend(slot);
    struct connection *connection = draft_connection(view);

    if (!connection)
        return TC_ACT_SHOT;
    assign_backend(connection, slot);
    connection->meter.rack = trie_find(&racks, &view->flow.remote);
    if (!connection->backend)
        return drop(DROP_BACKEND_GONE);
    connection->inside.local = backend->address;
    connection->inside.local_port = backend->port;

    /* A reply to a client on this host would not pass the uplink, so the client poses as the VIP.
     */
    if (trie_find(&locals, &view->flow.remote)) {
        connection->inside.remote = view->flow.local;
        connection->flags = CONNECTION_HAIRPIN;
    }
    if (!succeed(connection) && is_taken(skb, &connection->inside, view->now) &&
        !remap_port(skb, &connection->inside, view->now))
        return drop(DROP_NO_PORT);
    if (!add_or_join(connection) || !translate_packet(skb, view, &connection->inside))
        return drop(DROP_KERNEL_REFUSED);
    __sync_fetch_and_add(&backend->opened, 1);
    meter_packet(&connection->meter, view);
    return PASS;
}

/* Whether a later connection could not see this direct one, or SNAT would take its replies. */
ALWAYS_INLINE bool needs_tracking(const struct flow *flow)
{
    const struct endpoint endpoint = {flow->local, flow->local_port, flow->protocol};

    return bpf_map_lookup_elem(&hidden, &endpoint) ||
           (flow->protocol == IPPROTO_UDP && bpf_map_lookup_elem(&snat_sources, &flow->local) &&
            !trie_find(&interior, &flow->remote));
}

/* Most direct connections collide with nothing, and are left alone. */
VERIFIED_ONCE int open_direct(struct __sk_buff *skb, const struct view *view)
{
    struct connection *connection = draft_connection(view);

    if (!connection)
        return TC_ACT_SHOT;
    if (!succeed(connection)) {
        if (!is_tracked(&view->flow, view->now)) {
            if (!needs_tracking(&connection->outside))
                return PASS;
        } else if (!remap_port(skb, &connection->inside, view->now)) {
            return drop(DROP_NO_PORT);
        }
    }
    if (!add_or_join(connection) || !translate_packet(skb, view, &connection->inside))
        return drop(DROP_KERNEL_REFUSED);
    return PASS;
}

/* Tries to give the draft the port at this place, counted round, of a random one of its blocks. A
 * port serves many remote ends at once. */
VERIFIED_ONCE int try_snat_port(__u32 place)
{
    struct connection *connection = scratch_connection();

    if (!connection)
        return false;

    const struct snat_source *source =
        bpf_map_lookup_elem(&snat_sources, &connection->inside.local);

    if (!source || !source->n_blocks)
        return false;

    struct flow *outside = &connection->outside;
    const __u32 block = bpf_get_prandom_u32() % source->n_blocks & (MAX_PORT_BLOCKS - 1);

    outside->local = source->vip;
    outside->local_port =
        be16(source->blocks[block].first + (place & (source->blocks[block].count - 1)));

    const struct connection *holder = find_outside(outside);

    if (holder && !is_dead(holder, connection->seen))
        return false;
    if (holder)
        forget(outside);
    return add_transient(connection, BPF_NOEXIST);
}

VERIFIED_ONCE int open_snat(struct __sk_buff *skb, const struct view *view)
{
    if (!view)
        return TC_ACT_SHOT;

    const struct addr address = view->flow.local;
    const struct snat_source *source = bpf_map_lookup_elem(&snat_sources, &address);

    if (!source || trie_find(&interior, &view->flow.remote))
        return PASS;

    struct local_backend *backend = local_backend(source->slot);
    struct connection *connection = draft_connection(view);

    if (!connection)
        return TC_ACT_SHOT;
    assign_backend(connection, source->slot);
    connection->flags = CONNECTION_SNAT;
    note_syn(connection, view);

    /* With an odd stride no place is tried twice. */
    const __u32 start = bpf_get_prandom_u32(), stride = start >> 16 | 1;

    for (__u32 tries = 1; !try_snat_port(start + tries * stride); tries++) {
        if (tries > SNAT_EASY_TRIES)
            backend->short_of_ports = true;
        if (tries == SNAT_TRIES)
            return drop(DROP_NO_PORT);
    }
    count(EVENT_SNAT);
    return translate_packet(skb, view, &connection->outside) ? PASS : drop(DROP_KERNEL_REFUSED);
}
