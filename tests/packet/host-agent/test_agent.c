/* The agent's side of the maps: tables, the sweep, the census, meters and restarts. */
#include <sys/mount.h>

#include "host-agent/sweeper.h"
#include "host-agent/traffic.h"
#include "lib/hash.h"
#include "tests/packet/host-agent/rig.h"

#define BUCKETS 64

static void assert_json(json_t *actual, const char *expected)
{
    g_autofree char *text = json_dumps(actual, JSON_COMPACT);

    json_decref(actual);
    assert_string_equal(g_strdelimit(text, "\"", '\''), expected);
}

static void keep_answer(void *data, json_t *answer)
{
    *(json_t **)data = answer;
}

static void close_handle(uv_handle_t *handle, void *data UNUSED)
{
    uv_close(handle, NULL);
}

/* Sweeps once, and returns the census. */
static json_t *sweep(void)
{
    g_autoptr(json_t) question = json_pack("{si s[ii]}", "token", 5, "services", 1, 99);
    json_t *answer = NULL;
    uv_loop_t loop;

    uv_loop_init(&loop);

    struct sweeper *sweeper = sweeper_new(&loop, rig.datapath, keep_answer, &answer);

    sweeper_ask(sweeper, census_new(question, &rig.config, datapath_slots(rig.datapath)));
    while (!answer)
        uv_run(&loop, UV_RUN_NOWAIT);
    uv_walk(&loop, close_handle, NULL);
    uv_run(&loop, UV_RUN_DEFAULT);
    sweeper_free(sweeper);
    uv_loop_close(&loop);
    return answer;
}

static uint32_t bucket_of(const char *client)
{
    struct addr address;
    uint16_t port;

    assert_true(endpoint_parse(client, &address, &port));
    return flow_hash(&address, be16(port)) % BUCKETS;
}

/* The rack's clients get LOCAL in even buckets and GUEST in odd ones; others get the opposite. */
static void use_two_mappings(void)
{
    static uint16_t owners[2][BUCKETS];
    static uint32_t first[BUCKETS + 1];
    static struct mapping mappings[2];

    for (int b = 0; b < BUCKETS; b++) {
        owners[0][b] = b % 2 ? LOCAL : GUEST;
        owners[1][b] = b % 2 ? GUEST : LOCAL;
        first[b + 1] = b + 1;
    }
    for (int m = 0; m < 2; m++)
        mappings[m] = (struct mapping){
            m ? "tor-1" : "", rig.site.racks[0].prefixes, false, owners[m], NULL, first, owners[m]};
    rig.service.mappings = mappings;
    rig.service.n_mappings = 2;
    rig.service.n_buckets = BUCKETS;
    rig_install();
}

TEST(a_client_gets_the_owner_of_its_bucket_in_its_mapping)
{
    use_two_mappings();
    for (int i = 0; i < 200; i++) {
        bool in_rack = i % 2;
        const char *client = with_port(in_rack ? inner.rack_client : inner.client, 1 + i);
        bool guest = (bucket_of(client) % 2) == in_rack;

        assert_passes(ingress(DELIVER(TCP(client, inner.vip, .flags = SYN))),
                      TCP(client, guest ? inner.guest : inner.backend, .flags = SYN));
    }
}

TEST(the_census_has_open_and_half_open_connections)
{
    rig_connect();
    ingress(DELIVER(TCP(inner.rack_client, inner.vip, .flags = SYN)));
    use_two_mappings();

    g_autoptr(json_t) answer = sweep();
    g_autoptr(json_t) expected =
        json_pack("{si s[{si si s[{si si s{s[i] s[i]}} {si si s{}}]}]}", "token", 5, "services",
                  "id", 1, "buckets", BUCKETS, "backends", "id", ID(LOCAL), "connections", 1,
                  "held", "", bucket_of(inner.client), "tor-1", bucket_of(inner.rack_client), "id",
                  ID(GUEST), "connections", 0, "held");

    assert_true(json_equal(answer, expected));
}

TEST(the_sweep_removes_what_is_dead_and_nothing_else)
{
    rig_connect();
    ingress(DELIVER(TCP(inner.rack_client, inner.vip, .flags = SYN)));
    rig_age(HALF_OPEN_S + 1);
    json_decref(sweep());
    assert_int_equal(rig_entries(rig.bpf->maps.transients), 0);
    assert_int_equal(rig_entries(rig.bpf->maps.transient_aliases), 0);
    assert_inbound(TCP, CLIENT_ACK);
    assert_outbound(TCP, SERVER_ACK);

    rig_age(rig.service.settings.idle_timeout_s + 1);
    json_decref(sweep());
    assert_int_equal(rig_protected(), 0);
    assert_int_equal(rig_slot(LOCAL)->load, 0);
}

TEST(a_client_that_vanished_stops_counting_as_load)
{
    rig_connect();
    rig_age(CLOSING_S + 1);
    json_decref(sweep());
    assert_int_equal(rig_slot(LOCAL)->load, 1);

    assert_outbound(TCP, SERVER_ACK, .size = 100);
    rig_age(CLOSING_S + 1);
    json_decref(sweep());
    assert_int_equal(rig_slot(LOCAL)->load, 0);
    assert_inbound(TCP, CLIENT_ACK);
}

TEST(traffic_is_metered_by_the_rack_that_sent_it)
{
    const size_t headers = inner.v6 ? 60 : 40;
    struct traffic *traffic = traffic_new(rig.datapath, 0);

    ingress(DELIVER(TCP(inner.rack_client, inner.vip, .flags = SYN, .size = 1000 - headers)));
    assert_json(traffic_report(traffic, &rig.config, 2000),
                "{'services':[{'id':1,'connections':0,'bps':{'tor-1':4000}}]}");
    assert_json(traffic_report(traffic, &rig.config, 3000), "{'services':[]}");
    assert_null(traffic_report(traffic, &rig.config, 4000));

    rig_connect();
    assert_inbound(TCP, CLIENT_ACK, .size = 500 - 3 * headers);
    assert_json(traffic_report(traffic, &rig.config, 5000),
                "{'services':[{'id':1,'connections':1,'bps':{'':4000}}]}");
    traffic_free(traffic);
}

TEST(tables_that_do_not_fit_leave_the_old_ones)
{
    g_autofree uint16_t *owner = g_new0(uint16_t, MAX_BUCKETS);
    g_autofree uint32_t *first = g_new0(uint32_t, MAX_BUCKETS + 1);
    g_autoptr(GError) error = NULL;
    bool departed;

    rig.service.mappings = &(struct mapping){.rack = "", .owner = owner, .first = first};
    rig.service.n_buckets = MAX_BUCKETS;
    assert_false(datapath_install(rig.datapath, &rig.config,
                                  &(struct config_change){.everything = true}, &departed, &error));
    assert_non_null(strstr(error->message, "service default/web: no room"));
    rig_connect();
}

TEST(a_new_agent_adopts_connections_and_tables)
{
    if (!rig.pin_dir) {
        assert_int_equal(mount("bpf", "/sys/fs/bpf", "bpf", 0, NULL), 0);
        rig.pin_dir = "/sys/fs/bpf/host";
        rig_restart();
        assert_false(datapath_is_filled(rig.datapath));
        rig_install();
    }
    rig_connect();
    rig_restart();
    assert_true(datapath_is_filled(rig.datapath));
    assert_inbound(TCP, CLIENT_ACK);
    assert_int_equal(ingress(DELIVER(TCP(inner.rack_client, inner.vip, .flags = SYN))).verdict,
                     PASS);
    rig_install();
    assert_outbound(TCP, SERVER_ACK);
    assert_int_equal(rig_slot(LOCAL)->load, 1);

    rig_restart();
    g_hash_table_remove_all(rig.config.services);
    rig_install();
    assert_drops(ingress(DELIVER(TCP(inner.client, inner.vip, CLIENT_ACK))), DROP_NO_SERVICE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_client_gets_the_owner_of_its_bucket_in_its_mapping),
        RIG_TEST(the_census_has_open_and_half_open_connections),
        RIG_TEST(the_sweep_removes_what_is_dead_and_nothing_else),
        RIG_TEST(a_client_that_vanished_stops_counting_as_load),
        RIG_TEST(traffic_is_metered_by_the_rack_that_sent_it),
        RIG_TEST(tables_that_do_not_fit_leave_the_old_ones),
        RIG_TEST(a_new_agent_adopts_connections_and_tables),
    };

    return rig_run("agent", tests, G_N_ELEMENTS(tests));
}
