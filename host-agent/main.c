/* tutti-host-agent: the command line, and the wiring between the controller and the host's parts.
 */

#include "host-agent/checks.h"
#include "host-agent/demand.h"
#include "host-agent/published.h"
#include "host-agent/sweeper.h"
#include "host-agent/traffic.h"
#include "lib/agent_options.h"
#include "lib/bpf_pins.h"
#include "lib/doctor.h"
#include "lib/log.h"

#define DEFAULT_PIN_DIR "/sys/fs/bpf/tutti/host"
#define DEFAULT_CONNECTIONS 1048576
#define DEFAULT_TRANSIENTS 131072
#define DEFAULT_TABLE_MIB 32
#define MIN_ENTRIES 1024
#define MAX_ENTRIES (1 << 26)
#define MAX_TABLE_MIB 2048

#define TICK_MS 1000
#define EXAM_TICKS 5

static struct {
    char **interfaces, **guests;
    char *pin_dir, *load_dir;
    int connections, transients, table_mib;
} flags = {.connections = DEFAULT_CONNECTIONS,
           .transients = DEFAULT_TRANSIENTS,
           .table_mib = DEFAULT_TABLE_MIB};

static const GOptionEntry options[] = {
    {"interface", 0, 0, G_OPTION_ARG_STRING_ARRAY, &flags.interfaces,
     "An uplink to the fabric; give every one", "NAME"},
    {"guest", 0, 0, G_OPTION_ARG_STRING_ARRAY, &flags.guests,
     "Containers or VMs routed behind this host; may be repeated", "PREFIX"},
    {"pin-dir", 0, 0, G_OPTION_ARG_FILENAME, &flags.pin_dir,
     "Where the BPF maps outlive the agent (default " DEFAULT_PIN_DIR ")", "DIR"},
    {"load-dir", 0, 0, G_OPTION_ARG_FILENAME, &flags.load_dir,
     "Where applications publish their load (default: load in the state directory)", "DIR"},
    {"connections", 0, 0, G_OPTION_ARG_INT, &flags.connections,
     "Room for open connections (default " G_STRINGIFY(DEFAULT_CONNECTIONS) ")", "N"},
    {"transients", 0, 0, G_OPTION_ARG_INT, &flags.transients,
     "Room for half-open, closed and relayed ones (default " G_STRINGIFY(DEFAULT_TRANSIENTS) ")",
     "N"},
    {"table-memory", 0, 0, G_OPTION_ARG_INT, &flags.table_mib,
     "Room for the services' bucket tables (default " G_STRINGIFY(DEFAULT_TABLE_MIB) ")", "MIB"},
    G_OPTION_ENTRY_NULL,
};

struct host {
    struct agent *agent;
    GArray *guests;
    struct datapath *datapath;
    struct sweeper *sweeper;
    struct checks *checks;
    struct published *published;
    struct demand *demand;
    struct traffic *traffic;
    uv_timer_t timer;
    unsigned ticks;
    char *finding; /* What the doctor found wrong with the machine, or NULL. */
};

static const char *pin_dir(void)
{
    return flags.pin_dir ? flags.pin_dir : DEFAULT_PIN_DIR;
}

static bool take_flags(struct host *host, GError **error)
{
    if (!agent_interfaces_exist(flags.interfaces, error))
        return false;

    host->guests = g_array_new(false, false, sizeof(struct prefix));
    for (char **text = flags.guests; text && *text; text++) {
        struct prefix prefix;

        if (!prefix_parse(*text, &prefix))
            return fail(error, ERROR_INVALID, "--guest: \"%s\" is not a prefix such as 10.8.0.0/24",
                        *text);
        g_array_append_val(host->guests, prefix);
    }
    return agent_option_in_range("connections", flags.connections, MIN_ENTRIES, MAX_ENTRIES,
                                 error) &&
           agent_option_in_range("transients", flags.transients, MIN_ENTRIES, MAX_ENTRIES, error) &&
           agent_option_in_range("table-memory", flags.table_mib, 1, MAX_TABLE_MIB, error);
}

/* Until the maps are filled, whatever an older version attached goes on forwarding. */
static bool attach(struct host *host, GError **error)
{
    bool attached = true;

    for (char **name = flags.interfaces; datapath_is_filled(host->datapath) && *name; name++)
        attached &= datapath_attach(host->datapath, *name, attached ? error : NULL);
    return attached;
}

static struct doctor_scope doctor_scope(void)
{
    return (struct doctor_scope){.role = "host",
                                 .interfaces = (const char *const *)flags.interfaces};
}

/* Also puts back a filter that someone has removed, or that went with its interface. */
static void on_tick(uv_timer_t *timer)
{
    struct host *host = timer->data;
    const struct config *config = agent_config(host->agent);
    json_t *report = config ? traffic_report(host->traffic, config, now_ms()) : NULL;
    g_autoptr(GError) error = NULL;

    if (report)
        agent_send(host->agent, "traffic", report);
    if (host->finding || ++host->ticks % EXAM_TICKS == 0) {
        const struct doctor_scope scope = doctor_scope();

        g_free(host->finding);
        host->finding = doctor_recheck(&scope);
    }
    agent_set_problem(host->agent, attach(host, &error) ? host->finding : error->message);
}

static void send_census(void *agent, json_t *answer)
{
    agent_send(agent, "census", answer);
}

static bool start(void *self, struct agent *agent, GError **error)
{
    struct host *host = self;
    const struct agent_identity *identity = agent_identity(agent);
    uv_loop_t *loop = agent_loop(agent);

    host->agent = agent;
    if (!take_flags(host, error))
        return false;

    const struct datapath_options datapath = {pin_dir(),        flags.connections,
                                              flags.transients, flags.table_mib * 1024,
                                              identity,         host->guests};

    if (!(host->datapath = datapath_open(&datapath, error)) || !attach(host, error))
        return false;

    const struct slots *slots = datapath_slots(host->datapath);
    const struct doctor_scope scope = doctor_scope();

    if (!flags.load_dir)
        flags.load_dir = g_build_filename(identity->state_dir, "load", NULL);
    if (!(host->published = published_new(loop, flags.load_dir, slots, error)))
        return false;
    host->sweeper = sweeper_new(loop, host->datapath, send_census, agent);
    host->checks = checks_new(agent, slots);
    host->demand = demand_new(agent, slots);
    host->traffic = traffic_new(host->datapath, now_ms());
    host->finding = doctor_report(&scope);
    agent_set_problem(agent, host->finding);
    uv_timer_init(loop, &host->timer);
    host->timer.data = host;
    uv_timer_start(&host->timer, on_tick, TICK_MS, TICK_MS);
    return true;
}

static bool install(void *self, const struct config *config, const struct config_change *change,
                    GError **error)
{
    struct host *host = self;
    bool departed = false;
    bool installed = datapath_install(host->datapath, config, change, &departed, error);

    if (departed)
        sweeper_hurry(host->sweeper);
    checks_update(host->checks, config);
    published_update(host->published, config);
    demand_update(host->demand, config);
    if (!installed || !change->everything)
        return installed;
    if (!attach(host, error))
        return false;
    pins_retire(pin_dir(), LAYOUT_VERSION);
    return true;
}

static void describe(void *self, json_t *hello)
{
    const struct host *host = self;

    json_object_set_new(hello, "guests", prefixes_to_json(host->guests));
}

static void connected(void *self)
{
    const struct host *host = self;

    checks_report_all(host->checks);
}

static void receive(void *self, const char *type, const json_t *message)
{
    const struct host *host = self;

    if (!strcmp(type, "census"))
        sweeper_ask(host->sweeper,
                    census_new(message, agent_config(host->agent), datapath_slots(host->datapath)));
}

static void renew(void *self, int64_t until)
{
    const struct host *host = self;

    datapath_renew(host->datapath, until);
}

static void add_metrics(void *self, struct metrics *metrics)
{
    const struct host *host = self;
    const struct config *config = agent_config(host->agent);

    datapath_metrics(host->datapath, config, metrics);
    sweeper_metrics(host->sweeper, metrics);
    if (config)
        traffic_metrics(host->traffic, config, metrics);
}

static void stop(void *self)
{
    struct host *host = self;

    traffic_free(host->traffic);
    demand_free(host->demand);
    checks_free(host->checks);
    sweeper_free(host->sweeper);
    published_free(host->published);
    datapath_close(host->datapath);
    g_array_unref(host->guests);
    g_free(host->finding);
}

int main(int argc, char **argv)
{
    static const struct agent_ops ops = {
        .role = "host",
        .summary = "Delivers tunnelled packets to this host's backends, relays those of other "
                   "hosts'\nconnections, and returns replies as the VIP.",
        .options = options,
        .metrics_port = 9483,
        .start = start,
        .install = install,
        .describe = describe,
        .connected = connected,
        .receive = receive,
        .renew = renew,
        .metrics = add_metrics,
        .stop = stop,
    };
    static struct host host;

    return agent_main(argc, argv, &ops, &host);
}
