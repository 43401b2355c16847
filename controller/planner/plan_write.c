#include "controller/planner/plan_file.h"

#include "controller/planner/levels.h"

#define MAX_NAMED 10
#define BUSIEST_LINKS 20
#define PERCENTILES 100

static json_t *rounded(double value)
{
    return json_real(round(value * 1e9) / 1e9);
}

static json_t *share_of(double part, double whole)
{
    return rounded(whole > 0 ? CLAMP(part / whole, 0, 1) : 0);
}

static json_t *gap_below(double bound, double reached)
{
    return share_of(bound - reached, bound);
}

static const char *switch_name(const struct plan_input *input, uint32_t index)
{
    return index == ON_SMUX ? "smux" : input->fabric->switches[index].name;
}

static json_t *shares_json(const struct plan_input *input, const GArray *shares, bool local)
{
    json_t *racks = json_object();

    ARRAY_FOREACH(struct rack_share, share, shares)
        if (!local || share->local)
            json_object_set_new_nocheck(racks, switch_name(input, share->rack),
                                        json_integer(local ? share->local : share->count));
    return racks;
}

static json_t *services_json(const struct plan_input *input, const struct plan *plan)
{
    json_t *services = json_array();

    for (uint32_t s = 0; s < plan->n_services; s++) {
        const struct plan_service *service = input_service(input, s);

        json_array_append_new(services,
                              json_pack("{ss ss so so so}", "name", service->name, "residual",
                                        switch_name(input, plan->holders[service->vip]), "backends",
                                        shares_json(input, plan->backends[s], false), "local",
                                        shares_json(input, plan->backends[s], true), "gbps",
                                        rounded(service->gbps)));
    }
    return services;
}

/* The racks in which `more` has backends beyond those of `fewer`. */
static GArray *excess(const GArray *more, const GArray *fewer)
{
    GArray *racks = ARRAY_OF(struct rack_share);

    ARRAY_FOREACH(struct rack_share, share, more) {
        uint32_t other = shares_find(fewer, share->rack).count;

        if (share->count > other)
            ARRAY_ADD(struct rack_share, racks, share->rack, share->count - other, 0);
    }
    return racks;
}

json_t *solution_moves(const struct plan_input *input, const struct plan *plan)
{
    json_t *moves = json_array();

    for (uint32_t s = 0; s < plan->n_services; s++) {
        const struct plan_service *service = input_service(input, s);
        g_autoptr(GArray) leaving = excess(service->backends, plan->backends[s]);
        g_autoptr(GArray) arriving = excess(plan->backends[s], service->backends);
        struct rack_share *from = (struct rack_share *)leaving->data;

        ARRAY_FOREACH(struct rack_share, to, arriving) {
            while (to->count) {
                uint32_t count = MIN(from->count, to->count);

                json_array_append_new(moves,
                                      json_pack("{ss ss ss si}", "service", service->name, "from",
                                                switch_name(input, from->rack), "to",
                                                switch_name(input, to->rack), "count", count));
                to->count -= count;
                from->count -= count;
                from += !from->count;
            }
        }
    }
    return moves;
}

static GArray *links_by_utilisation(const struct fabric *fabric, const double *load)
{
    GArray *order = ARRAY_OF(struct ranked);

    for (uint32_t l = 0; l < fabric->n_links; l++)
        ARRAY_ADD(struct ranked, order, load[l] / fabric->links[l].gbps, l);
    g_array_sort(order, ranked_compare);
    return order;
}

json_t *solution_links(const struct plan_input *input, const struct solution *solution, size_t most)
{
    const double *load = solution->figures->full_load;
    g_autoptr(GArray) order = links_by_utilisation(input->fabric, load);
    json_t *links = json_array();

    ARRAY_FOREACH(struct ranked, next, order) {
        const struct fabric_link *link = &input->fabric->links[next->index];

        if (next->key > 0 && json_array_size(links) < most)
            json_array_append_new(
                links, json_pack("{ss ss so so}", "from", switch_name(input, link->from), "to",
                                 switch_name(input, link->to), "gbps", rounded(load[next->index]),
                                 "utilisation", rounded(next->key)));
    }
    return links;
}

static json_t *percentiles_json(const struct fabric *fabric, const struct plan_figures *figures)
{
    g_autoptr(GArray) order = links_by_utilisation(fabric, figures->full_load);
    json_t *percentiles = json_array();

    for (int p = PERCENTILES; order->len && p >= 0; p--) {
        uint32_t place = (order->len - 1) * p / PERCENTILES;

        json_array_append_new(percentiles, rounded(g_array_index(order, struct ranked, place).key));
    }
    return percentiles;
}

static json_t *switches_json(const struct fabric *fabric, const struct plan_figures *figures)
{
    json_t *switches = json_array();

    for (uint32_t s = 0; s < fabric->n_switches; s++) {
        const struct fabric_switch *device = &fabric->switches[s];
        double tables = 0, links = 0;

        for (enum switch_table t = 0; t < N_TABLES; t++)
            if (device->entries[t] > 0)
                tables = fmax(tables, figures->entries[s * N_TABLES + t] / device->entries[t]);
        for (uint32_t l = fabric->first_link[s]; l < fabric->first_link[s + 1]; l++)
            links = fmax(links,
                         fmax(figures->full_load[l], figures->full_load[fabric->links[l].reverse]) /
                             fabric->links[l].gbps);
        json_array_append_new(
            switches,
            json_pack("{ss ss so* so so}", "name", device->name, "tier", tier_names[device->tier],
                      "pod", device->pod < 0 ? NULL : json_integer(device->pod),
                      "table_utilisation", rounded(tables), "link_utilisation", rounded(links)));
    }
    return switches;
}

json_t *solution_summary(const struct solution *solution)
{
    const struct plan_figures *figures = solution->figures;
    const struct plan *plan = solution->plan;
    const struct {
        const char *key;
        json_t *value;
    } members[] = {
        {"hmux_share", share_of(figures->on_switches, figures->total)},
        {"local_share", share_of(figures->local, figures->total)},
        {"max_link_utilisation", rounded(figures->peak_utilisation)},
        {"smuxes_needed", json_integer(figures->smuxes)},
        {"total_gbps", rounded(figures->total)},
        {"hmux_bound", share_of(fmax(plan->hmux_bound, figures->on_switches), figures->total)},
        {"hmux_gap", gap_below(plan->hmux_bound, figures->on_switches)},
        {"local_bound", share_of(fmax(plan->local_bound, figures->local), figures->total)},
        {"local_gap", gap_below(plan->local_bound, figures->local)},
        {"vips_on_switches", json_integer(figures->vips_on_switches)},
        {"local_mappings", json_integer(figures->local_mappings)},
        {"backend_moves", json_integer(figures->moves)},
        {"moved_share", share_of(figures->moved, figures->total)},
        {"failover_gbps", rounded(figures->stranded)},
        {"link_traffic_gbps", rounded(figures->edge_traffic + figures->core_traffic)},
        {"core_traffic_gbps", rounded(figures->core_traffic)},
        {"max_link_utilisation_with_smuxes", rounded(figures->full_peak_utilisation)},
        {"finished", json_boolean(plan->finished)},
    };
    json_t *summary = json_object();

    for (size_t i = 0; i < G_N_ELEMENTS(members); i++)
        json_object_set_new(summary, members[i].key, members[i].value);
    return summary;
}

struct roll {
    GString *names;
    uint32_t count;
};

static void roll_add(struct roll *roll, const char *name)
{
    if (roll->count++ < MAX_NAMED)
        g_string_append_printf(roll->names, "%s%s", roll->count > 1 ? ", " : "", name);
}

static void roll_finish(struct roll *roll, const char *note, json_t *notes)
{
    if (roll->count > MAX_NAMED)
        g_string_append_printf(roll->names, " and %u more", roll->count - MAX_NAMED);
    if (roll->count)
        json_array_append_new(notes, json_sprintf("%s: %s", note, roll->names->str));
    g_string_free(roll->names, TRUE);
}

static json_t *notes_json(const struct plan_input *input, const struct solution *solution)
{
    g_autofree struct service_level *levels = service_levels(input);
    struct roll cycles = {g_string_new(NULL), 0}, oversized = {g_string_new(NULL), 0};
    const struct plan *plan = solution->plan;
    json_t *notes = json_array();
    double largest = 0;

    if (solution->interruption)
        json_array_append_new(notes, json_sprintf("%s; this is the last plan that it had found",
                                                  solution->interruption));
    for (uint32_t s = 0; s < input->fabric->n_switches; s++)
        largest = fmax(largest, input->fabric->switches[s].entries[TABLE_TUNNEL]);
    for (uint32_t s = 0; s < plan->n_services; s++) {
        if (levels[s].in_cycle && solution->options.mode == PLAN_RUBIK)
            roll_add(&cycles, input_service(input, s)->name);
        if (largest > 0 && shares_residual(plan->backends[s]) > largest)
            roll_add(&oversized, input_service(input, s)->name);
    }
    roll_finish(&cycles, "in a cycle of calls, so their backends stay in place", notes);
    roll_finish(&oversized, "on the SMuxes, with more backends than any switch has tunnel_entries",
                notes);
    return notes;
}

json_t *solution_to_json(const struct plan_input *input, const struct solution *solution)
{
    return json_pack("{ss so so so so so so so}", "mode", plan_mode_names[solution->options.mode],
                     "summary", solution_summary(solution), "notes", notes_json(input, solution),
                     "services", services_json(input, solution->plan), "moves",
                     solution_moves(input, solution->plan), "busiest_links",
                     solution_links(input, solution, BUSIEST_LINKS), "link_percentiles",
                     percentiles_json(input->fabric, solution->figures), "switches",
                     switches_json(input->fabric, solution->figures));
}

static json_t *demand_json(const struct plan_input *input, const struct plan_service *service)
{
    json_t *demand = json_object();

    ARRAY_FOREACH(struct endpoint, source, service->sources)
        json_object_set_new(demand, switch_name(input, source->at), rounded(source->gbps));
    ARRAY_FOREACH(struct plan_call, call, service->calls) {
        g_autofree char *key =
            g_strconcat("service:", input_service(input, call->caller)->name, NULL);

        json_object_set_new(demand, key, rounded(call->gbps));
    }
    if (service->internet_gbps > 0)
        json_object_set_new(demand, "internet", rounded(service->internet_gbps));
    return demand;
}

json_t *workload_to_json(const struct workload *workload, const struct plan_input *input)
{
    const struct fat_tree *shape = &workload->fabric;
    json_t *services = json_array();

    ARRAY_FOREACH(struct plan_service, service, input->services)
        json_array_append_new(
            services, json_pack("{ss so so si so}", "name", service->name, "backends",
                                shares_json(input, service->backends, false), "backend_gbps",
                                rounded(fmax(service->backend_gbps, 1e-8)), "failure_domains",
                                service->failure_domains, "demand", demand_json(input, service)));
    return json_pack(
        "{s{si sI sf} s{si si si si sf sf si si si sf sf} so}", "synthetic", "services",
        workload->services, "seed", (json_int_t)workload->seed, "hour", workload->hour, "fabric",
        "pods", shape->pods, "tors_per_pod", shape->tors_per_pod, "aggs_per_pod",
        shape->aggs_per_pod, "cores", shape->cores, "tor_agg_gbps", shape->tor_agg_gbps,
        "agg_core_gbps", shape->agg_core_gbps, "servers_per_tor", shape->servers_per_tor,
        "tunnel_entries", (int)shape->entries[TABLE_TUNNEL], "host_routes", input->host_routes,
        "link_headroom", input->link_headroom, "smux_gbps", input->smux_gbps, "services", services);
}
