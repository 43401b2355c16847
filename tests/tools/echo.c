/* A backend. It starts each TCP connection and each UDP reply with "NAME CLIENT PORT\n", and then
 * returns what it is sent. */
#include <netinet/tcp.h>

#include "tests/tools/tool.h"

struct endpoint {
    int fd;
    void (*ready)(struct endpoint *endpoint);
    bool blocked; /* It waits for room to write. */
};

static char *name = "echo", **addresses;
static int port = 8080, epoll;
static char buffer[65536];

static void add_endpoint(int fd, void (*ready)(struct endpoint *))
{
    struct endpoint *endpoint = g_new(struct endpoint, 1);

    *endpoint = (struct endpoint){.fd = fd, .ready = ready};
    watch(epoll, EPOLL_CTL_ADD, fd, EPOLLIN, endpoint);
}

static char *greeting(const struct sockaddr_storage *from)
{
    struct addr client;
    uint16_t client_port;

    addr_from_socket((const struct sockaddr *)from, &client, &client_port);
    return g_strdup_printf("%s %s %u\n", name, addr_text(&client).s, client_port);
}

/* Takes from the socket only what it could send, so it needs no buffer for each connection. */
static void echo_stream(struct endpoint *endpoint)
{
    ssize_t got = recv(endpoint->fd, buffer, sizeof buffer, MSG_PEEK);
    ssize_t sent = got > 0 ? send(endpoint->fd, buffer, got, 0) : -1;

    if (got == 0 || (sent < 0 && errno != EAGAIN)) {
        close(endpoint->fd);
        g_free(endpoint);
        return;
    }
    if (sent > 0)
        recv(endpoint->fd, buffer, sent, MSG_TRUNC);
    if (endpoint->blocked != (sent < got)) {
        endpoint->blocked = sent < got;
        watch(epoll, EPOLL_CTL_MOD, endpoint->fd, endpoint->blocked ? EPOLLOUT : EPOLLIN, endpoint);
    }
}

static void accept_stream(struct endpoint *listener)
{
    struct sockaddr_storage from;
    socklen_t length = sizeof from;
    int fd = accept4(listener->fd, (struct sockaddr *)&from, &length, SOCK_NONBLOCK);

    if (fd < 0 && errno == EMFILE)
        err(1, "accept");
    if (fd < 0)
        return;

    g_autofree char *line = greeting(&from);
    send(fd, line, strlen(line), 0);
    add_endpoint(fd, echo_stream);
}

static void echo_datagram(struct endpoint *endpoint)
{
    struct sockaddr_storage from;
    socklen_t length = sizeof from;
    ssize_t got =
        recvfrom(endpoint->fd, buffer, sizeof buffer, 0, (struct sockaddr *)&from, &length);

    if (got < 0)
        return;

    g_autofree char *line = greeting(&from);
    struct iovec parts[] = {{line, strlen(line)}, {buffer, got}};
    struct msghdr reply = {
        .msg_name = &from, .msg_namelen = length, .msg_iov = parts, .msg_iovlen = 2};
    sendmsg(endpoint->fd, &reply, 0);
}

static void serve(const char *text, int kind)
{
    struct addr addr;
    struct sockaddr_storage own;

    if (!addr_parse(text, &addr))
        errx(2, "%s is not an address", text);

    socklen_t length = addr_to_socket(&addr, port, &own);
    int fd = socket(own.ss_family, kind | SOCK_NONBLOCK, 0);

    if (kind == SOCK_STREAM) {
        setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
        setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    } else {
        setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &(int){8 << 20}, sizeof(int));
    }
    if (bind(fd, (struct sockaddr *)&own, length) < 0 ||
        (kind == SOCK_STREAM && listen(fd, SOMAXCONN) < 0))
        err(1, "cannot listen on %s", endpoint_text(&addr, port).s);
    add_endpoint(fd, kind == SOCK_STREAM ? accept_stream : echo_datagram);
}

int main(int argc, char **argv)
{
    static const GOptionEntry options[] = {
        {"name", 0, 0, G_OPTION_ARG_STRING, &name, "What it calls itself", "NAME"},
        {"address", 0, 0, G_OPTION_ARG_STRING_ARRAY, &addresses, "Listen here (repeatable)", "IP"},
        {"port", 0, 0, G_OPTION_ARG_INT, &port, "For TCP and UDP (8080)", "PORT"},
        {0},
    };

    tool_start(argc, argv, "A TCP and UDP echo server that names itself and its client.", options);
    if (!addresses)
        errx(2, "--address is required");
    epoll = epoll_create1(0);
    for (char **address = addresses; *address; address++)
        serve(*address, SOCK_DGRAM);
    for (char **address = addresses; *address; address++)
        serve(*address, SOCK_STREAM);

    for (;;) {
        struct epoll_event events[64];
        int n = epoll_wait(epoll, events, G_N_ELEMENTS(events), -1);

        for (int i = 0; i < n; i++) {
            struct endpoint *endpoint = events[i].data.ptr;

            endpoint->ready(endpoint);
        }
    }
}
