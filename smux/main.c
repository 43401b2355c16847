/* tutti-smux: fills the XDP program's maps from the controller, and announces what they serve. */
#include <fcntl.h>
#include <linux/if_packet.h>
#include <sys/file.h>
#include <unistd.h>

#include "lib/agent_options.h"
#include "lib/bird.h"
#include "lib/bpf_pins.h"
#include "lib/log.h"
#include "smux/agentless.h"
#include "smux/announcer.h"
#include "smux/install.h"
#include "smux/prober.h"
#include "smux/smux.h"

#define HOUSEKEEPING_MS 100
#define USAGE_MS 2000
#define SEND_BUFFER (4 << 20)

static struct {
    char **interfaces;
    char *pin_dir, *bird_socket, *xdp;
    int table_mib, connections, digest_bits;
} given = {
    .pin_dir = "/sys/fs/bpf/tutti/smux",
    .bird_socket = BIRD_DEFAULT_SOCKET,
    .xdp = "auto",
    .table_mib = 64,
    .connections = 2000000,
    .digest_bits = DIGEST_BITS,
};

static const GOptionEntry options[] = {
    {"interface", 0, 0, G_OPTION_ARG_STRING_ARRAY, &given.interfaces,
     "An interface to the fabric; required, and may be repeated", "NAME"},
    {"xdp", 0, 0, G_OPTION_ARG_STRING, &given.xdp,
     "native, generic, or auto (default): native where the driver has it", "MODE"},
    {"pin-dir", 0, 0, G_OPTION_ARG_FILENAME, &given.pin_dir,
     "Where maps and links outlive the daemon (default: /sys/fs/bpf/tutti/smux)", "PATH"},
    {"bird-socket", 0, 0, G_OPTION_ARG_FILENAME, &given.bird_socket,
     "BIRD's control socket (default: " BIRD_DEFAULT_SOCKET ")", "PATH"},
    {"table-memory", 0, 0, G_OPTION_ARG_INT, &given.table_mib,
     "Memory for services' tables, a power of two (default: 64)", "MIB"},
    {"connections", 0, 0, G_OPTION_ARG_INT, &given.connections,
     "How many connections to make room for (default: 2000000)", "N"},
    {"digest-bits", 0, 0, G_OPTION_ARG_INT, &given.digest_bits,
     "Shorten connections' digests, to try out collisions (default: 18)", "N"},
    {0},
};

static bool check_options(GError **error)
{
    if (!agent_interfaces_exist(given.interfaces, error))
        return false;
    if (name_index(xdp_mode_names, given.xdp) < 0)
        return fail(error, ERROR_INVALID, "--xdp: %s is not auto, native or generic", given.xdp);
    if (!agent_option_in_range("table-memory", given.table_mib, 1, MAX_TABLE_MIB, error))
        return false;
    if (given.table_mib & (given.table_mib - 1))
        return fail(error, ERROR_INVALID, "--table-memory: %d is not a power of two",
                    given.table_mib);
    return agent_option_in_range("connections", given.connections, 1, MAX_CONNECTIONS, error) &&
           agent_option_in_range("digest-bits", given.digest_bits, 1, DIGEST_BITS, error);
}

/* Two daemons would hand out the same memory. */
static bool lock_pins(struct smux *smux, GError **error)
{
    if (!pins_prepare(given.pin_dir, error))
        return false;
    smux->lock_fd = open(given.pin_dir, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (smux->lock_fd < 0)
        return fail_errno(error, "cannot open %s", given.pin_dir);
    return flock(smux->lock_fd, LOCK_EX | LOCK_NB) == 0 ||
           fail(error, ERROR_CONFLICT, "another tutti-smux is using %s", given.pin_dir);
}

static bool send_frame(void *data, uint32_t ifindex, const uint8_t *frame, size_t length)
{
    const struct smux *smux = data;
    const struct sockaddr_ll to = {.sll_family = AF_PACKET, .sll_ifindex = ifindex};

    return sendto(smux->packet_fd, frame, length, 0, (const struct sockaddr *)&to, sizeof(to)) >= 0;
}

static void on_detour(uv_poll_t *poll, int status UNUSED, int events UNUSED)
{
    const struct smux *smux = poll->data;

    detour_serve(smux->detour, now_ms());
}

static bool start_detour(struct smux *smux, GError **error)
{
    smux->packet_fd = socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (smux->packet_fd < 0)
        return fail_errno(error, "cannot open a packet socket");
    setsockopt(smux->packet_fd, SOL_SOCKET, SO_SNDBUFFORCE, &(int){SEND_BUFFER}, sizeof(int));
    smux->detour = detour_new(smux->program, send_frame, smux, error);
    if (!smux->detour)
        return false;
    smux->detour_poll.data = smux;
    errno = -(uv_poll_init(agent_loop(smux->agent), &smux->detour_poll, detour_fd(smux->detour))
                  ?: uv_poll_start(&smux->detour_poll, UV_READABLE, on_detour));
    return !errno || fail_errno(error, "cannot watch the program's ring");
}

static void on_housekeeping(uv_timer_t *timer)
{
    struct smux *smux = timer->data;
    const int64_t now = now_ms();

    detour_serve(smux->detour, now);
    ageing_advance(smux->ageing, now);
    if (now >= smux->next_usage) {
        smux->next_usage = now + USAGE_MS;
        report_usage(smux);
    }
}

static bool start(void *self, struct agent *agent, GError **error)
{
    const struct agent_identity *identity = agent_identity(agent);
    const struct program_options sizes = {given.pin_dir,   identity->address, identity->address6,
                                          given.table_mib, given.connections, given.digest_bits};
    struct smux *smux = self;

    smux->agent = agent;
    if (!check_options(error) || !lock_pins(smux, error) ||
        !(smux->program = program_load(&sizes, error)))
        return false;
    smux->directory = directory_new(smux->program);
    if (smux->program->mux->configured)
        log_info("adopted %zu services", directory_services(smux->directory));
    smux->attachment = (struct attachment){given.pin_dir, (const char *const *)given.interfaces,
                                           name_index(xdp_mode_names, given.xdp)};
    smux->announcer =
        announcer_new(agent, smux->program, &smux->attachment, given.bird_socket, error);
    if (!smux->announcer || !start_detour(smux, error) ||
        !(smux->prober = prober_new(agent, error)))
        return false;
    smux->ageing = ageing_new(smux->program, now_ms());
    smux->agentless = agentless_new(agent);
    uv_timer_init(agent_loop(agent), &smux->housekeeping);
    smux->housekeeping.data = smux;
    uv_timer_start(&smux->housekeeping, on_housekeeping, HOUSEKEEPING_MS, HOUSEKEEPING_MS);
    return true;
}

static bool install(void *self, const struct config *config, const struct config_change *change,
                    GError **error)
{
    struct smux *smux = self;

    prober_follow(smux->prober, config, change);
    agentless_follow(smux->agentless, config, change);
    if (!install_config(smux->program, smux->directory, config, change, error)) {
        /* A mux whose tables are full is the one that an operator most needs to drain. */
        if (config->drained)
            announcer_follow(smux->announcer, config, change, NULL);
        return false;
    }
    if (change->everything)
        log_info("%zu services take %zu KiB of tables; all maps take %" G_GUINT64_FORMAT " MiB",
                 directory_services(smux->directory), directory_table_bytes(smux->directory) >> 10,
                 program_memory(smux->program) >> 20);
    return announcer_follow(smux->announcer, config, change, error);
}

static void connected(void *self)
{
    struct smux *smux = self;

    prober_report(smux->prober);
    agentless_report(smux->agentless);
    report_usage(smux);
}

static void collect(void *self, struct metrics *metrics)
{
    report_metrics(self, metrics);
}

static void stop(void *self)
{
    struct smux *smux = self;

    agentless_free(smux->agentless);
    prober_free(smux->prober);
    ageing_free(smux->ageing);
    detour_free(smux->detour);
    announcer_free(smux->announcer);
    directory_free(smux->directory);
    program_free(smux->program);
    close(smux->packet_fd);
    close(smux->lock_fd);
}

int main(int argc, char **argv)
{
    static const struct agent_ops ops = {
        .role = "smux",
        .summary = "The software mux: balances every VIP of the site in XDP.",
        .options = options,
        .metrics_port = 9482,
        .start = start,
        .install = install,
        .connected = connected,
        .metrics = collect,
        .stop = stop,
    };
    static struct smux smux;

    return agent_main(argc, argv, &ops, &smux);
}
