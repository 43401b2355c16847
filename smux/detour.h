/* The daemon's share of the packets: it holds fragments that came before their first one, and
 * splits packets that do not fit the tunnel. It decides nothing: each frame is run through the XDP
 * program again, and what comes out is sent. While no daemon runs, they wait in the program's ring.
 */
#pragma once

#include "smux/program.h"

struct detour;

/* Sends a frame out of an interface. */
typedef bool detour_sender(void *data, uint32_t ifindex, const uint8_t *frame, size_t length);

struct detour *detour_new(struct program *program, detour_sender *send, void *data, GError **error);
void detour_free(struct detour *detour);

/* Readable when detour_serve() has work. */
int detour_fd(const struct detour *detour);

/* Handles a batch of what the program has sent, and gives up on fragments that waited too long. */
void detour_serve(struct detour *detour, int64_t now);

uint64_t detour_drops(const struct detour *detour, enum drop_reason reason);
