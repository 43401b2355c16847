/* Health checks: a pure state machine that turns results into verdicts, and a watch that makes the
 * checks on a libuv loop. Everything runs on the loop's thread. */
#pragma once

#include <uv.h>

#include "lib/model.h"

/* A backend that falls within this time of a recovery is flapping. */
#define HEALTH_STABLE_MS 60000
#define HEALTH_MAX_HOLD_MS 60000

enum health {
    HEALTH_UNKNOWN,
    HEALTH_UP,
    HEALTH_DOWN,
};

/* Starts as all zero, but for `verdict` where an earlier one is known. */
struct health_state {
    enum health verdict;
    uint32_t streak;     /* Results in a row that contradict the verdict. */
    uint32_t flaps;      /* Falls in a row that came soon after a recovery. */
    int64_t stable_from; /* When the last recovery stops counting as recent. */
    int64_t held_until;  /* No recovery before this. */
};

/* Takes one result, and returns whether the verdict changed. From HEALTH_UNKNOWN one result
 * decides; after that it takes `rise` or `fall` in a row. A flapping backend is also held down, for
 * four intervals at first and twice as long each time. */
bool health_observe(struct health_state *state, const struct health_check *check, bool passed,
                    int64_t now);

struct health_watch;

/* Called when the verdict changes, never from inside a health_watch_*() call. `reason` says why a
 * backend is down. The callback may free the watch. */
typedef void health_callback(void *data, bool up, const char *reason);

/* Starts checking at once, and copies its arguments. `prior` is HEALTH_UNKNOWN for a new backend.
 * For one that the agent finds in its first configuration it is what the record says, so that a
 * restart changes no verdict by itself. CHECK_NONE always passes. */
struct health_watch *health_watch_new(uv_loop_t *loop, const struct addr *address, uint16_t port,
                                      const struct health_check *check, enum health prior,
                                      health_callback *callback, void *data);

/* Changes the check and keeps the verdict. Does nothing if the check is the same. */
void health_watch_configure(struct health_watch *watch, const struct health_check *check);

enum health health_watch_verdict(const struct health_watch *watch);

/* May be called while the loop runs, or after all its handles have been closed. */
void health_watch_free(struct health_watch *watch);

/* Adds the watch's verdict on a backend, if it has one, to the body of a "health" report, and
 * returns that body, which may start as an empty object. */
json_t *health_watch_report(const struct health_watch *watch, uint32_t backend, json_t *report);

/* Judges the start of an HTTP response: the status if its first line has a valid one, 0 if more
 * bytes are needed, or -1. */
int health_http_status(const char *response, size_t length);
