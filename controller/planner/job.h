/* Runs a function in a child process, under a hard deadline. GLPK aborts on errors and overruns its
 * own time limits, and neither may reach the caller. The child is a fork, so it reads the caller's
 * memory as it was at the start, and sends its results back as messages. */
#pragma once

#include <uv.h>

#include "lib/util.h"

struct job;

/* Runs in the child. Returning false, or dying, fails the job. */
typedef bool job_work(void *context, int channel, GError **error);

/* For the child. Kinds below JOB_KINDS are the caller's own. */
#define JOB_KINDS 255
void job_send(int channel, uint8_t kind, const void *data, size_t size);

struct job_ops {
    job_work *work;
    void (*receive)(void *context, uint8_t kind, GBytes *message);

    /* The child is gone, and the job is freed. `error` is NULL if the work succeeded, and has the
     * code ERROR_UNAVAILABLE if it was stopped at the deadline. */
    void (*done)(void *context, const GError *error);
};

struct job *job_start(uv_loop_t *events, const struct job_ops *ops, void *context,
                      double time_limit_s, GError **error);

/* Kills the child and frees the job, without a call to done(). Accepts NULL. */
void job_cancel(struct job *job);
