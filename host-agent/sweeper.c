#include "host-agent/sweeper.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <linux/if_ether.h>

#include "host-agent/farewell.h"
#include "lib/log.h"

#define BATCH 1024
#define MIN_PAUSE_MS 5000
#define PAUSE_FACTOR 50 /* Unasked walks take at most a fiftieth of the time. */

/* A connection that opens during a walk moves from the first to a later one, so it is not missed.
 */
enum table {
    TABLE_TRANSIENT,
    TABLE_PLAIN,
    TABLE_ALIASED,
    N_TABLES,
};

struct sweeper {
    uv_timer_t pause;
    uv_idle_t walk;
    struct datapath *datapath;
    struct farewell farewell;
    sweeper_callback *callback;
    void *data;
    bool hurried;
    GPtrArray *waiting; /* Censuses for the next walk. */
    size_t sizes[N_TABLES];

    /* The walk under way. */
    GPtrArray *counting;
    int64_t started;
    enum table table;
    uint32_t position;
    size_t found;
    struct flow keys[BATCH]; /* Unused: each connection has its flows. */
    struct connection connections[BATCH];
};

static bool reap(const struct host_bpf *bpf, const struct reaping *order)
{
    uint8_t frame[ETH_HLEN + sizeof *order] = {0};
    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame, .data_size_in = sizeof frame);

    memcpy(frame + ETH_HLEN, order, sizeof *order);
    return !bpf_prog_test_run_opts(bpf_program__fd(bpf->progs.host_reap), &run) && run.retval;
}

static void visit(struct sweeper *sweeper, const struct connection *connection, uint64_t now)
{
    const struct host_bpf *bpf = datapath_bpf(sweeper->datapath);
    const struct local_backend *backend =
        &bpf->bss->backends[connection->slot % MAX_LOCAL_BACKENDS];
    const struct reaping order = {connection->outside, sweeper->table != TABLE_TRANSIENT};

    if (!connection_expired(connection, now) &&
        (!connection->backend || connection->backend == backend->id)) {
        sweeper->found++;
        for (size_t i = 0; i < sweeper->counting->len; i++)
            census_note(sweeper->counting->pdata[i], connection);
        if (!connection_stalled(connection, now))
            return;
    }
    if (reap(bpf, &order) && connection->backend && order.outside.protocol == IPPROTO_TCP &&
        (connection->flags & (CONNECTION_OPEN | CONNECTION_CLOSED)) == CONNECTION_OPEN)
        farewell_send(&sweeper->farewell, connection);
}

/* The datapath's clock, which lags the fine one: it must not still use what is dead here. */
static uint64_t coarse_now_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return now.tv_sec * NS_PER_S + now.tv_nsec;
}

static void start_walk(uv_timer_t *timer);

/* An incomplete walk answers nothing, since a bucket left out would lose its connections. */
static void end_walk(struct sweeper *sweeper, bool complete)
{
    int64_t pause = MAX(MIN_PAUSE_MS, (now_ms() - sweeper->started) * PAUSE_FACTOR);

    uv_idle_stop(&sweeper->walk);
    for (size_t i = 0; complete && i < sweeper->counting->len; i++)
        sweeper->callback(sweeper->data, census_answer(sweeper->counting->pdata[i]));
    g_ptr_array_set_size(sweeper->counting, 0);
    uv_timer_start(&sweeper->pause, start_walk, sweeper->hurried ? 0 : pause, 0);
}

static void step(uv_idle_t *idle)
{
    struct sweeper *sweeper = idle->data;
    const struct host_bpf *bpf = datapath_bpf(sweeper->datapath);
    const struct bpf_map *const maps[] = {bpf->maps.transients, bpf->maps.plain, bpf->maps.aliased};
    int fd = bpf_map__fd(maps[sweeper->table]);
    uint64_t now = coarse_now_ns();
    uint32_t count = BATCH;
    int status =
        bpf_map_lookup_batch(fd, sweeper->position ? &sweeper->position : NULL, &sweeper->position,
                             sweeper->keys, sweeper->connections, &count, NULL);

    if (status && status != -ENOENT) {
        log_warning("cannot read the table of connections: %s", g_strerror(-status));
        end_walk(sweeper, false);
        return;
    }
    for (size_t i = 0; i < count; i++)
        visit(sweeper, &sweeper->connections[i], now);
    if (!status)
        return;
    sweeper->sizes[sweeper->table] = sweeper->found;
    sweeper->position = sweeper->found = 0;
    if (++sweeper->table == N_TABLES)
        end_walk(sweeper, true);
}

static void start_walk(uv_timer_t *timer)
{
    struct sweeper *sweeper = timer->data;
    GPtrArray *empty = sweeper->counting;

    sweeper->counting = sweeper->waiting;
    sweeper->waiting = empty;
    sweeper->hurried = false;
    sweeper->started = now_ms();
    sweeper->table = TABLE_TRANSIENT;
    sweeper->position = sweeper->found = 0;
    uv_idle_start(&sweeper->walk, step);
}

struct sweeper *sweeper_new(uv_loop_t *loop, struct datapath *datapath, sweeper_callback *callback,
                            void *data)
{
    struct sweeper *sweeper = g_new0(struct sweeper, 1);

    sweeper->datapath = datapath;
    sweeper->farewell = farewell_open();
    sweeper->callback = callback;
    sweeper->data = data;
    sweeper->waiting = g_ptr_array_new_with_free_func((GDestroyNotify)census_free);
    sweeper->counting = g_ptr_array_new_with_free_func((GDestroyNotify)census_free);
    uv_timer_init(loop, &sweeper->pause);
    uv_idle_init(loop, &sweeper->walk);
    sweeper->pause.data = sweeper->walk.data = sweeper;
    sweeper_hurry(sweeper);
    return sweeper;
}

void sweeper_free(struct sweeper *sweeper)
{
    if (!sweeper)
        return;
    farewell_close(&sweeper->farewell);
    g_ptr_array_unref(sweeper->waiting);
    g_ptr_array_unref(sweeper->counting);
    g_free(sweeper);
}

void sweeper_hurry(struct sweeper *sweeper)
{
    sweeper->hurried = true;
    if (!uv_is_active((uv_handle_t *)&sweeper->walk))
        uv_timer_start(&sweeper->pause, start_walk, 0, 0);
}

void sweeper_ask(struct sweeper *sweeper, struct census *census)
{
    g_ptr_array_add(sweeper->waiting, census);
    sweeper_hurry(sweeper);
}

void sweeper_metrics(const struct sweeper *sweeper, struct metrics *metrics)
{
    static const char *const names[] = {"transient", "plain", "aliased"};

    for (size_t i = 0; i < N_TABLES; i++)
        metrics_add(metrics, "tutti_host_tracked", "Live entries at the last sweep, by table.",
                    sweeper->sizes[i], "table", names[i], NULL);
}
