/* The time that the host's programs take for one packet of an established connection, less that of
 * a program that does nothing. */
#include <bpf/bpf.h>
#include <err.h>
#include <linux/pkt_cls.h>
#include <sched.h>

#include "host-agent/datapath.h"
#include "tests/bench/host-agent/replay.h"
#include "tests/support/run.h"

#include "replay.skel.h"

#define TARGET_NS 150
#define SAMPLES 7
#define RUNS 100000
#define FIRST_PORT 1024

struct scene {
    const char *family, *client, *vip, *backend, *mux, *host, *fabric;
};

static const struct scene scenes[] = {
    {"IPv4", "203.0.113.9", "198.18.0.1:80", "10.0.0.2:8080", "10.3.0.9:50000", "10.0.0.2:4789",
     "10.0.0.0/8"},
    {"IPv6", "[2001:db8:c::9]", "[2001:db8:f::1]:80", "[fd00::2]:8080", "[fd00:3::9]:50000",
     "[fd00::2]:4789", "fd00::/16"},
};

static struct replay_bpf *driver;

static struct datapath *open_host(const struct scene *scene, struct agent_identity *self)
{
    g_autoptr(json_t) fabric = json_pack("[s]", scene->fabric);
    g_autoptr(GArray) none = prefixes_from_json(NULL), inside = prefixes_from_json(fabric);
    g_autoptr(GHashTable) services = g_hash_table_new(NULL, NULL);
    g_autoptr(GError) error = NULL;
    struct backend backend = {.id = 1, .healthy = true};
    struct mapping mapping = {
        .owner = &(uint16_t){0}, .first = (uint32_t[]){0, 1}, .candidates = &(uint16_t){0}};
    struct service service = {.id = 1,
                              .settings.idle_timeout_s = TCP_IDLE_S,
                              .backends = &backend,
                              .n_backends = 1,
                              .n_buckets = 1,
                              .mappings = &mapping,
                              .n_mappings = 1};
    const struct config config = {.site = &(struct site_settings){.fabric = inside, .pools = none},
                                  .services = services};
    const struct config_change change = {.everything = true, .site = true};
    bool departed;

    endpoint_parse(scene->vip, &service.settings.vip, &service.settings.port);
    endpoint_parse(scene->backend, &backend.address, &backend.port);
    backend.host = backend.address;
    *(addr_is_v4(&backend.host) ? &self->address : &self->address6) = backend.host;
    g_hash_table_insert(services, GUINT_TO_POINTER(service.id), &service);

    struct datapath *datapath =
        datapath_open(&(struct datapath_options){NULL, 1 << 20, 1 << 17, 1024, self, none}, &error);

    if (!datapath || !datapath_install(datapath, &config, &change, &departed, &error))
        errx(1, "%s", error->message);
    return datapath;
}

/* The frame ends with a TCP header. `last` gets the program's last output. */
static double time_program(const struct bpf_program *program, const struct frame *frame,
                           size_t port_in_header, unsigned n_connections, struct frame *last)
{
    struct replay *replay = &driver->bss->replay;
    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame->bytes, .data_size_in = frame->length,
                .data_out = last->bytes, .data_size_out = FRAME_CAPACITY, .repeat = RUNS);

    *replay = (struct replay){.length = frame->length,
                              .port_offset = frame->length - sizeof(struct tcphdr) + port_in_header,
                              .first_port = FIRST_PORT,
                              .n_ports = n_connections};
    memcpy(&replay->frame, frame->bytes, sizeof replay->frame);
    if (bpf_map_update_elem(bpf_map__fd(driver->maps.subject), &(int){0},
                            &(int){bpf_program__fd(program)}, BPF_ANY) ||
        bpf_prog_test_run_opts(bpf_program__fd(driver->progs.driver), &run) ||
        (int)run.retval != TC_ACT_UNSPEC)
        errx(1, "%s did not pass a packet", bpf_program__name(program));
    last->length = run.data_size_out;
    return (double)replay->total_ns / replay->runs;
}

static void measure(const struct scene *scene, const struct host_bpf *bpf, struct frame frame,
                    bool inbound, unsigned n_connections)
{
    g_autofree char *name = g_strdup_printf("Host agent, a packet %s, %s, %u connections",
                                            inbound ? "in" : "out", scene->family, n_connections);
    g_autoptr(json_t) figure =
        json_pack("{ss s[] ss si}", "name", name, "samples", "unit", "ns", "at_most", TARGET_NS);
    const struct bpf_program *program = inbound ? bpf->progs.host_ingress : bpf->progs.host_egress;
    size_t port = inbound ? offsetof(struct tcphdr, source) : offsetof(struct tcphdr, dest);
    struct frame before, after;

    for (int sample = 0; sample < SAMPLES; sample++) {
        double base = time_program(driver->progs.idler, &frame, port, n_connections, &before);
        double time = time_program(program, &frame, port, n_connections, &after);

        if (!memcmp(before.bytes, after.bytes, before.length - sizeof(struct tcphdr)))
            errx(1, "%s did not translate a packet", bpf_program__name(program));
        json_array_append_new(json_object_get(figure, "samples"), json_real(time - base));
    }
    json_dumpf(figure, stdout, JSON_REAL_PRECISION(4));
    putchar('\n');
}

static void bench(const struct scene *scene, unsigned n_connections)
{
    struct agent_identity self = {0};
    struct datapath *datapath = open_host(scene, &self);
    const struct host_bpf *bpf = datapath_bpf(datapath);
    char client[64];

#define IN(...) ETHERNET(TUNNEL(TCP(client, scene->vip, __VA_ARGS__), scene->mux, scene->host))
#define OUT(...) ETHERNET(TCP(scene->backend, client, __VA_ARGS__))
#define ESTABLISHED .flags = SEGMENT_ACK, .seq = 1, .ack = 1
    for (unsigned i = 0; i < n_connections; i++) {
        g_snprintf(client, sizeof client, "%s:%u", scene->client, FIRST_PORT + i);
        run_program(bpf->progs.host_ingress, IN(.flags = SEGMENT_SYN));
        run_program(bpf->progs.host_egress, OUT(.flags = SEGMENT_SYN | SEGMENT_ACK, .ack = 1));
        run_program(bpf->progs.host_ingress, IN(ESTABLISHED));
    }
    if (slots_find(datapath_slots(datapath), 1)->load != n_connections)
        errx(1, "not every connection was established");
    measure(scene, bpf, IN(ESTABLISHED), true, n_connections);
    measure(scene, bpf, OUT(ESTABLISHED), false, n_connections);
    datapath_close(datapath);
}

int main(void)
{
    if (unshare(CLONE_NEWNET))
        err(1, "cannot make a network namespace");
    if (!(driver = replay_bpf__open_and_load()))
        err(1, "cannot load the driver");
    for (size_t i = 0; i < G_N_ELEMENTS(scenes); i++) {
        bench(&scenes[i], 100);
        bench(&scenes[i], 10000);
    }
    replay_bpf__destroy(driver);
    return 0;
}
