#include "l7/datapath.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <linux/bpf.h>
#include <sodium.h>
#include <sys/mman.h>
#include <unistd.h>

#include "l7/maps.h"
#include "l7/wire.h"
#include "lib/bpf_counters.h"
#include "lib/bpf_mirror.h"
#include "lib/bpf_pins.h"

#include "l7.skel.h"

/* Timers and the store get a turn after this many segments. */
#define READ_BUDGET 256

struct datapath {
    struct l7_bpf *bpf;
    struct ring_buffer *ring;
    struct table_memory memory;
    int beacon;
    datapath_reader *reader;
    void *context;
    unsigned budget;
    uint64_t bad_checksums;
};

static bool open_beacon(struct datapath *datapath, __be16 *port, GError **error)
{
    struct sockaddr_in address = {AF_INET, .sin_addr = {be32(INADDR_LOOPBACK)}};
    socklen_t length = sizeof(address);

    datapath->beacon = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    if (datapath->beacon < 0 || bind(datapath->beacon, (struct sockaddr *)&address, length) ||
        getsockname(datapath->beacon, (struct sockaddr *)&address, &length))
        return fail_errno(error, "cannot bind a socket on the loopback interface");
    *port = address.sin_port;
    return true;
}

static size_t size_of(const struct bpf_map *map)
{
    return (size_t)bpf_map__max_entries(map) * bpf_map__value_size(map);
}

static void *share(const struct bpf_map *map)
{
    void *memory =
        mmap(NULL, size_of(map), PROT_READ | PROT_WRITE, MAP_SHARED, bpf_map__fd(map), 0);

    return memory == MAP_FAILED ? NULL : memory;
}

static int on_message(void *context, void *data, size_t size)
{
    struct datapath *datapath = context;
    const struct segment *segment = data;
    const uint8_t *payload = size > sizeof(*segment) ? (const uint8_t *)(segment + 1) : NULL;
    const bool whole =
        segment->arrival != ARRIVAL_PASSED && !segment->icmp_type && (payload || !segment->length);

    /* The daemon computes checksums afresh for what it sends on, which would hide damage. */
    if (whole && !wire_is_intact(segment, payload))
        datapath->bad_checksums++;
    else
        datapath->reader(datapath->context, segment, payload);
    return --datapath->budget ? 0 : -EAGAIN;
}

static bool load(struct datapath *datapath, uint32_t n_flows, GError **error)
{
    struct table_memory *memory = &datapath->memory;
    struct l7_bpf *bpf = datapath->bpf = l7_bpf__open();
    bool adopted;

    if (!bpf)
        return fail_errno(error, "cannot open the BPF program");
    memory->n_flows = n_flows;
    memory->n_chains = 1u << g_bit_storage(2 * n_flows - 1);
    randombytes_buf(&memory->key, sizeof(memory->key));
    bpf->rodata->constants.hash_key = memory->key;
    bpf->rodata->constants.chain_mask = memory->n_chains - 1;
    bpf_map__set_max_entries(bpf->maps.flows, n_flows);
    bpf_map__set_max_entries(bpf->maps.heads, memory->n_chains / 2);
    if (!open_beacon(datapath, &bpf->rodata->constants.beacon_port, error) ||
        !pins_load(bpf->skeleton, NULL, 0, &adopted, error))
        return false;
    memory->flows = share(bpf->maps.flows);
    memory->heads = share(bpf->maps.heads);
    datapath->ring = ring_buffer__new(bpf_map__fd(bpf->maps.ring), on_message, datapath, NULL);
    if (!memory->flows || !memory->heads || !datapath->ring)
        return fail_errno(error, "cannot map the flow table");
    return true;
}

struct datapath *datapath_new(uint32_t n_flows, datapath_reader *reader, void *context,
                              GError **error)
{
    struct datapath *datapath = g_new(struct datapath, 1);

    *datapath = (struct datapath){.beacon = -1, .reader = reader, .context = context};
    if (!load(datapath, n_flows, error))
        g_clear_pointer(&datapath, datapath_free);
    return datapath;
}

void datapath_free(struct datapath *datapath)
{
    if (!datapath)
        return;
    if (datapath->memory.flows)
        munmap(datapath->memory.flows, size_of(datapath->bpf->maps.flows));
    if (datapath->memory.heads)
        munmap(datapath->memory.heads, size_of(datapath->bpf->maps.heads));
    if (datapath->beacon >= 0)
        close(datapath->beacon);
    ring_buffer__free(datapath->ring);
    l7_bpf__destroy(datapath->bpf);
    g_free(datapath);
}

const struct table_memory *datapath_memory(const struct datapath *datapath)
{
    return &datapath->memory;
}

const struct bpf_program *datapath_program(const struct datapath *datapath)
{
    return datapath->bpf->progs.l7_ingress;
}

bool datapath_set_fabric(struct datapath *datapath, const GArray *prefixes, GError **error)
{
    return mirror_prefixes(datapath->bpf->maps.fabric, prefixes, error);
}

void datapath_set_shortcut(struct datapath *datapath, const struct addr *self)
{
    datapath->bpf->bss->offer = shortcut_offer(self);
}

bool datapath_listen(struct datapath *datapath, const struct addr *vip, uint16_t port,
                     GError **error)
{
    const struct listener_key key = {*vip, port};

    if (bpf_map_update_elem(bpf_map__fd(datapath->bpf->maps.listeners), &key, &(uint8_t){1},
                            BPF_ANY))
        return fail_errno(error, "cannot listen on %s", endpoint_text(vip, port).s);
    return true;
}

void datapath_unlisten(struct datapath *datapath, const struct addr *vip, uint16_t port)
{
    bpf_map_delete_elem(bpf_map__fd(datapath->bpf->maps.listeners),
                        &(struct listener_key){*vip, port});
}

void datapath_note_syn_ack(struct datapath *datapath, const struct segment *syn_ack)
{
    const uint32_t ack = syn_ack->seq + 1;

    datapath->bpf->bss->handshakes[ack % N_HANDSHAKES] = handshake_of(syn_ack->ack, ack);
}

void datapath_serve_until(struct datapath *datapath, int64_t until)
{
    datapath->bpf->bss->serving_until = until * 1000000;
}

int datapath_fd(const struct datapath *datapath)
{
    return bpf_map__fd(datapath->bpf->maps.ring);
}

bool datapath_read(struct datapath *datapath)
{
    datapath->budget = READ_BUDGET;
    return ring_buffer__consume(datapath->ring) == -EAGAIN;
}

/* A test run is the one way to call a tc program from user space. It asks for no output. */
void datapath_replay(struct datapath *datapath, uint32_t ticket)
{
    static const uint8_t blank[ETH_ZLEN];
    const struct __sk_buff context = {.cb = {ticket}};

    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = blank, .data_size_in = sizeof(blank),
                .ctx_in = &context, .ctx_size_in = sizeof(context));
    bpf_prog_test_run_opts(bpf_program__fd(datapath->bpf->progs.l7_replay), &run);
}

uint64_t datapath_drops(const struct datapath *datapath, enum drop reason)
{
    return counters_sum(datapath->bpf->maps.drops, reason) +
           (reason == DROP_CHECKSUM ? datapath->bad_checksums : 0);
}
