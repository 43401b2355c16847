#include "tests/unit/l7/servers.h"

#include "l7/http.h"
#include "l7/proxy_protocol.h"
#include "tests/unit/l7/world.h"

#define SLOW_PAUSE_MS 300

struct session {
    struct peer peer;
    char name;
    size_t consumed;
    bool echoing;
    GString *unsent; /* The second half of a slow response. */
    int64_t resume_at;
};

static GSList *sessions;

void server_response(GString *out, char server, const char *request)
{
    g_autofree char *line = g_strndup(request, strcspn(request, "\r"));
    const char *size_text = strstr(line, "size=");
    const size_t size = size_text ? strtoul(size_text + 5, NULL, 10) : 0;
    const bool chunked = strstr(line, "chunked");

    if (strstr(line, "upgrade")) {
        g_string_append(out, "HTTP/1.1 101 Switching Protocols\r\nUpgrade: echo\r\n\r\n");
        return;
    }
    g_string_append_printf(out, "HTTP/1.1 200 OK\r\nServer: %c\r\nX-For: %s\r\n", server, line);
    if (chunked)
        g_string_append(out, "Transfer-Encoding: chunked\r\n\r\n");
    else
        g_string_append_printf(out, "Content-Length: %zu\r\n\r\n", size);
    if (g_str_has_prefix(line, "HEAD"))
        return;
    for (size_t at = 0; at < size; at += 300) {
        const size_t length = MIN(size - at, 300);

        if (chunked)
            g_string_append_printf(out, "%zx\r\n", length);
        for (size_t i = at; i < at + length; i++)
            g_string_append_c(out, 'a' + i % 23);
        if (chunked)
            g_string_append(out, "\r\n");
    }
    if (chunked)
        g_string_append(out, "0\r\n\r\n");
}

static bool take_proxy_header(struct session *session)
{
    const struct tuple *client = &world.client.tuple;
    uint8_t header[PROXY_HEADER_MAX];
    const size_t length = proxy_header_write(header, &client->remote, client->remote_port,
                                             &client->vip, client->local_port);

    if (session->peer.in->len < length)
        return false;
    g_assert_cmpmem(session->peer.in->str, length, header, length);
    session->consumed = length;
    return true;
}

static bool serve_request(struct session *session)
{
    const char *text = session->peer.in->str + session->consumed;
    const size_t length = session->peer.in->len - session->consumed;
    GString *out = session->peer.out;
    const size_t start = out->len;
    struct http_request request;
    size_t used = 0;

    if (!length || http_parse_request(text, length, &request) != HTTP_DONE)
        return false;
    if (!http_body_done(&request.body) &&
        http_body_feed(&request.body, text + request.head_length, length - request.head_length,
                       &used) != HTTP_DONE)
        return false;
    used += request.head_length;
    session->consumed += used;
    g_ptr_array_add(world.served, g_strdup_printf("%c %.*s", session->name, (int)used, text));
    server_response(out, session->name, text);
    session->echoing = g_strstr_len(text, request.head_length, "?upgrade");
    if (g_strstr_len(text, request.head_length, "&slow")) {
        const size_t half = (start + out->len) / 2;

        g_string_assign(session->unsent, out->str + half);
        g_string_truncate(out, half);
        session->resume_at = world.now + SLOW_PAUSE_MS;
    }
    return true;
}

static void serve(struct session *session)
{
    struct peer *peer = &session->peer;

    if (peer->closing || peer->was_reset)
        return;
    if (session->unsent->len && world.now >= session->resume_at) {
        g_string_append(peer->out, session->unsent->str);
        g_string_truncate(session->unsent, 0);
    }
    if (session->consumed || !world.options.proxy_protocol || take_proxy_header(session)) {
        while (!session->echoing && !session->unsent->len && serve_request(session))
            continue;
        if (session->echoing) {
            g_string_append_len(peer->out, peer->in->str + session->consumed,
                                peer->in->len - session->consumed);
            session->consumed = peer->in->len;
        }
    }
    peer->closing = peer->got_fin;
}

static void accept_session(const struct segment *syn, unsigned index)
{
    struct session *session = g_new0(struct session, 1);
    const uint32_t number = g_slist_length(sessions) + 1;

    session->name = 'a' + index;
    session->echoing = world.options.tls;
    session->unsent = g_string_new(NULL);
    session->peer = (struct peer){
        .tuple = syn->tuple,
        .isn = number * 0x9e3779b9u,
        .clock_offset = number * 0x7f4a7c15u,
        .options = world.options.plain_servers ? 0 : OPTION_TIMESTAMPS | OPTION_SACK | OPTION_SCALE,
        .scale = 5 + 2 * index,
        .send = world_from_server,
        .now = world.now};
    sessions = g_slist_prepend(sessions, session);
    peer_accept(&session->peer, syn);
}

void servers_input(const struct segment *segment, const uint8_t *payload)
{
    const unsigned index = segment->tuple.remote_port - FIRST_SERVER_PORT;
    const bool syn = segment_is_syn(segment);

    if (world.options.silent >> index & 1)
        return;
    for (const GSList *item = sessions; item; item = item->next) {
        struct peer *peer = &((struct session *)item->data)->peer;

        if (!peer_is_finished(peer) &&
            !memcmp(&peer->tuple, &segment->tuple, sizeof(peer->tuple))) {
            peer_input(peer, segment, payload);
            return;
        }
    }
    if (syn && !(world.options.refusing >> index & 1))
        accept_session(segment, index);
    else if (!(segment->flags & SEGMENT_RST))
        world_from_server(&(struct segment){.tuple = segment->tuple,
                                            .flags = SEGMENT_RST | (syn ? SEGMENT_ACK : 0),
                                            .seq = segment->ack,
                                            .ack = segment->seq + 1},
                          NULL);
}

void servers_run(void)
{
    for (const GSList *item = sessions; item; item = item->next) {
        struct session *session = item->data;

        serve(session);
        peer_run(&session->peer, world.now);
    }
}

static void session_free(void *data)
{
    struct session *session = data;

    peer_clear(&session->peer);
    g_string_free(session->unsent, true);
    g_free(session);
}

void servers_clear(void)
{
    g_slist_free_full(g_steal_pointer(&sessions), session_free);
}
