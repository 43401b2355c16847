#include "tests/packet/host-agent/rig.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <unistd.h>

#include "lib/bpf_counters.h"

/* BPF_F_TEST_SKB_CHECKSUM_COMPLETE, from Linux 6.11. */
#define TEST_CHECKSUM_COMPLETE (1u << 2)

static const struct inner_addresses inners[] = {
    {false, "203.0.113.9:40000", "198.18.0.1:80", "198.18.0.2:80", "10.0.0.2:8080", "10.8.0.2:9090",
     "192.0.2.1", "10.1.0.7:40000"},
    {true, "[2001:db8:c::9]:40000", "[2001:db8:f::1]:80", "[2001:db8:f::2]:80", "[fd00::2]:8080",
     "[fd00:8::2]:9090", "2001:db8:1::1", "[fd00:1::7]:40000"},
};

static const struct outer_addresses outers[] = {
    {false, "10.3.0.9:0", "10.0.0.2:0", "10.1.0.2:0", "10.2.0.2:0", "203.0.113.66:0"},
    {true, "[fd00:3::9]:0", "[fd00::2]:0", "[fd00:1::2]:0", "[fd00:2::2]:0", "[2001:db8:c::66]:0"},
};

struct inner_addresses inner;
struct outer_addresses outer;
struct rig rig;

static GArray *guests;
static struct rack rack = {"tor-1", NULL};
static uint16_t owner, second, candidates[N_MEMBERS];
static uint32_t first[2];
static struct mapping mapping = {"", NULL, false, &owner, &second, first, candidates};

static GArray *prefixes(const char *v4, const char *v6)
{
    g_autoptr(json_t) texts = json_pack("[ss]", v4, v6);

    return prefixes_from_json(texts);
}

static struct addr address_of(const char *endpoint, uint16_t *port)
{
    g_autofree char *text = g_strndup(endpoint, strrchr(endpoint, ':') - endpoint);
    struct addr address;

    assert_true(addr_parse(g_strstrip(g_strdelimit(text, "[]", ' ')), &address));
    if (port)
        *port = g_ascii_strtoull(strrchr(endpoint, ':') + 1, NULL, 10);
    return address;
}

const char *with_port(const char *endpoint, uint16_t port)
{
    static struct addr_text texts[32];
    static size_t next;
    const struct addr address = address_of(endpoint, NULL);

    next = (next + 1) % G_N_ELEMENTS(texts);
    texts[next] = port ? endpoint_text(&address, port) : addr_text(&address);
    return texts[next].s;
}

void rig_restart(void)
{
    const struct datapath_options options = {rig.pin_dir, RIG_CONNECTIONS, RIG_TRANSIENTS,
                                             256,         &rig.self,       guests};
    g_autoptr(GError) error = NULL;

    datapath_close(rig.datapath);
    rig.datapath = datapath_open(&options, &error);
    g_assert_no_error(error);
    rig.bpf = datapath_bpf(rig.datapath);
}

void rig_install(void)
{
    const struct config_change change = {.everything = true, .site = true};
    g_autoptr(GError) error = NULL;
    bool departed;

    datapath_install(rig.datapath, &rig.config, &change, &departed, &error);
    g_assert_no_error(error);
}

void rig_bucket(uint16_t new_owner, uint16_t new_second, unsigned others)
{
    owner = new_owner;
    second = new_second;
    first[1] = 0;
    for (int member = 0; member < N_MEMBERS; member++)
        if (member == owner || member == second || others >> member & 1)
            candidates[first[1]++] = member;
    rig_install();
}

void rig_use_udp(void)
{
    rig.service.settings.protocol = PROTOCOL_UDP;
    rig.service.settings.idle_timeout_s = 60;
    g_hash_table_remove_all(rig.config.services);
    rig_install();
    g_hash_table_insert(rig.config.services, GUINT_TO_POINTER(rig.service.id), &rig.service);
    rig_install();
}

static void empty(const struct bpf_map *map)
{
    uint8_t key[64];

    while (!bpf_map_get_next_key(bpf_map__fd(map), NULL, key))
        bpf_map_delete_elem(bpf_map__fd(map), key);
}

size_t rig_entries(const struct bpf_map *map)
{
    uint8_t key[64];
    size_t count = 0;

    while (!bpf_map_get_next_key(bpf_map__fd(map), count ? key : NULL, key))
        count++;
    return count;
}

static void describe_service(void)
{
    const char *const addresses[] = {NULL, inner.backend, NULL, inner.guest};
    const char *const hosts[] = {outer.low, outer.host, outer.high, outer.host};
    struct settings *settings = &rig.service.settings;

    rig.service = (struct service){
        .id = 1,
        .settings = {.tenant = "default", .name = "web", .idle_timeout_s = 86400},
        .backends = rig.backends,
        .n_backends = N_MEMBERS,
        .n_buckets = 1,
        .mappings = &mapping,
        .n_mappings = 1,
    };
    settings->vip = address_of(inner.vip, &settings->port);
    for (int i = 0; i < N_MEMBERS; i++) {
        struct backend *backend = &rig.backends[i];

        *backend = (struct backend){
            .id = ID(i), .host = address_of(hosts[i], NULL), .weight = 1, .healthy = true};
        if (addresses[i])
            backend->address = address_of(addresses[i], &backend->port);
    }
}

int rig_set_up(void **state UNUSED)
{
    const struct bpf_map *const tables[] = {
        rig.bpf->maps.plain,
        rig.bpf->maps.aliased,
        rig.bpf->maps.aliases,
        rig.bpf->maps.transients,
        rig.bpf->maps.relays,
        rig.bpf->maps.datagrams,
        rig.bpf->maps.transient_aliases,
        rig.bpf->maps.meters,
        rig.bpf->maps.shortcuts,
    };

    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++)
        empty(tables[i]);
    for (int i = 0; i < N_DROP_REASONS; i++)
        counters_reset(rig.bpf->maps.drops, i);
    for (int i = 0; i < N_HOST_EVENTS; i++)
        counters_reset(rig.bpf->maps.events, i);
    rig.site.relay = true;
    g_hash_table_remove_all(rig.config.services);
    rig_install();

    describe_service();
    g_hash_table_insert(rig.config.services, GUINT_TO_POINTER(rig.service.id), &rig.service);
    rig_bucket(LOCAL, NO_BACKEND, 0);
    datapath_renew(rig.datapath, now_ms() + 60000);
    return 0;
}

static void isolate(void)
{
    struct ifreq loopback = {.ifr_name = "lo", .ifr_flags = IFF_UP};

    if (unshare(CLONE_NEWNET | CLONE_NEWNS) || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL))
        g_error("cannot make namespaces: %s", g_strerror(errno));

    int fd = socket(AF_INET, SOCK_DGRAM, 0);

    g_assert(ioctl(fd, SIOCSIFFLAGS, &loopback) == 0);
    close(fd);
}

/* Each CPU that adds to an LRU map sets entries aside, and a few would use up the rig's small ones.
 */
static void keep_to_one_cpu(void)
{
    cpu_set_t cpus = {0};

    CPU_SET(sched_getcpu(), &cpus);
    g_assert(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
}

int rig_run(const char *name, const struct CMUnitTest *tests, size_t count)
{
    int failed = 0;

    isolate();
    keep_to_one_cpu();
    guests = prefixes("10.8.0.0/24", "fd00:8::/64");
    rack.prefixes = prefixes("10.1.0.0/16", "fd00:1::/32");
    rig.self.address = address_of(outers[0].host, NULL);
    rig.self.address6 = address_of(outers[1].host, NULL);
    rig.site = (struct site_settings){.fabric = prefixes("10.0.0.0/8", "fd00::/16"),
                                      .pools = prefixes("198.18.0.0/16", "2001:db8:f::/64"),
                                      .racks = &rack,
                                      .n_racks = 1};
    rig.config = (struct config){.site = &rig.site, .services = g_hash_table_new(NULL, NULL)};
    rig_restart();
    for (int i = 0; i < 4; i++) {
        inner = inners[i / 2];
        outer = outers[i % 2];

        g_autofree char *title =
            g_strdup_printf("%s, IPv%d in IPv%d", name, inner.v6 ? 6 : 4, outer.v6 ? 6 : 4);

        print_message("%s\n", title);
        failed += _cmocka_run_group_tests(title, tests, count, NULL, NULL);
    }
    datapath_close(rig.datapath);
    return failed != 0;
}

static void age_table(const struct bpf_map *map, size_t offset, unsigned seconds)
{
    uint64_t value[sizeof(struct connection) / 8];
    struct flow key;
    g_autoptr(GArray) keys = g_array_new(false, false, sizeof key);

    while (!bpf_map_get_next_key(bpf_map__fd(map), keys->len ? &key : NULL, &key))
        g_array_append_val(keys, key);
    for (size_t i = 0; i < keys->len; i++) {
        key = g_array_index(keys, struct flow, i);
        assert_int_equal(bpf_map_lookup_elem(bpf_map__fd(map), &key, value), 0);
        value[offset / 8] -= seconds * NS_PER_S;
        assert_int_equal(bpf_map_update_elem(bpf_map__fd(map), &key, value, BPF_EXIST), 0);
    }
}

void rig_age(unsigned seconds)
{
    age_table(rig.bpf->maps.plain, offsetof(struct connection, seen), seconds);
    age_table(rig.bpf->maps.aliased, offsetof(struct connection, seen), seconds);
    age_table(rig.bpf->maps.transients, offsetof(struct connection, seen), seconds);
    age_table(rig.bpf->maps.relays, offsetof(struct relay, taught), seconds);
}

struct local_backend *rig_slot(enum member member)
{
    return slots_find(datapath_slots(rig.datapath), ID(member));
}

size_t rig_protected(void)
{
    assert_int_equal(rig_entries(rig.bpf->maps.aliases), rig_entries(rig.bpf->maps.aliased));
    return rig_entries(rig.bpf->maps.plain) + rig_entries(rig.bpf->maps.aliased);
}

uint64_t rig_drops(enum drop_reason reason)
{
    return counters_sum(rig.bpf->maps.drops, reason);
}

uint64_t rig_events(enum host_event event)
{
    return counters_sum(rig.bpf->maps.events, event);
}

static int try_run(const struct bpf_program *program, const struct frame *frame, uint32_t flags,
                   struct outcome *outcome)
{
    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame->bytes, .data_size_in = frame->length,
                .data_out = outcome->frame.bytes, .data_size_out = FRAME_CAPACITY, .flags = flags);
    int status = bpf_prog_test_run_opts(bpf_program__fd(program), &run);

    outcome->verdict = run.retval;
    outcome->frame.length = run.data_size_out;
    return status;
}

struct outcome ingress(struct frame frame)
{
    struct outcome outcome = {0};
    int status = try_run(rig.bpf->progs.host_ingress, &frame, TEST_CHECKSUM_COMPLETE, &outcome);

    if (status == -EINVAL)
        return relay(frame);
    assert_int_equal(status, 0);
    return outcome;
}

struct outcome relay(struct frame frame)
{
    return run_program(rig.bpf->progs.host_ingress, frame);
}

struct outcome egress(struct frame frame)
{
    return run_program(rig.bpf->progs.host_egress, frame);
}

void rig_half_open(void)
{
    assert_inbound(TCP, .flags = SYN, .seq = CLIENT_NEXT - 1);
    assert_outbound(TCP, .flags = SYN | ACK, .seq = SERVER_NEXT - 1, .ack = CLIENT_NEXT);
}

void rig_connect(void)
{
    rig_half_open();
    assert_inbound(TCP, CLIENT_ACK);
}

bool rig_claims(struct frame packet)
{
    int verdict = relay(FROM(outer.low, packet, .kind = TUNNEL_ASK)).verdict;

    assert_true(verdict == PASS || verdict == TC_ACT_REDIRECT);
    return verdict == PASS;
}

uint16_t source_port_of(const struct frame *frame)
{
    const uint8_t *port = frame->bytes + ETH_HLEN + (inner.v6 ? 40 : 20);

    return port[0] << 8 | port[1];
}

int rig_listen(void)
{
    struct sockaddr_storage address;
    socklen_t size =
        addr_to_socket(&rig.backends[LOCAL].address, rig.backends[LOCAL].port, &address);
    int fd = socket(address.ss_family, SOCK_STREAM, 0);

    setsockopt(fd, IPPROTO_IP, IP_FREEBIND, &(int){1}, sizeof(int));
    assert_int_equal(bind(fd, (struct sockaddr *)&address, size), 0);
    assert_int_equal(listen(fd, 1), 0);
    return fd;
}
