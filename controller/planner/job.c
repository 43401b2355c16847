#include "controller/planner/job.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define KIND_FAILURE JOB_KINDS /* The error's code in a byte, then its message. */
#define CHANNEL 3

struct header {
    uint32_t size;
    uint32_t kind;
};

struct job {
    const struct job_ops *ops;
    void *context;
    pid_t child;
    double time_limit_s;
    uv_pipe_t channel;
    uv_timer_t deadline;
    int open_handles;
    GByteArray *input;
    GError *error;
    char buffer[65536];
};

static void write_all(int channel, const char *data, size_t size)
{
    while (size) {
        ssize_t written = write(channel, data, size);

        if (written < 0 && errno != EINTR)
            _exit(1);
        data += MAX(written, 0);
        size -= MAX(written, 0);
    }
}

void job_send(int channel, uint8_t kind, const void *data, size_t size)
{
    write_all(channel, (const char *)&(struct header){size, kind}, sizeof(struct header));
    write_all(channel, data, size);
}

/* The child must not hold the parent's sockets open, run its signal handlers, or outlive it. */
static G_GNUC_NORETURN void run_child(const struct job_ops *ops, void *context, int channel,
                                      pid_t parent)
{
    GError *error = NULL;
    char *failure;

    for (int number = 1; number < NSIG; number++)
        signal(number, SIG_DFL);
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) || getppid() != parent || dup2(channel, CHANNEL) < 0)
        _exit(1);
    closefrom(CHANNEL + 1);
    if (ops->work(context, CHANNEL, &error))
        _exit(0);
    failure = g_strdup_printf("%c%s", '0' + error->code, error->message);
    job_send(CHANNEL, KIND_FAILURE, failure, strlen(failure));
    _exit(1);
}

static void on_closed(uv_handle_t *handle)
{
    struct job *job = handle->data;

    if (--job->open_handles)
        return;
    g_byte_array_unref(job->input);
    g_clear_error(&job->error);
    g_free(job);
}

/* The job's memory lasts until the event loop has closed its handles. */
static int reap(struct job *job)
{
    int status = 0;

    while (waitpid(job->child, &status, 0) < 0 && errno == EINTR)
        continue;
    uv_close((uv_handle_t *)&job->channel, on_closed);
    uv_close((uv_handle_t *)&job->deadline, on_closed);
    return status;
}

void job_cancel(struct job *job)
{
    if (!job)
        return;
    kill(job->child, SIGKILL);
    reap(job);
}

static void on_deadline(uv_timer_t *timer)
{
    struct job *job = timer->data;

    /* What the child has already written is still read, up to the end of the pipe. */
    kill(job->child, SIGKILL);
    if (!job->error)
        fail(&job->error, ERROR_UNAVAILABLE, "the solver reached its time limit of %g s",
             job->time_limit_s);
}

static void finish(struct job *job)
{
    int status = reap(job);

    if (!status)
        g_clear_error(&job->error);
    else if (!job->error && WIFSIGNALED(status))
        fail(&job->error, ERROR_FAILED, "the solver died: %s", g_strsignal(WTERMSIG(status)));
    else if (!job->error)
        fail(&job->error, ERROR_FAILED, "the solver ended with status %d", WEXITSTATUS(status));
    job->ops->done(job->context, job->error);
}

static void deliver(struct job *job, const struct header *header, const char *body)
{
    g_autoptr(GBytes) message = NULL;

    if (header->kind == KIND_FAILURE) {
        g_clear_error(&job->error);
        fail(&job->error, body[0] - '0', "%.*s", (int)header->size - 1, body + 1);
        return;
    }
    message = g_bytes_new(body, header->size);
    job->ops->receive(job->context, header->kind, message);
}

static void on_allocate(uv_handle_t *handle, UNUSED size_t suggested, uv_buf_t *buffer)
{
    struct job *job = handle->data;

    *buffer = uv_buf_init(job->buffer, sizeof job->buffer);
}

static void on_read(uv_stream_t *stream, ssize_t size, const uv_buf_t *buffer)
{
    struct job *job = stream->data;
    struct header header;

    if (size < 0) {
        finish(job);
        return;
    }
    g_byte_array_append(job->input, (guint8 *)buffer->base, size);
    while (job->input->len >= sizeof header) {
        memcpy(&header, job->input->data, sizeof header);
        if (job->input->len - sizeof header < header.size)
            return;
        deliver(job, &header, (char *)job->input->data + sizeof header);
        g_byte_array_remove_range(job->input, 0, sizeof header + header.size);
    }
}

static void watch(struct job *job, uv_loop_t *events, int channel)
{
    job->channel.data = job->deadline.data = job;
    job->open_handles = 2;
    uv_pipe_init(events, &job->channel, 0);
    uv_pipe_open(&job->channel, channel);
    uv_read_start((uv_stream_t *)&job->channel, on_allocate, on_read);
    uv_update_time(events);
    uv_timer_init(events, &job->deadline);
    uv_timer_start(&job->deadline, on_deadline, ceil(job->time_limit_s * 1000), 0);
}

struct job *job_start(uv_loop_t *events, const struct job_ops *ops, void *context,
                      double time_limit_s, GError **error)
{
    pid_t parent = getpid(), child;
    struct job *job;
    int ends[2];

    if (pipe2(ends, O_CLOEXEC)) {
        fail_errno(error, "cannot start the solver");
        return NULL;
    }
    child = fork();
    if (child == 0)
        run_child(ops, context, ends[1], parent);
    if (child < 0) {
        fail_errno(error, "cannot start the solver");
        close(ends[0]);
        close(ends[1]);
        return NULL;
    }
    close(ends[1]);
    job = g_new0(struct job, 1);
    job->ops = ops;
    job->context = context;
    job->child = child;
    job->time_limit_s = time_limit_s;
    job->input = g_byte_array_new();
    watch(job, events, ends[0]);
    return job;
}
