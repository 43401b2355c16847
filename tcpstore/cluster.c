#include "tcpstore/cluster.h"

#include <string.h>

#include "lib/log.h"
#include "lib/mix.h"

#define PROBE_INTERVAL_MS 200
#define MARKER_TTL_S (24 * 3600)
#define FULL_FOR_MS 3000  /* After its last refused write, a server counts as full this long. */
#define MAX_PENDING 65536 /* A server further behind than this is passed over. */

struct server {
    struct cluster *cluster;
    struct addr_text name;
    uint64_t seed;
    struct worker *worker;
    GQueue outbox; /* Commands of this turn of the loop. */

    enum server_state state;
    bool retired;
    unsigned pending;
    uint64_t waiting_since, full_until;
    uint64_t refusals, losses;

    /* A probe adds a marker with a new value. If that succeeds, the last marker is gone, and so,
     * presumably, is everything else. */
    struct request probe;
    struct item *marker; /* NULL unless a probe is under way. */
    uint64_t next_probe;
    bool marked;
};

struct cluster {
    struct cluster_hooks hooks;
    uint32_t patience_ms, timeout_ms;
    unsigned replicas;
    GPtrArray *servers, *retired;
    char *marker_key, *problem;
    uint64_t probes;

    uv_async_t answers;
    uv_idle_t sender;
    uv_timer_t timer;
    unsigned open_handles;
};

static uint64_t now(const struct cluster *cluster)
{
    return uv_now(cluster->timer.loop);
}

static char *describe_problem(const struct cluster *cluster)
{
    unsigned working = 0;

    for (guint i = 0; i < cluster->servers->len; i++) {
        const struct server *server = cluster->servers->pdata[i];

        working += server->state != SERVER_DOWN && !server->full_until;
    }
    if (!cluster->servers->len)
        return g_strdup("no store is configured, so connections will not outlive this instance");
    if (!working)
        return g_strdup("every store is down or full, so connections will not outlive this "
                        "instance");
    if (working < cluster_replicas(cluster))
        return g_strdup_printf("stores are down or full, so records have %u of their %u copies",
                               working, cluster_replicas(cluster));
    return NULL;
}

static void note_damage(struct cluster *cluster)
{
    char *problem = describe_problem(cluster);

    if (problem && g_strcmp0(problem, cluster->problem))
        log_warning("%s", problem);
    else if (!problem && cluster->problem && cluster->probes)
        log_info("connections are protected again");
    g_free(cluster->problem);
    cluster->problem = problem;
    cluster->hooks.damaged(cluster->hooks.context);
}

static void note_failure(struct server *server, const char *cause)
{
    struct cluster *cluster = server->cluster;

    if (server->state == SERVER_DOWN)
        return;
    log_warning("store %s is down: %s", server->name.s, cause);
    server->state = SERVER_DOWN;
    note_damage(cluster);
    cluster->hooks.faltered(cluster->hooks.context);
}

static void note_answer(struct server *server, const struct command *command)
{
    struct cluster *cluster = server->cluster;
    bool was_down = server->state == SERVER_DOWN, was_full = server->full_until;

    server->state = SERVER_UP;
    if (command->outcome == OUTCOME_ABSENT && verb_writes(command->verb)) {
        server->refusals++;
        server->full_until = now(cluster) + FULL_FOR_MS;
    }
    if (was_down)
        log_info("store %s is back", server->name.s);
    if (!was_full && server->full_until)
        log_warning("store %s refuses writes: give it more memory", server->name.s);
    if (was_down || (!was_full && server->full_until))
        note_damage(cluster);
}

static void deliver(struct server *server, GQueue *answers)
{
    for (GList *link; (link = g_queue_pop_head_link(answers));) {
        struct request *request = link->data;

        server->pending--;
        server->waiting_since = now(server->cluster);
        if (request->command.outcome == OUTCOME_FAILED)
            note_failure(server, request->command.cause);
        else if (!server->retired)
            note_answer(server, &request->command);
        request->answered(request);
    }
}

static void collect(GPtrArray *servers)
{
    /* A callback may reconfigure, which makes a new array. */
    g_autoptr(GPtrArray) kept = g_ptr_array_ref(servers);

    for (guint i = 0; i < kept->len; i++) {
        struct server *server = kept->pdata[i];
        GQueue answers = G_QUEUE_INIT;

        worker_collect(server->worker, &answers);
        deliver(server, &answers);
    }
}

static void on_answers(uv_async_t *handle)
{
    struct cluster *cluster = handle->data;

    collect(cluster->servers);
    collect(cluster->retired);
}

static void on_send(uv_idle_t *handle)
{
    struct cluster *cluster = handle->data;

    uv_idle_stop(handle);
    cluster->hooks.tick(cluster->hooks.context);
    for (guint i = 0; i < cluster->servers->len; i++) {
        struct server *server = cluster->servers->pdata[i];

        worker_submit(server->worker, &server->outbox);
    }
}

void cluster_wake(struct cluster *cluster)
{
    if (!uv_is_closing((uv_handle_t *)&cluster->sender))
        uv_idle_start(&cluster->sender, on_send);
}

static void on_probe(struct request *probe)
{
    struct server *server = probe->server;
    enum outcome outcome = probe->command.outcome;

    if (server->marked && !server->retired &&
        (outcome == OUTCOME_SAME || outcome == OUTCOME_ABSENT)) {
        log_info("store %s has lost its records; copying them again", server->name.s);
        server->losses++;
        note_damage(server->cluster);
    }
    if (outcome != OUTCOME_FAILED)
        server->marked = outcome != OUTCOME_ABSENT;
    g_clear_pointer(&server->marker, item_unref);
    request_clear(probe);
}

static void send_probe(struct server *server)
{
    struct cluster *cluster = server->cluster;
    struct tcpstore_key key = {cluster->marker_key, strlen(cluster->marker_key)};
    struct tcpstore_record record = {.version = ++cluster->probes, .ttl_s = MARKER_TTL_S};

    server->next_probe = now(cluster) + PROBE_INTERVAL_MS;
    server->marker = item_new(key, &record);
    server->probe.answered = on_probe;
    server_send(server, &server->probe, VERB_ADD, server->marker);
}

/* Returns whether the server has just become late. */
static bool watch(struct server *server)
{
    struct cluster *cluster = server->cluster;

    if (!server->marker && now(cluster) >= server->next_probe)
        send_probe(server);
    if (server->full_until && now(cluster) >= server->full_until) {
        server->full_until = 0;
        note_damage(cluster);
    }
    if (server->state != SERVER_UP || !server->pending ||
        now(cluster) - server->waiting_since < cluster->patience_ms)
        return false;
    server->state = SERVER_LATE;
    return true;
}

/* Lets go of the first retired server, once its worker has ended. */
static void reap(struct cluster *cluster)
{
    struct server *server = g_ptr_array_steal_index(cluster->retired, 0);
    GQueue answers = G_QUEUE_INIT;

    worker_free(server->worker, &answers);
    deliver(server, &answers);
    g_rc_box_release(server);
}

static void on_timer(uv_timer_t *handle)
{
    struct cluster *cluster = handle->data;
    bool faltered = false, busy = false;

    /* If it was this thread that fell behind, the servers are not to blame. */
    on_answers(&cluster->answers);
    for (guint i = 0; i < cluster->servers->len; i++) {
        struct server *server = cluster->servers->pdata[i];

        faltered |= watch(server);
        busy |= server->pending && server->state == SERVER_UP;
    }
    uv_timer_start(handle, on_timer,
                   MIN(busy ? cluster->patience_ms / 4 + 1 : UINT32_MAX, PROBE_INTERVAL_MS), 0);
    if (faltered)
        cluster->hooks.faltered(cluster->hooks.context);
    if (cluster->retired->len &&
        worker_ended(((struct server *)cluster->retired->pdata[0])->worker))
        reap(cluster);
    cluster_wake(cluster);
}

void server_send(struct server *server, struct request *request, enum verb verb,
                 const struct item *item)
{
    struct cluster *cluster = server->cluster;

    request->command = (struct command){.link.data = request, .verb = verb, .item = item};
    request->server = g_rc_box_acquire(server);
    g_queue_push_tail_link(&server->outbox, &request->command.link);
    cluster_wake(cluster);
    if (server->pending++)
        return;
    server->waiting_since = now(cluster);
    if (uv_timer_get_due_in(&cluster->timer) > cluster->patience_ms)
        uv_timer_start(&cluster->timer, on_timer, cluster->patience_ms, 0);
}

void request_clear(struct request *request)
{
    g_clear_pointer(&request->command.other, item_unref);
    g_clear_pointer(&request->server, g_rc_box_release);
}

enum server_state server_state(const struct server *server)
{
    return server->pending >= MAX_PENDING ? SERVER_DOWN : server->state;
}

unsigned cluster_size(const struct cluster *cluster)
{
    return cluster->servers->len;
}

unsigned cluster_replicas(const struct cluster *cluster)
{
    return MIN(cluster->replicas, cluster->servers->len);
}

/* Rendezvous hashing: a server that comes or goes moves only the keys that are its own. */
size_t cluster_rank(const struct cluster *cluster, const struct item *item,
                    struct server *out[TCPSTORE_MAX_SERVERS])
{
    uint64_t scores[TCPSTORE_MAX_SERVERS];

    for (guint n = 0; n < cluster->servers->len; n++) {
        struct server *server = cluster->servers->pdata[n];
        uint64_t score = mix64(item->hash ^ server->seed);
        guint at = n;

        for (; at > 0 && scores[at - 1] < score; at--) {
            scores[at] = scores[at - 1];
            out[at] = out[at - 1];
        }
        scores[at] = score;
        out[at] = server;
    }
    return cluster->servers->len;
}

static struct server *find_server(const GPtrArray *servers, const char *name)
{
    for (guint i = 0; i < servers->len; i++)
        if (!strcmp(((struct server *)servers->pdata[i])->name.s, name))
            return servers->pdata[i];
    return NULL;
}

static struct server *server_new(struct cluster *cluster, const struct addr *address, uint16_t port)
{
    struct server *server = g_rc_box_new0(struct server);

    server->cluster = cluster;
    server->name = endpoint_text(address, port);
    server->seed = stable_hash(server->name.s, strlen(server->name.s));
    server->worker = worker_new(address, port, cluster->timeout_ms, &cluster->answers);
    return server;
}

/* Returns whether that is a change. */
static bool replace_servers(struct cluster *cluster, GPtrArray *servers)
{
    g_autoptr(GPtrArray) old = cluster->servers;
    bool changed = old->len != servers->len;

    cluster->servers = servers;
    for (guint i = 0; i < old->len; i++) {
        struct server *server = old->pdata[i];

        if (g_ptr_array_find(servers, server, NULL))
            continue;
        server->retired = changed = true;
        server->state = SERVER_DOWN;
        worker_submit(server->worker, &server->outbox);
        worker_stop(server->worker);
        g_ptr_array_add(cluster->retired, server);
    }
    return changed;
}

bool cluster_configure(struct cluster *cluster, char *const *servers, unsigned replicas,
                       GError **error)
{
    struct addr addresses[TCPSTORE_MAX_SERVERS];
    uint16_t ports[TCPSTORE_MAX_SERVERS];
    size_t n = 0;

    if (replicas < 1 || replicas > TCPSTORE_MAX_REPLICAS)
        return fail(error, ERROR_INVALID, "store_replicas: %u is not from 1 to %d", replicas,
                    TCPSTORE_MAX_REPLICAS);
    for (; servers && servers[n]; n++) {
        if (n == TCPSTORE_MAX_SERVERS)
            return fail(error, ERROR_INVALID, "stores: more than %d", TCPSTORE_MAX_SERVERS);
        if (!endpoint_parse(servers[n], &addresses[n], &ports[n]))
            return fail(error, ERROR_INVALID, "stores: \"%s\" is not ADDRESS:PORT", servers[n]);
    }

    GPtrArray *next = g_ptr_array_new();
    for (size_t i = 0; i < n; i++) {
        struct addr_text name = endpoint_text(&addresses[i], ports[i]);
        struct server *known = find_server(cluster->servers, name.s);

        if (!find_server(next, name.s))
            g_ptr_array_add(next, known ? known : server_new(cluster, &addresses[i], ports[i]));
    }

    bool changed = replace_servers(cluster, next) || replicas != cluster->replicas;
    cluster->replicas = replicas;
    if (changed) {
        note_damage(cluster);
        uv_timer_start(&cluster->timer, on_timer, 0, 0);
    }
    return true;
}

struct cluster *cluster_new(uv_loop_t *loop, uint32_t patience_ms, uint32_t timeout_ms,
                            const struct cluster_hooks *hooks)
{
    struct cluster *cluster = g_new0(struct cluster, 1);

    cluster->hooks = *hooks;
    cluster->patience_ms = patience_ms;
    cluster->timeout_ms = timeout_ms;
    cluster->servers = g_ptr_array_new();
    cluster->retired = g_ptr_array_new();
    cluster->marker_key = g_uuid_string_random();
    cluster->problem = describe_problem(cluster);

    uv_async_init(loop, &cluster->answers, on_answers);
    uv_idle_init(loop, &cluster->sender);
    uv_timer_init(loop, &cluster->timer);
    cluster->answers.data = cluster->sender.data = cluster->timer.data = cluster;
    cluster->open_handles = 3;
    return cluster;
}

static void destroy(struct cluster *cluster)
{
    g_ptr_array_unref(cluster->servers);
    g_ptr_array_unref(cluster->retired);
    g_free(cluster->marker_key);
    g_free(cluster->problem);
    g_free(cluster);
}

static void on_closed(uv_handle_t *handle)
{
    struct cluster *cluster = handle->data;

    if (!--cluster->open_handles)
        destroy(cluster);
}

void cluster_stop(struct cluster *cluster)
{
    replace_servers(cluster, g_ptr_array_new());
    while (cluster->retired->len)
        reap(cluster);
}

void cluster_free(struct cluster *cluster)
{
    if (uv_is_closing((uv_handle_t *)&cluster->answers)) {
        destroy(cluster);
        return;
    }
    uv_close((uv_handle_t *)&cluster->answers, on_closed);
    uv_close((uv_handle_t *)&cluster->sender, on_closed);
    uv_close((uv_handle_t *)&cluster->timer, on_closed);
}

const char *cluster_problem(const struct cluster *cluster)
{
    return cluster->problem;
}

void cluster_metrics(const struct cluster *cluster, struct metrics *metrics)
{
    metrics_add(metrics, "tutti_tcpstore_protected", "Whether new records get all their replicas.",
                !cluster->problem, NULL);
    for (guint i = 0; i < cluster->servers->len; i++) {
        const struct server *server = cluster->servers->pdata[i];
        const char *name = server->name.s;

        metrics_add(metrics, "tutti_tcpstore_server_up", "Whether a store answers.",
                    server->state != SERVER_DOWN, "server", name, NULL);
        metrics_add(metrics, "tutti_tcpstore_refused_writes_total",
                    "Writes for which a store had no room.", server->refusals, "server", name,
                    NULL);
        metrics_add(metrics, "tutti_tcpstore_server_losses_total",
                    "Times that a store was found to have lost its records.", server->losses,
                    "server", name, NULL);
    }
}
