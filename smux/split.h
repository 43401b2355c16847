/* IP fragmentation. An IPv4 packet can always be split. An IPv6 packet can if its sender has
 * already made it a fragment, since a receiver cannot tell who cut the pieces. No I/O. */
#pragma once

#include "lib/util.h"

typedef void split_piece(void *data, uint8_t *frame, size_t length);

/* Calls `piece`, in order, with frames whose packets have at most `room` bytes. The IP header is
 * `network` bytes into the frame, and the packet ends with it. Returns false, having called
 * nothing, if it cannot be split. */
bool split_frame(const uint8_t *frame, size_t length, size_t network, size_t room,
                 split_piece *piece, void *data);
