/* Sends a probe to echo servers at a steady pace, and reports the lost ones and the longest gap.
 * A UDP probe is a datagram of one of a few flows. A TCP probe, or a UDP one with --fresh, is a new
 * flow. It prints a report at the first answer, on SIGUSR1, and at the end. */
#include <sched.h>
#include <sys/timerfd.h>

#include "tests/tools/tool.h"

#define PATIENCE_US 900000 /* Less than the wait before TCP repeats a SYN. */
#define MAX_LISTED 2000

struct probe {
    int64_t sent_us;
    int fd; /* Of its own flow, while that is open; else -1. */
    bool answered;
};

static char *target_text;
static int interval_us = 2000, n_flows = 1, seconds = 120;
static gboolean fresh;

static struct target target;
static int epoll, *flow_fds;
static struct probe *probes;
static uint32_t n_sent, n_judged, n_answered;
static json_t *backends;

/* The pointer of an epoll event is a probe for its own flow, and else one of flow_fds. */
static void send_probe(void)
{
    uint32_t number = n_sent++;
    struct probe *probe = &probes[number];

    *probe = (struct probe){g_get_monotonic_time(), fresh ? target_connect(&target) : -1, false};
    if (probe->fd >= 0)
        watch(epoll, EPOLL_CTL_ADD, probe->fd, EPOLLIN, probe);
    if (target.udp)
        send(fresh ? probe->fd : flow_fds[number % n_flows], &number, sizeof number, 0);
}

static void close_probe(struct probe *probe)
{
    if (probe->fd >= 0)
        close(probe->fd);
    probe->fd = -1;
}

static void receive(void *source)
{
    char reply[256] = "";
    struct probe *probe = fresh ? source : NULL;
    ssize_t length = recv(probe ? probe->fd : *(int *)source, reply, sizeof reply - 1, 0);
    uint32_t number;

    if (probe)
        close_probe(probe);
    if (length <= (ssize_t)sizeof number)
        return;
    if (!probe) {
        memcpy(&number, reply + length - sizeof number, sizeof number);
        if (number >= n_sent || probes[number].answered)
            return;
        probe = &probes[number];
    }
    probe->answered = true;
    n_answered++;
    reply[strcspn(reply, " ")] = '\0';
    tally(backends, reply);
}

static void judge(void)
{
    int64_t cutoff = g_get_monotonic_time() - PATIENCE_US;

    while (n_judged < n_sent && (probes[n_judged].answered || probes[n_judged].sent_us < cutoff))
        close_probe(&probes[n_judged++]);
}

/* A gap runs from the sending of a lost probe to that of the next answered one, so a pause of this
 * process alone is no gap. `lost_at` is in seconds of CLOCK_MONOTONIC. */
static void report(void)
{
    json_t *lost_at = json_array();
    int64_t gap_began = 0, longest_us = 0;
    int lost = 0;

    for (struct probe *probe = probes; probe < probes + n_judged; probe++) {
        if (!probe->answered && !gap_began)
            gap_began = probe->sent_us;
        if (gap_began)
            longest_us = MAX(longest_us, probe->sent_us - gap_began);
        if (probe->answered)
            gap_began = 0;
        else if (lost++ < MAX_LISTED)
            json_array_append_new(lost_at, json_real(probe->sent_us / 1e6));
    }
    print_report(json_pack("{si si si sf so sO}", "sent", n_sent, "answered", n_answered, "lost",
                           lost, "longest_gap_ms", longest_us / 1e3, "lost_at", lost_at, "backends",
                           backends));
}

static int start_timer(void)
{
    struct timespec interval = {interval_us / 1000000, interval_us % 1000000 * 1000L};
    int timer = timerfd_create(CLOCK_MONOTONIC, 0);

    timerfd_settime(timer, 0, &(struct itimerspec){interval, interval}, NULL);
    watch(epoll, EPOLL_CTL_ADD, timer, EPOLLIN, NULL);
    return timer;
}

static void run(uint32_t limit)
{
    int timer = start_timer();
    bool sending = true;

    while (sending || n_judged < n_sent) {
        struct epoll_event events[64];
        int n = epoll_wait(epoll, events, G_N_ELEMENTS(events), -1);
        uint64_t expirations;

        for (int i = 0; i < n; i++) {
            if (events[i].data.ptr)
                receive(events[i].data.ptr);
            else if (read(timer, &expirations, sizeof expirations) > 0 && sending)
                send_probe();
        }
        judge();
        sending = !stop_wanted && n_sent < limit;
        if (report_is_due(n_judged > 0))
            report();
    }
    report();
}

int main(int argc, char **argv)
{
    static const GOptionEntry options[] = {
        {"target", 0, 0, G_OPTION_ARG_STRING, &target_text, "An echo service",
         "tcp|udp:ADDRESS:PORT"},
        {"interval-us", 0, 0, G_OPTION_ARG_INT, &interval_us, "Between probes (2000)", "US"},
        {"flows", 0, 0, G_OPTION_ARG_INT, &n_flows, "UDP flows to take in turn (1)", "N"},
        {"fresh", 0, 0, G_OPTION_ARG_NONE, &fresh, "Make each UDP probe a new flow", NULL},
        {"seconds", 0, 0, G_OPTION_ARG_INT, &seconds, "Stop by itself after this (120)", "S"},
        {0},
    };

    tool_start(argc, argv, "Probes an echo service, and reports losses and gaps.", options);
    target = target_parse(target_text);
    if (interval_us < 100 || n_flows < 1 || seconds < 1 || seconds > 3600)
        errx(2, "a number is out of range; see --help");
    fresh |= !target.udp;

    uint32_t limit = MAX(1, seconds * 1000000LL / interval_us);
    probes = g_new0(struct probe, limit);
    backends = json_object();
    epoll = epoll_create1(0);
    flow_fds = g_new(int, n_flows);
    for (int i = 0; !fresh && i < n_flows; i++) {
        flow_fds[i] = target_connect(&target);
        if (flow_fds[i] < 0)
            err(1, "cannot reach %s", target.text);
        watch(epoll, EPOLL_CTL_ADD, flow_fds[i], EPOLLIN, &flow_fds[i]);
    }
    /* Above the BGP daemons, whose busiest moments are the ones to be measured. */
    sched_setscheduler(0, SCHED_RR, &(struct sched_param){.sched_priority = 2});
    catch_signals();
    run(limit);
    return 0;
}
