#include "api/tls.h"

#include <errno.h>
#include <gnutls/gnutls.h>
#include <netinet/tcp.h>
#include <string.h>
#include <unistd.h>

#include "lib/log.h"

#define PRIORITIES "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2"
#define RECORD_BYTES 16384
#define RECORDS_A_TURN 16
#define ACCEPTS_A_TURN 16
#define STALL_MS 30000 /* For a peer that takes nothing of what is sent. */

struct tls {
    uv_poll_t poll;
    int fd;
    gnutls_certificate_credentials_t credentials;
    gnutls_priority_t priorities;
    tls_accepted *accepted;
    void *context;
    GQueue bridges;
};

/* Joins the network's socket to ours of the plain pair. */
struct bridge {
    struct tls *tls;
    GList link;
    gnutls_session_t session;
    int outer_fd, inner_fd;
    uv_poll_t outer, inner;
    unsigned n_handles;

    bool established;
    bool inbound_over;
    bool record_unsent;    /* GnuTLS holds the rest of a record. */
    GByteArray *unwritten; /* Decrypted, and not yet taken by the inner socket. */
};

static bool is_blocked(ssize_t result)
{
    return result == GNUTLS_E_AGAIN || result == GNUTLS_E_INTERRUPTED;
}

static void end_inbound(struct bridge *bridge)
{
    bridge->inbound_over = true;
    g_byte_array_set_size(bridge->unwritten, 0);
    shutdown(bridge->inner_fd, SHUT_WR);
}

static void carry_inbound(struct bridge *bridge)
{
    GByteArray *unwritten = bridge->unwritten;
    for (int i = 0; !bridge->inbound_over; i++) {
        if (!unwritten->len) {
            uint8_t record[RECORD_BYTES];
            ssize_t length = i < RECORDS_A_TURN
                                 ? gnutls_record_recv(bridge->session, record, sizeof record)
                                 : GNUTLS_E_AGAIN;
            if (length <= 0) {
                if (!is_blocked(length))
                    end_inbound(bridge);
                return;
            }
            g_byte_array_append(unwritten, record, length);
        }
        ssize_t written = send(bridge->inner_fd, unwritten->data, unwritten->len, MSG_NOSIGNAL);
        if (written < 0) {
            if (errno != EAGAIN)
                end_inbound(bridge);
            return;
        }
        g_byte_array_remove_range(unwritten, 0, written);
    }
}

/* False when the connection is over. */
static bool carry_outbound(struct bridge *bridge)
{
    for (int i = 0; i < RECORDS_A_TURN; i++) {
        uint8_t record[RECORD_BYTES];
        ssize_t length = 0;
        if (!bridge->record_unsent) {
            size_t room = MIN(sizeof record, gnutls_record_get_max_size(bridge->session));
            length = read(bridge->inner_fd, record, room);
            if (length <= 0)
                return length < 0 && errno == EAGAIN;
        }
        ssize_t result = gnutls_record_send(bridge->session, length ? record : NULL, length);
        bridge->record_unsent = is_blocked(result);
        if (result < 0)
            return bridge->record_unsent;
    }
    return true;
}

/* False when the connection is over. */
static bool shake_hands(struct bridge *bridge)
{
    int result = gnutls_handshake(bridge->session);
    bridge->established = result == GNUTLS_E_SUCCESS;
    if (bridge->established)
        return true;
    if (is_blocked(result)) /* The inner end says nothing yet, unless it has given up. */
        return recv(bridge->inner_fd, &(char){0}, 1, MSG_PEEK) < 0 && errno == EAGAIN;
    log_debug("TLS handshake: %s", gnutls_strerror(result));
    gnutls_alert_send_appropriate(bridge->session, result);
    return false;
}

static void on_bridge_closed(uv_handle_t *handle)
{
    struct bridge *bridge = handle->data;
    if (!--bridge->n_handles)
        g_free(bridge);
}

static void on_listener(uv_poll_t *poll, int status, int events);

static void bridge_close(struct bridge *bridge)
{
    if (bridge->established && !bridge->record_unsent)
        gnutls_bye(bridge->session, GNUTLS_SHUT_WR);
    gnutls_deinit(bridge->session);
    g_byte_array_unref(bridge->unwritten);
    uv_close((uv_handle_t *)&bridge->outer, on_bridge_closed);
    uv_close((uv_handle_t *)&bridge->inner, on_bridge_closed);
    close(bridge->outer_fd);
    close(bridge->inner_fd);
    g_queue_unlink(&bridge->tls->bridges, &bridge->link);
    if (!uv_is_active((uv_handle_t *)&bridge->tls->poll))
        uv_poll_start(&bridge->tls->poll, UV_READABLE, on_listener);
}

static void on_bridge(uv_poll_t *poll, int status, int events);

static void watch(struct bridge *bridge)
{
    int outer, inner;
    if (bridge->established) {
        bool wants_more = !bridge->inbound_over && !bridge->unwritten->len;
        outer = (wants_more ? UV_READABLE : 0) | (bridge->record_unsent ? UV_WRITABLE : 0);
        inner =
            (bridge->record_unsent ? 0 : UV_READABLE) | (bridge->unwritten->len ? UV_WRITABLE : 0);
    } else {
        outer = gnutls_record_get_direction(bridge->session) ? UV_WRITABLE : UV_READABLE;
        inner = UV_READABLE;
    }
    uv_poll_start(&bridge->outer, outer, on_bridge);
    uv_poll_start(&bridge->inner, inner, on_bridge);
}

static void on_bridge(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    struct bridge *bridge = poll->data;
    bool alive = bridge->established || shake_hands(bridge);
    if (alive && bridge->established) {
        carry_inbound(bridge);
        alive = carry_outbound(bridge);
    }
    if (alive)
        watch(bridge);
    else
        bridge_close(bridge);
}

static void bridge_open(struct tls *tls, int outer_fd, int inner_fd)
{
    struct bridge *bridge = g_new(struct bridge, 1);
    *bridge = (struct bridge){
        .tls = tls,
        .link.data = bridge,
        .outer_fd = outer_fd,
        .inner_fd = inner_fd,
        .outer.data = bridge,
        .inner.data = bridge,
        .n_handles = 2,
        .unwritten = g_byte_array_new(),
    };
    setsockopt(outer_fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    setsockopt(outer_fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){STALL_MS}, sizeof(int));
    if (gnutls_init(&bridge->session, GNUTLS_SERVER | GNUTLS_NONBLOCK | GNUTLS_NO_SIGNAL) < 0)
        g_error("out of memory");
    gnutls_priority_set(bridge->session, tls->priorities);
    gnutls_credentials_set(bridge->session, GNUTLS_CRD_CERTIFICATE, tls->credentials);
    gnutls_transport_set_int(bridge->session, outer_fd);

    g_queue_push_tail_link(&tls->bridges, &bridge->link);
    uv_poll_init(tls->poll.loop, &bridge->outer, outer_fd);
    uv_poll_init(tls->poll.loop, &bridge->inner, inner_fd);
    watch(bridge);
}

static void on_listener(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    struct tls *tls = poll->data;
    for (int i = 0; i < ACCEPTS_A_TURN; i++) {
        struct sockaddr_storage peer;
        socklen_t size = sizeof peer;
        int pair[2];
        int fd = accept4(tls->fd, (struct sockaddr *)&peer, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd < 0 ||
            socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, pair) < 0) {
            if (errno == EMFILE && tls->bridges.length)
                uv_poll_stop(poll); /* Until a connection ends. */
            if (fd >= 0)
                close(fd);
            return;
        }
        bridge_open(tls, fd, pair[0]);
        tls->accepted(tls->context, pair[1], (struct sockaddr *)&peer, size);
    }
}

static void on_closed(uv_handle_t *handle)
{
    struct tls *tls = handle->data;
    if (tls->priorities)
        gnutls_priority_deinit(tls->priorities);
    if (tls->credentials)
        gnutls_certificate_free_credentials(tls->credentials);
    close(tls->fd);
    g_free(tls);
}

struct tls *tls_new(uv_loop_t *loop, int fd, const char *certificate, const char *key,
                    tls_accepted *accepted, void *context, GError **error)
{
    struct tls *tls = g_new(struct tls, 1);
    *tls = (struct tls){.poll.data = tls, .fd = fd, .accepted = accepted, .context = context};
    uv_poll_init(loop, &tls->poll, fd);
    uv_poll_start(&tls->poll, UV_READABLE, on_listener);

    gnutls_datum_t chain = {(unsigned char *)certificate, strlen(certificate)};
    gnutls_datum_t secret = {(unsigned char *)key, strlen(key)};
    int result = gnutls_priority_init(&tls->priorities, PRIORITIES, NULL);
    if (result >= 0)
        result = gnutls_certificate_allocate_credentials(&tls->credentials);
    if (result >= 0)
        result = gnutls_certificate_set_x509_key_mem(tls->credentials, &chain, &secret,
                                                     GNUTLS_X509_FMT_PEM);
    if (result >= 0)
        return tls;
    fail(error, ERROR_INVALID, "cannot use the TLS certificate and key: %s",
         gnutls_strerror(result));
    tls_free(tls);
    return NULL;
}

void tls_free(struct tls *tls)
{
    if (!tls)
        return;
    while (tls->bridges.head) {
        struct bridge *bridge = tls->bridges.head->data;
        if (bridge->established)
            carry_outbound(bridge);
        bridge_close(bridge);
    }
    uv_close((uv_handle_t *)&tls->poll, on_closed);
}
