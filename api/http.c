#include "api/http.h"

#include <errno.h>
#include <microhttpd.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "api/tls.h"
#include "lib/log.h"

/* A body that will be refused is still read up to this size, so that its sender, who may not listen
 * until it has finished, gets the answer rather than a reset. */
#define MAX_DISCARDED (1 << 20)

struct http_listener {
    struct MHD_Daemon *daemon;
    struct tls *tls; /* NULL if the daemon accepts by itself. */
    struct http_handlers handlers;
    char *socket_path;
    uv_poll_t poll;
    uv_timer_t timer;
    uv_idle_t idle;
    unsigned n_handles;
};

struct http_exchange {
    struct http_listener *listener;
    struct MHD_Connection *connection;
    const char *method, *path;
    void *request;

    GString *body; /* NULL while it is being discarded. */
    size_t limit, discarded;

    GPtrArray *headers; /* Names and values in turn. */
    unsigned status;
    struct MHD_Response *response;
    bool held;

    void (*take)(void *request, int fd);
    struct MHD_UpgradeResponseHandle *upgrade;
};

static size_t buffered_bytes;

/* The event loop's side. */

static void run_daemon(struct http_listener *listener);

static void on_poll(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    run_daemon(poll->data);
}

static void on_timer(uv_timer_t *timer)
{
    run_daemon(timer->data);
}

static void on_idle(uv_idle_t *idle)
{
    run_daemon(idle->data);
}

/* With an outside event loop, libmicrohttpd does not wake itself for a connection that is resumed
 * or released, nor to accept again once it is back under its limit. */
static void run_soon(struct http_listener *listener)
{
    if (!uv_is_closing((uv_handle_t *)&listener->idle))
        uv_idle_start(&listener->idle, on_idle);
}

static void on_connection(void *listener, struct MHD_Connection *connection UNUSED,
                          void **state UNUSED, enum MHD_ConnectionNotificationCode what UNUSED)
{
    run_soon(listener);
}

static void run_daemon(struct http_listener *listener)
{
    uv_idle_stop(&listener->idle);
    uv_timer_stop(&listener->timer);
    MHD_run(listener->daemon);

    MHD_UNSIGNED_LONG_LONG timeout;
    if (MHD_get_timeout(listener->daemon, &timeout) != MHD_YES)
        return;
    if (timeout)
        uv_timer_start(&listener->timer, on_timer, timeout, 0);
    else
        run_soon(listener);
}

/* Requests. */

const char *http_method(const struct http_exchange *exchange)
{
    return exchange->method;
}

const char *http_path(const struct http_exchange *exchange)
{
    return exchange->path;
}

const char *http_header(const struct http_exchange *exchange, const char *name)
{
    return MHD_lookup_connection_value(exchange->connection, MHD_HEADER_KIND, name);
}

static enum MHD_Result add_argument(void *context, enum MHD_ValueKind kind UNUSED, const char *name,
                                    const char *value)
{
    json_t **query = context;
    if (json_object_get(*query, name) ||
        json_object_set_new(*query, name, json_string(value ? value : "true")) < 0)
        g_clear_pointer(query, json_decref);
    return *query ? MHD_YES : MHD_NO;
}

json_t *http_query(const struct http_exchange *exchange)
{
    json_t *query = json_object();
    MHD_get_connection_values(exchange->connection, MHD_GET_ARGUMENT_KIND, add_argument, &query);
    return query;
}

static int socket_of(struct MHD_Connection *connection)
{
    return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
}

bool http_peer_user(const struct http_exchange *exchange, uid_t *user)
{
    struct ucred peer;
    socklen_t size = sizeof peer;
    if (!exchange->listener->socket_path ||
        getsockopt(socket_of(exchange->connection), SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0)
        return false;
    *user = peer.uid;
    return true;
}

static uint64_t announced_length(const struct http_exchange *exchange)
{
    return g_ascii_strtoull(http_header(exchange, "Content-Length") ?: "0", NULL, 10);
}

void http_accept_body(struct http_exchange *exchange, size_t limit)
{
    exchange->limit = limit;
    if (announced_length(exchange) <= limit)
        exchange->body = g_string_new(NULL);
}

const GString *http_body(const struct http_exchange *exchange)
{
    return exchange->body;
}

static void drop_body(struct http_exchange *exchange)
{
    if (!exchange->body)
        return;
    buffered_bytes -= exchange->body->len;
    g_string_free(g_steal_pointer(&exchange->body), true);
}

static bool receive(struct http_exchange *exchange, const char *data, size_t size)
{
    if (exchange->body && (exchange->body->len + size > exchange->limit ||
                           buffered_bytes + size > HTTP_BUFFERED_BYTES))
        drop_body(exchange);
    if (!exchange->body)
        return (exchange->discarded += size) <= exchange->limit + MAX_DISCARDED;
    g_string_append_len(exchange->body, data, size);
    buffered_bytes += size;
    return true;
}

/* Answers. */

void http_set_header(struct http_exchange *exchange, const char *name, const char *value)
{
    g_ptr_array_add(exchange->headers, g_strdup(name));
    g_ptr_array_add(exchange->headers, g_strdup(value));
}

void http_answer(struct http_exchange *exchange, unsigned status, const char *type, char *body,
                 size_t length)
{
    exchange->status = status;
    exchange->response = MHD_create_response_from_buffer(length, body, MHD_RESPMEM_MUST_FREE);
    http_set_header(exchange, "Content-Type", type);
    http_set_header(exchange, "Cache-Control", "no-store");
    http_set_header(exchange, "X-Content-Type-Options", "nosniff");
    if (exchange->held) {
        exchange->held = false;
        MHD_resume_connection(exchange->connection);
        run_soon(exchange->listener);
    }
}

static void on_upgrade(void *context, struct MHD_Connection *connection, void *state UNUSED,
                       const char *early UNUSED, size_t n_early, MHD_socket fd,
                       struct MHD_UpgradeResponseHandle *upgrade)
{
    struct http_exchange *exchange = context;
    exchange->upgrade = upgrade;
    if (n_early) { /* A peer must wait for the 101, and these bytes cannot be put back. */
        http_release(exchange);
        return;
    }
    if (!exchange->listener->socket_path)
        setsockopt(socket_of(connection), IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    exchange->take(exchange->request, fd);
}

void http_upgrade(struct http_exchange *exchange, const char *protocol,
                  void (*take)(void *request, int fd))
{
    exchange->take = take;
    exchange->status = MHD_HTTP_SWITCHING_PROTOCOLS;
    exchange->response = MHD_create_response_for_upgrade(on_upgrade, exchange);
    http_set_header(exchange, "Upgrade", protocol);
}

void http_release(struct http_exchange *exchange)
{
    MHD_upgrade_action(exchange->upgrade, MHD_UPGRADE_ACTION_CLOSE);
    run_soon(exchange->listener);
}

static enum MHD_Result send_answer(struct http_exchange *exchange)
{
    for (unsigned i = 0; i < exchange->headers->len; i += 2)
        MHD_add_response_header(exchange->response, exchange->headers->pdata[i],
                                exchange->headers->pdata[i + 1]);
    enum MHD_Result result =
        MHD_queue_response(exchange->connection, exchange->status, exchange->response);
    g_clear_pointer(&exchange->response, MHD_destroy_response);
    return result;
}

static enum MHD_Result on_request(void *context, struct MHD_Connection *connection,
                                  const char *path, const char *method, const char *version UNUSED,
                                  const char *data, size_t *size, void **state)
{
    struct http_listener *listener = context;
    struct http_exchange *exchange = *state;

    if (!exchange) {
        *state = exchange = g_new(struct http_exchange, 1);
        *exchange = (struct http_exchange){
            .listener = listener,
            .connection = connection,
            .method = method,
            .path = path,
            .headers = g_ptr_array_new_with_free_func(g_free),
        };
        exchange->request = listener->handlers.begin(listener->handlers.context, exchange);
        if (exchange->body || announced_length(exchange) <= MAX_DISCARDED)
            return MHD_YES;
    } else if (*size) {
        bool wanted = receive(exchange, data, *size);
        *size = 0;
        return wanted ? MHD_YES : MHD_NO;
    }

    if (!exchange->status)
        listener->handlers.run(exchange->request);
    drop_body(exchange);
    if (exchange->response)
        return send_answer(exchange);
    exchange->held = true;
    MHD_suspend_connection(connection);
    return MHD_YES;
}

static void on_completed(void *context, struct MHD_Connection *connection UNUSED, void **state,
                         enum MHD_RequestTerminationCode reason UNUSED)
{
    struct http_listener *listener = context;
    struct http_exchange *exchange = g_steal_pointer(state);
    if (!exchange)
        return;
    listener->handlers.end(exchange->request);
    drop_body(exchange);
    g_clear_pointer(&exchange->response, MHD_destroy_response);
    g_ptr_array_unref(exchange->headers);
    g_free(exchange);
}

/* Listening. */

/* Removes a socket that a killed controller left, and nothing else. */
static void remove_stale_socket(const struct sockaddr_un *address)
{
    struct stat status;
    int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (lstat(address->sun_path, &status) == 0 && S_ISSOCK(status.st_mode) &&
        connect(probe, (const struct sockaddr *)address, sizeof *address) < 0 &&
        errno == ECONNREFUSED)
        unlink(address->sun_path);
    close(probe);
}

static int open_socket(const struct http_options *options, const char *name, GError **error)
{
    struct sockaddr_storage address = {.ss_family = AF_UNIX};
    struct sockaddr_un *local = (struct sockaddr_un *)&address;
    socklen_t size = sizeof *local;
    if (!options->socket_path) {
        size = addr_to_socket(&options->address, options->port, &address);
    } else if (g_strlcpy(local->sun_path, name, sizeof local->sun_path) >= sizeof local->sun_path) {
        fail(error, ERROR_INVALID, "%s is too long for the name of a socket", name);
        return -1;
    } else {
        g_autofree char *folder = g_path_get_dirname(name);
        g_mkdir_with_parents(folder, 0755);
        remove_stale_socket(local);
    }

    int fd = socket(address.ss_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    if (bind(fd, (struct sockaddr *)&address, size) == 0 &&
        (!options->socket_path || chmod(name, 0660) == 0) && listen(fd, SOMAXCONN) == 0)
        return fd;
    fail_errno(error, "cannot listen on %s", name);
    close(fd);
    return -1;
}

static void on_log(void *context UNUSED, const char *format, va_list args)
{
    g_autofree char *message = g_strdup_vprintf(format, args);
    log_debug("http: %s", g_strchomp(message));
}

static struct MHD_Daemon *start_daemon(struct http_listener *listener, int fd,
                                       const struct http_options *options)
{
    struct MHD_OptionItem settings[] = {
        {MHD_OPTION_EXTERNAL_LOGGER, (intptr_t)on_log, NULL},
        {MHD_OPTION_NOTIFY_COMPLETED, (intptr_t)on_completed, listener},
        {MHD_OPTION_NOTIFY_CONNECTION, (intptr_t)on_connection, listener},
        {MHD_OPTION_CONNECTION_TIMEOUT, HTTP_IDLE_TIMEOUT_S, NULL},
        {MHD_OPTION_CONNECTION_MEMORY_LIMIT, HTTP_HEADER_BYTES, NULL},
        {MHD_OPTION_CONNECTION_LIMIT, options->max_connections, NULL},
        {MHD_OPTION_PER_IP_CONNECTION_LIMIT, options->max_connections_per_address, NULL},
        {MHD_OPTION_SIGPIPE_HANDLED_BY_APP, 1, NULL},
        {fd < 0 ? MHD_OPTION_END : MHD_OPTION_LISTEN_SOCKET, fd, NULL},
        {MHD_OPTION_END, 0, NULL},
    };
    unsigned flags = MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME | MHD_ALLOW_UPGRADE |
                     MHD_USE_ERROR_LOG | (fd < 0 ? MHD_USE_NO_LISTEN_SOCKET : 0);
    return MHD_start_daemon(flags, 0, NULL, NULL, on_request, listener, MHD_OPTION_ARRAY, settings,
                            MHD_OPTION_END);
}

static void on_tls(void *context, int fd, const struct sockaddr *peer, socklen_t size)
{
    struct http_listener *listener = context;
    MHD_add_connection(listener->daemon, fd, peer, size); /* Over a limit, this closes it. */
}

struct http_listener *http_listen(uv_loop_t *loop, const struct http_options *options,
                                  const struct http_handlers *handlers, GError **error)
{
    struct addr_text endpoint = endpoint_text(&options->address, options->port);
    const char *name = options->socket_path ? options->socket_path : endpoint.s;
    int fd = open_socket(options, name, error);
    if (fd < 0)
        return NULL;

    g_autofree struct http_listener *listener = g_new0(struct http_listener, 1);
    listener->handlers = *handlers;
    if (options->certificate) {
        listener->tls =
            tls_new(loop, fd, options->certificate, options->key, on_tls, listener, error);
        if (!listener->tls)
            return NULL;
    }
    listener->daemon = start_daemon(listener, listener->tls ? -1 : fd, options);
    if (!listener->daemon) {
        tls_free(listener->tls);
        fail(error, ERROR_FAILED, "cannot serve HTTP on %s", name);
        return NULL;
    }
    listener->socket_path = g_strdup(options->socket_path);

    uv_poll_init(loop, &listener->poll,
                 MHD_get_daemon_info(listener->daemon, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd);
    uv_timer_init(loop, &listener->timer);
    uv_idle_init(loop, &listener->idle);
    listener->poll.data = listener->timer.data = listener->idle.data = listener;
    listener->n_handles = 3;
    uv_poll_start(&listener->poll, UV_READABLE, on_poll);
    uv_idle_start(&listener->idle, on_idle);
    return g_steal_pointer(&listener);
}

static void on_closed(uv_handle_t *handle)
{
    struct http_listener *listener = handle->data;
    if (!--listener->n_handles)
        g_free(listener);
}

void http_listener_free(struct http_listener *listener)
{
    MHD_run(listener->daemon); /* Sends the answers to requests that were held. */
    uv_close((uv_handle_t *)&listener->poll, on_closed);
    uv_close((uv_handle_t *)&listener->timer, on_closed);
    uv_close((uv_handle_t *)&listener->idle, on_closed);
    MHD_stop_daemon(listener->daemon);
    tls_free(listener->tls);
    if (listener->socket_path)
        unlink(listener->socket_path);
    g_free(listener->socket_path);
}
