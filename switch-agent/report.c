#include "switch-agent/report.h"

#include <linux/if.h>
#include <string.h>

#include "switch-agent/dump.h"

#define MIN_RATE_INTERVAL_MS 900

static const char *const handoff_names[N_HANDOFF_REASONS] = {
    [HANDOFF_NO_SERVICE] = "no_service", [HANDOFF_FRAGMENT] = "fragment",
    [HANDOFF_NO_OWNER] = "no_owner",     [HANDOFF_OTHER_RACK] = "other_rack",
    [HANDOFF_NO_ROOM] = "no_room",
};

static const char *const drop_names[N_DROP_REASONS] = {
    [DROP_NOT_IP] = "not_ip",
    [DROP_FOREIGN_TUNNEL] = "foreign_tunnel",
    [DROP_NOT_TUNNELLED] = "not_tunnelled",
};

static bool is_fabric_link(const struct kernel_link *link)
{
    return (link->flags & (IFF_UP | IFF_LOOPBACK)) == IFF_UP &&
           !g_str_has_prefix(link->name, "tutti") && !g_str_has_prefix(link->name, "ovs-");
}

static json_t *rates_between(const GArray *before, const GArray *after, int64_t elapsed_ms)
{
    json_t *rates = json_object();

    for (size_t i = 0; before && i < after->len; i++) {
        const struct kernel_link *link = &g_array_index(after, struct kernel_link, i);

        for (size_t j = 0; is_fabric_link(link) && j < before->len; j++) {
            const struct kernel_link *was = &g_array_index(before, struct kernel_link, j);

            if (was->index == link->index && was->sent_bytes <= link->sent_bytes)
                json_object_set_new(
                    rates, link->name,
                    json_integer((link->sent_bytes - was->sent_bytes) * 8000 / elapsed_ms));
        }
    }
    return rates;
}

static void measure_links(struct hmux *hmux)
{
    const int64_t now = now_ms(), elapsed = now - hmux->links_read;
    GArray *links = elapsed < MIN_RATE_INTERVAL_MS ? NULL : netlink_links(hmux->netlink, NULL);

    if (!links)
        return;
    json_decref(hmux->link_rates);
    hmux->link_rates = rates_between(hmux->links, links, elapsed);
    g_clear_pointer(&hmux->links, g_array_unref);
    hmux->links = links;
    hmux->links_read = now;
}

void report_usage(struct hmux *hmux)
{
    const struct program *program = hmux->program;

    measure_links(hmux);
    agent_send(hmux->agent, "usage",
               json_pack("{sI sI sO*}", "tunnel_entries", (json_int_t)program->used.tunnels,
                         "ecmp_entries", (json_int_t)program->used.buckets, "links",
                         hmux->link_rates));
    for (size_t i = 0; i < program->refusals->len; i++) {
        const struct refusal *refusal = &g_array_index(program->refusals, struct refusal, i);

        agent_send(
            hmux->agent, "refused",
            json_pack("{ss ss}", "vip", addr_text(&refusal->vip).s, "reason", refusal->reason));
    }
}

static const struct settings *settings_of(const struct hmux *hmux, uint32_t id)
{
    const struct config *config = agent_config(hmux->agent);
    const struct service *service =
        config ? g_hash_table_lookup(config->services, GUINT_TO_POINTER(id)) : NULL;

    return service ? &service->settings : NULL;
}

static void report_services(struct hmux *hmux, struct metrics *metrics)
{
    g_autoptr(GArray) flows = bridges_dump(hmux->bridges, MUX_BRIDGE, TABLE_COUNT, NULL);

    for (size_t i = 0; flows && i < flows->len; i++) {
        const struct dumped_flow *flow = &g_array_index(flows, struct dumped_flow, i);
        const struct settings *settings = settings_of(hmux, flow->match[REG_SERVICE]);

        if (!settings)
            continue;
        metrics_add(metrics, "tutti_switch_packets_total", "Packets that came for a service.",
                    flow->packets, "tenant", settings->tenant, "service", settings->name, NULL);
        metrics_add(metrics, "tutti_switch_bytes_total", "Their bytes, with an Ethernet header.",
                    flow->bytes, "tenant", settings->tenant, "service", settings->name, NULL);
    }
}

/* Adds the counters of a table whose flows match a reason to `counts`. */
static bool count_reasons(struct hmux *hmux, enum bridge bridge, enum table table, uint64_t *counts,
                          size_t n_reasons)
{
    g_autoptr(GArray) flows = bridges_dump(hmux->bridges, bridge, table, NULL);

    for (size_t i = 0; flows && i < flows->len; i++) {
        const struct dumped_flow *flow = &g_array_index(flows, struct dumped_flow, i);

        if (flow->match[REG_REASON] < n_reasons)
            counts[flow->match[REG_REASON]] += flow->packets;
    }
    return flows;
}

static void report_reasons(struct hmux *hmux, struct metrics *metrics)
{
    uint64_t handoffs[N_HANDOFF_REASONS] = {0}, drops[N_DROP_REASONS] = {0};

    if (!count_reasons(hmux, MUX_BRIDGE, TABLE_HANDOFF, handoffs, N_HANDOFF_REASONS) ||
        !count_reasons(hmux, MUX_BRIDGE, TABLE_DROP, drops, N_DROP_REASONS) ||
        !count_reasons(hmux, UNDERLAY_BRIDGE, TABLE_DROP, drops, N_DROP_REASONS))
        return;
    for (int i = 0; i < N_HANDOFF_REASONS; i++)
        metrics_add(metrics, "tutti_switch_handoffs_total", "Packets left to an SMux, by reason.",
                    handoffs[i], "reason", handoff_names[i], NULL);
    for (int i = 0; i < N_DROP_REASONS; i++)
        metrics_add_drops(metrics, drop_names[i], drops[i]);
}

static void report_meters(struct hmux *hmux, struct metrics *metrics)
{
    g_autoptr(GArray) readings = channel_read_meters(bridges_channel(hmux->bridges), NULL);
    uint64_t total = 0;

    for (size_t i = 0; readings && i < readings->len; i++) {
        const struct meter_reading *meter = &g_array_index(readings, struct meter_reading, i);
        const struct settings *settings = settings_of(hmux, meter->id ^ METER_BASE);

        if (!settings)
            continue;
        total += meter->dropped;
        metrics_add(metrics, "tutti_switch_limited_packets_total",
                    "Packets dropped for being over a service's rate limit.", meter->dropped,
                    "tenant", settings->tenant, "service", settings->name, NULL);
    }
    if (readings)
        metrics_add_drops(metrics, "rate_limit", total);
}

/* The kernel queues packets for the userspace datapath, and drops what OVS is too slow to take. */
static void report_queues(struct hmux *hmux, struct metrics *metrics)
{
    static const char *const names[] = {MUX_NAME, UNDERLAY_NAME};
    struct kernel_link link;
    uint64_t total = 0;

    for (size_t i = 0; i < G_N_ELEMENTS(names); i++)
        if (netlink_find_link(hmux->netlink, names[i], &link))
            total += link.unsent_packets;
    metrics_add_drops(metrics, "queue_full", total);
}

static void report_table(struct metrics *metrics, const char *table, double used, double limit)
{
    metrics_add(metrics, "tutti_switch_entries", "Entries in use.", used, "table", table, NULL);
    metrics_add(metrics, "tutti_switch_entries_limit", "The table's budget.", limit, "table", table,
                NULL);
}

static void report_tables(struct hmux *hmux, struct metrics *metrics)
{
    const struct switch_profile *profile = &hmux->profile;
    const struct program *program = hmux->program;
    uint32_t connections;

    report_table(metrics, "tunnel", program->used.tunnels, profile->budget.tunnels);
    report_table(metrics, "ecmp", program->used.buckets, profile->budget.buckets);
    if (channel_count_flows(bridges_channel(hmux->bridges), TABLE_CONNECTION, COOKIE_CONNECTION,
                            COOKIE_MASK, &connections, NULL))
        report_table(metrics, "connection", connections, profile->connections);
    metrics_add(metrics, "tutti_switch_old_versions", "Past tables that connections still use.",
                pipeline_old_versions(hmux->pipeline), NULL);
    metrics_add(metrics, "tutti_switch_refused_services", "Services for which there is no room.",
                program->refusals->len, NULL);
}

void report_metrics(struct hmux *hmux, struct metrics *metrics)
{
    metrics_add(metrics, "tutti_switch_announced_routes", "Prefixes that this switch announces.",
                bird_announced(hmux->bird), NULL);
    if (!hmux->bridges)
        return;
    report_services(hmux, metrics);
    report_reasons(hmux, metrics);
    report_meters(hmux, metrics);
    report_queues(hmux, metrics);
    if (hmux->program)
        report_tables(hmux, metrics);
}
