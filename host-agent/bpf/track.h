/* Follows a connection through its life, and decides whether a packet belongs to it.
 *
 * Addresses and ports do not settle that: a repeated SYN leaves half-open connections on two hosts,
 * and a client may use a port again while another host still has its last connection. So a segment
 * must also acknowledge something that this backend has sent. */
#pragma once

#include "host-agent/bpf/store.h"

#define OPEN_WINDOW (1 << 26)   /* More than a connection has in flight. */
#define CLOSED_WINDOW (1 << 16) /* For the stragglers of a closed one. */
#define RESET_WINDOW (1 << 18)  /* How far a reset may be ahead of our acknowledgements. */
#define REFUSAL_NS NS_PER_S

/* In sequence space: whether `number` is at most `span` after `start`. */
ALWAYS_INLINE bool within(__u32 number, __u32 start, __u32 span)
{
    return number - start <= span;
}

ALWAYS_INLINE bool has_sent(const struct connection *connection, __u32 number)
{
    if (connection->flags & CONNECTION_CLOSED)
        return within(connection->sent, number, CLOSED_WINDOW);
    if (connection->flags & CONNECTION_OPEN)
        return within(connection->sent, number, OPEN_WINDOW) ||
               within(number, connection->acked - OPEN_WINDOW, 2 * OPEN_WINDOW);
    return connection->flags & CONNECTION_SYN_SENT &&
           (number == connection->syn_end[1] ||
            within(number, connection->syn_end[0], connection->sent - connection->syn_end[0]));
}

/* Whether the backend would obey this reset. A blind one must not end the connection. */
ALWAYS_INLINE bool reset_is_valid(const struct connection *connection, const struct view *view)
{
    if (connection->flags & CONNECTION_OPEN)
        return within(view->seq, connection->received, RESET_WINDOW);
    return view->seq == connection->received ||
           (view->packet.tcp_flags & SEGMENT_ACK && has_sent(connection, view->ack));
}

/* Even if it has recovered since: by then a UDP flow has moved, and must not move back. */
ALWAYS_INLINE bool backend_fell(const struct connection *connection)
{
    const struct local_backend *backend = local_backend(connection->slot);

    return connection->backend && !(connection->flags & CONNECTION_SNAT) &&
           (!backend->healthy || backend->falls != connection->falls);
}

/* A SYN on an open connection goes to the backend, whose TCP knows what to do with it. */
ALWAYS_INLINE bool owns_syn(const struct connection *connection, const struct view *view)
{
    const __u32 flags = connection->flags;

    if (flags & CONNECTION_CLOSED || ((flags & CONNECTION_BOTH_FINS) == CONNECTION_BOTH_FINS &&
                                      connection->received == connection->remote_fin))
        return false;
    return flags & (CONNECTION_OPEN | CONNECTION_SNAT) ||
           (view->seq == connection->remote_syn && !backend_fell(connection));
}

/* Whether an arriving packet belongs to the live connection that has its flow. */
ALWAYS_INLINE bool owns(const struct connection *connection, const struct view *view)
{
    const __u8 tcp_flags = view->packet.tcp_flags;

    if (view->flow.protocol == IPPROTO_UDP)
        return !backend_fell(connection);
    if (is_error(view))
        return has_sent(connection, view->seq) || has_sent(connection, view->seq + 1);
    if (packet_is_syn(&view->packet))
        return owns_syn(connection, view);
    if (tcp_flags & SEGMENT_ACK)
        return has_sent(connection, view->ack);
    return (connection->flags & (CONNECTION_OPEN | CONNECTION_CLOSED)) == CONNECTION_OPEN ||
           (tcp_flags & SEGMENT_RST && reset_is_valid(connection, view));
}

ALWAYS_INLINE bool is_finished(const struct connection *connection)
{
    return (connection->flags & (CONNECTION_BOTH_FINS | CONNECTION_CLOSED)) ==
               CONNECTION_BOTH_FINS &&
           connection->acked == connection->sent && connection->received == connection->remote_fin;
}

ALWAYS_INLINE void reset_connection(struct connection *connection)
{
    clear_flags(connection, CONNECTION_TIME_WAIT);
    close_connection(connection);
}

/* Notes a packet that the connection owns. The pointer is no good afterwards. */
ALWAYS_INLINE void track_inbound(struct connection *connection, const struct view *view)
{
    const __u8 tcp_flags = view->packet.tcp_flags;

    if (is_error(view))
        return;
    connection->seen = view->now;
    if (view->flow.protocol == IPPROTO_TCP) {
        if (tcp_flags & SEGMENT_RST && reset_is_valid(connection, view)) {
            reset_connection(connection);
            return;
        }
        if ((tcp_flags & (SEGMENT_ACK | SEGMENT_RST)) != SEGMENT_ACK)
            return;
        connection->acked = view->ack;
        if (tcp_flags & SEGMENT_FIN) {
            connection->remote_fin = view->seq_end;
            set_flags(connection, CONNECTION_REMOTE_FIN);
        }
        if (is_finished(connection)) {
            close_connection(connection);
            return;
        }
    }
    if (!(connection->flags & (CONNECTION_PROTECTED | CONNECTION_CLOSED)))
        protect(connection);
}

/* With SYN cookies, a repeated SYN may get another number, and the client may answer either. */
ALWAYS_INLINE void note_syn(struct connection *connection, const struct view *view)
{
    const bool repeated = connection->flags & CONNECTION_SYN_SENT;

    if (repeated && connection->syn_end[0] == view->seq + 1)
        return;
    connection->syn_end[1] = repeated ? connection->syn_end[0] : view->seq + 1;
    connection->syn_end[0] = view->seq + 1;
    connection->sent = view->seq_end;
    clear_flags(connection, CONNECTION_BOTH_FINS | CONNECTION_TIME_WAIT);
    set_flags(connection, CONNECTION_SYN_SENT);
}

/* Notes a packet from the backend. The pointer is no good afterwards. */
ALWAYS_INLINE void track_outbound(struct connection *connection, const struct view *view)
{
    const __u8 tcp_flags = view->packet.tcp_flags;

    if (is_error(view))
        return;
    connection->seen = view->now;
    if (!is_segment(view))
        return;
    if (tcp_flags & SEGMENT_RST) {
        if (connection->backend && !(connection->flags & (CONNECTION_SYN_SENT | CONNECTION_CLOSED)))
            local_backend(connection->slot)->refusing_until = view->now + REFUSAL_NS;
        reset_connection(connection);
        return;
    }
    if (tcp_flags & SEGMENT_SYN)
        note_syn(connection, view);
    if (!within(connection->sent, view->seq_end, OPEN_WINDOW))
        connection->sent = view->seq_end;
    if (tcp_flags & SEGMENT_ACK)
        connection->received = view->ack;
    if (tcp_flags & SEGMENT_FIN && !(connection->flags & CONNECTION_LOCAL_FIN)) {
        uncount(connection);
        set_flags(connection, connection->flags & CONNECTION_REMOTE_FIN
                                  ? CONNECTION_LOCAL_FIN
                                  : CONNECTION_LOCAL_FIN | CONNECTION_TIME_WAIT);
    }
    if (is_finished(connection))
        close_connection(connection);
}
