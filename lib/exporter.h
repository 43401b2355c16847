/* Serves GET /metrics from an event loop. */
#pragma once

#include <uv.h>

#include "lib/addr.h"
#include "lib/metrics.h"

struct exporter;

struct exporter *exporter_new(uv_loop_t *loop, const struct addr *address, uint16_t port,
                              void (*collect)(void *context, struct metrics *metrics),
                              void *context, GError **error);

/* Call after the loop's handles are closed. */
void exporter_free(struct exporter *exporter);
