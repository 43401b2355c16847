/* Where connections are kept.
 *
 * A connection starts among the transients, where a flood may evict it. It is copied to a protected
 * table when it opens, and back when it closes. Lookups try the protected tables first, and the
 * first copy is not deleted, so a lookup on another CPU finds the connection throughout.
 *
 * Nearly always, both flows of a connection have the same remote end, and no other connection has
 * it. Such a one is kept under that end alone, where one lookup finds it in either direction. Any
 * other is kept under its outside flow, with an alias that leads there from the inside one. */
#pragma once

#include "host-agent/bpf/view.h"

ALWAYS_INLINE struct connection *find_plain(const struct flow *outside)
{
    struct connection *connection = bpf_map_lookup_elem(&plain, outside);

    return connection && flow_equal(&connection->outside, outside) ? connection : NULL;
}

ALWAYS_INLINE struct connection *find_protected(const struct flow *outside)
{
    return find_plain(outside) ?: bpf_map_lookup_elem(&aliased, outside);
}

ALWAYS_INLINE struct connection *find_outside(const struct flow *outside)
{
    return find_protected(outside) ?: bpf_map_lookup_elem(&transients, outside);
}

ALWAYS_INLINE struct connection *find_inside(const struct flow *inside)
{
    struct connection *connection = bpf_map_lookup_elem(&plain, inside);

    if (connection && flow_equal(&connection->inside, inside))
        return connection;

    const struct flow *outside =
        bpf_map_lookup_elem(&aliases, inside) ?: bpf_map_lookup_elem(&transient_aliases, inside);

    connection = outside ? find_outside(outside) : NULL;
    return connection && flow_equal(&connection->inside, inside) ? connection : NULL;
}

ALWAYS_INLINE void set_flags(struct connection *connection, __u32 flags)
{
    __sync_fetch_and_or(&connection->flags, flags);
}

/* Returns the flags as they were. */
ALWAYS_INLINE __u32 clear_flags(struct connection *connection, __u32 flags)
{
    return __sync_fetch_and_and(&connection->flags, ~flags);
}

ALWAYS_INLINE bool backend_gone(const struct connection *connection)
{
    return connection->backend && local_backend(connection->slot)->id != connection->backend;
}

ALWAYS_INLINE bool is_dead(const struct connection *connection, __u64 now)
{
    return connection_expired(connection, now) || backend_gone(connection);
}

ALWAYS_INLINE void uncount(struct connection *connection)
{
    if (clear_flags(connection, CONNECTION_COUNTED) & CONNECTION_COUNTED &&
        !backend_gone(connection))
        __sync_fetch_and_add(&local_backend(connection->slot)->load, -1);
}

ALWAYS_INLINE void remove_with_alias(void *table, void *alias_table,
                                     const struct connection *connection)
{
    const struct flow *alias = bpf_map_lookup_elem(alias_table, &connection->inside);

    if (alias && flow_equal(alias, &connection->outside))
        bpf_map_delete_elem(alias_table, &connection->inside);
    bpf_map_delete_elem(table, &connection->outside);
}

ALWAYS_INLINE void remove_protected(const struct connection *connection)
{
    if (connection->flags & CONNECTION_ALIASED)
        remove_with_alias(&aliased, &aliases, connection);
    else
        bpf_map_delete_elem(&plain, &connection->outside);
}

/* `flow` is the outside one, and may lie in the connection itself. */
SUBROUTINE void forget(const struct flow *flow)
{
    struct connection *transient = bpf_map_lookup_elem(&transients, flow);
    struct connection *protected = find_protected(flow);

    if (transient)
        remove_with_alias(&transients, &transient_aliases, transient);
    if (protected) {
        uncount(protected);
        remove_protected(protected);
    }
}

/* With BPF_NOEXIST, false if the outside flow is taken. */
ALWAYS_INLINE bool add_transient(const struct connection *connection, __u64 flags)
{
    return !bpf_map_update_elem(&transients, &connection->outside, connection, flags) &&
           !bpf_map_update_elem(&transient_aliases, &connection->inside, &connection->outside,
                                BPF_ANY);
}

/* False if there is no room, or if another CPU has just added it. */
ALWAYS_INLINE bool add_protected(struct connection *connection)
{
    const struct flow *outside = &connection->outside, *inside = &connection->inside;

    if (addr_equal(&outside->remote, &inside->remote) &&
        outside->remote_port == inside->remote_port) {
        if (!bpf_map_update_elem(&plain, outside, connection, BPF_NOEXIST))
            return true;
        if (find_plain(outside))
            return false;
    }
    connection->flags |= CONNECTION_ALIASED;
    if (bpf_map_update_elem(&aliased, outside, connection, BPF_NOEXIST))
        return false;
    if (!bpf_map_update_elem(&aliases, inside, outside, BPF_ANY))
        return true;
    bpf_map_delete_elem(&aliased, outside);
    return false;
}

ALWAYS_INLINE struct connection *scratch_connection(void)
{
    return bpf_map_lookup_elem(&drafts, &(__u32){0});
}

/* With no room the connection stays a transient, and its next packet tries again. */
VERIFIED_ONCE int protect(struct connection *transient)
{
    struct connection *copy = scratch_connection();

    if (!transient || !copy)
        return 0;
    *copy = *transient;

    const bool is_load = copy->backend && !(copy->flags & (CONNECTION_SNAT | CONNECTION_LOCAL_FIN));

    copy->flags |= CONNECTION_OPEN | CONNECTION_PROTECTED | (is_load ? CONNECTION_COUNTED : 0);
    if (add_protected(copy)) {
        if (is_load)
            __sync_fetch_and_add(&local_backend(copy->slot)->load, 1);
        clear_flags(transient, CONNECTION_OPEN);
    } else if (!find_protected(&copy->outside)) {
        set_flags(transient, CONNECTION_OPEN);
        count(EVENT_UNPROTECTED);
    }
    return 0;
}

/* The pointer is no good afterwards. */
SUBROUTINE void close_connection(struct connection *connection)
{
    uncount(connection);
    set_flags(connection, CONNECTION_CLOSED);
    if (clear_flags(connection, CONNECTION_PROTECTED) & CONNECTION_PROTECTED) {
        add_transient(connection, BPF_ANY);
        remove_protected(connection);
    }
}
