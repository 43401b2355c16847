/* The packets that the daemon itself sends. */
#pragma once

#include "l7/segment.h"
#include "lib/shortcut.h"
#include "lib/util.h"

#define WIRE_MAX_HEADERS 112

/* Writes an IP packet from the segment's VIP to its remote end, and returns its length. `out` has
 * room for WIRE_MAX_HEADERS and the payload. `offer` is for a segment with OPTION_SHORTCUT. */
size_t wire_build(uint8_t *out, const struct segment *segment, const uint8_t *payload,
                  const struct shortcut_offer *offer);

/* Whether a segment from the BPF program has a good checksum. */
bool wire_is_intact(const struct segment *segment, const uint8_t *payload);
