/* What the store does for a connection (a claim, a second record, and two deletes at the close),
 * against three memcached servers on loopback. */
#include <stdio.h>

#include "tcpstore/tcpstore.h"
#include "tests/support/memcached.h"

#define SERVERS 3
#define ROUNDS 5

struct connection {
    uint32_t keys[2][3];
    unsigned writes;
};

static uv_loop_t loop;
static struct tcpstore *store;
static unsigned started, finished, wanted;

static void open_connection(struct connection *connection);

static struct tcpstore_key key_of(const struct connection *connection, int side)
{
    return (struct tcpstore_key){connection->keys[side], sizeof connection->keys[side]};
}

static void on_written(void *context, const struct tcpstore_result *result)
{
    struct connection *connection = context;

    g_assert(result->status == TCPSTORE_OK);
    if (--connection->writes)
        return;
    tcpstore_delete(store, key_of(connection, 0), NULL, NULL);
    tcpstore_delete(store, key_of(connection, 1), NULL, NULL);
    finished++;
    if (started < wanted)
        open_connection(connection);
}

static void open_connection(struct connection *connection)
{
    static const char value[104];

    *connection = (struct connection){{{started, 0}, {started, 1}}, 2};
    started++;
    tcpstore_add(store, key_of(connection, 0),
                 &(struct tcpstore_record){.value = value, .length = sizeof value}, on_written,
                 connection);
    tcpstore_set(store, key_of(connection, 1),
                 &(struct tcpstore_record){.value = value, .length = 12}, on_written, connection);
}

/* Returns the seconds that it took. */
static double run(unsigned total, unsigned at_once)
{
    g_autofree struct connection *connections = g_new(struct connection, at_once);
    uint64_t start = uv_hrtime();

    wanted = started + total;
    for (unsigned i = 0; i < at_once; i++)
        open_connection(&connections[i]);
    while (finished < wanted)
        uv_run(&loop, UV_RUN_ONCE);
    return (uv_hrtime() - start) / 1e9;
}

static void report(const char *name, const char *unit, const char *bound, double target,
                   json_t *samples)
{
    g_autoptr(json_t) figure =
        json_pack("{sssssfso}", "name", name, "unit", unit, bound, target, "samples", samples);

    json_dumpf(figure, stdout, JSON_REAL_PRECISION(4));
    puts("");
}

int main(void)
{
    struct memcached servers[SERVERS] = {0};
    char *names[SERVERS + 1] = {0};
    json_t *delays = json_array(), *rates = json_array();

    for (int i = 0; i < SERVERS; i++) {
        memcached_start(&servers[i], 64);
        names[i] = servers[i].name;
    }
    uv_loop_init(&loop);
    store = tcpstore_new(&loop, NULL);
    tcpstore_configure(store, names, 2, NULL);

    for (int round = 0; round < ROUNDS; round++) {
        json_array_append_new(delays, json_real(run(2000, 1) * 1000 / 2000));
        json_array_append_new(rates, json_real(20000 / run(20000, 64)));
    }
    report("TCPStore alone: a connection's records written to two replicas", "ms", "at_most", 0.3,
           delays);
    report("TCPStore alone: connections stored and deleted, 64 at a time", "connections/s",
           "at_least", 20000, rates);

    tcpstore_free(store);
    uv_run(&loop, UV_RUN_DEFAULT);
    for (int i = 0; i < SERVERS; i++)
        memcached_kill(&servers[i]);
    return 0;
}
