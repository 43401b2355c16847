/* The time that the host's programs take for one packet of an established connection.
 *
 * The programs change their packet, so each run gets a fresh one, of a random connection. The
 * kernel times the run, and the time of a program that does nothing, run in turn with it, is taken
 * off. */
#include <bpf/bpf.h>
#include <err.h>
#include <linux/pkt_cls.h>
#include <sched.h>

#include "host-agent/datapath.h"
#include "tests/support/run.h"

#define TARGET_NS 150
#define SAMPLES 7
#define RUNS 20000
#define MAX_FRAME 192
#define INTERRUPTED_NS 5000 /* A run this long shared the core with something else. */

struct scene {
    const char *family, *client_format, *vip, *backend, *mux, *host, *fabric;
};

static const struct scene scenes[] = {
    {"IPv4", "203.0.113.%u:%u", "198.18.0.1:80", "10.0.0.2:8080", "10.3.0.9:50000", "10.0.0.2:4789",
     "10.0.0.0/8"},
    {"IPv6", "[2001:db8:c::%u]:%u", "[2001:db8:f::1]:80", "[fd00::2]:8080", "[fd00:3::9]:50000",
     "[fd00::2]:4789", "fd00::/16"},
};

struct sample_packet {
    uint32_t length;
    uint8_t bytes[MAX_FRAME];
};

static int empty_program(void)
{
    const struct bpf_insn code[] = {{.code = BPF_ALU64 | BPF_MOV | BPF_K, .imm = TC_ACT_UNSPEC},
                                    {.code = BPF_JMP | BPF_EXIT}};

    return bpf_prog_load(BPF_PROG_TYPE_SCHED_CLS, "empty", "", code, G_N_ELEMENTS(code), NULL);
}

static uint32_t run(int program, const struct sample_packet *packet)
{
    LIBBPF_OPTS(bpf_test_run_opts, options, .data_in = packet->bytes,
                .data_size_in = packet->length);

    if (bpf_prog_test_run_opts(program, &options) || (int)options.retval != TC_ACT_UNSPEC)
        errx(1, "a packet did not pass");
    return options.duration;
}

static struct sample_packet play(int program, struct frame frame)
{
    struct sample_packet packet = {.length = frame.length};

    g_assert(frame.length <= MAX_FRAME);
    memcpy(packet.bytes, frame.bytes, frame.length);
    run(program, &packet);
    return packet;
}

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

static void measure(const char *name, int program, const struct sample_packet *packets, size_t n)
{
    g_autoptr(json_t) figure =
        json_pack("{ss s[] ss si}", "name", name, "samples", "unit", "ns", "at_most", TARGET_NS);
    int empty = empty_program();

    for (int sample = 0; sample < SAMPLES; sample++) {
        double total = 0;

        for (int counted = 0; counted < RUNS;) {
            const struct sample_packet *packet = &packets[g_random_int_range(0, n)];
            double base = run(empty, packet), time = run(program, packet);

            if (MAX(base, time) < INTERRUPTED_NS) {
                total += time - base;
                counted++;
            }
        }
        json_array_append_new(json_object_get(figure, "samples"), json_real(total / RUNS));
    }
    json_dumpf(figure, stdout, JSON_REAL_PRECISION(4));
    putchar('\n');
    close(empty);
}

static void bench(const struct scene *scene, unsigned n_connections)
{
    struct agent_identity self = {0};
    struct datapath *datapath = open_host(scene, &self);
    const struct host_bpf *bpf = datapath_bpf(datapath);
    int in = bpf_program__fd(bpf->progs.host_ingress);
    int out = bpf_program__fd(bpf->progs.host_egress);
    g_autofree struct sample_packet *inbound = g_new(struct sample_packet, n_connections);
    g_autofree struct sample_packet *outbound = g_new(struct sample_packet, n_connections);

#define IN(...) ETHERNET(TUNNEL(TCP(client, scene->vip, __VA_ARGS__), scene->mux, scene->host))
#define OUT(...) ETHERNET(TCP(scene->backend, client, __VA_ARGS__))
    for (unsigned i = 0; i < n_connections; i++) {
        g_autofree char *client =
            g_strdup_printf(scene->client_format, 1 + i % 200, 1024 + i / 200);

        play(in, IN(.flags = SEGMENT_SYN));
        play(out, OUT(.flags = SEGMENT_SYN | SEGMENT_ACK, .ack = 1));
        inbound[i] = play(in, IN(.flags = SEGMENT_ACK, .seq = 1, .ack = 1, .size = 10));
        outbound[i] = play(out, OUT(.flags = SEGMENT_ACK, .seq = 1, .ack = 11, .size = 10));
    }
    if (slots_find(datapath_slots(datapath), 1)->load != n_connections)
        errx(1, "not every connection was established");

    for (int is_in = 1; is_in >= 0; is_in--) {
        g_autofree char *name = g_strdup_printf("Host agent, a packet %s, %s, %u connections",
                                                is_in ? "in" : "out", scene->family, n_connections);

        measure(name, is_in ? in : out, is_in ? inbound : outbound, n_connections);
    }
    datapath_close(datapath);
}

int main(void)
{
    if (unshare(CLONE_NEWNET))
        err(1, "cannot make a network namespace");
    for (size_t i = 0; i < G_N_ELEMENTS(scenes); i++) {
        bench(&scenes[i], 100);
        bench(&scenes[i], 10000);
    }
    return 0;
}
