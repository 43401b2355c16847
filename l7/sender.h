/* Sends the daemon's packets through raw sockets, in batches. */
#pragma once

#include "l7/segment.h"
#include "lib/util.h"

struct sender;

struct sender *sender_new(GError **error);
void sender_free(struct sender *sender);

/* The address with which to offer the shortcut; unset for no offers. */
void sender_set_shortcut(struct sender *sender, const struct addr *self);

/* Copies the segment. It leaves at the next flush, or when the batch is full. */
void sender_queue(struct sender *sender, const struct segment *segment, const uint8_t *payload);
void sender_flush(struct sender *sender);

/* How many packets the kernel has refused. */
uint64_t sender_failures(const struct sender *sender);
