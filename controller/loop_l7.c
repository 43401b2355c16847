#include "controller/loop_l7.h"

#include "controller/planner/job.h"
#include "controller/planner/yoda.h"
#include "lib/log.h"

#define TIME_LIMIT_S 10

/* Instances are given up only if the rest stay below this part of their capacity, so that a load
 * near a threshold does not bring one in and out. */
#define SCALE_IN_LOAD 0.8

struct round {
    struct yoda_input input;
    GArray *services; /* Of struct yoda_service. */
    GArray *pools;    /* Of uint32_t: their ids. */
    GPtrArray *names; /* Of the instances. */
    uint32_t to_beat; /* Instances in use if the present assignment is valid; else 0. */
    GBytes *plan;
    struct job *job;
};

struct l7_loop {
    uv_loop_t *events;
    struct site *site;
    const struct meter *meter;
    struct round *round;
    uint32_t bound;
    bool overloaded;
};

static void round_free(struct round *round)
{
    ARRAY_FOREACH(struct yoda_service, service, round->services)
        g_array_unref(service->before);
    g_array_unref(round->services);
    g_array_unref(round->pools);
    g_ptr_array_unref(round->names);
    g_bytes_unref(round->plan);
    g_free(round);
}

struct l7_loop *l7_loop_new(uv_loop_t *events, struct site *site, const struct meter *meter)
{
    struct l7_loop *loop = g_new(struct l7_loop, 1);

    *loop = (struct l7_loop){.events = events, .site = site, .meter = meter};
    return loop;
}

void l7_loop_cancel(struct l7_loop *loop)
{
    if (loop->round)
        job_cancel(loop->round->job);
    g_clear_pointer(&loop->round, round_free);
}

void l7_loop_free(struct l7_loop *loop)
{
    if (loop)
        l7_loop_cancel(loop);
    g_free(loop);
}

static bool serves(const struct pool *pool, const char *instance)
{
    return protocol_is_l7(pool->spec.settings.protocol) &&
           (!pool->instances || g_strv_contains((const char **)pool->instances, instance));
}

/* Enough for the load after one of them has failed. */
static uint32_t replicas_for(const struct l7_loop *loop, const struct round *round,
                             const struct pool *pool, const struct yoda_service *service)
{
    double load = service->mbps / round->input.instance_mbps;
    double least = site_setting(loop->site, "l7", "min_instances", 2);
    double replicas = load > 0 && (least > 1 || load > 1) ? ceil(load) + 1 : 1;

    if (pool->instances && replicas < service->before->len)
        replicas = fmin(service->before->len,
                        least > 1 || load > SCALE_IN_LOAD ? ceil(load / SCALE_IN_LOAD) + 1 : 1);
    replicas = pool->spec.instances ? pool->spec.instances : fmax(replicas, least);
    return CLAMP(replicas, 1, MIN(round->names->len, L7_BUCKETS));
}

static void add_service(const struct l7_loop *loop, struct round *round, const struct pool *pool)
{
    const struct rates *rates = meter_rates(loop->meter, pool);
    struct yoda_service service = {.mbps = rates->gbps * 1000,
                                   .rules = json_array_size(pool->spec.settings.rules),
                                   .connections = rates->connections,
                                   .before = ARRAY_OF(uint32_t)};

    for (uint32_t i = 0; i < round->names->len; i++)
        if (serves(pool, round->names->pdata[i]))
            g_array_append_val(service.before, i);
    service.replicas = replicas_for(loop, round, pool, &service);
    service.failures = service.replicas > 1;
    g_array_append_val(round->services, service);
    g_array_append_val(round->pools, pool->id);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static int compare_ids(const void *a, const void *b)
{
    return COMPARE(((const struct pool *)a)->id, ((const struct pool *)b)->id);
}

static struct round *round_new(const struct l7_loop *loop)
{
    const struct site *site = loop->site;
    g_autoptr(GList) pools = NULL;
    struct round *round = g_new(struct round, 1);

    *round = (struct round){
        .input = {.instance_mbps = site_setting(site, "l7", "instance_mbps", 1000),
                  .instance_rules = site_setting(site, "l7", "instance_rules", 50000),
                  .max_migrated = site_setting(site, "l7", "max_migrated_connections", 100000)},
        .services = ARRAY_OF(struct yoda_service),
        .pools = ARRAY_OF(uint32_t),
        .names = g_ptr_array_new_with_free_func(g_free),
    };
    for (size_t i = 0; i < site->instances->len; i++)
        if (node_is_plannable(site->instances->pdata[i]))
            g_ptr_array_add(round->names,
                            g_strdup(((struct node *)site->instances->pdata[i])->name));
    g_ptr_array_sort(round->names, compare_names);
    TABLE_FOREACH(struct pool *, pool, site->pools)
        if (round->names->len && protocol_is_l7(pool->spec.settings.protocol))
            pools = g_list_prepend(pools, pool);
    pools = g_list_sort(pools, compare_ids);
    for (GList *each = pools; each; each = each->next)
        add_service(loop, round, each->data);
    round->input.services = (struct yoda_service *)round->services->data;
    round->input.n_services = round->services->len;
    round->input.n_instances = round->names->len;
    return round;
}

/* How many instances the present assignment uses, or 0 if it must change. */
static uint32_t present_size(const struct yoda_input *input)
{
    g_autofree struct yoda_plan *plan =
        g_malloc0(yoda_plan_size(input->n_services, input->n_instances));
    g_autofree bool *used = g_new0(bool, input->n_instances);

    plan->n_instances = input->n_instances;
    for (size_t s = 0; s < input->n_services; s++) {
        ARRAY_FOREACH(uint32_t, i, input->services[s].before) {
            plan->serves[s * input->n_instances + *i] = true;
            plan->used += !used[*i];
            used[*i] = true;
        }
    }
    return yoda_check(input, plan, NULL) ? plan->used : 0;
}

static void send_plan(void *channel, const struct yoda_plan *plan)
{
    job_send(*(int *)channel, 0, plan, yoda_plan_size(plan->n_services, plan->n_instances));
}

static bool solve(void *context, int channel, UNUSED GError **error)
{
    const struct l7_loop *loop = context;

    send_plan(&channel, yoda_assign(&loop->round->input, send_plan, &channel));
    return true;
}

static void on_plan(void *context, UNUSED uint8_t kind, GBytes *plan)
{
    struct round *round = ((struct l7_loop *)context)->round;

    g_bytes_unref(round->plan);
    round->plan = g_bytes_ref(plan);
}

static void install_service(struct site *site, const struct round *round,
                            const struct yoda_plan *plan, uint32_t index)
{
    struct pool *pool = g_hash_table_lookup(
        site->pools, GUINT_TO_POINTER(g_array_index(round->pools, uint32_t, index)));
    g_autofree char **names = g_new0(char *, round->names->len + 1);
    g_autofree char *list = NULL;

    for (uint32_t i = 0, n = 0; i < round->names->len; i++)
        if (yoda_serves(plan, index, i))
            names[n++] = round->names->pdata[i];
    if (!pool ||
        (pool->instances && g_strv_equal((const char **)pool->instances, (const char **)names)))
        return;
    list = g_strjoinv(", ", names);
    site_event(site, pool->spec.settings.tenant, "l7-instances", pool->spec.settings.name,
               "%s is now served by %s", pool->spec.settings.name, list);
    pool_set_instances(site, pool, names);
}

static void install(struct l7_loop *loop, const struct round *round, const struct yoda_plan *plan)
{
    bool overloaded = plan->overloaded && !round->to_beat;

    if (overloaded && !loop->overloaded)
        site_event(loop->site, NULL, "l7-overloaded", "l7",
                   "the %u L7 instances cannot carry their services within the limits",
                   round->names->len);
    loop->overloaded = overloaded;
    loop->bound = round->to_beat ? MIN(plan->bound, round->to_beat) : plan->bound;
    if (round->to_beat && (plan->overloaded || plan->used >= round->to_beat))
        return;
    for (uint32_t s = 0; s < round->services->len; s++)
        install_service(loop->site, round, plan, s);
}

static void on_done(void *context, const GError *ending)
{
    struct l7_loop *loop = context;
    struct round *round = g_steal_pointer(&loop->round);
    const struct yoda_plan *plan = round->plan ? g_bytes_get_data(round->plan, NULL) : NULL;
    g_autoptr(GError) error = NULL;

    if (plan && yoda_check(&round->input, plan, &error))
        install(loop, round, plan);
    else
        log_warning("L7 services stay where they are: %s", (plan ? error : ending)->message);
    round_free(round);
}

bool l7_loop_plan(struct l7_loop *loop)
{
    static const struct job_ops ops = {solve, on_plan, on_done};
    g_autoptr(GError) error = NULL;
    struct round *round;

    if (loop->round)
        return false;
    round = loop->round = round_new(loop);
    if (round->services->len) {
        round->to_beat = present_size(&round->input);
        round->input.instance_mbps *= round->to_beat ? SCALE_IN_LOAD : 1;
        round->job = job_start(loop->events, &ops, loop, TIME_LIMIT_S, &error);
    } else {
        loop->bound = loop->overloaded = 0;
    }
    if (error)
        log_warning("L7 services stay where they are: %s", error->message);
    if (!round->job)
        g_clear_pointer(&loop->round, round_free);
    return true;
}

static uint32_t count_services(const struct site *site, const struct node *instance)
{
    uint32_t services = 0;

    TABLE_FOREACH(struct record *, record, instance->records)
        services += record->pool && serves(record->pool, instance->name) &&
                    g_hash_table_contains(site->pools, GUINT_TO_POINTER(record->pool->id));
    return services;
}

json_t *l7_loop_json(const struct l7_loop *loop)
{
    json_t *instances = json_array();

    for (size_t i = 0; i < loop->site->instances->len; i++) {
        const struct node *node = loop->site->instances->pdata[i];
        uint32_t services = count_services(loop->site, node);

        json_array_append_new(instances,
                              json_pack("{ss si sb}", "name", node->name, "services", services,
                                        "spare", !services && node_is_plannable(node)));
    }
    return json_pack("{so sI sb}", "instances", instances, "bound", (json_int_t)loop->bound,
                     "overloaded", loop->overloaded);
}

void l7_loop_metrics(const struct l7_loop *loop, struct metrics *metrics)
{
    metrics_add(metrics, "tutti_planner_l7_instances_needed",
                "The fewest L7 instances that could carry the load.", loop->bound, NULL);
    metrics_add(metrics, "tutti_planner_l7_overloaded",
                "1 if the L7 instances are too few for the load.", loop->overloaded, NULL);
}
