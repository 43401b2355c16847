/* The event log: up to MAX_EVENTS changes and happenings, kept in the store under "event/". When it
 * is full, the tenant that has the most loses its oldest. */
#pragma once

#include "controller/store.h"

#define MAX_EVENTS 10000

struct events;

struct events *events_load(struct store *store, GError **error);
void events_free(struct events *events);

/* Logs what has already happened. It is stored with the next commit. `tenant` may be NULL. */
void events_add(struct events *events, const char *author, const char *tenant, const char *kind,
                const char *subject, const char *message);

/* An event for events_commit(). */
json_t *event_new(const char *author, const char *tenant, const char *kind, const char *subject,
                  const char *format, ...) G_GNUC_PRINTF(5, 6);

/* Commits a batch together with the array of events that tell of it, so that the log has both or
 * neither. Frees the batch and takes the reference to `news`. */
bool events_commit(struct events *events, struct store_batch *batch, json_t *news, GError **error);

/* Stores what events_add() has left unstored. A failure is left to the next commit. */
void events_flush(struct events *events);

/* Up to `limit` events with since < id < before, newest first: those of one tenant, or with NULL
 * all of them. */
json_t *events_list(const struct events *events, const char *tenant, int64_t since, int64_t before,
                    size_t limit);

/* The present time as RFC 3339 text. */
json_t *timestamp_now(void);
