#include "tests/support/memcached.h"

#include <arpa/inet.h>
#include <signal.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static struct sockaddr_in loopback(uint16_t port)
{
    return (struct sockaddr_in){AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
}

static uint16_t free_port(void)
{
    struct sockaddr_in address = loopback(0);
    socklen_t length = sizeof address;
    int fd = socket(AF_INET, SOCK_STREAM, 0);

    if (bind(fd, (struct sockaddr *)&address, length) ||
        getsockname(fd, (struct sockaddr *)&address, &length))
        g_error("no free port");
    close(fd);
    return ntohs(address.sin_port);
}

static void end_with_parent(void *context UNUSED)
{
    /* Were memcached to change its user itself, that would cancel the signal. */
    if (!geteuid() && (setgid(65534) || setuid(65534)))
        _exit(1);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
}

void memcached_start(struct memcached *server, unsigned megabytes)
{
    server->port = server->port ?: free_port();
    snprintf(server->name, sizeof server->name, "127.0.0.1:%u", server->port);

    g_autofree char *port = g_strdup_printf("%u", server->port);
    g_autofree char *memory = g_strdup_printf("%u", megabytes);
    char *argv[] = {"memcached", "-l", "127.0.0.1", "-p", port, "-m",
                    memory,      "-M", "-t",        "1",  NULL};
    GError *error = NULL;

    if (!g_spawn_async(NULL, argv, NULL, G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD,
                       end_with_parent, NULL, &server->pid, &error))
        g_error("memcached: %s", error->message);
    for (int64_t deadline = now_ms() + 10000; now_ms() < deadline; g_usleep(1000)) {
        g_autofree char *reply = memcached_ask(server, "version");

        if (reply)
            return;
    }
    g_error("memcached does not answer on %s", server->name);
}

void memcached_kill(struct memcached *server)
{
    if (!server->pid)
        return;
    kill(server->pid, SIGKILL);
    waitpid(server->pid, NULL, 0);
    server->pid = 0;
}

void memcached_freeze(const struct memcached *server, bool frozen)
{
    kill(server->pid, frozen ? SIGSTOP : SIGCONT);
    waitpid(server->pid, NULL, frozen ? WUNTRACED : WCONTINUED);
}

char *memcached_ask(const struct memcached *server, const char *command)
{
    struct sockaddr_in address = loopback(server->port);
    g_autofree char *request = g_strdup_printf("%s\r\nquit\r\n", command);
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    GString *reply = g_string_new("");
    char buffer[4096];

    if (!connect(fd, (struct sockaddr *)&address, sizeof address) &&
        send(fd, request, strlen(request), MSG_NOSIGNAL) > 0)
        for (ssize_t n; (n = read(fd, buffer, sizeof buffer)) > 0;)
            g_string_append_len(reply, buffer, n);
    close(fd);
    return g_string_free(reply, !reply->len);
}

uint64_t memcached_figure(const struct memcached *server, const char *name)
{
    g_autofree char *stats = memcached_ask(server, "stats");
    g_autofree char *label = g_strdup_printf("STAT %s ", name);

    return g_ascii_strtoull(strstr(stats, label) + strlen(label), NULL, 10);
}
