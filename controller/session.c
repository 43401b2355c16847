/* One agent's connection. */
#include <errno.h>

#include "controller/driver.h"
#include "controller/state.h"
#include "lib/log.h"

#define MAX_LINE (16 << 20)
#define MAX_UNSENT (512 << 20) /* Several snapshots of the largest site. */
#define SMALL_OUTBOX 16384
#define IDLE_LIMIT_MS 60000

struct session {
    uv_poll_t poll;
    int fd, events;
    struct site *site;
    GHashTable *sessions;
    char *allowed;
    struct node *node; /* NULL before its hello. */
    struct lines in;
    size_t sent; /* Of the node's outbox. */
    int64_t heard_at;
    void (*release)(void *context);
    void *context;
};

static void on_closed(uv_handle_t *handle)
{
    struct session *session = handle->data;

    lines_clear(&session->in);
    g_free(session->allowed);
    g_free(session);
}

void session_close(struct session *session)
{
    if (session->node) {
        session->node->session = NULL;
        node_hang_up(session->site, session->node);
    }
    g_hash_table_remove(session->sessions, session);
    uv_close((uv_handle_t *)&session->poll, on_closed);
    session->release(session->context);
}

static bool take_hello(struct session *session, const json_t *hello, GError **error)
{
    struct node *node = node_identify(session->site, hello, session->allowed, error);

    if (!node) {
        g_autoptr(GString) line = g_string_new(NULL);

        lines_append(line, "refuse", json_pack("{ss}", "reason", (*error)->message));
        send(session->fd, line->str, line->len, MSG_NOSIGNAL | MSG_DONTWAIT);
        return false;
    }
    if (node->session)
        session_close(node->session);
    session->node = node;
    node->session = session;
    node_welcome(session->site, node);
    return true;
}

static bool on_message(void *context, const char *type, json_t *message, GError **error)
{
    struct session *session = context;

    if (session->node)
        node_receive(session->site, session->node, type, message);
    else if (strcmp(type, "hello"))
        return fail(error, ERROR_INVALID, "the first message is not a hello");
    else
        return take_hello(session, message, error);
    return true;
}

/* One read a turn, so that no agent can keep the others waiting. */
static bool receive(struct session *session)
{
    g_autoptr(GError) error = NULL;
    char buffer[65536];
    ssize_t n = recv(session->fd, buffer, sizeof buffer, MSG_DONTWAIT);

    if (n <= 0)
        return n < 0 && (errno == EAGAIN || errno == EINTR);
    session->heard_at = session->site->now = now_ms();
    if (!lines_feed(&session->in, buffer, n, on_message, session, &error)) {
        /* An agent that is refused dials again and again, and logs the reason itself. */
        log_line(session->node ? LEVEL_WARNING : LEVEL_DEBUG, "agent %s: %s",
                 session->node ? session->node->name : "with no name", error->message);
        return false;
    }
    return true;
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    struct session *session = poll->data;
    bool was_welcomed = session->node;

    /* A snapshot goes out at once, or after a restart those of all nodes would be held together. */
    if (status < 0 || ((events & UV_READABLE) && !receive(session)))
        session_close(session);
    else if ((events & UV_WRITABLE) || (session->node && !was_welcomed))
        session_transmit(session);
}

static void watch(struct session *session, int events)
{
    if (session->events != events)
        uv_poll_start(&session->poll, events, on_ready);
    session->events = events;
}

void session_transmit(struct session *session)
{
    store_sync(session->site->store);

    GString **outbox = &session->node->outbox;
    ssize_t n = send(session->fd, (*outbox)->str + session->sent, (*outbox)->len - session->sent,
                     MSG_NOSIGNAL | MSG_DONTWAIT);

    if ((n < 0 && errno != EAGAIN && errno != EINTR) || (*outbox)->len > MAX_UNSENT) {
        session_close(session);
        return;
    }
    session->sent += MAX(n, 0);
    if (session->sent == (*outbox)->len || session->sent > MAX((*outbox)->len / 2, MAX_LINE)) {
        g_string_erase(*outbox, 0, session->sent);
        session->sent = 0;
    }
    if (!(*outbox)->len && (*outbox)->allocated_len > SMALL_OUTBOX) {
        g_string_free(*outbox, true);
        *outbox = g_string_new(NULL);
    }
    watch(session, UV_READABLE | ((*outbox)->len ? UV_WRITABLE : 0));
}

void session_check(struct session *session)
{
    if (session->site->now - session->heard_at > IDLE_LIMIT_MS)
        session_close(session);
}

void session_open(uv_loop_t *loop, struct site *site, GHashTable *sessions, int fd,
                  const char *allowed, void (*release)(void *context), void *context)
{
    struct session *session = g_new(struct session, 1);

    *session = (struct session){
        .poll.data = session,
        .fd = fd,
        .site = site,
        .sessions = sessions,
        .allowed = g_strdup(allowed),
        .in.limit = MAX_LINE,
        .heard_at = site->now,
        .release = release,
        .context = context,
    };
    g_hash_table_add(sessions, session);
    uv_poll_init_socket(loop, &session->poll, fd);
    watch(session, UV_READABLE);
}
