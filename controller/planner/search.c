#include "controller/planner/search.h"

#include "controller/planner/locality.h"
#include "controller/planner/residual.h"

/* The greedy reports after this many VIPs, then after eight times as many, and so on. */
#define FIRST_REPORT 512

struct search {
    const struct plan_input *input;
    const struct plan_options *options;
    struct search_observer observer;
};

static void begin(const struct search *search, const char *stage)
{
    if (search->observer.stage)
        search->observer.stage(search->observer.context, stage);
}

static void report(const struct search *search, const struct plan *plan)
{
    if (search->observer.plan)
        search->observer.plan(search->observer.context, plan);
}

static struct residual *place_greedily(const struct search *search, struct plan *plan,
                                       bool report_parts)
{
    struct residual *residual = residual_new(search->input, plan);
    uint64_t tried = 0, next_report = FIRST_REPORT;

    begin(search, "assigning VIPs to switches");
    residual_keep(residual);
    ARRAY_FOREACH(struct residual_vip, vip, residual->vips) {
        if (vip->holder != ON_SMUX)
            continue;
        residual_place(residual, vip);
        if (report_parts && ++tried == next_report && residual->routes_left > 0) {
            report(search, plan);
            next_report *= 8;
        }
    }
    if (search->input->previous)
        residual_relieve(residual);
    report(search, plan);
    return residual;
}

static bool same_backends(const struct plan *a, const struct plan *b)
{
    for (uint32_t s = 0; s < a->n_services; s++)
        if (a->backends[s]->len != b->backends[s]->len ||
            memcmp(a->backends[s]->data, b->backends[s]->data,
                   a->backends[s]->len * sizeof(struct rack_share)))
            return false;
    return true;
}

static bool is_spread(const struct plan_input *input)
{
    ARRAY_FOREACH(struct plan_service, service, input->services)
        if (service->backends->len < service->failure_domains)
            return false;
    return true;
}

/* The fallback, which needs neither GLPK nor a move. */
static struct residual *plan_greedily(const struct search *search, struct plan *plan)
{
    if (!search->input->previous)
        report(search, plan);
    if (search->options->mode == PLAN_DUET) {
        plan->local_bound = 0;
    } else {
        begin(search, "choosing local mappings");
        locality_plan(search->input, search->options, false, plan, NULL);
    }
    return place_greedily(search, plan, true);
}

/* Leaves the better plan in `*plan`, and its VIPs' placement in `*residual`. */
static bool improve_locality(const struct search *search, struct plan **plan,
                             struct residual **residual, GError **error)
{
    struct plan *improved = plan_new(search->input);

    begin(search, "pricing racks and moves with GLPK");
    if (!locality_plan(search->input, search->options, true, improved, error)) {
        plan_free(improved);
        return false;
    }
    if (*residual && same_backends(*plan, improved)) {
        (*plan)->local_bound = improved->local_bound;
        plan_free(improved);
        return true;
    }
    residual_free(*residual);
    plan_free(*plan);
    *plan = improved;
    *residual = place_greedily(search, improved, false);
    return true;
}

static bool place(const struct search *search, struct plan **plan, GError **error)
{
    struct residual *residual = is_spread(search->input) ? plan_greedily(search, *plan) : NULL;
    bool placed =
        search->options->mode == PLAN_DUET || improve_locality(search, plan, &residual, error);

    if (placed) {
        begin(search, "improving the assignment with GLPK");
        residual_repair(residual);
    }
    if (placed && search->options->mode == PLAN_RUBIK) {
        begin(search, "gathering residual backends");
        residual_gather(residual, plan_move_budget(search->input, search->options));
    }
    residual_free(residual);
    return placed;
}

struct plan *plan_search(const struct plan_input *input, const struct plan_options *options,
                         const struct search_observer *observer, GError **error)
{
    const struct search search = {input, options,
                                  observer ? *observer : (struct search_observer){0}};
    struct plan *plan;

    if (!plan_input_feasible(input, options, error))
        return NULL;
    plan = plan_new(input);
    if (options->mode == PLAN_SOFTWARE) {
        plan->local_bound = plan->hmux_bound = 0;
        for (uint32_t v = 0; v < plan->n_vips; v++)
            plan->holders[v] = ON_SMUX;
    } else if (!place(&search, &plan, error)) {
        plan_free(plan);
        return NULL;
    }
    plan->finished = true;
    report(&search, plan);
    return plan;
}
