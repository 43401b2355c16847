/* The answer to one census: where each local backend still has connections. Pure. */
#pragma once

#include "host-agent/slots.h"

struct census;

/* Copies what it needs, so the configuration may change while connections are counted. */
struct census *census_new(const json_t *question, const struct config *config,
                          const struct slots *slots);
void census_free(struct census *census);

/* Notes a live connection. It may be noted again as a half-open one. */
void census_note(struct census *census, const struct connection *connection);

/* The body of the reply: a new reference. */
json_t *census_answer(const struct census *census);
