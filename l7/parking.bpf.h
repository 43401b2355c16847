/* Packets wait here, in the kernel, while the daemon asks the store about their connection. So a
 * takeover loses no packet, and still shows the daemon no byte of a response. The area is a ring:
 * nothing is freed, and a ticket is good until the ring has come round. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "l7/segment.h"
#include "lib/bpf_map.h"

#define PARKING_BYTES (8 << 20)
#define PARKING_MAX_FRAME 9216

struct parked {
    __u32 length, ifindex;
    __u8 frame[PARKING_MAX_FRAME];
};

struct parking {
    __u32 next; /* Counts bytes, and wraps. */
    __u32 unused;
    __u8 bytes[PARKING_BYTES + sizeof(struct parked)];
};

MAP(parking, ARRAY, __u32, struct parking, 1, 0);

ALWAYS_INLINE struct parking *parking_area(void)
{
    const __u32 zero = 0;

    return bpf_map_lookup_elem(&parking, &zero);
}

ALWAYS_INLINE struct parked *parking_place(struct parking *area, __u32 ticket)
{
    return (struct parked *)&area->bytes[ticket & (PARKING_BYTES - 8)];
}

/* Returns a ticket, or 0. */
ALWAYS_INLINE __u32 parking_enter(struct __sk_buff *skb)
{
    struct parking *area = parking_area();
    const __u64 length = checked_size(skb->len, PARKING_MAX_FRAME);

    if (!area || !length)
        return 0;

    const __u32 size = (offsetof(struct parked, frame) + length + 7) & ~7;
    const __u32 ticket = __sync_fetch_and_add(&area->next, size) | 1;
    struct parked *parked = parking_place(area, ticket);

    parked->length = length;
    parked->ifindex = skb->ifindex;
    return bpf_skb_load_bytes(skb, 0, parked->frame, length) ? 0 : ticket;
}

/* Turns `skb` into the parked packet, and has its interface receive it again. */
ALWAYS_INLINE bool parking_leave(struct __sk_buff *skb, __u32 ticket)
{
    struct parking *area = parking_area();

    if (!area)
        return false;

    const struct parked *parked = parking_place(area, ticket);
    const __u32 ifindex = parked->ifindex;
    const __u64 length = checked_size(parked->length, PARKING_MAX_FRAME);

    if (!length || bpf_skb_change_tail(skb, length, 0) ||
        bpf_skb_store_bytes(skb, 0, parked->frame, length, 0))
        return false;
    return *(volatile __u32 *)&area->next - ticket < PARKING_BYTES - 8 &&
           !bpf_clone_redirect(skb, ifindex, BPF_F_INGRESS);
}
