/* The versions of one mapping's table, after SilkRoad. A connection learns the number of the
 * version under which it began, and so keeps its backend when the table changes. No I/O. */
#pragma once

#include "lib/model.h"

#define MAX_VERSIONS 63 /* Numbered from 1. */

struct version {
    unsigned number;
    uint32_t size; /* A power of two. */
    /* Backend ids. An owner never changes while it can serve; after that it is 0, and the bucket's
     * connections follow the current version. */
    uint32_t *owner;
};

struct versions {
    struct version list[MAX_VERSIONS]; /* The oldest first, the current one last. */
    size_t n;
};

void versions_clear(struct versions *versions);

/* Makes the first `size` buckets of a mapping the current table. That takes a new version only if
 * no kept one agrees with it wherever its own owners still serve, as one does at each step of a
 * rolling upgrade. When every number is in use, the oldest version goes. */
void versions_advance(struct versions *versions, const struct service *service,
                      const struct mapping *mapping, uint32_t size);

void versions_remove(struct versions *versions, size_t index);

static inline const struct version *versions_current(const struct versions *versions)
{
    return &versions->list[versions->n - 1];
}

static inline uint32_t version_owner(const struct version *version, uint32_t bucket)
{
    return version->owner[bucket & (version->size - 1)];
}

/* An old version is installed as the buckets, out of this many, for which version_exception() gives
 * a backend. Elsewhere it shares the current version's entries. */
uint32_t version_span(const struct versions *versions, size_t index);
uint32_t version_exception(const struct versions *versions, size_t index, uint32_t bucket);

/* For reading the versions back from a switch: first every number, in any order, and which is the
 * current one; then the buckets of the current one; then the exceptions. What does not fit that
 * scheme is ignored. */
void versions_restore_number(struct versions *versions, uint32_t number, bool current);
void versions_restore_bucket(struct versions *versions, uint32_t number, uint32_t bucket,
                             uint32_t mask, uint32_t owner);
