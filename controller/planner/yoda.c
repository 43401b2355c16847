/* The greedy looks for the fewest instances that it can fill validly. GLPK then takes a few of
 * those at a time, or all of a small tier, and solves the ILP for the replicas on them. */
#include "controller/planner/yoda.h"

#include "controller/planner/ilp.h"

#define WHOLE_VARIABLES 240
#define WHOLE_WORK 100000000
#define GROUP_INSTANCES 5
#define GROUP_WORK 2000000
#define MAX_GROUPS 60
#define MAX_WORK 40000000

enum load {
    LOAD_FAILOVER,  /* Equation 1. */
    LOAD_RULES,     /* Equation 2. */
    LOAD_TRANSIENT, /* Equations 4 and 5, less the old load, which no choice takes away. */
    N_LOADS,
};

struct instance {
    double load[N_LOADS], limit[N_LOADS];
    uint32_t replicas;
};

struct packer {
    const struct yoda_input *input;
    struct yoda_plan *plan;
    struct instance *instances;
    bool *served;        /* Before; like plan->serves. */
    GArray *by_size;     /* Of struct ranked: services. */
    GArray *by_old_load; /* Of struct ranked: instances. */
    uint64_t work;
};

static size_t cell(const struct packer *packer, uint32_t service, uint32_t instance)
{
    return (size_t)service * packer->input->n_instances + instance;
}

static double old_share(const struct packer *packer, uint32_t service, uint32_t instance)
{
    return packer->served[cell(packer, service, instance)]
               ? 1.0 / packer->input->services[service].before->len
               : 0;
}

static double weight(const struct packer *packer, uint32_t s, uint32_t instance, enum load load)
{
    const struct yoda_service *service = &packer->input->services[s];

    if (load == LOAD_FAILOVER)
        return service->mbps / (service->replicas - service->failures);
    if (load == LOAD_RULES)
        return service->rules;
    return service->mbps * fmax(0, 1.0 / service->replicas - old_share(packer, s, instance));
}

static double connections_on(const struct packer *packer, uint32_t service, uint32_t instance)
{
    return packer->input->services[service].connections * old_share(packer, service, instance);
}

static void set_serves(struct packer *packer, uint32_t service, uint32_t i, bool serves)
{
    struct instance *instance = &packer->instances[i];
    int change = serves - packer->plan->serves[cell(packer, service, i)];

    if (!change)
        return;
    packer->plan->serves[cell(packer, service, i)] = serves;
    for (enum load l = 0; l < N_LOADS; l++)
        instance->load[l] += change * weight(packer, service, i, l);
    packer->plan->migrated -= change * connections_on(packer, service, i);
    packer->plan->used += (instance->replicas + change > 0) - (instance->replicas > 0);
    instance->replicas += change;
}

/* The instance's fuller capacity with the service on it, or with `strict` INFINITY if it breaks a
 * limit. */
static double fullness_with(const struct packer *packer, uint32_t service, uint32_t i, bool strict)
{
    const struct instance *instance = &packer->instances[i];
    double fullness = 0;

    for (enum load l = 0; l < N_LOADS; l++) {
        double load = instance->load[l] + weight(packer, service, i, l);

        if (strict && load > instance->limit[l] + 1e-9)
            return INFINITY;
        if (l != LOAD_TRANSIENT)
            fullness += pow(load / instance->limit[l], 2);
    }
    return fullness;
}

enum packing {
    PACK_KEEPING, /* Every replica that can stay does, before any other is placed. */
    PACK_AFRESH,  /* Largest first, though each still prefers where it was. */
    PACK_ANYHOW,  /* The same, past the limits. */
};

/* Adds replicas on the emptiest of the first `k` instances. Returns whether it has them all. */
static bool add_replicas(struct packer *packer, uint32_t service, uint32_t k, bool only_old,
                         bool strict)
{
    g_autoptr(GArray) choices = ARRAY_OF(struct ranked);
    uint32_t missing = packer->input->services[service].replicas;

    for (uint32_t place = 0; place < k; place++) {
        uint32_t i = g_array_index(packer->by_old_load, struct ranked, place).index;
        bool old = packer->served[cell(packer, service, i)];
        double fullness = fullness_with(packer, service, i, strict);

        if (yoda_serves(packer->plan, service, i))
            missing--;
        else if (!isinf(fullness) && (old || !only_old))
            ARRAY_ADD(struct ranked, choices, (old ? (strict ? 2 : 0.5) : 0) - fullness, i);
    }
    g_array_sort(choices, ranked_compare);
    for (uint32_t c = 0; c < MIN(missing, choices->len); c++)
        set_serves(packer, service, g_array_index(choices, struct ranked, c).index, true);
    return choices->len >= missing;
}

static bool pack(struct packer *packer, uint32_t k, enum packing packing)
{
    for (uint32_t s = 0; s < packer->input->n_services; s++)
        for (uint32_t i = 0; i < packer->input->n_instances; i++)
            set_serves(packer, s, i, false);
    if (packing == PACK_KEEPING)
        ARRAY_FOREACH(struct ranked, service, packer->by_size)
            add_replicas(packer, service->index, k, true, true);
    ARRAY_FOREACH(struct ranked, service, packer->by_size)
        if (!add_replicas(packer, service->index, k, false, packing != PACK_ANYHOW))
            return false;
    return packer->plan->migrated <= packer->input->max_migrated + 1e-6;
}

static bool pack_greedily(struct packer *packer)
{
    for (uint32_t k = packer->plan->bound; k <= packer->input->n_instances; k++)
        if (pack(packer, k, PACK_KEEPING) || pack(packer, k, PACK_AFRESH))
            return true;
    pack(packer, packer->input->n_instances, PACK_ANYHOW);
    return false;
}

/* No packing beats the total volume, or puts two replicas over half full on one instance. */
static uint32_t volume_bound(const struct packer *packer)
{
    const struct yoda_input *input = packer->input;
    double bound = 0;

    for (enum load l = LOAD_FAILOVER; l <= LOAD_RULES; l++) {
        double volume = 0, large = 0;

        for (uint32_t s = 0; s < input->n_services; s++) {
            double size = weight(packer, s, 0, l) / packer->instances[0].limit[l];

            volume += input->services[s].replicas * size;
            large += size > 0.5 ? input->services[s].replicas : 0;
            bound = fmax(bound, input->services[s].replicas);
        }
        bound = fmax(bound, fmax(large, ceil(volume - 1e-9)));
    }
    return fmin(bound, UINT32_MAX);
}

struct model {
    struct ilp *ilp;
    const GArray *group; /* Of uint32_t: instances. */
    int *serves;         /* By service * group->len + place; 0 for none. */
    int *load_rows;      /* By place * N_LOADS + load. */
    int *used;           /* By place. */
    int kept_row;
    double hint; /* The worth of a replica that stays, far below that of an instance. */
};

static void model_instances(const struct packer *packer, struct model *model)
{
    for (uint32_t place = 0; place < model->group->len; place++) {
        const struct instance *instance =
            &packer->instances[g_array_index(model->group, uint32_t, place)];

        model->used[place] = ilp_integer(model->ilp, -1, 0, 1, instance->replicas > 0);
        for (enum load l = 0; l < N_LOADS; l++) {
            int row = model->load_rows[place * N_LOADS + l] = ilp_row(model->ilp, -INFINITY, 0);

            ilp_put(model->ilp, row, model->used[place], -instance->limit[l]);
        }
    }
}

static void model_service(const struct packer *packer, struct model *model, uint32_t s)
{
    uint32_t replicas = 0, n = model->group->len;
    int total;

    ARRAY_FOREACH(uint32_t, i, model->group)
        replicas += yoda_serves(packer->plan, s, *i);
    if (!replicas)
        return;
    total = ilp_row(model->ilp, replicas, replicas);
    for (uint32_t place = 0; place < n; place++) {
        uint32_t i = g_array_index(model->group, uint32_t, place);
        int serves = ilp_integer(model->ilp, packer->served[cell(packer, s, i)] * model->hint, 0, 1,
                                 yoda_serves(packer->plan, s, i));
        int needs_instance = ilp_row(model->ilp, -INFINITY, 0);

        model->serves[s * n + place] = serves;
        ilp_put(model->ilp, total, serves, 1);
        ilp_put(model->ilp, needs_instance, serves, 1);
        ilp_put(model->ilp, needs_instance, model->used[place], -1);
        ilp_put(model->ilp, model->kept_row, serves, connections_on(packer, s, i));
        for (enum load l = 0; l < N_LOADS; l++)
            ilp_put(model->ilp, model->load_rows[place * N_LOADS + l], serves,
                    weight(packer, s, i, l));
    }
}

/* Adopts GLPK's answer if it is the first valid plan or saves an instance. */
static void adopt(struct packer *packer, const struct model *model)
{
    const struct yoda_input *input = packer->input;
    size_t size = yoda_plan_size(input->n_services, input->n_instances);
    g_autofree struct yoda_plan *before = g_memdup2(packer->plan, size);
    uint32_t n = model->group->len;

    for (uint32_t v = 0; v < input->n_services * n; v++)
        if (model->serves[v])
            set_serves(packer, v / n, g_array_index(model->group, uint32_t, v % n),
                       ilp_value(model->ilp, model->serves[v]) > 0.5);
    packer->plan->overloaded = false;
    if ((before->overloaded || packer->plan->used < before->used) &&
        yoda_check(input, packer->plan, NULL))
        return;
    for (uint32_t s = 0; s < input->n_services; s++)
        ARRAY_FOREACH(uint32_t, i, model->group)
            set_serves(packer, s, *i, yoda_serves(before, s, *i));
    packer->plan->overloaded = before->overloaded;
}

/* Returns the fewest instances that the group's replicas could take, as far as GLPK has shown. */
static double solve_group(struct packer *packer, const GArray *group, uint64_t max_work)
{
    const struct yoda_input *input = packer->input;
    g_autofree int *serves = g_new0(int, input->n_services * group->len);
    g_autofree int *load_rows = g_new(int, group->len *N_LOADS);
    g_autofree int *used = g_new(int, group->len);
    struct model model = {ilp_new(), group, serves, load_rows, used, 0, 0};
    double kept = 0, bound;

    for (uint32_t s = 0; s < input->n_services; s++)
        ARRAY_FOREACH(uint32_t, i, group)
            kept += yoda_serves(packer->plan, s, *i) ? connections_on(packer, s, *i) : 0;
    model.hint = 0.01 / (input->n_services * group->len);
    model.kept_row =
        ilp_row(model.ilp, kept + packer->plan->migrated - input->max_migrated, INFINITY);
    model_instances(packer, &model);
    for (uint32_t s = 0; s < input->n_services; s++)
        model_service(packer, &model, s);
    if (ilp_solve(model.ilp, max_work))
        adopt(packer, &model);
    bound = fmax(0, ceil(-ilp_bound(model.ilp) - 1e-6));
    packer->work += ilp_work(model.ilp);
    ilp_free(model.ilp);
    return bound;
}

static void solve_whole(struct packer *packer)
{
    g_autoptr(GArray) group = ARRAY_OF(uint32_t);
    double bound;

    for (uint32_t i = 0; i < packer->input->n_instances; i++)
        g_array_append_val(group, i);
    bound = solve_group(packer, group, WHOLE_WORK);
    packer->plan->bound = fmax(packer->plan->bound, bound);
}

/* Instances in use with much to spare, with some chance in the choice. */
static void solve_emptiest(struct packer *packer, GRand *random)
{
    g_autoptr(GArray) order = ARRAY_OF(struct ranked);
    g_autoptr(GArray) group = ARRAY_OF(uint32_t);

    for (uint32_t i = 0; i < packer->input->n_instances; i++) {
        const struct instance *instance = &packer->instances[i];
        double spare = 1 - fmax(instance->load[LOAD_FAILOVER] / instance->limit[LOAD_FAILOVER],
                                instance->load[LOAD_RULES] / instance->limit[LOAD_RULES]);

        if (instance->replicas)
            ARRAY_ADD(struct ranked, order, spare * g_rand_double_range(random, 0.3, 1), i);
    }
    g_array_sort(order, ranked_compare);
    for (uint32_t place = 0; place < MIN(order->len, GROUP_INSTANCES); place++)
        g_array_append_val(group, g_array_index(order, struct ranked, place).index);
    solve_group(packer, group, GROUP_WORK);
}

static void improve(struct packer *packer)
{
    const struct yoda_input *input = packer->input;
    const struct yoda_plan *plan = packer->plan;
    g_autoptr(GRand) random = g_rand_new_with_seed(1);

    if (plan->bound > input->n_instances || (!plan->overloaded && plan->used <= plan->bound))
        return;
    if ((uint64_t)input->n_services * input->n_instances <= WHOLE_VARIABLES)
        solve_whole(packer);
    for (int n = 0; n < MAX_GROUPS && packer->work < MAX_WORK; n++)
        if (!plan->overloaded && plan->used > plan->bound)
            solve_emptiest(packer, random);
}

/* An instance that is overloaded already may only not get worse. */
static void survey(struct packer *packer)
{
    const struct yoda_input *input = packer->input;

    for (uint32_t s = 0; s < input->n_services; s++) {
        const struct yoda_service *service = &input->services[s];

        for (uint32_t i = 0; service->before && i < service->before->len; i++)
            packer->served[cell(packer, s, g_array_index(service->before, uint32_t, i))] = true;
        ARRAY_ADD(struct ranked, packer->by_size,
                  fmax(weight(packer, s, 0, LOAD_FAILOVER) / input->instance_mbps,
                       (double)service->rules / input->instance_rules),
                  s);
    }
    for (uint32_t i = 0; i < input->n_instances; i++) {
        double mbps = 0, share = 0;

        for (uint32_t s = 0; s < input->n_services; s++) {
            mbps += input->services[s].mbps * old_share(packer, s, i);
            share += (input->services[s].connections + 1) * old_share(packer, s, i);
            packer->plan->migrated += connections_on(packer, s, i);
        }
        packer->instances[i] =
            (struct instance){.limit = {input->instance_mbps, input->instance_rules,
                                        fmax(0, input->instance_mbps - mbps)}};
        ARRAY_ADD(struct ranked, packer->by_old_load, share, i);
    }
    g_array_sort(packer->by_size, ranked_compare);
    g_array_sort(packer->by_old_load, ranked_compare);
}

struct yoda_plan *yoda_assign(const struct yoda_input *input,
                              void (*report)(void *context, const struct yoda_plan *plan),
                              void *context)
{
    struct yoda_plan *plan = g_malloc0(yoda_plan_size(input->n_services, input->n_instances));
    g_autofree struct instance *instances = g_new0(struct instance, input->n_instances);
    g_autofree bool *served = g_new0(bool, (size_t)input->n_services * input->n_instances);
    g_autoptr(GArray) by_size = ARRAY_OF(struct ranked);
    g_autoptr(GArray) by_old_load = ARRAY_OF(struct ranked);
    struct packer packer = {input, plan, instances, served, by_size, by_old_load, 0};

    plan->n_services = input->n_services;
    plan->n_instances = input->n_instances;
    if (!input->n_services || !input->n_instances)
        return plan;
    survey(&packer);
    plan->bound = volume_bound(&packer);
    plan->overloaded = !pack_greedily(&packer);
    if (report)
        report(context, plan);
    improve(&packer);
    plan->migrated = fmax(0, plan->migrated);
    return plan;
}
