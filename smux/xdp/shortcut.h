/* Reading a shortcut while the daemon may be rewriting it. */
#pragma once

#include "smux/xdp/maps.h"

ALWAYS_INLINE const struct shortcut *shortcut_at(__u64 slot)
{
    OPAQUE(slot);
    return &shortcuts[slot % N_SLOTS];
}

/* BPF has no read barrier, but no processor loads from an address before it has what the address
 * depends on. So what is read through the result is read after `value` was. */
ALWAYS_INLINE const struct shortcut *shortcut_after(__u64 slot, __u64 value)
{
    __u64 copy = value;

    OPAQUE(copy);
    return shortcut_at(slot + (copy ^ value));
}

/* The tag of the key's shortcut, or 0. The processor guesses the outcome, and so asks for all that
 * the packet needs while it waits for the tag. */
ALWAYS_INLINE __u64 find_shortcut(const struct service_key *key, __u32 slot)
{
    const struct shortcut *shortcut = shortcut_at(slot);
    const __u64 tag = READ_ONCE(shortcut->tag);

    if (tag >> SHORTCUT_EDITION_BITS != shortcut_key(key) ||
        (key->protocol != IPPROTO_TCP && key->protocol != IPPROTO_UDP))
        return 0;
    PREFETCH(shortcut->targets);

    const struct traffic *total = traffic_at(usual_counter(slot));

    if (total)
        PREFETCH(total);
    return tag;
}

/* Reads a flow's target and the service's counter. False if the shortcut has changed meanwhile. */
ALWAYS_INLINE bool take_shortcut(__u32 slot, __u64 tag, __u16 hash, struct target *target,
                                 __u32 *counter)
{
    const struct shortcut *shortcut = shortcut_after(slot, tag);
    const __u32 bit = hash % SHORTCUT_BUCKETS * SHORTCUT_OWNER_BITS;
    const __u8 *bytes = &shortcut->owners[bit / 8];
    const __u32 owner = (READ_ONCE(bytes[0]) | READ_ONCE(bytes[1]) << 8) >> bit % 8;
    const __u64 narrow = READ_ONCE(shortcut->targets[owner % SHORTCUT_TARGETS]);

    *target = (struct target){.backend = narrow, .host4 = narrow >> 32};
    *counter = READ_ONCE(shortcut->counter);
    return READ_ONCE(shortcut_after(slot, narrow + *counter)->tag) == tag && target->host4;
}
