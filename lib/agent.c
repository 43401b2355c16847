#include "lib/agent.h"

#include <locale.h>
#include <signal.h>

#include "lib/agent_options.h"
#include "lib/exporter.h"
#include "lib/log.h"
#include "lib/replica.h"

#define INSTALL_RETRY_MS 200

struct agent {
    const struct agent_ops *ops;
    void *self;
    struct agent_options options;
    uv_loop_t loop;
    uv_timer_t ping, retry, reinstall;
    uv_signal_t signals[2];
    struct uplink *uplink;
    struct exporter *exporter;
    struct replica *replica;

    /* The site, run and revision of the last commit: what a stale controller is known by. */
    json_t *origin;
    bool origin_unsaved;
    json_t *welcome;

    bool snapshot_due; /* This session's snapshot has not come. */
    bool greeted;      /* The role was told of this session. */
    uint64_t applied;
    char *problem, *install_problem;
};

static char *origin_path(const struct agent *agent)
{
    return g_build_filename(agent->options.identity.state_dir, "origin.json", NULL);
}

static void save_origin(struct agent *agent)
{
    if (!agent->origin_unsaved)
        return;

    g_autofree char *path = origin_path(agent), *text = json_dumps(agent->origin, 0);
    g_autoptr(GError) error = NULL;

    agent->origin_unsaved = false;
    if (!g_file_set_contents_full(path, text, -1, G_FILE_SET_CONTENTS_CONSISTENT, 0600, &error))
        log_warning("%s", error->message);
}

static const char *current_problem(const struct agent *agent)
{
    return agent->problem ? agent->problem : agent->install_problem;
}

static void send_status(struct agent *agent)
{
    g_autofree char *text = current_problem(agent) ? printable(current_problem(agent)) : NULL;

    agent_send(agent, "status", json_pack("{ss?}", "problem", text));
}

static void update_problem(struct agent *agent, char **slot, const char *problem)
{
    if (!g_strcmp0(*slot, problem))
        return;
    g_free(*slot);
    *slot = g_strdup(problem);
    if (current_problem(agent))
        log_warning("unready: %s", current_problem(agent));
    else
        log_info("ready again");
    send_status(agent);
}

static void on_retry(uv_timer_t *timer);

/* Installs what has been committed. Returns whether the datapath is up to date in this session. */
static bool catch_up(struct agent *agent)
{
    const struct config_change *change = replica_change(agent->replica);
    const struct config *config = replica_config(agent->replica);
    g_autoptr(GError) error = NULL;

    if (!change)
        return !agent->snapshot_due;
    if (!agent->ops->install(agent->self, config, change, &error)) {
        update_problem(agent, &agent->install_problem, error->message);
        uv_timer_start(&agent->retry, on_retry, INSTALL_RETRY_MS, 0);
        return false;
    }
    replica_installed(agent->replica);
    agent->applied = config->generation;
    update_problem(agent, &agent->install_problem, NULL);
    if (agent->snapshot_due)
        return false;

    agent_send(agent, "applied", json_pack("{sI}", "generation", (json_int_t)agent->applied));
    if (!agent->greeted) {
        agent->greeted = true;
        log_info("in step with the controller: %u services", g_hash_table_size(config->services));
        agent_send(agent, "ping", json_pack("{sI}", "time", (json_int_t)now_ms()));
        if (agent->ops->connected)
            agent->ops->connected(agent->self);
    }
    return true;
}

static void on_retry(uv_timer_t *timer)
{
    catch_up(timer->data);
}

/* A lease ends with its session: the next controller may start from older adaptive tables. */
static void on_caught_up(void *context)
{
    struct agent *agent = context;

    catch_up(agent);
    if (agent->ops->renew && !uplink_is_open(agent->uplink))
        agent->ops->renew(agent->self, 0);
}

static void on_opened(void *context)
{
    struct agent *agent = context;
    const struct agent_identity *identity = &agent->options.identity;
    g_autofree char *path = origin_path(agent);

    /* The file is the authority, so that deleting it frees a running agent too. */
    save_origin(agent);

    json_t *hello = json_load_file(path, 0, NULL);

    if (!json_is_object(hello)) {
        json_decref(hello);
        hello = json_object();
    }
    json_object_set_new(hello, "name", json_string(identity->name));
    json_object_set_new(hello, "role", json_string(agent->ops->role));
    if (addr_is_set(&identity->address))
        json_object_set_new(hello, "address", json_string(addr_text(&identity->address).s));
    if (addr_is_set(&identity->address6))
        json_object_set_new(hello, "address6", json_string(addr_text(&identity->address6).s));
    if (agent->ops->describe)
        agent->ops->describe(agent->self, hello);

    replica_begin(agent->replica);
    agent->snapshot_due = true;
    agent->greeted = false;
    agent_send(agent, "hello", hello);
    send_status(agent);
}

static void note_commit(struct agent *agent, const json_t *commit)
{
    agent->snapshot_due = false;
    json_decref(agent->origin);
    agent->origin = json_pack("{ss ss sI}", "site", member_text(agent->welcome, "site"), "run",
                              member_text(agent->welcome, "run"), "revision",
                              (json_int_t)member_int(commit, "revision"));
    agent->origin_unsaved = true;
}

static bool on_message(void *context, const char *type, json_t *message, GError **error)
{
    struct agent *agent = context;

    if (replica_takes(type)) {
        if (!replica_receive(agent->replica, type, message, error))
            return false;
        if (!strcmp(type, "commit"))
            note_commit(agent, message);
    } else if (!strcmp(type, "refuse")) {
        return fail(error, ERROR_CONFLICT, "refused: %s", member_text(message, "reason"));
    } else if (!strcmp(type, "welcome")) {
        json_decref(agent->welcome);
        agent->welcome = json_incref(message);
    } else if (!catch_up(agent)) {
        /* What follows speaks of the tables that came before it, and those are not in. */
    } else if (!strcmp(type, "pong")) {
        if (agent->ops->renew)
            agent->ops->renew(agent->self, member_int(message, "time") + LEASE_MS);
    } else if (agent->ops->receive) {
        agent->ops->receive(agent->self, type, message);
    }
    return true;
}

static void on_ping(uv_timer_t *timer)
{
    agent_send(timer->data, "ping", json_pack("{sI}", "time", (json_int_t)now_ms()));
    save_origin(timer->data);
}

static void collect(void *context, struct metrics *metrics)
{
    struct agent *agent = context;

    metrics_add(metrics, "tutti_build_info", "The version and role of this daemon.", 1, "version",
                TUTTI_VERSION, "role", agent->ops->role, NULL);
    metrics_add(metrics, "tutti_agent_connected", "Whether it has a session with the controller.",
                uplink_is_open(agent->uplink) && !agent->snapshot_due, NULL);
    metrics_add(metrics, "tutti_agent_ready", "Whether it can do its job.", !current_problem(agent),
                NULL);
    metrics_add(metrics, "tutti_agent_generation", "The generation that is installed.",
                agent->applied, NULL);
    if (agent->ops->metrics)
        agent->ops->metrics(agent->self, metrics);
}

static void on_signal(uv_signal_t *handle, int number UNUSED)
{
    log_info("stopping; forwarding goes on as installed");
    uv_stop(handle->loop);
}

static void close_handle(uv_handle_t *handle, void *context UNUSED)
{
    if (!uv_is_closing(handle))
        uv_close(handle, NULL);
}

static bool serve(struct agent *agent, GError **error)
{
    static const struct uplink_handlers handlers = {on_opened, on_message, on_caught_up};
    static const int signal_numbers[] = {SIGTERM, SIGINT};
    const struct agent_options *options = &agent->options;
    const struct uplink_options uplink = {options->servers, options->token_file, options->ca_file};

    if (g_mkdir_with_parents(options->identity.state_dir, 0755))
        return fail_errno(error, "cannot make %s", options->identity.state_dir);
    if (addr_is_set(&options->metrics_address) &&
        !(agent->exporter = exporter_new(&agent->loop, &options->metrics_address,
                                         options->metrics_port, collect, agent, error)))
        return false;
    for (size_t i = 0; i < G_N_ELEMENTS(signal_numbers); i++) {
        uv_signal_init(&agent->loop, &agent->signals[i]);
        uv_signal_start(&agent->signals[i], on_signal, signal_numbers[i]);
    }
    if (!agent->ops->start(agent->self, agent, error))
        return false;

    agent->uplink = uplink_new(&agent->loop, &uplink, &handlers, agent);
    uv_timer_start(&agent->ping, on_ping, PING_INTERVAL_MS, PING_INTERVAL_MS);
    uv_run(&agent->loop, UV_RUN_DEFAULT);

    save_origin(agent);
    uplink_stop(agent->uplink);
    uv_walk(&agent->loop, close_handle, NULL);
    uv_run(&agent->loop, UV_RUN_DEFAULT);
    if (agent->ops->stop)
        agent->ops->stop(agent->self);
    return true;
}

static bool run(struct agent *agent, GError **error)
{
    signal(SIGPIPE, SIG_IGN);
    uv_loop_init(&agent->loop);
    uv_timer_init(&agent->loop, &agent->ping);
    uv_timer_init(&agent->loop, &agent->retry);
    uv_timer_init(&agent->loop, &agent->reinstall);
    agent->ping.data = agent->retry.data = agent->reinstall.data = agent;
    agent->replica = replica_new();

    bool served = serve(agent, error);

    uplink_free(agent->uplink);
    exporter_free(agent->exporter);
    replica_free(agent->replica);
    json_decref(agent->origin);
    json_decref(agent->welcome);
    g_free(agent->problem);
    g_free(agent->install_problem);
    uv_loop_close(&agent->loop);
    return served;
}

int agent_main(int argc, char **argv, const struct agent_ops *ops, void *self)
{
    struct agent agent = {.ops = ops, .self = self, .snapshot_due = true};
    g_autoptr(GError) error = NULL;

    setlocale(LC_CTYPE, "C.UTF-8");
    if (!agent_options_parse(&agent.options, argc, argv, ops, &error))
        g_printerr("%s: %s\nTry --help.\n", g_get_prgname(), error->message);
    else if (agent.options.version)
        g_print("%s %s\n", g_get_prgname(), TUTTI_VERSION);
    else if (!run(&agent, &error))
        log_error("%s", error->message);
    agent_options_clear(&agent.options);
    return error ? error_exit_status(error) : 0;
}

uv_loop_t *agent_loop(struct agent *agent)
{
    return &agent->loop;
}

const struct agent_identity *agent_identity(const struct agent *agent)
{
    return &agent->options.identity;
}

const struct config *agent_config(const struct agent *agent)
{
    return replica_config(agent->replica);
}

void agent_send(struct agent *agent, const char *type, json_t *body)
{
    uplink_send(agent->uplink, type, body);
}

void agent_set_problem(struct agent *agent, const char *problem)
{
    update_problem(agent, &agent->problem, problem);
}

/* Deferred, so that it may be asked for from inside install(). */
static void on_reinstall(uv_timer_t *timer)
{
    struct agent *agent = timer->data;

    replica_touch_all(agent->replica);
    catch_up(agent);
}

void agent_reinstall(struct agent *agent)
{
    uv_timer_start(&agent->reinstall, on_reinstall, 0, 0);
}
