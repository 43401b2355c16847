/* What the daemon says of itself: metrics, and the `usage` report. */
#include "lib/bpf_counters.h"
#include "smux/announcer.h"
#include "smux/prober.h"
#include "smux/smux.h"

static const char *const drop_names[N_DROP_REASONS] = {
    [DROP_MALFORMED] = "malformed",
    [DROP_UNUSED_VIP] = "unused_vip",
    [DROP_UNUSED_PORT] = "unused_port",
    [DROP_UNSUPPORTED_PROTOCOL] = "unsupported_protocol",
    [DROP_NO_BACKEND] = "no_backend",
    [DROP_TOO_BIG] = "too_big",
    [DROP_RATE_LIMIT] = "rate_limit",
    [DROP_STRAY_ICMP] = "stray_icmp",
    [DROP_BAD_SOURCE] = "bad_source",
    [DROP_BAD_TUNNEL] = "bad_tunnel",
    [DROP_FOREIGN_TUNNEL] = "foreign_tunnel",
    [DROP_CONGESTED] = "congested",
    [DROP_NO_HEADROOM] = "no_headroom",
    [DROP_DETOUR_FULL] = "detour_full",
    [DROP_FRAGMENT_TIMEOUT] = "fragment_timeout",
    [DROP_SEND_FAILED] = "send_failed",
};

static const char *const event_names[N_EVENTS] = {
    [EVENT_HANDOFF] = "handoff",
    [EVENT_PING] = "ping",
    [EVENT_LEARN] = "learn",
    [EVENT_SPLIT] = "split",
    [EVENT_EARLY_FRAGMENT] = "early_fragment",
    [EVENT_COLLISION] = "collision",
    [EVENT_OVERFLOW] = "overflow",
    [EVENT_NOT_REMEMBERED] = "not_remembered",
};

static void report_service(const struct smux *smux, const struct service *service,
                           struct metrics *metrics)
{
    const struct service_totals totals = directory_totals(smux->directory, service->id);
    const char *tenant = service->settings.tenant, *name = service->settings.name;

    metrics_add(metrics, "tutti_smux_packets_total", "Packets sent to a service's backends.",
                totals.packets, "tenant", tenant, "service", name, NULL);
    metrics_add(metrics, "tutti_smux_bytes_total", "Their bytes, without the tunnel's.",
                totals.bytes, "tenant", tenant, "service", name, NULL);
    if (service->settings.rate_mbps)
        metrics_add(metrics, "tutti_smux_limited_packets_total",
                    "Packets dropped for being over a service's rate limit.", totals.limited,
                    "tenant", tenant, "service", name, NULL);
}

static void report_gauges(const struct smux *smux, struct metrics *metrics)
{
    const struct {
        const char *name, *help;
        double value;
    } gauges[] = {
        {"tutti_smux_services", "Installed services.", directory_services(smux->directory)},
        {"tutti_smux_table_bytes", "Memory that services' tables take.",
         directory_table_bytes(smux->directory)},
        {"tutti_smux_table_limit_bytes", "Memory that they may take.", smux->program->heap_size},
        {"tutti_smux_map_bytes", "Kernel memory of all maps.", program_memory(smux->program)},
        {"tutti_smux_announced_prefixes", "Prefixes announced through BIRD.",
         announcer_count(smux->announcer)},
        {"tutti_smux_unreachable_hosts", "Hosts that do not answer probes.",
         prober_unreachable(smux->prober)},
        {"tutti_smux_connections", "Connections remembered by their digests.",
         ageing_memos(smux->ageing)},
        {"tutti_smux_exact_connections", "Connections remembered by their whole keys.",
         ageing_exacts(smux->ageing)},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(gauges); i++)
        metrics_add(metrics, gauges[i].name, gauges[i].help, gauges[i].value, NULL);
    for (const char *const *name = smux->attachment.interfaces; *name; name++) {
        const enum xdp_mode mode = attach_mode(*name);

        if (mode != XDP_MODE_AUTO)
            metrics_add(metrics, "tutti_smux_xdp_info", "How an interface runs its XDP program.", 1,
                        "interface", *name, "mode", xdp_mode_names[mode], NULL);
    }
}

void report_metrics(const struct smux *smux, struct metrics *metrics)
{
    const struct smux_bpf *bpf = smux->program->bpf;
    const struct config *config = agent_config(smux->agent);

    for (int i = 0; i < N_DROP_REASONS; i++)
        metrics_add_drops(metrics, drop_names[i],
                          counters_sum(bpf->maps.drops, i) + detour_drops(smux->detour, i));
    for (int i = 0; i < N_EVENTS; i++)
        metrics_add(metrics, "tutti_smux_events_total", "Packets that left the common path.",
                    counters_sum(bpf->maps.events, i), "event", event_names[i], NULL);
    report_gauges(smux, metrics);
    if (config)
        TABLE_FOREACH(const struct service *, service, config->services)
            report_service(smux, service, metrics);
}

void report_usage(const struct smux *smux)
{
    const uint64_t connections = ageing_memos(smux->ageing) + ageing_exacts(smux->ageing);

    agent_send(smux->agent, "usage",
               json_pack("{sI sI sI}", "services", (json_int_t)directory_services(smux->directory),
                         "table_bytes", (json_int_t)directory_table_bytes(smux->directory),
                         "connections", (json_int_t)connections));
}
