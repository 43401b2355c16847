/* Reads a service's tables: the bucket of a flow, and the bucket's candidates. */
#pragma once

#include "host-agent/bpf/view.h"
#include "lib/hash.h"

#define MAX_RANGE_STEPS 32

struct bucket {
    __u32 peers;      /* The cell of the service's first backend. */
    __u32 first, end; /* The words that list the candidates. */
    __u16 owner, second;
    bool hunt, remember;
};

ALWAYS_INLINE const union cell *cell_at(__u32 index)
{
    return bpf_map_lookup_elem(&cells, &index);
}

ALWAYS_INLINE __u32 word_at(__u32 index)
{
    const union cell *cell = cell_at(index / CELL_WORDS);

    return cell ? cell->words[index % CELL_WORDS] : 0;
}

/* NULL for NO_INDEX. */
ALWAYS_INLINE const struct peer *peer_at(const struct bucket *bucket, __u32 index)
{
    return index == NO_INDEX ? NULL : (const struct peer *)cell_at(bucket->peers + index);
}

struct range_search {
    __u64 high, low;
    __u32 first, count;
};

static long halve_ranges(__u32 step __attribute__((unused)), struct range_search *search)
{
    const __u32 half = search->count / 2;
    const struct range *middle = half ? (const struct range *)cell_at(search->first + half) : NULL;

    if (!middle)
        return 1;
    if (middle->high < search->high || (middle->high == search->high && middle->low <= search->low))
        search->first += half;
    search->count -= half;
    return 0;
}

/* False if this host does not have the service. */
VERIFIED_ONCE int find_bucket(const struct flow *flow, struct bucket *bucket)
{
    if (!flow || !bucket)
        return false;

    const struct endpoint key = {flow->local, flow->local_port, flow->protocol};
    const struct service_entry *service = bpf_map_lookup_elem(&services, &key);

    if (!service)
        return false;

    const __u64 *client = (const __u64 *)&flow->remote;
    const __u32 n_buckets = service->n_buckets;
    struct range_search search = {__builtin_bswap64(client[0]), __builtin_bswap64(client[1]),
                                  service->ranges, service->n_ranges};

    bucket->peers = service->first_cell;
    bucket->hunt = service->hunt;
    bucket->remember = service->remember;
    bpf_loop(MAX_RANGE_STEPS, halve_ranges, &search, 0);

    const union cell *cell = cell_at(search.first);

    if (!cell)
        return false;

    const __u32 word =
        cell->range.mapping + (flow_hash(&flow->remote, flow->remote_port) & (n_buckets - 1));
    const __u32 choices = word_at(word);

    bucket->owner = choices;
    bucket->second = choices >> 16;
    bucket->first = word_at(word + n_buckets);
    bucket->end = word_at(word + n_buckets + 1);
    return true;
}

struct candidate_search {
    __u32 peers, first;
    __u32 from;
    __u32 traits;
    __u32 found;
};

static long try_candidate(__u32 step, struct candidate_search *search)
{
    const __u32 index = word_at(search->first + step);
    const union cell *cell = cell_at(search->peers + index);

    if (!cell || cell->peer.id < search->from || search->traits & ~cell->peer.traits)
        return 0;
    search->found = index;
    return 1;
}

/* The index of the first candidate that has the traits and whose id is at least `from`, or
 * NO_INDEX. */
VERIFIED_ONCE int find_candidate(const struct bucket *bucket, __u32 from, __u32 traits)
{
    if (!bucket)
        return NO_INDEX;

    struct candidate_search search = {bucket->peers, bucket->first, from, traits, NO_INDEX};

    bpf_loop(bucket->end - bucket->first, try_candidate, &search, 0);
    return search.found;
}

ALWAYS_INLINE const struct peer *candidate_with_id(const struct bucket *bucket, __u32 id)
{
    const struct peer *peer = peer_at(bucket, find_candidate(bucket, id, 0));

    return peer && peer->id == id ? peer : NULL;
}
