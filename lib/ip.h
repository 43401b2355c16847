/* IP addresses and prefixes of either family, for BPF and user space. IPv4 is held as
 * ::ffff:a.b.c.d. */
#pragma once

#include <linux/types.h>
#include <stdbool.h>

#define ALWAYS_INLINE static inline __attribute__((always_inline, unused))

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "The flow hash and the packet code assume a little-endian machine."
#endif

#define ADDR_V4_MARK 0xffff0000u

struct addr {
    union {
        __u8 bytes[16];
        __be32 words[4];
    };
};

/* The length counts all 128 bits, so 10.0.0.0/8 has 104. With its length first and in 32 bits, a
 * prefix is also the key of a BPF LPM trie. */
struct prefix {
    __u32 length;
    struct addr addr;
};

ALWAYS_INLINE struct addr addr_from_v4(__be32 v4)
{
    return (struct addr){.words = {0, 0, ADDR_V4_MARK, v4}};
}

ALWAYS_INLINE bool addr_is_v4(const struct addr *a)
{
    return !(a->words[0] | a->words[1]) && a->words[2] == ADDR_V4_MARK;
}

/* The all-zero address stands for "none". */
ALWAYS_INLINE bool addr_is_set(const struct addr *a)
{
    return a->words[0] | a->words[1] | a->words[2] | a->words[3];
}

ALWAYS_INLINE bool addr_equal(const struct addr *a, const struct addr *b)
{
    return a->words[3] == b->words[3] && a->words[2] == b->words[2] && a->words[1] == b->words[1] &&
           a->words[0] == b->words[0];
}
