/* tutti-l7: joins the engine to the kernel, the store and the controller. */
#include <sched.h>
#include <sodium.h>

#include "l7/sender.h"
#include "l7/services.h"
#include "lib/agent_options.h"
#include "lib/doctor.h"
#include "lib/tc.h"

#define METRICS_PORT 9484
#define MAX_CONNECTIONS (1 << 24)
#define REPORT_MS 1000

/* A daemon whose loop stands still for this long stops answering probes. */
#define SERVING_MS 400
#define STALE_MS 1000

#define STORE_PATIENCE_MS 40
#define STORE_TIMEOUT_MS 1000

struct daemon {
    char **interfaces;
    int max_connections;
    gboolean no_shortcut;

    struct agent *agent;
    struct datapath *datapath;
    struct sender *sender;
    struct tcpstore *store;
    struct engine *engine;
    struct services *services;
    bool attached;

    uv_poll_t ring;
    uv_timer_t tick;
    uv_prepare_t flush;
    int64_t reported_at, read_at;
    bool discarding;
    uint64_t discarded;
};

static struct daemon daemon_state = {.max_connections = 1 << 18};

static const GOptionEntry options[] = {
    {"interface", 0, 0, G_OPTION_ARG_STRING_ARRAY, &daemon_state.interfaces,
     "Take tunnelled packets from this interface (required; may be repeated)", "NAME"},
    {"max-connections", 0, 0, G_OPTION_ARG_INT, &daemon_state.max_connections,
     "The size of the flow table (262144)", "N"},
    {"no-shortcut", 0, 0, G_OPTION_ARG_NONE, &daemon_state.no_shortcut,
     "Have every server reply through the muxes", NULL},
    {0},
};

static const struct {
    const char *name, *help;
} counters[N_COUNTERS] = {
    [COUNT_CONNECTIONS] = {"tutti_l7_connections_total",
                           "Connections that sent a first byte here."},
    [COUNT_REQUESTS] = {"tutti_l7_requests_total", "Requests and ClientHellos given to a server."},
    [COUNT_SERVER_CHANGES] = {"tutti_l7_server_changes_total",
                              "Requests for which a connection left its server."},
    [COUNT_FENCES] = {"tutti_l7_fences_total",
                      "Server connections closed to learn where a response ends."},
    [COUNT_CONNECT_FAILURES] = {"tutti_l7_connect_failures_total",
                                "Connections to servers that were refused or timed out."},
    [COUNT_REFUSALS] = {"tutti_l7_refusals_total", "Requests that the instance answered itself."},
    [COUNT_RESETS] = {"tutti_l7_resets_total", "Connections that the instance reset."},
    [COUNT_TAKEOVERS] = {"tutti_l7_takeovers_total", "Records of other instances taken over."},
    [COUNT_WRITES] = {"tutti_l7_record_writes_total", "Writes of connection records."},
    [COUNT_UNPROTECTED_WRITES] = {"tutti_l7_unprotected_writes_total",
                                  "Writes that reached no store."},
};

#define DROP_NAME(value, name) name,

static const char *const drop_names[N_DROPS] = {L7_DROPS(DROP_NAME)};

static void send_segment(void *context, const struct segment *segment, const uint8_t *payload)
{
    struct daemon *daemon = context;

    if (segment->flags == (SEGMENT_SYN | SEGMENT_ACK))
        datapath_note_syn_ack(daemon->datapath, segment);
    sender_queue(daemon->sender, segment, payload);
}

static void replay_packet(void *context, uint32_t ticket)
{
    datapath_replay(((struct daemon *)context)->datapath, ticket);
}

static void call_store(void *context, const struct store_request *request)
{
    struct tcpstore *store = ((struct daemon *)context)->store;
    const struct tcpstore_record *record = &request->record;

    switch (request->operation) {
    case STORE_GET:
        tcpstore_get(store, request->key, request->done, request->context);
        break;
    case STORE_SET:
        tcpstore_set(store, request->key, record, request->done, request->context);
        break;
    case STORE_ADD:
        tcpstore_add(store, request->key, record, request->done, request->context);
        break;
    case STORE_UPDATE:
        tcpstore_update(store, request->key, record, request->done, request->context);
        break;
    case STORE_DELETE:
        tcpstore_delete(store, request->key, request->done, request->context);
        break;
    case STORE_HOLD:
        tcpstore_hold(store, request->key, record);
        break;
    case STORE_RELEASE:
        tcpstore_release(store, request->key);
        break;
    }
}

static void take_segment(void *context, const struct segment *segment, const uint8_t *payload)
{
    struct daemon *daemon = context;

    if (daemon->discarding)
        daemon->discarded++;
    else
        engine_input(daemon->engine, segment, payload);
}

static void read_clock(struct daemon *daemon)
{
    engine_set_time(daemon->engine, now_ms(), g_get_real_time() / 1000);
}

/* After a long standstill, another instance may have served and forgotten what waits in the ring.
 */
static void read_ring(struct daemon *daemon)
{
    const int64_t now = now_ms();

    read_clock(daemon);
    daemon->discarding = now - daemon->read_at > STALE_MS;
    daemon->read_at = now;
    while (datapath_read(daemon->datapath) && daemon->discarding)
        continue;
}

static void on_ring(uv_poll_t *handle, int status UNUSED, int events UNUSED)
{
    read_ring(handle->data);
}

static void on_tick(uv_timer_t *handle)
{
    struct daemon *daemon = handle->data;
    const int64_t now = now_ms();

    read_ring(daemon);
    datapath_serve_until(daemon->datapath, now + SERVING_MS);
    engine_tick(daemon->engine);
    if (now - daemon->reported_at >= REPORT_MS) {
        const char *unprotected = tcpstore_problem(daemon->store);

        services_report_usage(daemon->services, now - daemon->reported_at);
        agent_send(daemon->agent, "usage",
                   json_pack("{sisiss?}", "connections", engine_stats(daemon->engine)->connections,
                             "max_connections", daemon->max_connections, "store_problem",
                             unprotected));
        daemon->reported_at = now;
    }
}

static void before_sleep(uv_prepare_t *handle)
{
    sender_flush(((struct daemon *)handle->data)->sender);
}

/* With a core to spare this changes nothing. Without one, a packet no longer preempts whoever runs,
 * and the daemon and the store's threads, which inherit this, find whole batches when they wake. */
static void wake_gently(void)
{
    if (sched_getscheduler(0) == SCHED_OTHER)
        sched_setscheduler(0, SCHED_BATCH, &(struct sched_param){0});
}

static bool start(void *self, struct agent *agent, GError **error)
{
    struct daemon *daemon = self;
    const struct engine_io io = {daemon, send_segment, replay_packet, call_store};
    uv_loop_t *loop = agent_loop(agent);

    daemon->agent = agent;
    if (!agent_interfaces_exist(daemon->interfaces, error) ||
        !agent_option_in_range("max-connections", daemon->max_connections, 1, MAX_CONNECTIONS,
                               error))
        return false;
    if (sodium_init() < 0)
        return fail(error, ERROR_FAILED, "cannot start libsodium");
    wake_gently();
    daemon->sender = sender_new(error);
    if (daemon->sender)
        daemon->datapath = datapath_new(daemon->max_connections, take_segment, daemon, error);
    if (!daemon->datapath)
        return false;
    daemon->engine = engine_new(datapath_memory(daemon->datapath), &io);
    daemon->store =
        tcpstore_new(loop, &(struct tcpstore_options){STORE_PATIENCE_MS, STORE_TIMEOUT_MS,
                                                      daemon->engine, engine_superseded});
    daemon->services = services_new(agent, daemon->engine, daemon->datapath);
    uv_poll_init(loop, &daemon->ring, datapath_fd(daemon->datapath));
    uv_timer_init(loop, &daemon->tick);
    uv_prepare_init(loop, &daemon->flush);
    daemon->ring.data = daemon->tick.data = daemon->flush.data = daemon;
    return true;
}

/* Until now, an earlier run's program has gone on with its flows. */
static bool begin_serving(struct daemon *daemon, GError **error)
{
    daemon->reported_at = daemon->read_at = now_ms();
    datapath_serve_until(daemon->datapath, now_ms() + SERVING_MS);
    uv_poll_start(&daemon->ring, UV_READABLE, on_ring);
    uv_timer_start(&daemon->tick, on_tick, ENGINE_TICK_MS, ENGINE_TICK_MS);
    uv_prepare_start(&daemon->flush, before_sleep);
    for (char **name = daemon->interfaces; *name; name++) {
        const struct tc_slot slot = {*name, TC_INGRESS, TC_PRIORITY_L7};

        if (!tc_attach(&slot, bpf_program__fd(datapath_program(daemon->datapath)), error))
            return false;
    }
    daemon->attached = true;
    return true;
}

static void offer_shortcut(struct daemon *daemon, const struct site_settings *site)
{
    const struct agent_identity *self = agent_identity(daemon->agent);
    const struct addr *address = site->tunnel_v6 ? &self->address6 : &self->address;

    if (daemon->no_shortcut)
        return;
    sender_set_shortcut(daemon->sender, address);
    datapath_set_shortcut(daemon->datapath, address);
}

static bool install_site(struct daemon *daemon, const struct site_settings *site, GError **error)
{
    const struct doctor_scope scope = {
        .role = "l7", .interfaces = (const char *const *)daemon->interfaces, .mtu = site->mtu};
    g_autofree char *problem = doctor_report(&scope);

    agent_set_problem(daemon->agent, problem);
    engine_set_site(daemon->engine, site);
    offer_shortcut(daemon, site);
    return datapath_set_fabric(daemon->datapath, site->fabric, error) &&
           tcpstore_configure(daemon->store, site->stores, site->store_replicas, error);
}

static bool install(void *self, const struct config *config, const struct config_change *change,
                    GError **error)
{
    struct daemon *daemon = self;

    read_clock(daemon);
    return (!change->site || install_site(daemon, config->site, error)) &&
           services_install(daemon->services, config, change, error) &&
           (daemon->attached || begin_serving(daemon, error));
}

static void connected(void *self)
{
    services_report_health(((struct daemon *)self)->services);
}

static void report_metrics(void *self, struct metrics *metrics)
{
    const struct daemon *daemon = self;
    const struct engine_stats *stats = engine_stats(daemon->engine);

    for (size_t i = 0; i < N_COUNTERS; i++)
        metrics_add(metrics, counters[i].name, counters[i].help, stats->counters[i], NULL);
    for (enum drop reason = 0; reason < N_DROPS; reason++)
        metrics_add_drops(metrics, drop_names[reason],
                          stats->drops[reason] + datapath_drops(daemon->datapath, reason) +
                              (reason == DROP_SEND ? sender_failures(daemon->sender) : 0) +
                              (reason == DROP_NOT_SERVING ? daemon->discarded : 0));
    metrics_add(metrics, "tutti_l7_connections", "Connections in the flow table.",
                stats->connections, NULL);
    metrics_add(metrics, "tutti_l7_busy_connections",
                "Connections that hold bytes or wait for an answer.", stats->busy, NULL);
    metrics_add(metrics, "tutti_l7_buffered_bytes", "Memory taken by busy connections.",
                stats->buffered, NULL);
    metrics_add(metrics, "tutti_l7_flow_bytes", "Kernel memory for one entry of the flow table.",
                sizeof(struct flow) + sizeof(struct flow_heads), NULL);
    tcpstore_metrics(daemon->store, metrics);
}

static void stop(void *self)
{
    struct daemon *daemon = self;

    if (daemon->datapath)
        datapath_serve_until(daemon->datapath, 0);
    services_free(daemon->services);
    engine_stop(daemon->engine);
    tcpstore_free(daemon->store);
    engine_free(daemon->engine);
    datapath_free(daemon->datapath);
    sender_free(daemon->sender);
    g_strfreev(daemon->interfaces);
}

int main(int argc, char **argv)
{
    static const struct agent_ops ops = {
        .role = "l7",
        .summary = "Routes HTTP and TLS connections, which any other instance can take over.",
        .options = options,
        .metrics_port = METRICS_PORT,
        .start = start,
        .install = install,
        .connected = connected,
        .metrics = report_metrics,
        .stop = stop,
    };

    return agent_main(argc, argv, &ops, &daemon_state);
}
