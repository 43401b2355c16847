#include "lib/health.h"

#include <errno.h>
#include <netinet/in.h>
#include <poll.h>
#include <unistd.h>

#define FIRST_HOLD_INTERVALS 4

/* Linux sends a peer about one "port unreachable" a second, so silence soon after one proves
 * nothing. */
#define ICMP_QUIET_MS 1100

/* A response is read up to this size, so that the server sees an orderly close and not a reset. */
#define MAX_RESPONSE 65536

#define STATUS_LINE "HTTP/#.# ### "

struct health_watch {
    uv_timer_t timer; /* The end of the check under way, or else the start of the next. */
    struct addr address;
    uint16_t port;
    struct health_check check;
    struct health_state state;
    int64_t refused_until; /* UDP: silence counts as a failure before this. */
    health_callback *callback;
    void *data;

    /* The check under way, if `poll` is set. */
    uv_poll_t *poll;
    int fd;
    short awaited; /* POLLIN or POLLOUT. */
    int64_t started;
    bool extended; /* It has been given its time a second time. */
    char response[sizeof STATUS_LINE - 1];
    size_t received;
};

static void fall(struct health_state *state, const struct health_check *check, int64_t now)
{
    state->flaps = now < state->stable_from ? state->flaps + 1 : 0;
    if (state->flaps) {
        int64_t first = (int64_t)FIRST_HOLD_INTERVALS * check->interval_ms;

        state->held_until = now + MIN(first << MIN(state->flaps - 1, 16), HEALTH_MAX_HOLD_MS);
    }
}

bool health_observe(struct health_state *state, const struct health_check *check, bool passed,
                    int64_t now)
{
    enum health result = passed ? HEALTH_UP : HEALTH_DOWN;

    if (state->verdict == result) {
        state->streak = 0;
        return false;
    }
    if (state->verdict != HEALTH_UNKNOWN) {
        if (++state->streak < (passed ? check->rise : check->fall) || now < state->held_until)
            return false;
        if (passed)
            state->stable_from = now + HEALTH_STABLE_MS;
        else
            fall(state, check, now);
    }
    state->verdict = result;
    state->streak = 0;
    return true;
}

int health_http_status(const char *response, size_t length)
{
    const size_t needed = sizeof STATUS_LINE - 1;

    for (size_t i = 0; i < MIN(length, needed); i++) {
        char c = response[i];
        bool fits = STATUS_LINE[i] == '#' ? g_ascii_isdigit(c) : c == STATUS_LINE[i];

        if (!fits && !(i == needed - 1 && (c == '\r' || c == '\n')))
            return -1;
    }
    if (length < needed)
        return 0;

    int status = (response[9] - '0') * 100 + (response[10] - '0') * 10 + response[11] - '0';

    return status >= 100 ? status : -1;
}

static void free_handle(uv_handle_t *handle)
{
    g_free(handle);
}

/* A handle that is closed already was closed with the whole loop, which has since ended. */
static void release_handle(void *handle)
{
    if (uv_is_closing(handle))
        g_free(handle);
    else
        uv_close(handle, free_handle);
}

static void close_socket(struct health_watch *watch)
{
    g_clear_pointer(&watch->poll, release_handle);
    if (watch->fd >= 0)
        close(watch->fd);
    watch->fd = -1;
}

static void begin_check(uv_timer_t *timer);

static void schedule_next(struct health_watch *watch)
{
    int64_t wait = watch->started + watch->check.interval_ms - now_ms();

    close_socket(watch);
    uv_timer_start(&watch->timer, begin_check, MAX(wait, 1), 0);
}

/* Ends the check, which passed if `problem` is NULL. The watch may be gone afterwards. */
static void finish(struct health_watch *watch, const char *problem)
{
    schedule_next(watch);
    if (health_observe(&watch->state, &watch->check, !problem, now_ms()))
        watch->callback(watch->data, !problem, problem);
}

static void finish_http(struct health_watch *watch, const char *otherwise)
{
    int status = health_http_status(watch->response, watch->received);
    char text[32];

    g_snprintf(text, sizeof text, "HTTP status %d", status);
    if (status <= 0)
        finish(watch, status ? "the answer is not HTTP" : otherwise);
    else
        finish(watch, status >= 200 && status < 400 ? NULL : text);
}

static void on_http_response(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    struct health_watch *watch = poll->data;
    char buffer[4096];
    ssize_t n;

    while ((n = recv(watch->fd, buffer, sizeof buffer, 0)) > 0) {
        if (watch->received < sizeof watch->response)
            memcpy(watch->response + watch->received, buffer,
                   MIN((size_t)n, sizeof watch->response - watch->received));
        watch->received += n;
        if (watch->received > MAX_RESPONSE)
            break;
    }
    if (n < 0 && errno == EAGAIN && health_http_status(watch->response, watch->received) >= 0)
        return;
    finish_http(watch, n < 0 ? g_strerror(errno) : "closed without an answer");
}

static bool send_http_request(struct health_watch *watch)
{
    g_autofree char *path = g_uri_escape_string(watch->check.path ? watch->check.path : "/",
                                                "!$%&'()*+,/:;=?@[]", false);
    g_autofree char *request = g_strdup_printf(
        "GET %s HTTP/1.1\r\nHost: %s\r\nUser-Agent: tutti-health\r\nConnection: close\r\n\r\n",
        path, endpoint_text(&watch->address, watch->port).s);

    return send(watch->fd, request, strlen(request), MSG_NOSIGNAL) >= 0;
}

static void await(struct health_watch *watch, short event, uv_poll_cb callback)
{
    watch->awaited = event;
    uv_poll_start(watch->poll, event == POLLIN ? UV_READABLE : UV_WRITABLE, callback);
}

static void on_connected(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    struct health_watch *watch = poll->data;
    int problem = 0;

    getsockopt(watch->fd, SOL_SOCKET, SO_ERROR, &problem, &(socklen_t){sizeof problem});
    if (problem)
        finish(watch, g_strerror(problem));
    else if (watch->check.type == CHECK_TCP)
        finish(watch, NULL);
    else if (!send_http_request(watch))
        finish(watch, g_strerror(errno));
    else
        await(watch, POLLIN, on_http_response);
}

static void on_udp_answer(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    struct health_watch *watch = poll->data;
    char byte;

    if (recv(watch->fd, &byte, 1, 0) >= 0) {
        finish(watch, NULL);
    } else if (errno != EAGAIN) {
        const char *problem = g_strerror(errno);

        watch->refused_until = now_ms() + ICMP_QUIET_MS + watch->check.interval_ms;
        finish(watch, problem);
    }
}

/* A UDP server need not answer: only a refusal counts against it. */
static void on_timeout(uv_timer_t *timer)
{
    struct health_watch *watch = timer->data;

    /* If the socket is ready, it was this process that was slow, and not the backend. */
    if (!watch->extended && poll(&(struct pollfd){watch->fd, watch->awaited, 0}, 1, 0) > 0) {
        watch->extended = true;
        uv_timer_start(timer, on_timeout, watch->check.timeout_ms, 0);
    } else if (watch->check.type == CHECK_UDP) {
        finish(watch, watch->started < watch->refused_until ? g_strerror(ECONNREFUSED) : NULL);
    } else if (watch->check.type == CHECK_HTTP) {
        finish_http(watch, "timed out");
    } else {
        finish(watch, "timed out");
    }
}

static void begin_check(uv_timer_t *timer)
{
    struct health_watch *watch = timer->data;
    const struct health_check *check = &watch->check;
    bool udp = check->type == CHECK_UDP;
    struct sockaddr_storage peer;
    socklen_t size = addr_to_socket(&watch->address, watch->port, &peer);

    watch->started = now_ms();
    watch->received = 0;
    watch->extended = false;
    if (check->type == CHECK_NONE) {
        if (watch->state.verdict != HEALTH_UP)
            finish(watch, NULL);
        return;
    }

    watch->fd =
        socket(peer.ss_family, (udp ? SOCK_DGRAM : SOCK_STREAM) | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (watch->fd < 0) {
        /* Our own lack of descriptors says nothing about the backend. */
        schedule_next(watch);
        return;
    }
    if ((connect(watch->fd, (struct sockaddr *)&peer, size) && errno != EINPROGRESS) ||
        (udp && send(watch->fd, "", 0, 0) < 0)) {
        finish(watch, g_strerror(errno));
        return;
    }

    watch->poll = g_new(uv_poll_t, 1);
    uv_poll_init_socket(timer->loop, watch->poll, watch->fd);
    watch->poll->data = watch;
    await(watch, udp ? POLLIN : POLLOUT, udp ? on_udp_answer : on_connected);
    uv_timer_start(timer, on_timeout,
                   udp ? MIN(check->timeout_ms, check->interval_ms) : check->timeout_ms, 0);
}

static void restart(struct health_watch *watch, const struct health_check *check)
{
    g_free(watch->check.path);
    watch->check = *check;
    watch->check.path = g_strdup(check->path);
    if (check->type == CHECK_NONE)
        watch->state = (struct health_state){0};
    close_socket(watch);
    uv_timer_start(&watch->timer, begin_check, 0, 0);
}

struct health_watch *health_watch_new(uv_loop_t *loop, const struct addr *address, uint16_t port,
                                      const struct health_check *check, enum health prior,
                                      health_callback *callback, void *data)
{
    struct health_watch *watch = g_new(struct health_watch, 1);

    *watch = (struct health_watch){
        .address = *address,
        .port = port,
        .state.verdict = prior,
        .callback = callback,
        .data = data,
        .fd = -1,
    };
    uv_timer_init(loop, &watch->timer);
    watch->timer.data = watch;
    restart(watch, check);
    return watch;
}

void health_watch_configure(struct health_watch *watch, const struct health_check *check)
{
    const struct health_check *old = &watch->check;

    if (old->type != check->type || g_strcmp0(old->path, check->path) ||
        old->interval_ms != check->interval_ms || old->timeout_ms != check->timeout_ms ||
        old->rise != check->rise || old->fall != check->fall)
        restart(watch, check);
}

enum health health_watch_verdict(const struct health_watch *watch)
{
    return watch->state.verdict;
}

json_t *health_watch_report(const struct health_watch *watch, uint32_t backend, json_t *report)
{
    const enum health verdict = health_watch_verdict(watch);
    const char *list = verdict == HEALTH_UP ? "up" : "down";

    if (verdict == HEALTH_UNKNOWN)
        return report;
    if (!json_object_get(report, list))
        json_object_set_new(report, list, json_array());
    json_array_append_new(json_object_get(report, list), json_integer(backend));
    return report;
}

void health_watch_free(struct health_watch *watch)
{
    if (!watch)
        return;
    close_socket(watch);
    g_free(watch->check.path);
    release_handle(&watch->timer); /* The first member, so this frees the watch. */
}
