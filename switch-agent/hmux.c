#include "switch-agent/hmux.h"

#include <string.h>

#include "lib/doctor.h"
#include "lib/log.h"
#include "switch-agent/report.h"

#define AUDIT_MS 1000
#define REATTACH_MS 100
#define REEXAMINE_TICKS 10

static void on_tick(uv_timer_t *timer);

static void free_handle(uv_handle_t *handle)
{
    g_free(handle);
}

static void report_problem(struct hmux *hmux)
{
    g_autoptr(GError) error = NULL;
    const char *problem = hmux->ovs_problem ? hmux->ovs_problem : hmux->machine_problem;

    if (!problem && !bird_check(hmux->bird, &error))
        problem = error->message;
    agent_set_problem(hmux->agent, problem);
}

static void withdraw_all(struct hmux *hmux)
{
    g_autoptr(GError) error = NULL;

    if (bird_announced(hmux->bird))
        log_warning("withdrawing %zu routes", bird_announced(hmux->bird));

    /* A BIRD that is away learns of it when it returns. */
    bird_announce(hmux->bird, NULL, NULL);
    if (!steering_install(hmux->steering, NULL, NULL, hmux->bird, &error))
        log_warning("%s", error->message);
}

static void lose_ovs(struct hmux *hmux, const GError *cause)
{
    withdraw_all(hmux);
    if (hmux->watch)
        uv_close((uv_handle_t *)g_steal_pointer(&hmux->watch), free_handle);
    g_clear_pointer(&hmux->bridges, bridges_close);
    hmux->program = NULL;
    g_free(hmux->ovs_problem);
    hmux->ovs_problem = g_strdup(cause->message);

    /* An OVS that hangs has just blocked the loop. Give the controller's session as long again. */
    uv_loop_t *loop = agent_loop(hmux->agent);
    const uint64_t woken = uv_now(loop);

    uv_update_time(loop);
    uv_timer_start(&hmux->tick, on_tick, MAX(REATTACH_MS, uv_now(loop) - woken), 0);
}

static bool audit(struct hmux *hmux)
{
    g_autoptr(GError) error = NULL;

    if (bridges_audit(hmux->bridges, &error))
        return true;
    lose_ovs(hmux, error);
    return false;
}

static void on_channel(uv_poll_t *watch, int status UNUSED, int events UNUSED)
{
    struct hmux *hmux = watch->data;

    if (!audit(hmux))
        report_problem(hmux);
}

static void watch_channel(struct hmux *hmux)
{
    const int fd = channel_fd(bridges_channel(hmux->bridges));

    hmux->watch = g_new0(uv_poll_t, 1);
    uv_poll_init(agent_loop(hmux->agent), hmux->watch, fd);
    hmux->watch->data = hmux;
    uv_poll_start(hmux->watch, UV_READABLE, on_channel);
}

static void examine_machine(struct hmux *hmux, char *(*examine)(const struct doctor_scope *))
{
    const struct doctor_scope scope = {
        .role = "switch",
        .bird_socket = hmux->bird_socket,
        .ovs_rundir = hmux->rundir,
    };

    g_free(hmux->machine_problem);
    hmux->machine_problem = examine(&scope);
}

static void attach(struct hmux *hmux)
{
    g_autoptr(GError) error = NULL;

    hmux->bridges = bridges_open(hmux->rundir, &hmux->profile, hmux->netlink, &error);
    if (!hmux->bridges) {
        lose_ovs(hmux, error);
        return;
    }
    if (!bridges_are_filled(hmux->bridges))
        withdraw_all(hmux);
    pipeline_adopt(hmux->pipeline, bridges_found(hmux->bridges));
    watch_channel(hmux);
    g_clear_pointer(&hmux->ovs_problem, g_free);
    uv_timer_start(&hmux->tick, on_tick, AUDIT_MS, AUDIT_MS);
    if (agent_config(hmux->agent))
        agent_reinstall(hmux->agent);
}

static bool has_connections(void *context, uint64_t cookie)
{
    struct hmux *hmux = context;
    g_autoptr(GError) error = NULL;
    uint32_t count;

    if (!hmux->bridges)
        return true;
    if (channel_count_flows(bridges_channel(hmux->bridges), TABLE_CONNECTION, cookie, UINT64_MAX,
                            &count, &error))
        return count;
    lose_ovs(hmux, error);
    return true;
}

static void on_tick(uv_timer_t *timer)
{
    struct hmux *hmux = timer->data;

    if (!hmux->bridges) {
        attach(hmux);
    } else if (audit(hmux) && hmux->program) {
        if (hmux->machine_problem && hmux->ticks++ % REEXAMINE_TICKS == 0)
            examine_machine(hmux, doctor_recheck);
        report_usage(hmux);

        const bool retired = bird_tick(hmux->bird);

        if (pipeline_sweep(hmux->pipeline, has_connections, hmux) || retired)
            agent_reinstall(hmux->agent);
    }
    report_problem(hmux);
}

/* The underlay bridge shows that an earlier run chose userspace, whatever has been loaded since. */
static bool wants_userspace(struct hmux *hmux)
{
    struct kernel_link link;

    if (strcmp(hmux->datapath, "auto") != 0)
        return !strcmp(hmux->datapath, "netdev");
    return netlink_find_link(hmux->netlink, UNDERLAY_NAME, &link) ||
           !g_file_test("/sys/module/openvswitch", G_FILE_TEST_EXISTS);
}

bool hmux_start(struct hmux *hmux, struct agent *agent, GError **error)
{
    const struct agent_identity *identity = agent_identity(agent);

    hmux->agent = agent;
    hmux->profile.name = identity->name;
    hmux->profile.address = identity->address;
    hmux->profile.address6 = identity->address6;
    hmux->netlink = netlink_open(error);
    hmux->bird = hmux->netlink ? bird_new(hmux->bird_socket, error) : NULL;
    hmux->steering = hmux->bird ? steering_open(hmux->netlink, error) : NULL;
    if (!hmux->steering)
        return false;

    hmux->profile.userspace = wants_userspace(hmux);
    hmux->pipeline = pipeline_new(&hmux->profile);
    uv_timer_init(agent_loop(agent), &hmux->tick);
    hmux->tick.data = hmux;
    examine_machine(hmux, doctor_report);
    attach(hmux);
    report_problem(hmux);
    return true;
}

/* Withdraws what is about to lose its flows, and announces nothing that has none yet. */
static void announce_what_stays(struct hmux *hmux, const struct program *program)
{
    g_autoptr(GArray) announced = steering_select(hmux->steering, program->announced);
    g_autoptr(GArray) yielding = steering_select(hmux->steering, program->yielding);

    bird_announce_yielding(hmux->bird, announced, yielding, NULL);
}

bool hmux_install(struct hmux *hmux, const struct config *config,
                  const struct config_change *change, GError **error)
{
    const struct switch_profile *profile = &hmux->profile;
    g_autoptr(GError) failure = NULL;

    if (!hmux->bridges)
        return fail(error, ERROR_UNAVAILABLE, "%s", hmux->ovs_problem);
    if (!addr_is_set(config->site->tunnel_v6 ? &profile->address6 : &profile->address))
        return fail(error, ERROR_INVALID,
                    "the site's tunnel is IPv%d, so it needs such an --address",
                    config->site->tunnel_v6 ? 6 : 4);

    const struct program *program = pipeline_compile(hmux->pipeline, config, change);

    announce_what_stays(hmux, program);
    if (!bridges_install(hmux->bridges, program, config->site, &failure) ||
        !steering_install(hmux->steering, program, hmux->bridges, hmux->bird, &failure)) {
        lose_ovs(hmux, failure);
        g_propagate_error(error, g_steal_pointer(&failure));
        return false;
    }
    hmux->program = program;
    report_usage(hmux);
    return bird_announce_yielding(hmux->bird, program->announced, program->yielding, error);
}

void hmux_stop(struct hmux *hmux)
{
    g_free(hmux->watch);
    g_free(hmux->ovs_problem);
    g_free(hmux->machine_problem);
    json_decref(hmux->link_rates);
    g_clear_pointer(&hmux->links, g_array_unref);
    bridges_close(hmux->bridges);
    steering_close(hmux->steering);
    pipeline_free(hmux->pipeline);
    bird_free(hmux->bird);
    netlink_close(hmux->netlink);
}
