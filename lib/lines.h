/* The framing of the agent protocol: JSON objects, one a line. */
#pragma once

#include "lib/util.h"

#define AGENT_PROTOCOL "tutti-agent/1"
#define PING_INTERVAL_MS 500
#define LEASE_MS 2000   /* How long after an answered ping a node may trust its tables. */
#define SILENCE_MS 3000 /* How long a node may be silent before rollouts go on without it. */

/* Bytes that have come and are not yet a whole line. Start from {.limit = ...}. */
struct lines {
    size_t limit; /* The longest line. */
    GString *partial;
};

/* Takes one message, and returns false with an error to end the session. */
typedef bool message_handler(void *context, const char *type, json_t *message, GError **error);

/* Calls `handler` for each line that `data` completes. */
bool lines_feed(struct lines *lines, const char *data, size_t size, message_handler *handler,
                void *context, GError **error);
void lines_clear(struct lines *lines);

/* Appends a message as a line, and takes the reference to `body`. */
void lines_append(GString *out, const char *type, json_t *body);
