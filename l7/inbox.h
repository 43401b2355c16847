/* The bytes of a client's stream that have come and are not routed yet, put in order. */
#pragma once

#include "l7/segment.h"
#include "lib/util.h"

#define INBOX_MAX_SPAN (1 << 20)
#define INBOX_MAX_EARLY 512

/* Starts as all zero but for `base`. */
struct inbox {
    uint32_t base;
    uint32_t length, capacity;
    uint8_t *bytes; /* From `base`, with no gap. */
    GSList *early;  /* Pieces beyond a gap, in order. */
    uint32_t n_early, early_bytes;
    uint32_t pieces; /* How many segments have added to `bytes` since it was empty. */
};

typedef void inbox_reader(void *context, uint32_t seq, const uint8_t *bytes, uint32_t length);

static inline uint32_t inbox_end(const struct inbox *inbox)
{
    return inbox->base + inbox->length;
}

static inline size_t inbox_size(const struct inbox *inbox)
{
    return inbox->capacity + inbox->early_bytes;
}

/* Bytes that it has already, or that lie before `base`, are passed over. False if there is no room.
 */
bool inbox_add(struct inbox *inbox, uint32_t seq, const uint8_t *bytes, uint32_t length);

/* Moves `base` ahead, and gives `reader`, which may be NULL, what it had of the bytes between. */
void inbox_advance(struct inbox *inbox, uint32_t base, inbox_reader *reader, void *context);

/* Describes the first pieces beyond a gap in the segment's SACK blocks. */
void inbox_describe(const struct inbox *inbox, struct segment *segment);

/* Frees everything, and starts again at `base`. */
void inbox_reset(struct inbox *inbox, uint32_t base);
