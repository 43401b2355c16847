#include "switch-agent/versions.h"

#include <string.h>

void versions_clear(struct versions *versions)
{
    while (versions->n)
        versions_remove(versions, versions->n - 1);
}

void versions_remove(struct versions *versions, size_t index)
{
    g_free(versions->list[index].owner);
    versions->n--;
    memmove(&versions->list[index], &versions->list[index + 1],
            (versions->n - index) * sizeof *versions->list);
}

static struct version *find(struct versions *versions, unsigned number)
{
    for (size_t i = 0; i < versions->n; i++)
        if (versions->list[i].number == number)
            return &versions->list[i];
    return NULL;
}

static void forget_dead_owners(struct version *version, const struct service *service)
{
    for (uint32_t bucket = 0; bucket < version->size; bucket++) {
        const struct backend *owner = service_backend(service, version->owner[bucket]);

        if (!owner || !owner->healthy || owner->unreachable)
            version->owner[bucket] = 0;
    }
}

static bool can_become(const struct version *old, const struct version *next)
{
    for (uint32_t bucket = 0; bucket < MAX(old->size, next->size); bucket++)
        if (version_owner(old, bucket) && version_owner(old, bucket) != version_owner(next, bucket))
            return false;
    return true;
}

/* Frees a number for `next`, and returns it. */
static unsigned make_way(struct versions *versions, const struct version *next)
{
    unsigned number = versions->n ? versions_current(versions)->number : 0;

    for (size_t i = versions->n; i-- > 0;) {
        if (can_become(&versions->list[i], next)) {
            number = versions->list[i].number;
            versions_remove(versions, i);
            return number;
        }
    }
    if (versions->n == MAX_VERSIONS)
        versions_remove(versions, 0);
    do
        number = number % MAX_VERSIONS + 1;
    while (find(versions, number));
    return number;
}

void versions_advance(struct versions *versions, const struct service *service,
                      const struct mapping *mapping, uint32_t size)
{
    struct version next = {.size = size, .owner = g_new0(uint32_t, size)};

    for (uint32_t bucket = 0; bucket < size; bucket++)
        if (mapping->owner[bucket] != NO_BACKEND)
            next.owner[bucket] = service->backends[mapping->owner[bucket]].id;
    for (size_t i = 0; i < versions->n; i++)
        forget_dead_owners(&versions->list[i], service);
    next.number = make_way(versions, &next);
    versions->list[versions->n++] = next;
}

uint32_t version_span(const struct versions *versions, size_t index)
{
    return MAX(versions->list[index].size, versions_current(versions)->size);
}

uint32_t version_exception(const struct versions *versions, size_t index, uint32_t bucket)
{
    uint32_t owner = version_owner(&versions->list[index], bucket);

    return owner == version_owner(versions_current(versions), bucket) ? 0 : owner;
}

void versions_restore_number(struct versions *versions, uint32_t number, bool current)
{
    if (!number || number > MAX_VERSIONS)
        return;
    if (!find(versions, number)) {
        memmove(&versions->list[1], &versions->list[0], versions->n++ * sizeof *versions->list);
        versions->list[0] = (struct version){number, 1, g_new0(uint32_t, 1)};
    }
    if (current) {
        struct version *found = find(versions, number), last = *versions_current(versions);

        versions->list[versions->n - 1] = *found;
        *found = last;
    }
}

static void set_owner(struct version *version, uint32_t bucket, uint32_t size, uint32_t owner)
{
    for (; version->size < size; version->size *= 2) {
        version->owner = g_renew(uint32_t, version->owner, 2 * version->size);
        memcpy(version->owner + version->size, version->owner, version->size * sizeof(uint32_t));
    }
    for (; bucket < version->size; bucket += size)
        version->owner[bucket] = owner;
}

void versions_restore_bucket(struct versions *versions, uint32_t number, uint32_t bucket,
                             uint32_t mask, uint32_t owner)
{
    if (mask >= MAX_BUCKETS || (mask & (mask + 1)) || bucket > mask)
        return;
    for (size_t i = 0; i < versions->n; i++)
        if (!number || versions->list[i].number == number)
            set_owner(&versions->list[i], bucket, mask + 1, owner);
}
