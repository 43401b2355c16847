/* The XDP program's time for a packet on one core, its connection table, and loading a large site.
 *
 * The peer is the XDP program pinned at $TUTTI_XDP_PEER and called $TUTTI_XDP_PEER_NAME. It has to
 * balance TCP port 80 of 198.18.0.1 over 100 backends. Without one there is only the baseline. */
#include <bpf/bpf.h>
#include <sched.h>
#include <stdio.h>

#include "lib/packet.h"
#include "smux/ageing.h"
#include "smux/install.h"
#include "tests/bench/smux/load.h"
#include "tests/support/sample.h"

#include "smux_driver.skel.h"

#define SAMPLES 7
#define PACKETS 1000000
#define MILLION 1000000
#define SITE_HOSTS 2000
#define CONNECTIONS 10000000

/* A program may tail-call only those that agree with it on multi-buffer frames. */
static struct smux_driver_bpf *drivers[2];

struct mux_rig {
    struct program *program;
    struct directory *directory;
    struct config config;
};

struct subject {
    int fd;
    struct load load;
};

static double cpu_ns(void)
{
    struct timespec now;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1e9 + now.tv_nsec;
}

static void load_drivers(void)
{
    for (int frags = 0; frags < 2; frags++) {
        struct bpf_program *program;

        drivers[frags] = smux_driver_bpf__open();
        bpf_object__for_each_program(program, drivers[frags]->obj)
            bpf_program__set_flags(program, frags ? BPF_F_XDP_HAS_FRAGS : 0);
        if (smux_driver_bpf__load(drivers[frags]))
            g_error("cannot load the driver");
    }
}

/* Nanoseconds a packet, with the driver's. */
static double drive(int fd, struct load load, uint32_t packets)
{
    uint8_t frame[FRAME_SIZE_V6] = {2, [6] = 2};
    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame, .data_size_in = sizeof(frame),
                .repeat = packets);
    const struct smux_driver_bpf *driver = drivers[0];

    if (bpf_map_update_elem(bpf_map__fd(driver->maps.subject), &(int){0}, &fd, BPF_ANY)) {
        driver = drivers[1];
        if (bpf_map_update_elem(bpf_map__fd(driver->maps.subject), &(int){0}, &fd, BPF_ANY))
            g_error("cannot call the program under test: %s", g_strerror(errno));
    }
    driver->bss->load = load;
    if (load.flows)
        driver->bss->load.state = g_random_int();

    const double start = cpu_ns();

    if (bpf_prog_test_run_opts(bpf_program__fd(driver->progs.drive), &run) || run.retval != XDP_TX)
        g_error("the program under test did not forward: verdict %u", run.retval);

    const double time = (cpu_ns() - start) / packets;

    if (fd != bpf_program__fd(drivers[0]->progs.do_nothing) && run.data_size_out <= FRAME_SIZE_V4)
        g_error("the program under test did not encapsulate");
    return time;
}

static json_t *sample_time(const struct subject *subject)
{
    /* The other subject has had the caches since the last sample. */
    drive(subject->fd, subject->load, PACKETS / 4);

    const double time = drive(subject->fd, subject->load, PACKETS);
    struct load idle = subject->load;

    idle.touch = false;
    return json_real(time - drive(bpf_program__fd(drivers[0]->progs.do_nothing), idle, PACKETS));
}

static void print_figure(json_t *figure)
{
    json_dumpf(figure, stdout, JSON_REAL_PRECISION(4));
    putchar('\n');
    fflush(stdout);
    json_decref(figure);
}

/* Takes samples of the two in turn. `at_most` bounds their ratio, unless it is 0. */
static void compare(const char *name, struct subject own, const char *peer_name,
                    struct subject peer, double at_most)
{
    json_t *samples = json_array(), *peer_samples = json_array();

    for (int i = 0; i < SAMPLES; i++) {
        json_array_append_new(samples, sample_time(&own));
        json_array_append_new(peer_samples, sample_time(&peer));
    }
    print_figure(json_pack("{ss so ss ss so so*}", "name", name, "samples", samples, "unit", "ns",
                           "peer", peer_name, "peer_samples", peer_samples, "at_most",
                           at_most ? json_real(at_most) : NULL));
}

static void install(struct mux_rig *rig)
{
    g_autoptr(GError) error = NULL;

    if (!install_config(rig->program, rig->directory, &rig->config,
                        &(struct config_change){true, true, rig->config.services, NULL}, &error))
        g_error("%s", error->message);
}

static struct mux_rig open_mux(uint32_t connections)
{
    const struct program_options options = {
        NULL, sample_addr("10.9.0.1"), sample_addr("fd00::9:1"), 64, connections, 0};
    g_autoptr(GError) error = NULL;
    struct mux_rig rig = {.program = program_load(&options, &error)};

    if (!rig.program)
        g_error("%s", error->message);
    rig.directory = directory_new(rig.program);
    rig.config.services = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)service_free);
    rig.config.site = g_new(struct site_settings, 1);
    *rig.config.site = (struct site_settings){
        .fabric = sample_prefixes((const char *[]){"10.0.0.0/8", NULL}),
        .pools = sample_prefixes((const char *[]){NULL}),
        .mtu = 1500,
    };
    return rig;
}

static void close_mux(struct mux_rig *rig)
{
    g_hash_table_unref(rig->config.services);
    site_settings_free(rig->config.site);
    directory_free(rig->directory);
    program_free(rig->program);
}

/* With as many buckets as the controller would give it. */
static struct service *add_service(struct mux_rig *rig, uint32_t index, size_t backends, bool v6)
{
    struct service *service =
        sample_service((struct sample){1 + index, v6 ? "[2001:db8:f::1]:80" : "198.18.0.1:80",
                                       PROTOCOL_TCP, backends, v6, backends > 8 ? 1024 : 128});

    service->settings.vip.words[3] = be32(be32(service->settings.vip.words[3]) + index);
    for (size_t i = 0; i < backends; i++)
        service->backends[i].host = sample_host((index * 7 + i) % SITE_HOSTS, v6);
    g_hash_table_insert(rig->config.services, GUINT_TO_POINTER(service->id), service);
    return service;
}

static struct load acks(uint32_t flows, uint32_t services, bool v6)
{
    return (struct load){.flows = flows, .services = services, .v6 = v6, .tcp_flags = SEGMENT_ACK};
}

/* -1 if there is none. */
static int open_peer(void)
{
    const char *path = g_getenv("TUTTI_XDP_PEER");
    const int fd = path ? bpf_obj_get(path) : -1;

    if (path && fd < 0)
        g_error("no program is pinned at %s: %s", path, g_strerror(errno));
    return fd;
}

static void bench_one_service(bool remember)
{
    static const struct {
        uint32_t flows;
        const char *name;
    } sizes[] = {{10000, "10,000"}, {MILLION, "1 million"}};
    const char *peer_name = g_getenv("TUTTI_XDP_PEER_NAME") ?: "the peer";
    const int peer = open_peer();
    const int baseline = bpf_program__fd(drivers[0]->progs.only_encapsulate);
    struct mux_rig rig = open_mux(2 * MILLION);
    const int own = program_fd(rig.program);

    add_service(&rig, 0, 100, false)->settings.remember = remember;
    install(&rig);
    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        g_autofree char *name = g_strdup_printf("SMux%s, a packet of %s flows",
                                                remember ? " with remember" : "", sizes[i].name);
        const struct load load = acks(sizes[i].flows, 1, false);

        for (int pass = 0; pass < 2; pass++) {
            drive(own, acks(0, 1, false), sizes[i].flows);
            drive(peer < 0 ? own : peer, acks(0, 1, false), sizes[i].flows);
        }
        if (peer < 0)
            compare(name, (struct subject){own, load}, "encapsulating only",
                    (struct subject){baseline, load}, 0);
        else
            compare(name, (struct subject){own, load}, peer_name, (struct subject){peer, load},
                    remember ? 0.75 : 0.5);
    }
    close_mux(&rig);
}

static void bench_baseline(bool v6)
{
    struct mux_rig rig = open_mux(1);

    add_service(&rig, 0, 100, v6);
    install(&rig);
    compare(v6 ? "SMux, an IPv6 packet into an IPv6 tunnel"
               : "SMux, an IPv4 packet into an IPv4 tunnel",
            (struct subject){program_fd(rig.program), acks(MILLION, 1, v6)},
            "encapsulating only, in IPv4",
            (struct subject){bpf_program__fd(drivers[0]->progs.only_encapsulate),
                             acks(MILLION, 1, false)},
            0);
    close_mux(&rig);
}

static void shuffle_table(struct service *service, GRand *random)
{
    uint16_t *owner = service->mappings[0].owner;

    for (uint32_t b = service->n_buckets - 1; b > 0; b--) {
        const uint32_t other = g_rand_int_range(random, 0, b + 1);
        const uint16_t moved = owner[b];

        owner[b] = owner[other];
        owner[other] = moved;
    }
}

static void print_value(const char *name, double value, const char *unit, const char *bound,
                        double target, const char *note)
{
    json_t *figure =
        json_pack("{ss s[f] ss ss*}", "name", name, "samples", value, "unit", unit, "note", note);

    if (bound)
        json_object_set_new(figure, bound, json_real(target));
    print_figure(figure);
}

/* New services with equal weights have equal tables, which are stored once. After enough changes of
 * their pools, no two do. */
static void bench_many_services(bool aged, int single)
{
    const char *tables = aged ? "all tables different" : "tables as first compiled";
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    struct mux_rig rig = open_mux(2 * MILLION);
    struct subject own = {program_fd(rig.program), acks(MILLION, SITE_SERVICES, false)};
    const struct subject one = {single, acks(MILLION, 1, false)};

    for (uint32_t i = 0; i < SITE_SERVICES; i++) {
        struct service *service = add_service(&rig, i, i % 3 ? 7 : 6, false);

        if (aged)
            shuffle_table(service, random);
    }

    const double start = cpu_ns();

    install(&rig);

    g_autofree char *loading = g_strdup_printf("SMux, installing 30,000 services (%s)", tables);
    g_autofree char *memory = g_strdup_printf(
        "200,000 backends; tables take %.1f MiB, and all maps %" G_GUINT64_FORMAT " MiB",
        directory_table_bytes(rig.directory) / 1048576.0, program_memory(rig.program) >> 20);
    g_autofree char *even =
        g_strdup_printf("SMux, a packet with even traffic over 30,000 services (%s)", tables);
    g_autofree char *skewed = g_strdup_printf(
        "SMux, a packet with 90%% of traffic on 3,000 of 30,000 services (%s)", tables);

    print_value(loading, (cpu_ns() - start) / 1e6, "ms", NULL, 0, memory);
    compare(even, own, "one service", one, 1.5);
    own.load.busy_services = SITE_SERVICES / 10;
    compare(skewed, own, "one service", one, 1.5);
    close_mux(&rig);
}

/* What the machine charges for one miss of the cache, which no layout of so many services avoids.
 */
static void bench_one_miss(int single)
{
    struct subject touching = {single, acks(MILLION, SITE_SERVICES, false)};

    touching.load.touch = true;
    compare("SMux, a packet of one service beside a read of one of 30,000 cache lines", touching,
            "one service", (struct subject){single, acks(MILLION, 1, false)}, 0);
}

static void bench_connections(bool v6)
{
    struct mux_rig rig = open_mux(CONNECTIONS);
    struct load load = {.services = 1, .v6 = v6, .tcp_flags = SEGMENT_SYN};
    json_t *rates = json_array();

    add_service(&rig, 0, 100, v6)->settings.remember = true;
    install(&rig);
    for (; load.state < CONNECTIONS; load.state += MILLION) {
        double time = 0;

        /* Each handshake is a SYN and, a million packets later, an ACK. */
        for (int packet = 0; packet < 2; packet++) {
            load.tcp_flags = packet ? SEGMENT_ACK : SEGMENT_SYN;
            time += drive(program_fd(rig.program), load, MILLION);
        }
        json_array_append_new(rates, json_real(1e3 / time));
    }

    /* One round of ageing counts the connections, and frees none that has been accessed. */
    struct ageing *ageing = ageing_new(rig.program, AGEING_ROUND_MS);

    for (int64_t now = AGEING_ROUND_MS; now <= 2 * AGEING_ROUND_MS; now += 1000)
        ageing_advance(ageing, now);

    const char *family = v6 ? "IPv6" : "IPv4";
    g_autofree char *rate =
        g_strdup_printf("SMux with remember, new %s connections on one core", family);
    g_autofree char *size = g_strdup_printf(
        "SMux with remember, fast table for each of 10 million %s connections", family);
    g_autofree char *note = g_strdup_printf("%" G_GUINT64_FORMAT " by digest and %" G_GUINT64_FORMAT
                                            " in the exact table",
                                            ageing_memos(ageing), ageing_exacts(ageing));

    print_figure(json_pack("{ss so ss sf ss}", "name", rate, "samples", rates, "unit", "million/s",
                           "at_least", 2.0, "note",
                           "a SYN and an ACK each, while filling to 10 million"));
    print_value(size, (double)rig.program->n_lines * sizeof(struct line) / ageing_memos(ageing),
                "bytes", "at_most", 8, note);
    ageing_free(ageing);
    close_mux(&rig);
}

static void bench_site(bool aged)
{
    struct mux_rig single = open_mux(1);

    add_service(&single, 0, 7, false);
    install(&single);
    bench_many_services(aged, program_fd(single.program));
    if (aged)
        bench_one_miss(program_fd(single.program));
    close_mux(&single);
}

/* Each runs twice: without and with what its argument names. */
static const struct {
    const char *name;
    void (*run)(bool variant);
} benchmarks[] = {
    {"baseline", bench_baseline},
    {"flows", bench_one_service},
    {"services", bench_site},
    {"connections", bench_connections},
};

/* Runs the benchmarks that are named, or all. */
int main(int argc, char **argv)
{
    cpu_set_t cpus = {0};

    CPU_SET(sched_getcpu(), &cpus);
    sched_setaffinity(0, sizeof(cpus), &cpus);
    load_drivers();
    for (size_t i = 0; i < G_N_ELEMENTS(benchmarks); i++)
        if (argc < 2 || g_strv_contains((const char *const *)argv, benchmarks[i].name)) {
            benchmarks[i].run(false);
            benchmarks[i].run(true);
        }
    return 0;
}
