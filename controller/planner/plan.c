#include "controller/planner/plan.h"

const char *const plan_mode_names[] = {"duet", "rubik-lo", "rubik", "software", NULL};

struct plan_input *plan_input_new(struct fabric *fabric)
{
    struct plan_input *input = g_new(struct plan_input, 1);

    *input = (struct plan_input){.fabric = fabric,
                                 .host_routes = 16384,
                                 .link_headroom = 0.2,
                                 .smux_gbps = 3.6,
                                 .services = ARRAY_OF(struct plan_service),
                                 .vips = ARRAY_OF(struct plan_vip)};
    return input;
}

void plan_input_free(struct plan_input *input)
{
    if (!input)
        return;
    ARRAY_FOREACH(struct plan_service, service, input->services) {
        g_free(service->name);
        g_array_unref(service->backends);
        g_array_unref(service->sources);
        g_array_unref(service->calls);
    }
    ARRAY_FOREACH(struct plan_vip, vip, input->vips)
        g_array_unref(vip->services);
    g_array_unref(input->services);
    g_array_unref(input->vips);
    plan_free(input->previous);
    fabric_free(input->fabric);
    g_free(input);
}

uint32_t plan_input_add_vip(struct plan_input *input)
{
    ARRAY_ADD(struct plan_vip, input->vips, ARRAY_OF(uint32_t), NOT_PINNED, NO_SWITCH, 0);
    return input->vips->len - 1;
}

struct plan_service *plan_input_add_service(struct plan_input *input, const char *name,
                                            uint32_t vip)
{
    uint32_t index = input->services->len;

    g_array_append_val(input_vip(input, vip)->services, index);
    ARRAY_ADD(struct plan_service, input->services, .name = g_strdup(name), .vip = vip,
              .backends = ARRAY_OF(struct rack_share), .sources = ARRAY_OF(struct endpoint),
              .calls = ARRAY_OF(struct plan_call), .failure_domains = 1);
    return input_service(input, index);
}

static int compare_endpoints(const void *a, const void *b)
{
    return COMPARE(((const struct endpoint *)a)->at, ((const struct endpoint *)b)->at);
}

void endpoints_tidy(GArray *endpoints)
{
    struct endpoint *kept = (struct endpoint *)endpoints->data;
    uint32_t n = 0;

    g_array_sort(endpoints, compare_endpoints);
    ARRAY_FOREACH(struct endpoint, e, endpoints) {
        if (n && kept[n - 1].at == e->at)
            kept[n - 1].gbps += e->gbps;
        else if (e->gbps > 0)
            kept[n++] = *e;
    }
    g_array_set_size(endpoints, n);
}

static int compare_shares(const void *a, const void *b)
{
    return COMPARE(((const struct rack_share *)a)->rack, ((const struct rack_share *)b)->rack);
}

void shares_tidy(GArray *shares)
{
    struct rack_share *kept = (struct rack_share *)shares->data;
    uint32_t n = 0;

    g_array_sort(shares, compare_shares);
    ARRAY_FOREACH(struct rack_share, share, shares) {
        if (n && kept[n - 1].rack == share->rack) {
            kept[n - 1].count += share->count;
            kept[n - 1].local += share->local;
        } else if (share->count) {
            kept[n++] = *share;
        }
    }
    g_array_set_size(shares, n);
}

uint32_t shares_residual(const GArray *shares)
{
    uint32_t backends = 0;

    ARRAY_FOREACH(struct rack_share, share, shares)
        backends += share->count - share->local;
    return backends;
}

struct rack_share shares_find(const GArray *shares, uint32_t rack)
{
    const struct rack_share none = {.rack = rack}, *found = NULL;

    if (shares->len)
        found = bsearch(&none, shares->data, shares->len, sizeof none, compare_shares);
    return found ? *found : none;
}

void plan_input_finish(struct plan_input *input)
{
    ARRAY_FOREACH(struct plan_service, service, input->services) {
        shares_tidy(service->backends);
        endpoints_tidy(service->sources);
        service->n_backends = 0;
        service->gbps = service->internet_gbps;
        ARRAY_FOREACH(struct rack_share, share, service->backends)
            service->n_backends += share->count;
        ARRAY_FOREACH(struct endpoint, source, service->sources)
            service->gbps += source->gbps;
        ARRAY_FOREACH(struct plan_call, call, service->calls)
            service->gbps += call->gbps;
    }
}

uint64_t plan_move_budget(const struct plan_input *input, const struct plan_options *options)
{
    uint64_t backends = 0;

    if (options->mode != PLAN_RUBIK)
        return 0;
    ARRAY_FOREACH(struct plan_service, service, input->services)
        backends += service->n_backends;
    return floor(options->max_moves * backends + 1e-9);
}

struct plan *plan_new(const struct plan_input *input)
{
    struct plan *plan = g_new0(struct plan, 1);

    plan->n_services = input->services->len;
    plan->n_vips = input->vips->len;
    plan->backends = g_new(GArray *, plan->n_services);
    plan->holders = g_new(uint32_t, plan->n_vips);
    for (uint32_t s = 0; s < plan->n_services; s++) {
        const struct plan_service *service = input_service(input, s);

        plan->backends[s] = g_array_copy(service->backends);
        plan->hmux_bound += service->gbps;
        plan->local_bound += service->gbps - service->internet_gbps;
    }
    for (uint32_t v = 0; v < plan->n_vips; v++) {
        uint32_t pin = input_vip(input, v)->pin;

        plan->holders[v] = pin == NOT_PINNED ? ON_SMUX : pin;
    }
    return plan;
}

void plan_free(struct plan *plan)
{
    if (!plan)
        return;
    for (uint32_t s = 0; s < plan->n_services; s++)
        g_array_unref(plan->backends[s]);
    g_free(plan->backends);
    g_free(plan->holders);
    g_free(plan);
}

void plan_demand(const struct plan_input *input, const struct plan *plan, uint32_t service,
                 GArray *demand)
{
    const struct plan_service *called = input_service(input, service);

    g_array_set_size(demand, 0);
    g_array_append_vals(demand, called->sources->data, called->sources->len);
    ARRAY_FOREACH(struct plan_call, call, called->calls) {
        double each = call->gbps / input_service(input, call->caller)->n_backends;

        ARRAY_FOREACH(struct rack_share, share, plan->backends[call->caller])
            ARRAY_ADD(struct endpoint, demand, share->rack, each * share->count);
    }
    if (called->calls->len)
        endpoints_tidy(demand);
}
