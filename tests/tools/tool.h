/* What the traffic tools share: options, targets, signals and reports. Any failure is fatal. */
#pragma once

#include <err.h>
#include <errno.h>
#include <netinet/in.h>
#include <signal.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <unistd.h>

#include "lib/addr.h"

struct target {
    const char *text; /* "tcp:198.18.0.1:80" or "udp:[2001:db8:f::1]:53". */
    bool udp;
    struct addr addr;
    uint16_t port;
};

static volatile sig_atomic_t stop_wanted, report_wanted;

static inline void note_signal(int number)
{
    *(number == SIGUSR1 ? &report_wanted : &stop_wanted) = true;
}

static inline void catch_signals(void)
{
    signal(SIGTERM, note_signal);
    signal(SIGINT, note_signal);
    signal(SIGUSR1, note_signal);
}

/* True when the tool is first `under_way`, and once after each SIGUSR1. */
static inline bool report_is_due(bool under_way)
{
    static bool announced;

    if (!report_wanted && (announced || !under_way))
        return false;
    announced = true;
    report_wanted = false;
    return true;
}

static inline void tool_start(int argc, char **argv, const char *summary,
                              const GOptionEntry *options)
{
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    g_autoptr(GError) error = NULL;
    struct rlimit files;

    g_option_context_set_summary(context, summary);
    g_option_context_add_main_entries(context, options, NULL);
    if (!g_option_context_parse(context, &argc, &argv, &error))
        errx(2, "%s", error->message);
    if (argc > 1)
        errx(2, "unexpected argument %s", argv[1]);
    signal(SIGPIPE, SIG_IGN);
    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
}

static inline struct target target_parse(const char *text)
{
    struct target target = {.text = text, .udp = text && g_str_has_prefix(text, "udp:")};

    if (!text || !(target.udp || g_str_has_prefix(text, "tcp:")) ||
        !endpoint_parse(text + 4, &target.addr, &target.port))
        errx(2, "--target takes tcp:ADDRESS:PORT or udp:ADDRESS:PORT");
    return target;
}

/* A non-blocking socket on its way to the target, or -1 and errno. */
static inline int target_connect(const struct target *target)
{
    struct sockaddr_storage to;
    socklen_t length = addr_to_socket(&target->addr, target->port, &to);
    int fd = socket(to.ss_family, (target->udp ? SOCK_DGRAM : SOCK_STREAM) | SOCK_NONBLOCK, 0);

    if (fd < 0)
        err(1, "socket");
    if (connect(fd, (struct sockaddr *)&to, length) < 0 && errno != EINPROGRESS) {
        close(fd);
        return -1;
    }
    return fd;
}

static inline void watch(int epoll, int operation, int fd, uint32_t events, void *context)
{
    if (epoll_ctl(epoll, operation, fd, &(struct epoll_event){events, {.ptr = context}}) < 0)
        err(1, "epoll_ctl");
}

static inline void tally(json_t *counts, const char *key)
{
    json_object_set_new(counts, key, json_integer(member_int(counts, key) + 1));
}

/* Takes the reference. */
static inline void print_report(json_t *report)
{
    json_dumpf(report, stdout, JSON_SORT_KEYS | JSON_REAL_PRECISION(12));
    putchar('\n');
    fflush(stdout);
    json_decref(report);
}
