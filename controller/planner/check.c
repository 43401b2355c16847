#include "controller/planner/check.h"

#include "controller/planner/check_links.h"

#define FAILED_SWITCHES 3

struct checker {
    const struct plan_input *input;
    const struct plan_options *options;
    const struct plan *plan;
    struct plan_figures *figures;
    struct traffic *planned, *pinned, *software;
    double *held;      /* By switch: residual traffic. */
    uint64_t *servers; /* By switch. */
    double *demand;    /* By switch, for the service in hand. */
    GArray *senders;   /* Of uint32_t: the racks with any. */
};

static bool exceeds(double amount, double limit)
{
    return amount > limit * (1 + 1e-7) + 1e-7;
}

static bool check_shares(struct checker *checker, const struct plan_service *service,
                         const GArray *shares, GError **error)
{
    const struct fabric *fabric = checker->input->fabric;
    bool may_be_local = checker->options->mode != PLAN_DUET &&
                        checker->options->mode != PLAN_SOFTWARE &&
                        input_vip(checker->input, service->vip)->pin == NOT_PINNED;
    uint64_t count = 0, local = 0;
    int64_t last_rack = -1;

    ARRAY_FOREACH(struct rack_share, share, shares) {
        uint32_t before = shares_find(service->backends, share->rack).count;

        if (share->rack <= last_rack || share->rack >= fabric->n_switches || !share->count ||
            fabric->switches[share->rack].tier != TIER_TOR)
            return fail(error, ERROR_FAILED, "its list of racks is malformed");
        if (share->local > (may_be_local ? share->count : 0))
            return fail(error, ERROR_FAILED, "%s cannot have %u local backends",
                        fabric->switches[share->rack].name, share->local);
        last_rack = share->rack;
        count += share->count;
        local += share->local;
        checker->servers[share->rack] += share->count;
        checker->figures->moves += share->count > before ? share->count - before : 0;
    }
    if (count != service->n_backends)
        return fail(error, ERROR_FAILED, "it has %" G_GUINT64_FORMAT " backends, not %u", count,
                    service->n_backends);
    if (local == count)
        return fail(error, ERROR_FAILED, "its residual mapping has no backend");
    if (shares->len < service->failure_domains)
        return fail(error, ERROR_FAILED, "it is in %u racks, and failure_domains is %u",
                    shares->len, service->failure_domains);
    checker->figures->backends += count;
    return true;
}

static void add_demand(struct checker *checker, uint32_t rack, double gbps)
{
    if (checker->demand[rack] == 0 && gbps > 0)
        g_array_append_val(checker->senders, rack);
    checker->demand[rack] += gbps;
}

static void find_demand(struct checker *checker, const struct plan_service *service)
{
    ARRAY_FOREACH(uint32_t, rack, checker->senders)
        checker->demand[*rack] = 0;
    g_array_set_size(checker->senders, 0);
    ARRAY_FOREACH(struct endpoint, source, service->sources)
        add_demand(checker, source->at, source->gbps);
    ARRAY_FOREACH(struct plan_call, call, service->calls)
        ARRAY_FOREACH(struct rack_share, share, checker->plan->backends[call->caller])
            add_demand(checker, share->rack,
                       call->gbps * share->count /
                           input_service(checker->input, call->caller)->n_backends);
}

static bool check_mapping(struct checker *checker, const struct plan_service *service,
                          uint32_t holder, uint32_t backends, double gbps, GError **error)
{
    if (exceeds(gbps, backends * service_backend_gbps(service)))
        return fail(error, ERROR_FAILED, "%u backends would get %g Gbps, and backend_gbps is %g",
                    backends, gbps, service_backend_gbps(service));
    checker->figures->total += gbps;
    if (holder == ON_SMUX)
        return true;
    checker->figures->on_switches += gbps;
    for (enum switch_table t = 0; t < N_TABLES; t++)
        checker->figures->entries[holder * N_TABLES + t] +=
            mapping_entries(service, t, backends, gbps);
    return true;
}

static void count_moved(struct checker *checker, uint32_t index, const struct plan_service *service)
{
    const struct plan *before = checker->input->previous, *after = checker->plan;
    bool new_holder = before->holders[service->vip] != after->holders[service->vip];

    checker->figures->moved += new_holder ? service->internet_gbps : 0;
    ARRAY_FOREACH(uint32_t, rack, checker->senders) {
        bool was_local = shares_find(before->backends[index], *rack).local;
        bool is_local = shares_find(after->backends[index], *rack).local;

        if (was_local != is_local || (new_holder && !is_local))
            checker->figures->moved += checker->demand[*rack];
    }
}

static bool check_mappings(struct checker *checker, uint32_t index, GError **error)
{
    const struct plan_service *service = input_service(checker->input, index);
    const GArray *shares = checker->plan->backends[index];
    uint32_t holder = checker->plan->holders[service->vip], backends = service->n_backends;
    bool pinned = input_vip(checker->input, service->vip)->pin != NOT_PINNED;
    struct traffic *traffic = holder == ON_SMUX ? checker->software
                              : pinned          ? checker->pinned
                                                : checker->planned;
    double rest = service->internet_gbps;

    find_demand(checker, service);
    if (checker->input->previous)
        count_moved(checker, index, service);
    ARRAY_FOREACH(struct rack_share, share, shares) {
        if (!share->local)
            continue;
        if (!check_mapping(checker, service, share->rack, share->local,
                           checker->demand[share->rack], error))
            return false;
        checker->figures->local += checker->demand[share->rack];
        checker->figures->local_mappings++;
        checker->demand[share->rack] = 0;
        backends -= share->local;
    }
    traffic_add(traffic, AT_GATEWAYS, holder, service->internet_gbps);
    ARRAY_FOREACH(uint32_t, rack, checker->senders) {
        traffic_add(traffic, *rack, holder, checker->demand[*rack]);
        rest += checker->demand[*rack];
    }
    ARRAY_FOREACH(struct rack_share, share, shares)
        traffic_add(traffic, holder, share->rack, rest * (share->count - share->local) / backends);
    if (holder != ON_SMUX)
        checker->held[holder] += rest;
    return check_mapping(checker, service, holder, backends, rest, error);
}

static bool check_services(struct checker *checker, GError **error)
{
    uint32_t n = checker->input->services->len;

    /* Every list must be sound before a caller's is used for demand. */
    for (uint32_t i = 0; i < 2 * n; i++) {
        const struct plan_service *service = input_service(checker->input, i % n);

        if (i < n ? !check_shares(checker, service, checker->plan->backends[i], error)
                  : !check_mappings(checker, i - n, error)) {
            g_prefix_error(error, "service %s: ", service->name);
            return false;
        }
    }
    if (checker->figures->moves > plan_move_budget(checker->input, checker->options))
        return fail(error, ERROR_FAILED,
                    "%" G_GUINT64_FORMAT " moves are more than max-moves allows",
                    checker->figures->moves);
    return true;
}

static bool check_holders(struct checker *checker, GError **error)
{
    const struct plan_input *input = checker->input;

    if (checker->plan->n_services != input->services->len ||
        checker->plan->n_vips != input->vips->len)
        return fail(error, ERROR_FAILED, "it is for other services");
    for (uint32_t v = 0; v < input->vips->len; v++) {
        const struct plan_vip *vip = input_vip(input, v);
        uint32_t holder = checker->plan->holders[v];
        uint32_t pin = checker->options->mode == PLAN_SOFTWARE ? ON_SMUX : vip->pin;

        if (pin != NOT_PINNED ? holder != pin
                              : holder != ON_SMUX &&
                                    (holder >= input->fabric->n_switches || holder == vip->avoid))
            return fail(error, ERROR_FAILED, "service %s is on a switch that may not hold it",
                        input_service(input, g_array_index(vip->services, uint32_t, 0))->name);
        if (holder == ON_SMUX)
            continue;
        checker->figures->vips_on_switches++;
        checker->figures->entries[holder * N_TABLES + TABLE_TUNNEL] += vip->extra_tunnels;
    }
    if (checker->figures->vips_on_switches > input->host_routes)
        return fail(error, ERROR_FAILED, "%u VIPs are on switches, and host_routes is %u",
                    checker->figures->vips_on_switches, input->host_routes);
    return true;
}

static bool check_switches(const struct checker *checker, GError **error)
{
    const struct fabric *fabric = checker->input->fabric;

    for (uint32_t s = 0; s < fabric->n_switches; s++) {
        const struct fabric_switch *device = &fabric->switches[s];
        const double *used = &checker->figures->entries[s * N_TABLES];

        if (checker->servers[s] > device->servers)
            return fail(error, ERROR_FAILED, "%s has %" G_GUINT64_FORMAT " backends and %u servers",
                        device->name, checker->servers[s], device->servers);
        for (enum switch_table t = 0; t < N_TABLES; t++)
            if (exceeds(used[t], device->entries[t]))
                return fail(error, ERROR_FAILED, "%s needs %.0f %s and has %.0f", device->name,
                            used[t], switch_table_names[t], device->entries[t]);
    }
    return true;
}

/* Pinned VIPs may overfill a link, since the operator chose so; nothing else may then use it. */
static bool check_links(const struct checker *checker, GError **error)
{
    const struct fabric *fabric = checker->input->fabric;
    struct plan_figures *figures = checker->figures;
    g_autofree double *pinned = g_new0(double, fabric->n_links);

    traffic_route(checker->pinned, pinned);
    traffic_route(checker->software, figures->full_load);
    if (!traffic_route(checker->planned, figures->load))
        return fail(error, ERROR_FAILED, "a switch cannot reach a source or backend of its VIP");
    for (uint32_t l = 0; l < fabric->n_links; l++) {
        const struct fabric_link *link = &fabric->links[l];
        const struct fabric_switch *from = &fabric->switches[link->from];
        const struct fabric_switch *to = &fabric->switches[link->to];
        double limit = fmax(pinned[l], link->gbps * (1 - checker->input->link_headroom));

        figures->load[l] += pinned[l];
        figures->full_load[l] += figures->load[l];
        if (exceeds(figures->load[l], limit))
            return fail(error, ERROR_FAILED, "the link from %s to %s would carry %g Gbps of %g",
                        from->name, to->name, figures->load[l], limit);
        figures->peak_utilisation = fmax(figures->peak_utilisation, figures->load[l] / link->gbps);
        figures->full_peak_utilisation =
            fmax(figures->full_peak_utilisation, figures->full_load[l] / link->gbps);
        if (from->tier == TIER_TOR || to->tier == TIER_TOR)
            figures->edge_traffic += figures->full_load[l];
        else
            figures->core_traffic += figures->full_load[l];
    }
    return true;
}

/* Local mappings do not count: their traffic is lost with their rack. */
static double worst_failure(const struct checker *checker)
{
    const struct fabric *fabric = checker->input->fabric;
    g_autoptr(GArray) by_pod = ARRAY_OF(struct endpoint);
    g_autoptr(GArray) by_traffic = ARRAY_OF(struct ranked);
    double worst = 0;

    for (uint32_t s = 0; s < fabric->n_switches; s++) {
        ARRAY_ADD(struct ranked, by_traffic, checker->held[s], s);
        if (fabric->switches[s].pod >= 0)
            ARRAY_ADD(struct endpoint, by_pod, fabric->switches[s].pod, checker->held[s]);
    }
    g_array_sort(by_traffic, ranked_compare);
    for (uint32_t i = 0; i < MIN(by_traffic->len, FAILED_SWITCHES); i++)
        worst += g_array_index(by_traffic, struct ranked, i).key;
    endpoints_tidy(by_pod);
    ARRAY_FOREACH(struct endpoint, pod, by_pod)
        worst = fmax(worst, pod->gbps);
    return worst;
}

/* SMuxes carry what no switch does, and on top of it either a failure or a migration. */
static void count_smuxes(const struct checker *checker)
{
    struct plan_figures *figures = checker->figures;
    double gbps;

    figures->stranded = worst_failure(checker);
    gbps = figures->total - figures->on_switches;
    if (checker->options->mode != PLAN_SOFTWARE)
        gbps = fmin(figures->total, gbps + fmax(figures->stranded, figures->moved));
    figures->smuxes = CLAMP(ceil(gbps / checker->input->smux_gbps - 1e-9), 1, UINT32_MAX);
}

static struct plan_figures *figures_new(const struct fabric *fabric)
{
    struct plan_figures *figures = g_new0(struct plan_figures, 1);

    figures->load = g_new0(double, fabric->n_links);
    figures->full_load = g_new0(double, fabric->n_links);
    figures->entries = g_new0(double, fabric->n_switches *N_TABLES);
    return figures;
}

void plan_figures_free(struct plan_figures *figures)
{
    if (!figures)
        return;
    g_free(figures->load);
    g_free(figures->full_load);
    g_free(figures->entries);
    g_free(figures);
}

struct plan_figures *plan_check(const struct plan_input *input, const struct plan_options *options,
                                const struct plan *plan, GError **error)
{
    const struct fabric *fabric = input->fabric;
    g_autofree double *held = g_new0(double, fabric->n_switches);
    g_autofree uint64_t *servers = g_new0(uint64_t, fabric->n_switches);
    g_autofree double *demand = g_new0(double, fabric->n_switches);
    g_autoptr(GArray) senders = ARRAY_OF(uint32_t);
    struct checker checker = {.input = input,
                              .options = options,
                              .plan = plan,
                              .figures = figures_new(fabric),
                              .planned = traffic_new(fabric),
                              .pinned = traffic_new(fabric),
                              .software = traffic_new(fabric),
                              .held = held,
                              .servers = servers,
                              .demand = demand,
                              .senders = senders};

    if (check_holders(&checker, error) && check_services(&checker, error) &&
        check_switches(&checker, error) && check_links(&checker, error)) {
        count_smuxes(&checker);
    } else {
        g_prefix_error(error, "the plan failed its check: ");
        g_clear_pointer(&checker.figures, plan_figures_free);
    }
    traffic_free(checker.planned);
    traffic_free(checker.pinned);
    traffic_free(checker.software);
    return checker.figures;
}
