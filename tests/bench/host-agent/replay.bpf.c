/* Run repeatedly by BPF_PROG_TEST_RUN: rebuilds a packet of a random connection and calls the
 * program under test. It times from each call to its own next start, so rebuilding is left out. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "tests/bench/host-agent/replay.h"

#define INTERRUPTED_NS 5000 /* A run this long shared the core with something else. */

struct replay replay;

struct {
    __uint(type, BPF_MAP_TYPE_PROG_ARRAY);
    __type(key, __u32);
    __type(value, __u32);
    __uint(max_entries, 1);
} subject SEC(".maps");

SEC("tc")
int driver(struct __sk_buff *skb)
{
    const __u64 took = bpf_ktime_get_ns() - replay.left_at;
    const __be16 port = bpf_htons(replay.first_port + bpf_get_prandom_u32() % replay.n_ports);
    __u64 length = replay.length;

    if (took < INTERRUPTED_NS) {
        replay.total_ns += took;
        replay.runs++;
    }
    if (length < ETH_HLEN || length > MAX_REPLAY_BYTES ||
        (skb->len < length && bpf_skb_adjust_room(skb, length - skb->len, BPF_ADJ_ROOM_MAC, 0)) ||
        bpf_skb_store_bytes(skb, 0, &replay.frame, length, 0) ||
        bpf_skb_store_bytes(skb, replay.port_offset, &port, sizeof(port), 0))
        return TC_ACT_SHOT;
    replay.left_at = bpf_ktime_get_ns();
    bpf_tail_call(skb, &subject, 0);
    return TC_ACT_SHOT;
}

SEC("tc")
int idler(struct __sk_buff *skb __attribute__((unused)))
{
    return TC_ACT_UNSPEC;
}
