#include <sodium.h>

#include "lib/agent_options.h"
#include "switch-agent/report.h"

#define MAX_ENTRIES 16777216

static struct {
    int tunnel_entries, ecmp_entries, connection_entries;
    char *rundir, *bird_socket, *datapath;
} flags = {512, 4096, 65536, NULL, NULL, NULL};

static const GOptionEntry options[] = {
    {"tunnel-entries", 0, 0, G_OPTION_ARG_INT, &flags.tunnel_entries,
     "Backends that the switch may hold (512)", "N"},
    {"ecmp-entries", 0, 0, G_OPTION_ARG_INT, &flags.ecmp_entries,
     "Buckets that the switch may hold (4096)", "N"},
    {"connection-entries", 0, 0, G_OPTION_ARG_INT, &flags.connection_entries,
     "Connections that the switch may remember (65536)", "N"},
    {"datapath", 0, 0, G_OPTION_ARG_STRING, &flags.datapath,
     "system, netdev, or auto for the kernel's if it is loaded (auto)", "TYPE"},
    {"ovs-rundir", 0, 0, G_OPTION_ARG_FILENAME, &flags.rundir,
     "Where Open vSwitch has its sockets ($OVS_RUNDIR or /run/openvswitch)", "DIR"},
    {"bird-socket", 0, 0, G_OPTION_ARG_FILENAME, &flags.bird_socket,
     "BIRD's control socket (" BIRD_DEFAULT_SOCKET ")", "PATH"},
    {0},
};

static bool check_flags(GError **error)
{
    static const char *const datapaths[] = {"auto", "system", "netdev", NULL};

    for (const GOptionEntry *option = options; option->long_name; option++) {
        const int *count = option->arg_data;

        if (option->arg == G_OPTION_ARG_INT &&
            !agent_option_in_range(option->long_name, *count, 0, MAX_ENTRIES, error))
            return false;
    }
    if (flags.datapath && name_index(datapaths, flags.datapath) < 0)
        return fail(error, ERROR_INVALID, "--datapath: '%s' is not auto, system or netdev",
                    flags.datapath);
    return true;
}

static bool start(void *self, struct agent *agent, GError **error)
{
    struct hmux *hmux = self;

    if (!check_flags(error))
        return false;
    if (sodium_init() < 0)
        return fail(error, ERROR_FAILED, "cannot start libsodium");
    hmux->profile.budget = (struct budget){flags.tunnel_entries, flags.ecmp_entries};
    hmux->profile.connections = flags.connection_entries;
    hmux->datapath = flags.datapath ?: "auto";
    hmux->rundir = flags.rundir ?: g_getenv("OVS_RUNDIR") ?: "/run/openvswitch";
    hmux->bird_socket = flags.bird_socket ?: BIRD_DEFAULT_SOCKET;
    return hmux_start(hmux, agent, error);
}

static bool install(void *self, const struct config *config, const struct config_change *change,
                    GError **error)
{
    return hmux_install(self, config, change, error);
}

static void describe(void *self UNUSED, json_t *hello)
{
    json_object_set_new(hello, "tunnel_entries", json_integer(flags.tunnel_entries));
    json_object_set_new(hello, "ecmp_entries", json_integer(flags.ecmp_entries));
    json_object_set_new(hello, "connection_entries", json_integer(flags.connection_entries));
}

static void collect(void *self, struct metrics *metrics)
{
    report_metrics(self, metrics);
}

static void stop(void *self)
{
    hmux_stop(self);
}

int main(int argc, char **argv)
{
    static const struct agent_ops ops = {
        .role = "switch",
        .summary = "Makes Open vSwitch a load balancer, and announces the VIPs that it holds.",
        .options = options,
        .metrics_port = 9481,
        .start = start,
        .install = install,
        .describe = describe,
        .metrics = collect,
        .stop = stop,
    };
    static struct hmux hmux;

    return agent_main(argc, argv, &ops, &hmux);
}
