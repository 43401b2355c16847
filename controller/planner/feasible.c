/* Inputs that no plan can satisfy, refused before the search so that the message can say why. */
#include "controller/planner/plan.h"

#define MAX_DEMANDS 30000000

static bool service_feasible(const struct plan_input *input, const struct plan_service *service,
                             GError **error)
{
    if (!service->n_backends)
        return fail(error, ERROR_INVALID, "service %s has no backends", service->name);
    if (service_backends_for(service, service->gbps) > service->n_backends)
        return fail(error, ERROR_INVALID,
                    "service %s: its demand of %g Gbps is more than %u backends carry at "
                    "backend_gbps %g; it needs %.0f",
                    service->name, service->gbps, service->n_backends, service->backend_gbps,
                    service_backends_for(service, service->gbps));
    if (service->failure_domains > service->n_backends)
        return fail(error, ERROR_INVALID,
                    "service %s: failure_domains is %u, but it has only %u backends", service->name,
                    service->failure_domains, service->n_backends);
    if (service->failure_domains > input->fabric->racks->len)
        return fail(error, ERROR_INVALID,
                    "service %s: failure_domains is %u, but the fabric has only %u racks",
                    service->name, service->failure_domains, input->fabric->racks->len);
    return true;
}

static bool domains_feasible(const struct plan_input *input, const struct plan_options *options,
                             GError **error)
{
    uint64_t budget = plan_move_budget(input, options), needed = 0;

    ARRAY_FOREACH(struct plan_service, service, input->services) {
        if (service->failure_domains <= service->backends->len)
            continue;
        needed += service->failure_domains - service->backends->len;
        if (options->mode != PLAN_RUBIK)
            return fail(error, ERROR_INVALID,
                        "service %s: failure_domains is %u, but its backends are in %u racks and "
                        "only the mode rubik moves backends",
                        service->name, service->failure_domains, service->backends->len);
        if (needed > budget)
            return fail(error, ERROR_INVALID,
                        "service %s: failure_domains is %u, but its backends are in %u racks and "
                        "max-moves allows only %" G_GUINT64_FORMAT " moves in all",
                        service->name, service->failure_domains, service->backends->len, budget);
    }
    return true;
}

static bool racks_feasible(const struct plan_input *input, GError **error)
{
    g_autofree uint64_t *used = g_new0(uint64_t, input->fabric->n_switches);

    ARRAY_FOREACH(struct plan_service, service, input->services) {
        ARRAY_FOREACH(struct rack_share, share, service->backends) {
            const struct fabric_switch *tor = &input->fabric->switches[share->rack];

            used[share->rack] += share->count;
            if (used[share->rack] > tor->servers)
                return fail(error, ERROR_INVALID,
                            "service %s: with its %u backends, %s has %" G_GUINT64_FORMAT
                            ", but servers_per_tor is %u",
                            service->name, share->count, tor->name, used[share->rack],
                            tor->servers);
        }
    }
    return true;
}

static bool pins_feasible(const struct plan_input *input, GError **error)
{
    g_autofree double *used = g_new0(double, input->fabric->n_switches *N_TABLES);
    uint32_t routes = 0;

    ARRAY_FOREACH(struct plan_vip, vip, input->vips) {
        if (vip->pin == NOT_PINNED || vip->pin == ON_SMUX)
            continue;
        const struct fabric_switch *holder = &input->fabric->switches[vip->pin];

        routes++;
        used[vip->pin * N_TABLES + TABLE_TUNNEL] += vip->extra_tunnels;
        ARRAY_FOREACH(uint32_t, index, vip->services) {
            const struct plan_service *service = input_service(input, *index);

            if (routes > input->host_routes)
                return fail(error, ERROR_INVALID,
                            "service %s is pinned to %s, but other pins take all %u host_routes",
                            service->name, holder->name, input->host_routes);
            for (enum switch_table t = 0; t < N_TABLES; t++) {
                double *taken = &used[vip->pin * N_TABLES + t];

                *taken += mapping_entries(service, t, service->n_backends, service->gbps);
                if (*taken > holder->entries[t])
                    return fail(error, ERROR_INVALID,
                                "service %s is pinned to %s, which would need %.0f %s and has %.0f",
                                service->name, holder->name, *taken, switch_table_names[t],
                                holder->entries[t]);
            }
        }
    }
    return true;
}

static bool size_feasible(const struct plan_input *input, GError **error)
{
    uint64_t demands = 0;

    ARRAY_FOREACH(struct plan_service, service, input->services) {
        demands += service->sources->len;
        ARRAY_FOREACH(struct plan_call, call, service->calls)
            demands += input_service(input, call->caller)->backends->len;
        if (demands > MAX_DEMANDS)
            return fail(error, ERROR_INVALID,
                        "service %s: more than %d pairs of a service and a rack that sends to it",
                        service->name, MAX_DEMANDS);
    }
    return true;
}

bool plan_input_feasible(const struct plan_input *input, const struct plan_options *options,
                         GError **error)
{
    ARRAY_FOREACH(struct plan_service, service, input->services)
        if (!service_feasible(input, service, error))
            return false;
    return racks_feasible(input, error) && domains_feasible(input, options, error) &&
           pins_feasible(input, error) && size_feasible(input, error);
}
