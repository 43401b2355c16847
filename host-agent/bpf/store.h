/* Where connections are kept.
 *
 * A connection starts among the transients, where a flood may evict it. It is copied to the
 * protected table when it opens, and back when it closes. Lookups try the protected table first,
 * and the first copy is not deleted, so a lookup on another CPU finds the connection throughout. */
#pragma once

#include "host-agent/bpf/view.h"

ALWAYS_INLINE void *find_in_either(void *protected, void *transient, const struct flow *flow)
{
    void *found = bpf_map_lookup_elem(protected, flow);

    return found ? found : bpf_map_lookup_elem(transient, flow);
}

ALWAYS_INLINE struct connection *find_outside(const struct flow *outside)
{
    return find_in_either(&connections, &transients, outside);
}

ALWAYS_INLINE struct flow *find_alias(const struct flow *inside)
{
    return find_in_either(&aliases, &transient_aliases, inside);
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

ALWAYS_INLINE void remove_from(void *table, void *alias_table, const struct flow *outside,
                               struct connection *connection)
{
    const struct flow *alias = bpf_map_lookup_elem(alias_table, &connection->inside);

    uncount(connection);
    if (alias && flow_equal(alias, outside))
        bpf_map_delete_elem(alias_table, &connection->inside);
    bpf_map_delete_elem(table, outside);
}

VERIFIED_ONCE int forget(const struct flow *outside)
{
    if (!outside)
        return 0;

    struct connection *connection = bpf_map_lookup_elem(&transients, outside);

    if (connection)
        remove_from(&transients, &transient_aliases, outside, connection);
    connection = bpf_map_lookup_elem(&connections, outside);
    if (connection)
        remove_from(&connections, &aliases, outside, connection);
    return 0;
}

/* False if the outside flow is taken. */
ALWAYS_INLINE bool add_transient(const struct flow *outside, const struct connection *connection)
{
    return !bpf_map_update_elem(&transients, outside, connection, BPF_NOEXIST) &&
           !bpf_map_update_elem(&transient_aliases, &connection->inside, outside, BPF_ANY);
}

/* With a full table the connection stays a transient, and its next packet tries again. */
VERIFIED_ONCE int protect(const struct flow *outside, struct connection *transient)
{
    if (!outside || !transient)
        return 0;

    struct connection copy = *transient;
    const bool is_load = copy.backend && !(copy.flags & (CONNECTION_SNAT | CONNECTION_LOCAL_FIN));

    copy.flags |= CONNECTION_OPEN | CONNECTION_PROTECTED | (is_load ? CONNECTION_COUNTED : 0);
    if (!bpf_map_update_elem(&aliases, &copy.inside, outside, BPF_ANY) &&
        !bpf_map_update_elem(&connections, outside, &copy, BPF_NOEXIST)) {
        if (is_load)
            __sync_fetch_and_add(&local_backend(copy.slot)->load, 1);
        clear_flags(transient, CONNECTION_OPEN);
    } else if (!bpf_map_lookup_elem(&connections, outside)) {
        bpf_map_delete_elem(&aliases, &copy.inside);
        set_flags(transient, CONNECTION_OPEN);
        count(EVENT_UNPROTECTED);
    }
    return 0;
}

/* The pointer is no good afterwards. */
VERIFIED_ONCE int close_connection(const struct flow *outside, struct connection *connection)
{
    if (!outside || !connection)
        return 0;
    uncount(connection);
    set_flags(connection, CONNECTION_CLOSED);
    if (!(clear_flags(connection, CONNECTION_PROTECTED) & CONNECTION_PROTECTED))
        return 0;
    bpf_map_update_elem(&transients, outside, connection, BPF_ANY);
    bpf_map_update_elem(&transient_aliases, &connection->inside, outside, BPF_ANY);
    bpf_map_delete_elem(&aliases, &connection->inside);
    bpf_map_delete_elem(&connections, outside);
    return 0;
}
