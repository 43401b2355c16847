/* The flow hash, shared by the XDP mux, the hosts and the controller, and equal to what Open
 * vSwitch computes for
 *
 *     multipath(nw_src,0,modulo_n,65536,0,reg1[0..15]), set_field:02:00:00:00:00:00->eth_src,
 *     move:reg1[0..15]->eth_src[16..31], move:tcp_src[]->eth_src[0..15],
 *     multipath(eth_src,0,modulo_n,BUCKETS,0,reg0[0..15])
 *
 * Those two fields are the only ones that every build and datapath of OVS hashes alike, with
 * Jenkins' lookup3. A flow's bucket is the low bits of its hash, so doubling a table moves no flow.
 */
#pragma once

#include "lib/ip.h"

#define LOOKUP3_SEED 0xdeadbeefu

ALWAYS_INLINE __u32 lookup3_rotate(__u32 word, int bits)
{
    return word << bits | word >> (32 - bits);
}

ALWAYS_INLINE void lookup3_stir(__u32 *x, __u32 *y, __u32 z, int bits)
{
    *x = (*x - *y) ^ lookup3_rotate(*y, bits);
    *y += z;
}

ALWAYS_INLINE __u32 lookup3_fold(__u32 into, __u32 from, int bits)
{
    return (into ^ from) - lookup3_rotate(from, bits);
}

ALWAYS_INLINE __u32 lookup3_finish(__u32 a, __u32 b, __u32 c)
{
    c = lookup3_fold(c, b, 14);
    a = lookup3_fold(a, c, 11);
    b = lookup3_fold(b, a, 25);
    c = lookup3_fold(c, b, 16);
    a = lookup3_fold(a, c, 4);
    b = lookup3_fold(b, a, 14);
    return lookup3_fold(c, b, 24);
}

/* The second stage: the hash of the six bytes 02:00:SOURCE-HASH:PORT. */
ALWAYS_INLINE __u16 flow_hash_port(__u16 source_hash, __be16 source_port)
{
    const __u32 seed = LOOKUP3_SEED + 6;

    return lookup3_finish(seed + (0x02 | (__u32)__builtin_bswap16(source_hash) << 16),
                          seed + source_port, seed);
}

ALWAYS_INLINE __u16 source_hash_v4(__be32 source)
{
    const __u32 seed = LOOKUP3_SEED + 4;

    return lookup3_finish(seed + source, seed, seed);
}

ALWAYS_INLINE __u16 source_hash_v6(const __be32 source[4])
{
    const __u32 seed = LOOKUP3_SEED + 16;
    __u32 a = seed + source[0], b = seed + source[1], c = seed + source[2];

    lookup3_stir(&a, &c, b, 4);
    lookup3_stir(&b, &a, c, 6);
    lookup3_stir(&c, &b, a, 8);
    lookup3_stir(&a, &c, b, 16);
    lookup3_stir(&b, &a, c, 19);
    lookup3_stir(&c, &b, a, 4);
    return lookup3_finish(a + source[3], b, c);
}

ALWAYS_INLINE __u16 flow_hash(const struct addr *source, __be16 source_port)
{
    return flow_hash_port(addr_is_v4(source) ? source_hash_v4(source->words[3])
                                             : source_hash_v6(source->words),
                          source_port);
}
