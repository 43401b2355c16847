#include "tests/packet/smux/rig.h"

#include <bpf/bpf.h>

#include "lib/bpf_counters.h"
#include "lib/hash.h"

struct rig rig = {.options = {.table_mib = 1, .connections = 10000}};

void rig_install(void)
{
    const struct config_change change = {true, true, rig.config.services, NULL};
    g_autoptr(GError) error = NULL;

    if (!install_config(rig.program, rig.directory, &rig.config, &change, &error))
        fail_msg("%s", error->message);
}

int rig_reset(void **state UNUSED)
{
    const struct smux_bpf *bpf = rig.program->bpf;
    struct flow flow;
    struct datagram datagram;

    site_settings_free(rig.config.site);
    rig.config.site = g_new(struct site_settings, 1);
    *rig.config.site = (struct site_settings){
        .fabric = sample_prefixes((const char *[]){"10.0.0.0/8", "fd00::/16", NULL}),
        .pools = sample_prefixes((const char *[]){"198.18.0.0/16", "2001:db8:f::/64", NULL}),
        .transit = sample_prefix("198.19.0.0/24"),
        .mtu = 1500,
    };
    g_hash_table_remove_all(rig.config.services);
    rig_install();
    memset(rig.program->lines, 0, rig.program->n_lines * sizeof(struct line));
    while (!bpf_map_get_next_key(bpf_map__fd(bpf->maps.exacts), NULL, &flow))
        bpf_map_delete_elem(bpf_map__fd(bpf->maps.exacts), &flow);
    while (!bpf_map_get_next_key(bpf_map__fd(bpf->maps.datagrams), NULL, &datagram))
        bpf_map_delete_elem(bpf_map__fd(bpf->maps.datagrams), &datagram);
    for (int i = 0; i < N_DROP_REASONS; i++)
        counters_reset(bpf->maps.drops, i);
    for (int i = 0; i < N_EVENTS; i++)
        counters_reset(bpf->maps.events, i);
    assert_int_equal(directory_table_bytes(rig.directory), 0);
    return 0;
}

int rig_open(void **state)
{
    g_autoptr(GError) error = NULL;

    rig.options.address = sample_addr(MUX);
    rig.options.address6 = sample_addr(MUX6);
    rig.program = program_load(&rig.options, &error);
    if (!rig.program)
        g_error("%s", error->message);
    rig.program->mux->seed[0] = 1;
    rig.program->mux->seed[1] = 2;
    rig.directory = directory_new(rig.program);
    rig.config.services = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)service_free);
    return rig_reset(state);
}

int rig_close(void **state UNUSED)
{
    g_hash_table_unref(rig.config.services);
    g_clear_pointer(&rig.config.site, site_settings_free);
    directory_free(rig.directory);
    program_free(rig.program);
    return 0;
}

struct service *rig_serve(struct sample sample)
{
    struct service *service = sample_service(sample);

    g_hash_table_insert(rig.config.services, GUINT_TO_POINTER(service->id), service);
    rig_install();
    return service;
}

struct outcome rig_run(struct frame frame)
{
    return run_program(rig.program->bpf->progs.smux, frame);
}

uint32_t rig_backend(struct frame ip)
{
    const struct outcome outcome = rig_run(ETHERNET(ip));
    const bool v6 = outcome.frame.bytes[ETH_HLEN] >> 4 == 6;
    const struct tunnel_header *header = (const void *)&outcome.frame.bytes[v6 ? 62 : 42];

    return outcome.verdict == XDP_TX && header->vni == be32(TUNNEL_VNI << 8) ? be32(header->backend)
                                                                             : 0;
}

uint16_t rig_hash(const char *client)
{
    struct addr address;
    uint16_t port;

    assert_true(endpoint_parse(client, &address, &port));
    return flow_hash(&address, be16(port));
}

const struct backend *rig_owner(const struct service *service, const char *client)
{
    return &service->backends[service->mappings[0].owner[rig_hash(client) % service->n_buckets]];
}

struct frame rig_delivery(struct frame inner, const char *client, const struct backend *backend,
                          struct frame_spec outer)
{
    const struct addr *source =
        addr_is_v4(&backend->host) ? &rig.options.address : &rig.options.address6;
    const struct addr_text from = endpoint_text(source, 49152 + rig_hash(client) % 16384);
    const struct addr_text to = endpoint_text(&backend->host, TUNNEL_PORT);

    outer.from = from.s;
    outer.to = to.s;
    outer.df = true;
    outer.flow_label = rig_hash(client);
    outer.backend = backend->agentless ? UINT32_MAX : backend->id;
    return frame_tunnel(inner, outer);
}

uint64_t rig_drops(enum drop_reason reason)
{
    return counters_sum(rig.program->bpf->maps.drops, reason);
}

uint64_t rig_events(enum event event)
{
    return counters_sum(rig.program->bpf->maps.events, event);
}
