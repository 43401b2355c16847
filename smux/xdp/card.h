/* Reading a card while the daemon may be rewriting it. */
#pragma once

#include "smux/xdp/maps.h"

ALWAYS_INLINE const struct card *card_at(__u64 slot)
{
    OPAQUE(slot);
    return &cards[slot % N_SLOTS];
}

/* BPF has no read barrier, but no processor loads from an address before it has what the address
 * depends on. So what is read through the result is read after `value` was. */
ALWAYS_INLINE const struct card *card_after(__u64 slot, __u64 value)
{
    __u64 copy = value;

    OPAQUE(copy);
    return card_at(slot + (copy ^ value));
}

/* The tag of the key's card, or 0. The processor guesses the outcome, and so asks for all that
 * the packet needs while it waits for the tag. */
ALWAYS_INLINE __u64 find_card(const struct service_key *key, __u32 slot)
{
    const struct card *card = card_at(slot);
    const __u64 tag = READ_ONCE(card->tag);

    if (tag >> CARD_EDITION_BITS != card_key(key) ||
        (key->protocol != IPPROTO_TCP && key->protocol != IPPROTO_UDP))
        return 0;
    PREFETCH(card->targets);

    const struct traffic *total = traffic_at(usual_counter(slot));

    if (total)
        PREFETCH(total);
    return tag;
}

/* Reads a flow's target and the service's counter. False if the card has changed meanwhile. */
ALWAYS_INLINE bool read_card(__u32 slot, __u64 tag, __u16 hash, struct target *target,
                             __u32 *counter)
{
    const struct card *card = card_after(slot, tag);
    const __u32 bit = hash % CARD_BUCKETS * CARD_OWNER_BITS;
    const __u8 *bytes = &card->owners[bit / 8];
    const __u32 owner = (READ_ONCE(bytes[0]) | READ_ONCE(bytes[1]) << 8) >> bit % 8;
    const __u64 narrow = READ_ONCE(card->targets[owner % CARD_TARGETS]);

    *target = (struct target){.backend = narrow, .host4 = narrow >> 32};
    *counter = READ_ONCE(card->counter);
    return READ_ONCE(card_after(slot, narrow + *counter)->tag) == tag && target->host4;
}
