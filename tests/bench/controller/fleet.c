#include "tests/bench/controller/fleet.h"

#include <errno.h>
#include <stdatomic.h>
#include <sys/epoll.h>
#include <sys/un.h>
#include <unistd.h>

#include "lib/lines.h"

#define COMMIT "{\"type\":\"commit\",\"generation\":"
#define BEAT_MS 50 /* A tenth of the agents ping or dial on each beat. */

struct agent {
    int fd;
    bool upgraded, in_step;
    char line[80]; /* The start of the line that is being read. */
    size_t length;
};

struct fleet {
    struct sockaddr_un server;
    struct agent *agents;
    unsigned size;
    int epoll;
    GThread *thread;
    atomic_bool stopping;
    atomic_uint in_step;
};

struct addr fleet_address(unsigned agent)
{
    return addr_from_v4(g_htonl(0x0a000002 + (agent / 50 << 8) + agent % 50));
}

G_GNUC_PRINTF(2, 3) static void say(struct agent *agent, const char *format, ...)
{
    char line[256];
    va_list args;

    va_start(args, format);
    send(agent->fd, line, g_vsnprintf(line, sizeof line, format, args), MSG_NOSIGNAL);
    va_end(args);
}

static void hang_up(struct fleet *fleet, struct agent *agent)
{
    fleet->in_step -= agent->in_step;
    close(agent->fd);
    *agent = (struct agent){.fd = -1};
}

static void dial(struct fleet *fleet, struct agent *agent)
{
    agent->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (connect(agent->fd, (struct sockaddr *)&fleet->server, sizeof fleet->server)) {
        hang_up(fleet, agent);
        return;
    }
    epoll_ctl(fleet->epoll, EPOLL_CTL_ADD, agent->fd, &(struct epoll_event){EPOLLIN, {agent}});
    say(agent, "GET /v1/agent HTTP/1.1\r\nHost: tutti\r\nConnection: Upgrade\r\n"
               "Upgrade: " AGENT_PROTOCOL "\r\n\r\n");
}

static void take_line(struct fleet *fleet, struct agent *agent)
{
    unsigned index = agent - fleet->agents;
    struct addr address = fleet_address(index);

    if (!agent->upgraded && !strcmp(agent->line, "\r")) {
        agent->upgraded = true;
        say(agent, "{\"type\":\"hello\",\"name\":\"n%u\",\"role\":\"%s\",\"address\":\"%s\"}\n",
            index, index < FLEET_SMUXES ? "smux" : "host", addr_text(&address).s);
    } else if (g_str_has_prefix(agent->line, COMMIT)) {
        say(agent, "{\"type\":\"applied\",\"generation\":%llu}\n",
            strtoull(agent->line + strlen(COMMIT), NULL, 10));
        fleet->in_step += !agent->in_step;
        agent->in_step = true;
    }
}

static void receive(struct fleet *fleet, struct agent *agent)
{
    static char buffer[1 << 18];
    ssize_t size = recv(agent->fd, buffer, sizeof buffer, 0);

    if (!size || (size < 0 && errno != EAGAIN))
        hang_up(fleet, agent);
    for (const char *data = buffer, *newline; data < buffer + size; data = newline + 1) {
        newline = memchr(data, '\n', buffer + size - data);

        size_t kept = MIN((size_t)((newline ? newline : buffer + size) - data),
                          sizeof agent->line - 1 - agent->length);

        memcpy(agent->line + agent->length, data, kept);
        agent->line[agent->length += kept] = '\0';
        if (!newline)
            break;
        take_line(fleet, agent);
        agent->length = 0;
    }
}

static void *run(void *pointer)
{
    struct fleet *fleet = pointer;
    const unsigned beats = PING_INTERVAL_MS / BEAT_MS;
    struct epoll_event events[256];
    int64_t beat_at = 0;

    for (unsigned beat = 0; !fleet->stopping;) {
        int n = epoll_wait(fleet->epoll, events, G_N_ELEMENTS(events), BEAT_MS / 2);

        for (int i = 0; i < n; i++)
            receive(fleet, events[i].data.ptr);
        if (now_ms() < beat_at)
            continue;
        beat_at = now_ms() + BEAT_MS;
        for (unsigned i = beat++ % beats; i < fleet->size; i += beats) {
            if (fleet->agents[i].fd < 0)
                dial(fleet, &fleet->agents[i]);
            else if (fleet->agents[i].upgraded)
                say(&fleet->agents[i], "{\"type\":\"ping\",\"time\":0}\n");
        }
    }
    return NULL;
}

struct fleet *fleet_start(const char *socket_path, unsigned size)
{
    struct fleet *fleet = g_new0(struct fleet, 1);

    fleet->server.sun_family = AF_UNIX;
    g_strlcpy(fleet->server.sun_path, socket_path, sizeof fleet->server.sun_path);
    fleet->agents = g_new(struct agent, size);
    fleet->size = size;
    for (unsigned i = 0; i < size; i++)
        fleet->agents[i] = (struct agent){.fd = -1};
    fleet->epoll = epoll_create1(EPOLL_CLOEXEC);
    fleet->thread = g_thread_new("fleet", run, fleet);
    return fleet;
}

void fleet_stop(struct fleet *fleet)
{
    fleet->stopping = true;
    g_thread_join(fleet->thread);
    for (unsigned i = 0; i < fleet->size; i++)
        if (fleet->agents[i].fd >= 0)
            hang_up(fleet, &fleet->agents[i]);
    close(fleet->epoll);
    g_free(fleet->agents);
    g_free(fleet);
}

unsigned fleet_in_step(struct fleet *fleet)
{
    return fleet->in_step;
}
