#include "lib/exporter.h"

#include <microhttpd.h>

#define MAX_CONNECTIONS 32
#define IDLE_TIMEOUT_S 30

struct exporter {
    struct MHD_Daemon *daemon;
    uv_poll_t poll;
    uv_timer_t timer;
    void (*collect)(void *context, struct metrics *metrics);
    void *context;
};

static enum MHD_Result answer(void *context, struct MHD_Connection *connection, const char *path,
                              const char *method, const char *version UNUSED,
                              const char *body UNUSED, size_t *body_size UNUSED,
                              void **state UNUSED)
{
    struct exporter *exporter = context;
    bool found = !strcmp(path, "/metrics") && (!strcmp(method, "GET") || !strcmp(method, "HEAD"));
    struct metrics *metrics = metrics_new();

    if (found)
        exporter->collect(exporter->context, metrics);

    char *text = metrics_finish(metrics);
    struct MHD_Response *response =
        MHD_create_response_from_buffer_with_free_callback(strlen(text), text, g_free);

    MHD_add_response_header(response, "Content-Type", "text/plain; version=0.0.4; charset=utf-8");

    enum MHD_Result result =
        MHD_queue_response(connection, found ? MHD_HTTP_OK : MHD_HTTP_NOT_FOUND, response);

    MHD_destroy_response(response);
    return result;
}

static void run(uv_timer_t *timer)
{
    struct exporter *exporter = timer->data;
    MHD_UNSIGNED_LONG_LONG timeout;

    MHD_run(exporter->daemon);
    if (MHD_get_timeout(exporter->daemon, &timeout) == MHD_YES)
        uv_timer_start(timer, run, MAX(timeout, 1), 0);
}

static void on_ready(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    run(&((struct exporter *)poll->data)->timer);
}

struct exporter *exporter_new(uv_loop_t *loop, const struct addr *address, uint16_t port,
                              void (*collect)(void *context, struct metrics *metrics),
                              void *context, GError **error)
{
    g_autofree struct exporter *exporter = g_new0(struct exporter, 1);
    struct sockaddr_storage socket;

    addr_to_socket(address, port, &socket);
    exporter->daemon = MHD_start_daemon(
        MHD_USE_EPOLL | (addr_is_v4(address) ? 0 : MHD_USE_IPv6), port, NULL, NULL, answer,
        exporter, MHD_OPTION_SOCK_ADDR, &socket, MHD_OPTION_CONNECTION_LIMIT, MAX_CONNECTIONS,
        MHD_OPTION_CONNECTION_TIMEOUT, IDLE_TIMEOUT_S, MHD_OPTION_END);
    if (!exporter->daemon) {
        fail_errno(error, "cannot serve metrics on %s", endpoint_text(address, port).s);
        return NULL;
    }
    exporter->collect = collect;
    exporter->context = context;
    exporter->poll.data = exporter->timer.data = exporter;
    uv_timer_init(loop, &exporter->timer);
    uv_poll_init(loop, &exporter->poll,
                 MHD_get_daemon_info(exporter->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd);
    uv_poll_start(&exporter->poll, UV_READABLE, on_ready);
    return g_steal_pointer(&exporter);
}

void exporter_free(struct exporter *exporter)
{
    if (exporter)
        MHD_stop_daemon(exporter->daemon);
    g_free(exporter);
}
