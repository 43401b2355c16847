/* The connection table at work. A memo shows only a digest, and may be another flow's, so no packet
 * ever points one at another target: a flow that disagrees with it goes into the exact table. */
#pragma once

#include "smux/xdp/lookup.h"

/* A flow's place in the table. */
struct place {
    struct line *line;
    __u32 index, digest;
};

ALWAYS_INLINE __u64 mix(__u64 hash, __u32 low, __u32 high)
{
    hash = (hash ^ (low | (__u64)high << 32)) * 0x9fb21c651e98df25ull;
    return hash ^ hash >> 29;
}

ALWAYS_INLINE bool find_place(const struct flow *flow, struct place *place)
{
    const __be32 *client = flow->client.words, *vip = flow->vip.words;
    const __u64 from = mix(mix(mux.seed[0], client[0], client[1]), client[2], client[3]);
    const __u64 to = mix(mix(mux.seed[1], vip[0], vip[1]), vip[2], vip[3]);
    const __u64 hash =
        mix(mix(from + to, flow->client_port | (__u32)flow->port << 16, flow->protocol), 0, 0);
    const __u32 index = (hash >> 32) * n_lines >> 32;

    place->index = index;
    place->digest = hash & digest_mask ?: 1;
    place->line = bpf_map_lookup_elem(&lines, &index);
    return place->line;
}

ALWAYS_INLINE __u32 *find_memo(const struct place *place, __u32 *value)
{
    for (int i = 0; i < LINE_MEMOS; i++) {
        *value = READ_ONCE(place->line->memos[i]);
        if (*value >> MEMO_DIGEST_SHIFT == place->digest)
            return &place->line->memos[i];
    }
    return NULL;
}

ALWAYS_INLINE struct exact *find_exact(const struct place *place, const struct flow *flow)
{
    return place->line->n_exact ? bpf_map_lookup_elem(&exacts, ON_STACK(flow)) : NULL;
}

ALWAYS_INLINE __u32 now_s(void)
{
    return bpf_ktime_get_coarse_ns() / 1000000000;
}

/* `why` is the event to count if there is room. */
STAGE int add_exact(const struct flow *flow, __u32 index, __u32 number, __u32 lifetime,
                    enum event why)
{
    const struct exact exact = {index, now_s(), number, lifetime};
    struct line *line = bpf_map_lookup_elem(&lines, &exact.line);
    const bool added =
        flow && line && !bpf_map_update_elem(&exacts, ON_STACK(flow), &exact, BPF_NOEXIST);

    if (added)
        __sync_fetch_and_add(&line->n_exact, 1);
    count_in(&events, added ? why : EVENT_NOT_REMEMBERED);
    return added;
}

ALWAYS_INLINE bool swap_memo(__u32 *memo, __u32 old, __u32 new)
{
    return __sync_val_compare_and_swap(memo, old, new) == old;
}

ALWAYS_INLINE bool take_free_memo(struct line *line, __u32 memo)
{
    for (int i = 0; i < LINE_MEMOS; i++)
        if (!READ_ONCE(line->memos[i]) && swap_memo(&line->memos[i], 0, memo))
            return true;
    return false;
}

/* A SYN takes only a free memo, so a flood of them displaces nothing. Other packets may also take
 * the memo of a half-open connection, or room in the exact table. */
STAGE int add_flow(const struct flow *flow, __u64 index_and_digest, __u32 number, __u32 lifetime,
                   bool syn)
{
    const __u32 index = index_and_digest >> 32;
    const __u32 memo = memo_pack(index_and_digest, number, lifetime);
    struct line *line = bpf_map_lookup_elem(&lines, &index);

    if (!line || number >= MEMO_NUMBERS)
        return add_exact(flow, index, number, lifetime, EVENT_OVERFLOW);
    if (take_free_memo(line, memo))
        return true;
    if (syn) {
        count_in(&events, EVENT_NOT_REMEMBERED);
        return false;
    }
    for (int i = 0; i < LINE_MEMOS; i++) {
        const __u32 old = READ_ONCE(line->memos[i]);

        if (memo_lifetime(old) == LIFETIME_OPENING && swap_memo(&line->memos[i], old, memo))
            return true;
    }
    return add_exact(flow, index, number, lifetime, EVENT_OVERFLOW);
}

ALWAYS_INLINE void add_at(const struct place *place, const struct flow *flow, __u32 number,
                          __u32 lifetime, bool syn)
{
    add_flow(flow, (__u64)place->index << 32 | place->digest, number, lifetime, syn);
}

/* The index of the target with a number, or BUCKET_EMPTY. */
ALWAYS_INLINE __u32 member_at(const void *base, __u64 view, __u32 number)
{
    const struct record *record = record_of(base, view);

    if (number >= record->n_members)
        return BUCKET_EMPTY;
    return *(const __u16 *)heap_at(base, view_record(view) + member_offset(record, number));
}

ALWAYS_INLINE __u32 first_lifetime(const void *base, const struct job *job)
{
    return job->flow.protocol == IPPROTO_TCP ? LIFETIME_OPENING
                                             : record_of(base, job->view)->lifetime;
}

ALWAYS_INLINE __u32 next_lifetime(const void *base, const struct job *job, __u32 lifetime)
{
    if (lifetime == LIFETIME_CLOSING || job->packet.tcp_flags & (SEGMENT_FIN | SEGMENT_RST))
        return LIFETIME_CLOSING;
    return packet_is_syn(&job->packet) ? lifetime : record_of(base, job->view)->lifetime;
}

/* Whether a packet leaves what is remembered: a SYN does unless it is sent again, and a UDP flow
 * does when its target has gone. A TCP connection waits for its target to come back. */
ALWAYS_INLINE bool starts_anew(const struct job *job, __u32 lifetime, __u32 member)
{
    if (job->bystander)
        return false;
    if (packet_is_syn(&job->packet))
        return lifetime != LIFETIME_OPENING || member == BUCKET_EMPTY;
    return member == BUCKET_EMPTY && job->flow.protocol == IPPROTO_UDP;
}

ALWAYS_INLINE bool has_owner(const struct job *job)
{
    return job->choice < BUCKET_OWNERLESS;
}

ALWAYS_INLINE __u32 owner_number(const void *base, const struct job *job)
{
    return target_at(base, job->view, job->choice)->number;
}

ALWAYS_INLINE void follow_exact(const void *base, struct job *job, struct exact *exact)
{
    const __u32 member = member_at(base, job->view, exact->number);

    if (starts_anew(job, exact->lifetime, member)) {
        if (!has_owner(job))
            return;
        exact->number = owner_number(base, job);
        exact->lifetime = first_lifetime(base, job);
    } else if (member != BUCKET_EMPTY) {
        job->choice = member;
        if (!job->bystander)
            exact->lifetime = next_lifetime(base, job, exact->lifetime);
    }
    exact->seen_s = now_s();
}

ALWAYS_INLINE void follow_memo(const void *base, struct job *job, const struct place *place,
                               __u32 *memo, __u32 value)
{
    const __u32 number = memo_number(value), member = member_at(base, job->view, number);
    __u32 lifetime = memo_lifetime(value);

    if (starts_anew(job, lifetime, member)) {
        if (!has_owner(job))
            return;
        if (lifetime == LIFETIME_CLOSING && member == job->choice)
            lifetime = LIFETIME_OPENING;
        else if (add_exact(&job->flow, place->index, owner_number(base, job),
                           first_lifetime(base, job), EVENT_COLLISION))
            return;
        /* With the exact table full, the flow's later packets will find the memo: so must this. */
    }
    if (member == BUCKET_EMPTY)
        return;
    job->choice = member;
    if (job->bystander)
        return;

    const __u32 touched = memo_pack(place->digest, number, next_lifetime(base, job, lifetime));

    if (touched != value)
        swap_memo(memo, value, touched);
}

/* The two common cases of recall(), which need no job. Each returns the index of the flow's target,
 * or BUCKET_EMPTY, having changed nothing, if the case is another. */

/* A SYN whose digest is new to its line, in a bucket that holds `owner`. */
STAGE int recall_new(const struct flow *flow, __u64 view, __u32 owner)
{
    const void *base = heap_base();
    struct place place;
    __u32 value;

    if (!flow || !base || owner >= BUCKET_OWNERLESS || !find_place(flow, &place) ||
        place.line->n_exact || find_memo(&place, &value))
        return BUCKET_EMPTY;

    const __u32 number = target_at(base, view, owner)->number;

    return number < MEMO_NUMBERS &&
                   take_free_memo(place.line, memo_pack(place.digest, number, LIFETIME_OPENING))
               ? owner
               : BUCKET_EMPTY;
}

/* A packet that neither opens nor closes, of a flow with a memo. */
STAGE int recall_open(const struct flow *flow, __u64 view)
{
    const void *base = heap_base();
    struct place place;

    if (!flow || !base || !find_place(flow, &place) || place.line->n_exact)
        return BUCKET_EMPTY;

    __u32 value, *memo = find_memo(&place, &value);

    if (!memo || memo_lifetime(value) == LIFETIME_CLOSING)
        return BUCKET_EMPTY;

    const __u32 number = memo_number(value), member = member_at(base, view, number);
    const __u32 touched = memo_pack(place.digest, number, record_of(base, view)->lifetime);

    if (touched != value && member != BUCKET_EMPTY)
        swap_memo(memo, value, touched);
    return member;
}

/* Replaces the job's choice with the target that its flow has had, or remembers the choice. */
STAGE int recall(struct job *job)
{
    const void *base = heap_base();
    struct place place;

    if (!job || !base || !find_place(&job->flow, &place))
        return 0;

    struct exact *exact = find_exact(&place, &job->flow);

    if (exact) {
        follow_exact(base, job, exact);
        return 0;
    }

    __u32 value, *memo = find_memo(&place, &value);

    if (memo)
        follow_memo(base, job, &place, memo, value);
    else if (has_owner(job) && !job->bystander &&
             !(job->packet.tcp_flags & (SEGMENT_FIN | SEGMENT_RST)))
        add_at(&place, &job->flow, owner_number(base, job), first_lifetime(base, job),
               packet_is_syn(&job->packet));
    return 0;
}

/* A host says that the target with this index holds the job's flow. */
STAGE int correct(struct job *job, __u32 index)
{
    const void *base = heap_base();
    struct place place;

    if (!job || !base || !find_place(&job->flow, &place))
        return 0;

    const __u32 number = target_at(base, job->view, index)->number;
    const __u32 idle = record_of(base, job->view)->lifetime;
    struct exact *exact = find_exact(&place, &job->flow);

    if (exact) {
        exact->number = number;
        return 0;
    }

    __u32 value, *memo = find_memo(&place, &value);

    if (!memo) {
        add_at(&place, &job->flow, number, idle, false);
        return 0;
    }
    if (memo_number(value) == number)
        return 0;

    /* A memo that names the bucket's owner is almost surely this flow's own wrong guess. If not,
     * the other flow is relayed until it is corrected too, and that takes a host agent. */
    const __u32 lifetime = memo_lifetime(value) == LIFETIME_CLOSING ? LIFETIME_CLOSING : idle;

    if (has_owner(job) && memo_number(value) == owner_number(base, job) && number < MEMO_NUMBERS &&
        !target_at(base, job->view, job->choice)->agentless)
        swap_memo(memo, value, memo_pack(place.digest, number, lifetime));
    else
        add_exact(&job->flow, place.index, number, lifetime, EVENT_COLLISION);
    return 0;
}
