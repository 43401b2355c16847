/* A TCP option with which an L7 instance offers a server's host the shortcut: to tunnel the
 * server's segments straight to it, past the muxes. docs/protocol.md has the rules. */
#pragma once

#include "lib/packet.h"

#define SHORTCUT_LEASE_MS 100 /* Less than any retransmission timeout. */

/* Kind 253 is shared by experiments, which tell themselves apart by an identifier (RFC 6994). */
#define SHORTCUT_KIND 253
#define SHORTCUT_EXPERIMENT 0x7475
#define SHORTCUT_OFFER_V4 8
#define SHORTCUT_OFFER_V6 20

/* It is a segment's first option. An IPv4 address takes only the first word. */
struct shortcut_offer {
    __u8 kind, size;
    __be16 experiment;
    struct addr instance;
};

/* Its size is 0 for an address that is not set. */
ALWAYS_INLINE struct shortcut_offer shortcut_offer(const struct addr *instance)
{
    struct shortcut_offer offer = {SHORTCUT_KIND, SHORTCUT_OFFER_V6, be16(SHORTCUT_EXPERIMENT),
                                   *instance};

    if (addr_is_v4(instance)) {
        offer.size = SHORTCUT_OFFER_V4;
        offer.instance = (struct addr){.words = {instance->words[3]}};
    }
    if (!addr_is_set(instance))
        offer.size = 0;
    return offer;
}

/* Reads only the first four bytes. */
ALWAYS_INLINE bool shortcut_is_offer(const struct shortcut_offer *option)
{
    return option->kind == SHORTCUT_KIND && option->experiment == be16(SHORTCUT_EXPERIMENT);
}

/* An offer needs room in the TCP header, and must not make a packet too big for any path. */
ALWAYS_INLINE bool shortcut_fits(const struct shortcut_offer *offer, __u32 header, __u32 payload)
{
    const __u32 max_header = 60, max_segment = IPV6_MIN_MTU - sizeof(struct ipv6hdr);

    return offer->size && header + offer->size <= max_header &&
           header + offer->size + payload <= max_segment;
}
