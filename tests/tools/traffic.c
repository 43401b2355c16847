/* Holds TCP connections and UDP flows to echo servers, opens short ones beside them, checks every
 * byte, and reports those that break. It prints a report once the held flows are up, on SIGUSR1,
 * and at the end, before which every open flow must complete one more exchange. */
#include "tests/tools/tool.h"

#define MAX_SIZE 8192
#define MAX_LISTED 20
#define SHORT_EXCHANGES 3
#define UDP_RETRY_MS 200
#define OPENING_BURST 100
#define TICK_MS 5

struct flow {
    const struct target *target;
    int fd;
    uint16_t port;
    bool held;
    bool last;          /* The exchange under way is its last. */
    uint32_t exchanges; /* Those completed. */
    int64_t due;        /* When to send next: a new exchange, or a UDP retry. */
    int64_t began;      /* When the exchange under way did; 0 between exchanges. */
    int received;       /* Bytes of it that have come back. */
    char backend[128];  /* The greeting as it arrives, then the name in it. */
    bool greeted;
};

static char **target_texts;
static int connections = 100, rate, interval_ms = 250, timeout_ms = 15000, seconds = 300, size = 64;

static struct target *targets;
static size_t n_targets;
static int epoll;
static GHashTable *flows;
static int64_t start;
static bool stopping;

static struct {
    int held, settled, opened, completed;
    int64_t exchanges, udp_retries, longest_stall_ms;
    int broken, failed;
    json_t *causes, *listed, *held_by, *opened_by;
} counts;

static void end_flow(struct flow *flow)
{
    if (flow->fd >= 0)
        close(flow->fd);
    g_hash_table_remove(flows, flow);
}

/* A flow that a backend had answered is "broken". One that never got that far has "failed". */
static void lose_flow(struct flow *flow, const char *cause)
{
    counts.broken += flow->greeted;
    counts.failed += !flow->greeted;
    counts.settled += flow->held && !flow->exchanges;
    tally(counts.causes, cause);
    if (json_array_size(counts.listed) < MAX_LISTED)
        json_array_append_new(counts.listed,
                              json_pack("{ss ss si ss? sb si sf}", "cause", cause, "target",
                                        flow->target->text, "port", flow->port, "backend",
                                        flow->greeted ? flow->backend : NULL, "held", flow->held,
                                        "exchanges", flow->exchanges, "at_s",
                                        (now_ms() - start) / 1000.0));
    end_flow(flow);
}

static const char *errno_cause(void)
{
    return errno == ECONNRESET || errno == EPIPE           ? "reset"
           : errno == ECONNREFUSED                         ? "refused"
           : errno == ENETUNREACH || errno == EHOSTUNREACH ? "unreachable"
                                                           : g_strerror(errno);
}

/* To UDP, a moment without a route is only loss. */
static bool errno_is_passing(const struct flow *flow)
{
    return errno == EAGAIN || (flow->target->udp && errno != ECONNREFUSED);
}

/* The first eight bytes name the flow and the exchange, and the rest follow from them. */
static void make_payload(const struct flow *flow, uint32_t exchange, uint8_t *payload)
{
    uint32_t head[] = {exchange, flow->port}, state = exchange * 65599 + flow->port;

    memcpy(payload, head, sizeof head);
    for (int i = sizeof head; i < size; i++) {
        state = state * 1664525 + 1013904223;
        payload[i] = state >> 24;
    }
}

static void send_payload(struct flow *flow, int64_t now)
{
    uint8_t payload[MAX_SIZE];

    if (flow->began) {
        counts.udp_retries += flow->target->udp;
    } else {
        flow->began = now;
        flow->last = stopping || (!flow->held && flow->exchanges + 1 == SHORT_EXCHANGES);
    }
    flow->due = flow->target->udp ? now + UDP_RETRY_MS : NEVER;
    make_payload(flow, flow->exchanges, payload);
    if (send(flow->fd, payload, size, 0) != size && !(flow->target->udp && errno_is_passing(flow)))
        lose_flow(flow, errno_cause());
}

static void open_flow(const struct target *target, bool held, int64_t now)
{
    struct flow *flow = g_new(struct flow, 1);
    struct sockaddr_storage own;
    struct addr address;

    *flow = (struct flow){.target = target, .fd = target_connect(target), .held = held};
    g_hash_table_add(flows, flow);
    if (flow->fd < 0) {
        lose_flow(flow, errno_cause());
        return;
    }
    getsockname(flow->fd, (struct sockaddr *)&own, &(socklen_t){sizeof own});
    addr_from_socket((struct sockaddr *)&own, &address, &flow->port);
    watch(epoll, EPOLL_CTL_ADD, flow->fd, EPOLLIN, flow);
    if (target->udp) {
        send_payload(flow, now);
    } else {
        flow->began = now; /* The handshake and the greeting count towards the first exchange. */
        flow->due = NEVER;
    }
}

static void finish_exchange(struct flow *flow, int64_t now)
{
    bool first = flow->exchanges++ == 0;

    counts.exchanges++;
    counts.longest_stall_ms = MAX(counts.longest_stall_ms, now - flow->began);
    counts.settled += flow->held && first;
    flow->began = flow->received = 0;
    /* A random first pause spreads the flows over the interval. */
    flow->due = now + (first ? g_random_int_range(0, interval_ms + 1) : interval_ms);
    if (flow->last) {
        counts.completed += !flow->held;
        end_flow(flow);
    }
}

static void note_backend(struct flow *flow)
{
    flow->backend[strcspn(flow->backend, " ")] = '\0';
    flow->greeted = true;
    tally(flow->held ? counts.held_by : counts.opened_by, flow->backend);
}

static void take_stream(struct flow *flow, const char *data, int length, int64_t now)
{
    uint8_t expected[MAX_SIZE];

    if (!flow->greeted) {
        g_strlcat(flow->backend, data, sizeof flow->backend);
        if (data[length - 1] == '\n') {
            note_backend(flow);
            send_payload(flow, now);
        }
        return;
    }
    make_payload(flow, flow->exchanges, expected);
    if (!flow->began || length > size - flow->received ||
        memcmp(data, expected + flow->received, length) != 0)
        lose_flow(flow, "corrupt");
    else if ((flow->received += length) == size)
        finish_exchange(flow, now);
}

static void take_datagram(struct flow *flow, char *data, int length, int64_t now)
{
    uint8_t expected[MAX_SIZE];
    uint32_t exchange;

    if (length <= size) {
        lose_flow(flow, "corrupt");
        return;
    }

    const char *payload = data + length - size;
    memcpy(&exchange, payload, sizeof exchange);
    make_payload(flow, exchange, expected);
    if (payload[-1] != '\n' || memcmp(payload, expected, size) != 0) {
        lose_flow(flow, "corrupt");
        return;
    }
    data[strcspn(data, " \n")] = '\0';
    if (!flow->greeted) {
        g_strlcpy(flow->backend, data, sizeof flow->backend);
        note_backend(flow);
    }
    if (!g_str_equal(flow->backend, data))
        lose_flow(flow, "moved");
    else if (flow->began && exchange == flow->exchanges) /* Else the answer to a needless retry. */
        finish_exchange(flow, now);
}

static void receive(struct flow *flow, int64_t now)
{
    char data[MAX_SIZE + sizeof flow->backend + 1];
    int length = recv(flow->fd, data, sizeof data - 1, 0);

    if (length < 0 && errno_is_passing(flow))
        return;
    if (length <= 0) {
        lose_flow(flow, length ? errno_cause() : "closed");
        return;
    }
    data[length] = '\0';
    if (flow->target->udp)
        take_datagram(flow, data, length, now);
    else
        take_stream(flow, data, length, now);
}

static void open_due_flows(int64_t now)
{
    while (counts.held < connections && counts.held - counts.settled < OPENING_BURST)
        open_flow(&targets[counts.held++ % n_targets], true, now);
    for (int n = 0; n < OPENING_BURST && counts.opened < (now - start) * rate / 1000; n++)
        open_flow(&targets[counts.opened++ % n_targets], false, now);
}

static void tick(int64_t now)
{
    g_autofree struct flow **all = (struct flow **)g_hash_table_get_keys_as_array(flows, NULL);

    for (struct flow **flow = all; *flow; flow++) {
        if ((*flow)->began && now - (*flow)->began > timeout_ms)
            lose_flow(*flow, "timeout");
        else if (now >= (*flow)->due)
            send_payload(*flow, now);
    }
    if (!stopping)
        open_due_flows(now);
}

static void report(void)
{
    print_report(json_pack(
        "{si si si si si sI sI sI sO sO sO sO}", "held", counts.held, "opened", counts.opened,
        "completed", counts.completed, "broken", counts.broken, "failed", counts.failed,
        "exchanges", (json_int_t)counts.exchanges, "udp_retries", (json_int_t)counts.udp_retries,
        "longest_stall_ms", (json_int_t)counts.longest_stall_ms, "causes", counts.causes, "flows",
        counts.listed, "held_by", counts.held_by, "opened_by", counts.opened_by));
}

static void run(void)
{
    int64_t next_tick = start = now_ms();

    while (!stopping || g_hash_table_size(flows)) {
        struct epoll_event events[256];
        int n = epoll_wait(epoll, events, G_N_ELEMENTS(events), TICK_MS);
        int64_t now = now_ms();

        for (int i = 0; i < n; i++)
            receive(events[i].data.ptr, now);
        stopping = stop_wanted || now - start >= seconds * 1000LL;
        if (now >= next_tick) {
            tick(now);
            next_tick = now + TICK_MS;
        }
        if (report_is_due(stopping || counts.settled == connections))
            report();
    }
    report();
}

int main(int argc, char **argv)
{
    static const GOptionEntry options[] = {
        {"target", 0, 0, G_OPTION_ARG_STRING_ARRAY, &target_texts,
         "Where flows go, in turn (repeatable)", "tcp|udp:ADDRESS:PORT"},
        {"connections", 0, 0, G_OPTION_ARG_INT, &connections, "Flows to hold (100)", "N"},
        {"rate", 0, 0, G_OPTION_ARG_INT, &rate, "Flows of three exchanges, a second (0)", "N"},
        {"interval-ms", 0, 0, G_OPTION_ARG_INT, &interval_ms, "Between exchanges (250)", "MS"},
        {"size", 0, 0, G_OPTION_ARG_INT, &size, "Of an exchange, 8 to 8192 (64)", "BYTES"},
        {"timeout-ms", 0, 0, G_OPTION_ARG_INT, &timeout_ms, "For an exchange (15000)", "MS"},
        {"seconds", 0, 0, G_OPTION_ARG_INT, &seconds, "Stop by itself after this (300)", "S"},
        {0},
    };

    tool_start(argc, argv, "Verified flows to echo servers, and a count of broken ones.", options);
    if (!target_texts || size < 8 || size > MAX_SIZE || connections < 0 || interval_ms < 0)
        errx(2, "a --target and sensible numbers are required; see --help");
    n_targets = g_strv_length(target_texts);
    targets = g_new(struct target, n_targets);
    for (size_t i = 0; i < n_targets; i++)
        targets[i] = target_parse(target_texts[i]);

    epoll = epoll_create1(0);
    flows = g_hash_table_new_full(NULL, NULL, g_free, NULL);
    counts.causes = json_object();
    counts.listed = json_array();
    counts.held_by = json_object();
    counts.opened_by = json_object();
    catch_signals();
    run();
    return 0;
}
