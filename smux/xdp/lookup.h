/* From a flow to its service, its table and its bucket. */
#pragma once

#include "lib/hash.h"
#include "smux/xdp/maps.h"

/* Enough halvings for any count that fits in 16 bits. */
#define SEARCH_STEPS 16

/* In three loads, where its members would take seven. */
ALWAYS_INLINE bool has_key(const struct entry *slot, const struct service_key *key)
{
    const __u64 __attribute__((may_alias)) *held = (const void *)&slot->key;
    const __be32 *vip = key->vip.words;

    return held[1] == (vip[2] | (__u64)vip[3] << 32) && held[0] == (vip[0] | (__u64)vip[1] << 32) &&
           (__u32)held[2] == key_tail(key);
}

/* Returns the view, or 0. */
ALWAYS_INLINE __u64 find_in_slots(const struct service_key *key, __u32 *counter)
{
    for (__u32 way = 0; way < SLOT_WAYS; way++) {
        __u64 index = slot_of(key, way);

        OPAQUE(index);

        const struct entry *slot = &slots[index % N_SLOTS];
        const __u64 view = READ_ONCE(slot->view);

        if (has_key(slot, key) && view) {
            *counter = slot->counter;
            return view;
        }
    }
    return 0;
}

ALWAYS_INLINE bool find_entry(struct job *job, const struct service_key *key)
{
    job->view = find_in_slots(key, &job->counter);
    if (job->view)
        return true;

    const struct entry *entry = bpf_map_lookup_elem(&directory, key);

    if (!entry)
        return false;
    job->view = entry->view;
    job->counter = entry->counter;
    return true;
}

/* Sets the job's view and counter, if its flow goes to a service's port or into a port block. */
STAGE int find_service(struct job *job)
{
    if (!job)
        return false;

    struct service_key key = {job->flow.vip, job->flow.port, job->flow.protocol, false};

    if (find_entry(job, &key))
        return true;
    key.port &= ~be16(CHUNK_PORTS - 1);
    key.is_chunk = true;
    return find_entry(job, &key);
}

/* The table of the last range that starts at or before the client. The first starts at 0. */
STAGE int find_local_table(const struct job *job)
{
    const void *base = heap_base();

    if (!job || !base)
        return 0;

    const struct record *record = record_of(base, job->view);
    const __u64 high = addr_half(&job->flow.client, 0), low = addr_half(&job->flow.client, 1);
    __u32 at = view_record(job->view) + range_offset(record, 0), left = record->n_ranges;

    for (int i = 0; i < SEARCH_STEPS && left > 1; i++) {
        const __u32 middle = at + left / 2 * sizeof(struct range);
        const struct range *range = heap_at(base, middle);

        if (range->high < high || (range->high == high && range->low <= low))
            at = middle;
        left -= left / 2;
    }
    return ((const struct range *)heap_at(base, at))->table;
}

/* The index of the target with a backend's id, or BUCKET_EMPTY. */
STAGE int find_target(__u64 view, __u32 backend)
{
    const void *base = heap_base();

    if (!base)
        return BUCKET_EMPTY;

    const __u32 first = view_record(view) + target_offset(true, 0);
    __u32 at = first, left = record_of(base, view)->n_targets;

    for (int i = 0; i < SEARCH_STEPS && left > 1; i++) {
        const __u32 middle = at + left / 2 * sizeof(struct target);

        if (be32(((const struct target *)heap_at(base, middle))->backend) <= backend)
            at = middle;
        left -= left / 2;
    }
    if (!left || be32(((const struct target *)heap_at(base, at))->backend) != backend)
        return BUCKET_EMPTY;
    return (at - first) / sizeof(struct target);
}

ALWAYS_INLINE void find_bucket(const void *base, struct job *job)
{
    const __u64 view = job->view;

    job->hash = flow_hash(&job->flow.client, job->flow.client_port);
    job->table = view & VIEW_LOCAL ? (__u32)find_local_table(job) : view_table(view);
    job->bucket =
        (view & VIEW_BY_PORT ? be16(job->flow.port) : job->hash) & (view_buckets(view) - 1);
    job->choice = bucket_at(base, job->table, job->bucket);
}
