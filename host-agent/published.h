/* Loads that applications publish: each writes a number to the file DIRECTORY/ADDRESS:PORT. While a
 * backend has no such file, its load is its count of connections. */
#pragma once

#include "host-agent/slots.h"

struct published;

/* Makes the directory. */
struct published *published_new(uv_loop_t *loop, const char *directory, const struct slots *slots,
                                GError **error);

/* After the loop's handles have been closed. */
void published_free(struct published *published);

/* Call it whenever the slots have changed. */
void published_update(struct published *published, const struct config *config);
