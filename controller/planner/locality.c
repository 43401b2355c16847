/* Takes services level by level. Each round plans for all that are still open, so that deeper
 * levels keep their share of the racks and the budget, and settles only the topmost. */
#include "controller/planner/locality.h"

#include "controller/planner/levels.h"

/* Callers that are deeper than this keep their backends in place. */
#define MAX_LEVELS 8

/* A local mapping that exists yields only to one that is this much better. */
#define STICKINESS 1.25

struct rounds {
    const struct plan_input *input;
    struct plan *plan;
    int64_t budget;
    struct service_level *levels;
    GArray *order; /* Of struct ranked: services, heaviest first. */
    bool *settled;
    bool thorough;
    bool sticky;
};

void local_service_limits(const struct local_service *owner, double limits[KNAPSACK_LIMITS])
{
    const struct plan_service *service = owner->service;

    /* Idle capacity in local mappings must leave the residual backends enough for the rest. */
    limits[0] = fmax(0, service->n_backends - service->gbps / service_backend_gbps(service)) + 1e-9;
    /* One backend stays residual. */
    limits[1] = service->n_backends - 1;
    /* Backends that share a rack must leave enough to reach the failure domains. */
    limits[2] = service->n_backends - service->failure_domains;
}

void spot_weights(const struct local_service *owner, const struct spot *spot,
                  double weights[KNAPSACK_LIMITS])
{
    weights[0] = fmax(0, spot->need - spot->gbps / service_backend_gbps(owner->service));
    weights[1] = spot->need;
    weights[2] = spot->need - 1;
}

double locality_worth(const struct locality *locality)
{
    double worth = 0;

    ARRAY_FOREACH(struct local_service, owner, locality->services)
        ARRAY_FOREACH(struct spot, spot, owner->spots)
            worth += spot->chosen ? spot->worth : 0;
    return worth;
}

static bool could_be_local(const struct locality *locality, const struct local_service *owner,
                           const struct spot *spot)
{
    double limits[KNAPSACK_LIMITS], weights[KNAPSACK_LIMITS];

    if (spot->need > spot->origin + (owner->movable ? locality->max_moves : 0) ||
        spot->need > locality->servers[spot->rack])
        return false;
    for (enum switch_table t = 0; t < N_TABLES; t++)
        if (spot_entries(owner, spot, t) > locality->entries[spot->rack * N_TABLES + t])
            return false;
    local_service_limits(owner, limits);
    spot_weights(owner, spot, weights);
    for (int l = 0; l < KNAPSACK_LIMITS; l++)
        if (weights[l] > limits[l])
            return false;
    return true;
}

static void weigh_spot(const struct rounds *rounds, const struct locality *locality,
                       const struct local_service *owner, struct spot *spot)
{
    const struct plan_service *service = owner->service;
    const struct plan *previous = rounds->input->previous;
    bool exists = previous && shares_find(previous->backends[owner->index], spot->rack).local;

    if (spot->gbps == 0 || spot->gbps < service->min_local_gbps / (exists ? 2 : 1) ||
        input_vip(rounds->input, service->vip)->pin != NOT_PINNED)
        return;
    spot->need = service_backends_for(service, spot->gbps);
    if (!could_be_local(locality, owner, spot)) {
        spot->need = 0;
        return;
    }
    spot->worth = spot->gbps * (exists && rounds->sticky ? STICKINESS : 1);
}

/* Merges two lists that are in the order of racks. */
static void find_spots(const struct rounds *rounds, const struct locality *locality,
                       struct local_service *owner, const GArray *demand)
{
    const GArray *backends = owner->service->backends;
    const struct rack_share *shares = (struct rack_share *)backends->data;
    const struct endpoint *sources = (struct endpoint *)demand->data;

    owner->spots = ARRAY_OF(struct spot);
    for (uint32_t b = 0, d = 0; b < backends->len || d < demand->len;) {
        struct spot spot = {.rack = MIN(b < backends->len ? shares[b].rack : NO_SWITCH,
                                        d < demand->len ? sources[d].at : NO_SWITCH)};

        if (b < backends->len && shares[b].rack == spot.rack)
            spot.origin = spot.count = shares[b++].count;
        if (d < demand->len && sources[d].at == spot.rack)
            spot.gbps = sources[d++].gbps;
        weigh_spot(rounds, locality, owner, &spot);
        if (spot.origin || spot.need)
            g_array_append_val(owner->spots, spot);
    }
}

static void charge_pins(struct locality *locality)
{
    ARRAY_FOREACH(struct plan_vip, vip, locality->input->vips)
        if (vip->pin != NOT_PINNED && vip->pin != ON_SMUX)
            locality->entries[vip->pin * N_TABLES + TABLE_TUNNEL] -= vip->extra_tunnels;
    ARRAY_FOREACH(struct plan_service, service, locality->input->services) {
        uint32_t pin = input_vip(locality->input, service->vip)->pin;

        for (enum switch_table t = 0; pin != NOT_PINNED && pin != ON_SMUX && t < N_TABLES; t++)
            locality->entries[pin * N_TABLES + t] -=
                mapping_entries(service, t, service->n_backends, service->gbps);
    }
}

static void locality_init(struct locality *locality, const struct rounds *rounds)
{
    const struct fabric *fabric = rounds->input->fabric;

    *locality = (struct locality){.input = rounds->input,
                                  .services = ARRAY_OF(struct local_service),
                                  .entries = g_new(double, fabric->n_switches *N_TABLES),
                                  .servers = g_new(int64_t, fabric->n_switches),
                                  .max_moves = rounds->budget};
    for (uint32_t s = 0; s < fabric->n_switches; s++) {
        memcpy(&locality->entries[s * N_TABLES], fabric->switches[s].entries,
               sizeof fabric->switches[s].entries);
        locality->servers[s] = fabric->switches[s].servers;
    }
    charge_pins(locality);
}

static void close_services(struct locality *locality)
{
    ARRAY_FOREACH(struct local_service, owner, locality->services)
        g_array_unref(owner->spots);
    g_array_set_size(locality->services, 0);
}

static void locality_clear(struct locality *locality)
{
    close_services(locality);
    g_array_unref(locality->services);
    g_free(locality->entries);
    g_free(locality->servers);
}

static bool is_movable(const struct rounds *rounds, uint32_t service)
{
    const struct service_level *level = &rounds->levels[service];

    return rounds->budget && !level->in_cycle && !(level->calls && level->level >= MAX_LEVELS);
}

static void open_services(const struct rounds *rounds, struct locality *locality)
{
    g_autoptr(GArray) demand = ARRAY_OF(struct endpoint);

    close_services(locality);
    ARRAY_FOREACH(struct ranked, next, rounds->order) {
        struct local_service owner = {.index = next->index,
                                      .service = input_service(rounds->input, next->index),
                                      .movable = is_movable(rounds, next->index)};

        if (rounds->settled[next->index])
            continue;
        plan_demand(rounds->input, rounds->plan, next->index, demand);
        find_spots(rounds, locality, &owner, demand);
        g_array_append_val(locality->services, owner);
    }
}

static void settle(struct rounds *rounds, struct locality *locality,
                   const struct local_service *owner)
{
    GArray *shares = g_array_set_size(rounds->plan->backends[owner->index], 0);

    ARRAY_FOREACH(struct spot, spot, owner->spots) {
        ARRAY_ADD(struct rack_share, shares, spot->rack, spot->count, spot_local(spot));
        locality->servers[spot->rack] -= spot->count;
        locality->max_moves -= MAX(spot->count, spot->origin) - spot->origin;
        for (enum switch_table t = 0; spot->chosen && t < N_TABLES; t++)
            locality->entries[spot->rack * N_TABLES + t] -= spot_entries(owner, spot, t);
    }
    shares_tidy(shares);
    rounds->settled[owner->index] = true;
}

/* The level to settle next: the first with a caller that may move, or all if there is none. */
static uint32_t next_level(const struct rounds *rounds, const struct locality *locality)
{
    uint32_t next = UINT32_MAX;

    ARRAY_FOREACH(struct local_service, owner, locality->services)
        if (owner->movable && rounds->levels[owner->index].calls)
            next = MIN(next, rounds->levels[owner->index].level);
    return next;
}

static bool explain_failure(const struct rounds *rounds, GError **error)
{
    ARRAY_FOREACH(struct plan_service, service, rounds->input->services) {
        bool cycle = rounds->levels[service - input_service(rounds->input, 0)].in_cycle;

        if (service->failure_domains > service->backends->len)
            return fail(error, ERROR_INVALID, "service %s cannot reach %u failure_domains: %s",
                        service->name, service->failure_domains,
                        cycle ? "it is in a cycle of calls, so its backends stay in place"
                              : "making room in other racks takes more than max-moves allows");
    }
    return fail(error, ERROR_FAILED, "found no way to fit the backends into the racks");
}

/* Returns the number of rounds, or 0 on failure. `bound` is that of the first. */
static int run_rounds(struct rounds *rounds, double *bound)
{
    struct locality locality;
    uint32_t level;
    int n_rounds = 0;
    bool valid;

    locality_init(&locality, rounds);
    do {
        double this_bound = INFINITY;

        open_services(rounds, &locality);
        level = next_level(rounds, &locality);
        valid = locality_choose(&locality, rounds->thorough ? &this_bound : NULL);
        if (rounds->thorough || !valid)
            valid = locality_repair(&locality, valid, &this_bound);
        ARRAY_FOREACH(struct local_service, owner, locality.services)
            if (valid && rounds->levels[owner->index].level <= level)
                settle(rounds, &locality, owner);
        if (!n_rounds++)
            *bound = this_bound;
    } while (valid && level != UINT32_MAX);
    locality_clear(&locality);
    return valid ? n_rounds : 0;
}

/* The bound for the demand as the callers' moves have left it, with no favour to old mappings. */
static double final_bound(struct rounds *rounds)
{
    struct locality locality;
    double bound;

    rounds->sticky = false;
    memset(rounds->settled, 0, rounds->plan->n_services * sizeof *rounds->settled);
    locality_init(&locality, rounds);
    open_services(rounds, &locality);
    bound = locality_bound(&locality);
    locality_clear(&locality);
    return bound;
}

bool locality_plan(const struct plan_input *input, const struct plan_options *options,
                   bool thorough, struct plan *plan, GError **error)
{
    g_autofree struct service_level *levels = service_levels(input);
    g_autofree bool *settled = g_new0(bool, plan->n_services);
    g_autoptr(GArray) order = ARRAY_OF(struct ranked);
    struct rounds rounds = {.input = input,
                            .plan = plan,
                            .budget = thorough ? plan_move_budget(input, options) : 0,
                            .levels = levels,
                            .order = order,
                            .settled = settled,
                            .thorough = thorough,
                            .sticky = true};
    double bound = INFINITY;
    int n_rounds;

    for (uint32_t s = 0; s < plan->n_services; s++)
        ARRAY_ADD(struct ranked, order, input_service(input, s)->gbps, s);
    g_array_sort(order, ranked_compare);
    n_rounds = run_rounds(&rounds, &bound);
    if (!n_rounds)
        return explain_failure(&rounds, error);
    if (thorough)
        plan->local_bound = n_rounds == 1 && !input->previous ? bound : final_bound(&rounds);
    locality_widen(input, plan);
    return true;
}
