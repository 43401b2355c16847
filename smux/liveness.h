/* Which hosts to probe and when, and which of them are unreachable. No I/O; time is passed in.
 *
 * A host is unreachable after three rounds of probes in a row with no answer. A false verdict would
 * cost connections, so a round counts only if the daemon was there to hear the answer, and a host
 * that has missed one is probed at every tick and over every path. */
#pragma once

#include "lib/model.h"

#define PROBE_TICK_MS 50 /* Also the round of an L7 instance. */
#define PROBE_HOST_MS 200
#define PROBE_MISSES 3
#define PROBE_PATHS 3

struct liveness;

/* Returns false if the probe did not leave for a reason that lies with this machine. */
typedef bool probe_sender(void *data, const struct addr *host, unsigned path);

struct liveness *liveness_new(probe_sender *send, void *data);
void liveness_free(struct liveness *liveness);

/* Watches the hosts of a service's backends, or with NULL no longer. A new host starts as what the
 * record says of it, so that a restart changes no verdict. */
void liveness_watch(struct liveness *liveness, uint32_t id, const struct service *service);

/* Stops watching for every service whose id is not a key of `keep`. */
void liveness_prune(struct liveness *liveness, GHashTable *keep);

void liveness_heard(struct liveness *liveness, const struct addr *host);

/* Call it every PROBE_TICK_MS, after passing on every answer that has come. Returns whether the set
 * of unreachable hosts has changed since the last call. */
bool liveness_tick(struct liveness *liveness, int64_t now);

/* A new array of their addresses. */
json_t *liveness_unreachable(const struct liveness *liveness);
