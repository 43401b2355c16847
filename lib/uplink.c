#include "lib/uplink.h"

#include <poll.h>

#include "lib/log.h"
#include "lib/remote.h"

#define DIAL_TIMEOUT_MS 1000
#define MIN_REDIAL_MS 25
#define MAX_REDIAL_MS 500
#define MAX_LINE (64 << 20)
#define MAX_REPLY_HEAD 8192
#define MAX_UNSENT (64 << 20)

/* libcurl supplies TCP, Unix sockets and TLS. It blocks while it connects, so a worker dials. */
struct dial {
    uv_work_t work;
    const char *server;
    CURL *curl;
    GError *error;
};

struct connection {
    uv_poll_t poll;
    CURL *curl;
    struct lines in;
    GString *out;
    int64_t heard_at;
};

struct uplink {
    const struct uplink_options *options;
    const struct uplink_handlers *handlers;
    void *context;
    uv_timer_t timer; /* Dials again, or while connected watches for silence. */
    struct dial dial;
    struct connection *connection;
    size_t next_server;
    int redial_ms;
    GHashTable *complaints; /* Logged since the last good session, so that each is said once. */
    bool stopped;
};

static bool await(CURL *curl, short events, int64_t deadline)
{
    curl_socket_t fd;

    curl_easy_getinfo(curl, CURLINFO_ACTIVESOCKET, &fd);
    return now_ms() < deadline &&
           poll(&(struct pollfd){fd, events, 0}, 1, MAX(deadline - now_ms(), 0)) > 0;
}

static char *upgrade_request(const char *token_file, GError **error)
{
    g_autofree char *authorization = NULL;

    if (token_file && !(authorization = remote_authorization(token_file, NULL, error)))
        return NULL;
    return g_strconcat("GET /v1/agent HTTP/1.1\r\nHost: tutti\r\nConnection: Upgrade\r\n"
                       "Upgrade: " AGENT_PROTOCOL "\r\n",
                       authorization ?: "", authorization ? "\r\n" : "", "\r\n", NULL);
}

/* The controller says nothing after its reply until it has had a hello. */
static bool upgrade(CURL *curl, const char *request, GError **error)
{
    int64_t deadline = now_ms() + SILENCE_MS;
    char head[MAX_REPLY_HEAD + 1] = "";
    size_t size = 0, n;

    if (curl_easy_send(curl, request, strlen(request), &n) || n != strlen(request))
        return fail(error, ERROR_UNAVAILABLE, "cannot send the request");
    while (!strstr(head, "\r\n\r\n")) {
        CURLcode code = curl_easy_recv(curl, head + size, MAX_REPLY_HEAD - size, &n);

        if (code == CURLE_AGAIN ? !await(curl, POLLIN, deadline) : code || !n)
            return fail(error, ERROR_UNAVAILABLE, "no reply");
        size += n;
    }
    if (!g_str_has_prefix(head, "HTTP/1.1 101 "))
        return fail(error, ERROR_UNAVAILABLE, "it answered %.*s", (int)strcspn(head, "\r"), head);
    return true;
}

static void dial_in_worker(uv_work_t *work)
{
    struct uplink *uplink = work->data;
    struct dial *dial = &uplink->dial;
    g_autofree char *request = upgrade_request(uplink->options->token_file, &dial->error);
    char cause[CURL_ERROR_SIZE] = "";
    CURL *curl = dial->curl = curl_easy_init();

    if (!request)
        return;
    remote_aim(curl, dial->server, "", uplink->options->ca_file);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_CONNECT_ONLY, 1L);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS, (long)DIAL_TIMEOUT_MS);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, cause);

    CURLcode code = curl_easy_perform(curl);

    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, NULL);
    if (code == CURLE_COULDNT_CONNECT || code == CURLE_OPERATION_TIMEDOUT || (code && !*cause))
        fail(&dial->error, ERROR_UNAVAILABLE, "%s", curl_easy_strerror(code));
    else if (code)
        fail(&dial->error, ERROR_UNAVAILABLE, "%s", cause);
    else
        upgrade(curl, request, &dial->error);
}

static void free_connection(uv_handle_t *handle)
{
    struct connection *connection = (struct connection *)handle;

    curl_easy_cleanup(connection->curl);
    lines_clear(&connection->in);
    g_string_free(connection->out, true);
    g_free(connection);
}

static void disconnect(struct uplink *uplink)
{
    if (uplink->connection)
        uv_close((uv_handle_t *)&g_steal_pointer(&uplink->connection)->poll, free_connection);
}

static void start_dial(uv_timer_t *timer);

static void give_up(struct uplink *uplink, const char *cause)
{
    char *complaint = g_strdup_printf("controller %s: %s", uplink->dial.server, cause);

    if (g_hash_table_add(uplink->complaints, complaint))
        log_warning("%s; forwarding goes on as installed", complaint);
    disconnect(uplink);
    if (!uplink->options->servers[++uplink->next_server]) {
        uplink->next_server = 0;
        uplink->redial_ms = MIN(uplink->redial_ms * 2, MAX_REDIAL_MS);
    }
    uv_timer_start(&uplink->timer, start_dial,
                   g_random_int_range(uplink->redial_ms / 2, uplink->redial_ms), 0);
}

static bool handle_message(void *context, const char *type, json_t *message, GError **error)
{
    struct uplink *uplink = context;

    if (!strcmp(type, "commit")) {
        g_hash_table_remove_all(uplink->complaints);
        uplink->redial_ms = MIN_REDIAL_MS;
    }
    return uplink->handlers->message(uplink->context, type, message, error);
}

/* Reads until the socket would block: TLS may hold bytes that poll() cannot see. */
static bool receive(struct uplink *uplink, GError **error)
{
    struct connection *connection = uplink->connection;
    char buffer[65536];
    size_t n;

    for (CURLcode code;
         (code = curl_easy_recv(connection->curl, buffer, sizeof buffer, &n)) != CURLE_AGAIN;) {
        if (code || !n)
            return fail(error, ERROR_UNAVAILABLE, "the connection was closed");
        if (!lines_feed(&connection->in, buffer, n, handle_message, uplink, error))
            return false;
        connection->heard_at = now_ms();
    }
    return true;
}

static void on_ready(uv_poll_t *poll, int status, int events);

/* A write that fails is noticed by the reader. */
static void transmit(struct connection *connection)
{
    GString *out = connection->out;
    CURLcode code = CURLE_OK;

    for (size_t n; out->len && !(code = curl_easy_send(connection->curl, out->str, out->len, &n));)
        g_string_erase(out, 0, n);
    uv_poll_start(&connection->poll, UV_READABLE | (code == CURLE_AGAIN ? UV_WRITABLE : 0),
                  on_ready);
}

static void exchange(struct uplink *uplink)
{
    g_autoptr(GError) error = NULL;

    if (!receive(uplink, &error))
        give_up(uplink, error->message);
    else if (now_ms() - uplink->connection->heard_at > SILENCE_MS)
        give_up(uplink, "it has fallen silent");
    else if (uplink->connection->out->len > MAX_UNSENT)
        give_up(uplink, "it has stopped reading");
    else
        transmit(uplink->connection);
    uplink->handlers->caught_up(uplink->context);
}

static void on_ready(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    exchange(poll->data);
}

static void on_watch(uv_timer_t *timer)
{
    exchange(timer->data);
}

static void on_dialled(uv_work_t *work, int status UNUSED)
{
    struct uplink *uplink = work->data;
    g_autoptr(GError) error = g_steal_pointer(&uplink->dial.error);
    curl_socket_t fd;

    if (error || uplink->stopped) {
        curl_easy_cleanup(uplink->dial.curl);
        if (!uplink->stopped)
            give_up(uplink, error->message);
        return;
    }
    uplink->connection = g_new(struct connection, 1);
    *uplink->connection = (struct connection){
        .poll.data = uplink,
        .curl = uplink->dial.curl,
        .in.limit = MAX_LINE,
        .out = g_string_new(NULL),
        .heard_at = now_ms(),
    };
    curl_easy_getinfo(uplink->dial.curl, CURLINFO_ACTIVESOCKET, &fd);
    uv_poll_init_socket(work->loop, &uplink->connection->poll, fd);
    uv_timer_start(&uplink->timer, on_watch, PING_INTERVAL_MS, PING_INTERVAL_MS);
    uplink->handlers->opened(uplink->context);
}

static void start_dial(uv_timer_t *timer)
{
    struct uplink *uplink = timer->data;

    uplink->dial.server = uplink->options->servers[uplink->next_server];
    uv_queue_work(timer->loop, &uplink->dial.work, dial_in_worker, on_dialled);
}

struct uplink *uplink_new(uv_loop_t *loop, const struct uplink_options *options,
                          const struct uplink_handlers *handlers, void *context)
{
    struct uplink *uplink = g_new(struct uplink, 1);

    *uplink = (struct uplink){
        .options = options,
        .handlers = handlers,
        .context = context,
        .timer.data = uplink,
        .dial.work.data = uplink,
        .redial_ms = MIN_REDIAL_MS,
        .complaints = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
    };
    curl_global_init(CURL_GLOBAL_DEFAULT);
    uv_timer_init(loop, &uplink->timer);
    uv_timer_start(&uplink->timer, start_dial, 0, 0);
    return uplink;
}

void uplink_stop(struct uplink *uplink)
{
    uplink->stopped = true;
    disconnect(uplink);
    uv_close((uv_handle_t *)&uplink->timer, NULL);
}

void uplink_free(struct uplink *uplink)
{
    if (!uplink)
        return;
    g_hash_table_unref(uplink->complaints);
    g_free(uplink);
    curl_global_cleanup();
}

bool uplink_is_open(const struct uplink *uplink)
{
    return uplink && uplink->connection;
}

void uplink_send(struct uplink *uplink, const char *type, json_t *body)
{
    if (!uplink_is_open(uplink)) {
        json_decref(body);
        return;
    }
    lines_append(uplink->connection->out, type, body);
    transmit(uplink->connection);
}
