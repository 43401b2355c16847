/* Forgets idle connections. A hand goes round the lines of the connection table once in the
 * shortest lifetime. When a memo's lifetime is due, the hand clears its access bit, or frees it if
 * the bit is still clear. Where the hand stands follows from the clock alone, so a restart changes
 * nothing. */
#pragma once

#include "smux/program.h"

#define AGEING_ROUND_MS 8000

struct ageing;

struct ageing *ageing_new(struct program *program, int64_t now);
void ageing_free(struct ageing *ageing);

/* Call it several times a second. */
void ageing_advance(struct ageing *ageing, int64_t now);

/* How many connections the last whole round saw in the lines, and in the exact table. */
uint64_t ageing_memos(const struct ageing *ageing);
uint64_t ageing_exacts(const struct ageing *ageing);
