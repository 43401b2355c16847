#include "switch-agent/pipeline.h"

#include <inttypes.h>

#include "switch-agent/dump.h"
#include "switch-agent/fixed_flows.h"
#include "switch-agent/holding.h"

struct pipeline {
    const struct switch_profile *profile;
    GHashTable *holdings;      /* By service id. */
    GPtrArray *own[N_BRIDGES]; /* The flows of no holding. */
    struct program program;
};

/* A service that asks for room. */
struct claim {
    struct holding *holding;
    struct duty duty;
    enum {
        INSTALLED,
        CHANGED,
        NEW
    } standing;
};

static GArray *prefixes_new(void)
{
    return g_array_new(false, false, sizeof(struct prefix));
}

static void program_init(struct program *program)
{
    *program = (struct program){
        .flows = {g_ptr_array_new(), g_ptr_array_new()},
        .meters = g_array_new(false, false, sizeof(struct meter)),
        .vips = prefixes_new(),
        .local_vips = prefixes_new(),
        .local_sources = prefixes_new(),
        .transients = prefixes_new(),
        .announced = prefixes_new(),
        .yielding = prefixes_new(),
        .refusals = g_array_new(false, false, sizeof(struct refusal)),
    };
}

static void program_clear(struct program *program)
{
    GArray *arrays[] = {program->meters,        program->vips,       program->local_vips,
                        program->local_sources, program->transients, program->announced,
                        program->yielding,      program->refusals};

    for (size_t i = 0; i < G_N_ELEMENTS(arrays); i++)
        g_array_unref(arrays[i]);
    for (int bridge = 0; bridge < N_BRIDGES; bridge++)
        g_ptr_array_unref(program->flows[bridge]);
}

struct pipeline *pipeline_new(const struct switch_profile *profile)
{
    struct pipeline *pipeline = g_new0(struct pipeline, 1);

    pipeline->profile = profile;
    pipeline->holdings = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)holding_free);
    for (int bridge = 0; bridge < N_BRIDGES; bridge++)
        pipeline->own[bridge] = flows_new();
    program_init(&pipeline->program);
    return pipeline;
}

void pipeline_free(struct pipeline *pipeline)
{
    if (!pipeline)
        return;
    program_clear(&pipeline->program);
    for (int bridge = 0; bridge < N_BRIDGES; bridge++)
        g_ptr_array_unref(pipeline->own[bridge]);
    g_hash_table_unref(pipeline->holdings);
    g_free(pipeline);
}

static struct holding *holding_for(struct pipeline *pipeline, uint32_t id)
{
    struct holding *holding = g_hash_table_lookup(pipeline->holdings, GUINT_TO_POINTER(id));

    if (!holding) {
        holding = holding_new(id);
        g_hash_table_insert(pipeline->holdings, GUINT_TO_POINTER(id), holding);
    }
    return holding;
}

enum adoption_pass {
    NUMBERS,
    CURRENT_BUCKETS,
    EXCEPTIONS,
    N_PASSES
};

static void adopt_flow(struct pipeline *pipeline, const struct dumped_flow *flow,
                       enum adoption_pass pass)
{
    const uint32_t kind = flow->match[REG_MAPPING], version = flow->match[REG_VERSION];

    if (!flow->match[REG_SERVICE] || kind >= N_MAPPING_KINDS)
        return;

    struct holding *holding = holding_for(pipeline, flow->match[REG_SERVICE]);
    struct versions **versions = &holding->versions[kind];

    holding->fits = true;
    if (pass == NUMBERS && (flow->table == TABLE_VERSION || flow->table == TABLE_LEARN)) {
        const bool current = flow->table == TABLE_VERSION;

        if (!*versions)
            *versions = g_new0(struct versions, 1);
        versions_restore_number(*versions, current ? flow->loaded[REG_VERSION] : version, current);
    }
    if (pass == (version ? EXCEPTIONS : CURRENT_BUCKETS) && flow->table == TABLE_BUCKET &&
        *versions)
        versions_restore_bucket(*versions, version, flow->match[REG_HASH], flow->mask[REG_HASH],
                                flow->loaded[REG_TARGET]);
}

void pipeline_adopt(struct pipeline *pipeline, const GArray *dumped)
{
    g_hash_table_remove_all(pipeline->holdings);
    for (int pass = 0; pass < N_PASSES; pass++)
        for (size_t i = 0; i < dumped->len; i++)
            adopt_flow(pipeline, &g_array_index(dumped, struct dumped_flow, i), pass);
}

static int compare_claims(const void *a, const void *b)
{
    const struct claim *x = a, *y = b;

    if (x->standing != y->standing)
        return x->standing < y->standing ? -1 : 1;
    return (x->holding->id > y->holding->id) - (x->holding->id < y->holding->id);
}

/* In the order in which they get room: a service that grows never pushes out one that has not. */
static GArray *list_claims(struct pipeline *pipeline, const struct config *config,
                           const struct config_change *change)
{
    GArray *claims = g_array_new(false, false, sizeof(struct claim));
    g_autoptr(GHashTable) claimed = g_hash_table_new(NULL, NULL);

    TABLE_FOREACH(struct service *, service, config->services) {
        const struct addr *vip = &service->settings.vip;
        struct claim claim = {
            .duty = duty_of(pipeline->profile, service, g_hash_table_lookup(config->routes, vip)),
        };

        if (duty_is_none(&claim.duty))
            continue;
        claim.holding = holding_for(pipeline, service->id);
        claim.holding->stale |=
            change->everything || g_hash_table_contains(change->routes, vip) ||
            g_hash_table_contains(change->services, GUINT_TO_POINTER(service->id));
        claim.standing = !claim.holding->fits ? NEW : claim.holding->stale ? CHANGED : INSTALLED;
        g_hash_table_add(claimed, claim.holding);
        g_array_append_val(claims, claim);
    }
    TABLE_FOREACH(struct holding *, holding, pipeline->holdings) {
        if (!g_hash_table_contains(claimed, holding))
            g_hash_table_iter_remove(&holding_iter);
    }
    g_array_sort(claims, compare_claims);
    return claims;
}

/* Takes room if there is enough. */
static bool spend(struct pipeline *pipeline, const struct budget *cost)
{
    const struct budget *limit = &pipeline->profile->budget;
    struct budget *used = &pipeline->program.used;

    if (used->tunnels + cost->tunnels > limit->tunnels ||
        used->buckets + cost->buckets > limit->buckets)
        return false;
    used->tunnels += cost->tunnels;
    used->buckets += cost->buckets;
    return true;
}

static void refuse(struct pipeline *pipeline, const struct claim *claim)
{
    const struct budget *limit = &pipeline->profile->budget, *used = &pipeline->program.used;
    const struct settings *settings = &claim->duty.service->settings;
    struct refusal refusal = {.vip = settings->vip};

    g_snprintf(refusal.reason, sizeof refusal.reason,
               "%s/%s needs %" PRId64 " tunnel and %" PRId64 " ECMP entries, and %" PRId64
               " and %" PRId64 " are free",
               settings->tenant, settings->name, claim->holding->cost.tunnels,
               claim->holding->cost.buckets, limit->tunnels - used->tunnels,
               limit->buckets - used->buckets);
    g_array_append_val(pipeline->program.refusals, refusal);
    holding_refuse(claim->holding, &claim->duty);
}

static void admit(struct pipeline *pipeline, const struct claim *claim)
{
    struct holding *holding = claim->holding;
    const bool compiled = holding->stale || holding->fits;

    if (holding->stale)
        holding_compile(holding, pipeline->profile, &claim->duty);
    holding->fits = spend(pipeline, &holding->cost);
    if (!holding->fits)
        refuse(pipeline, claim);
    else if (!compiled)
        holding_compile(holding, pipeline->profile, &claim->duty);
}

/* Old versions live in the room that current tables leave. Relay serves those that must go. */
static void admit_history(struct pipeline *pipeline, const struct claim *claim)
{
    struct holding *holding = claim->holding;

    while (!spend(pipeline, &holding->history_cost) && holding_shed_history(holding))
        holding_compile(holding, pipeline->profile, &claim->duty);
}

static void add_host(GArray *prefixes, const struct addr *address)
{
    const struct prefix host = {128, *address};

    g_array_append_val(prefixes, host);
}

static void add_service(struct program *program, const struct claim *claim)
{
    const struct service *service = claim->duty.service;
    const struct mapping *local = claim->duty.local;
    const struct meter meter = {METER_BASE | service->id, service->settings.rate_mbps};

    g_ptr_array_extend(program->flows[MUX_BRIDGE], claim->holding->flows, NULL, NULL);
    if (claim->holding->fits && meter.mbps)
        g_array_append_val(program->meters, meter);
    if (claim->holding->fits && local) {
        add_host(program->local_vips, &service->settings.vip);
        g_array_append_vals(program->local_sources, local->sources->data, local->sources->len);
    }
}

static void add_route(struct pipeline *pipeline, const struct route *route, bool drained)
{
    struct program *program = &pipeline->program;
    const char *name = pipeline->profile->name;
    const bool holder = !g_strcmp0(route->holder, name);

    if (holder || !g_strcmp0(route->leaver, name)) {
        add_host(program->vips, &route->vip);

        /* To withdraw a route that is in use would loop packets until the fabric has heard. */
        if (holder && !drained)
            add_host(program->announced, &route->vip);
        else if (holder || route->covered)
            add_host(program->yielding, &route->vip);
    }
    for (size_t i = 0; i < route->n_parts; i++) {
        if (!g_strcmp0(route->parts[i].holder, name)) {
            add_host(program->transients, &route->parts[i].address);
            add_host(drained ? program->yielding : program->announced, &route->parts[i].address);
        }
    }
}

const struct program *pipeline_compile(struct pipeline *pipeline, const struct config *config,
                                       const struct config_change *change)
{
    struct program *program = &pipeline->program;
    g_autoptr(GArray) claims = list_claims(pipeline, config, change);

    program_clear(program);
    program_init(program);
    for (size_t i = 0; i < claims->len; i++)
        admit(pipeline, &g_array_index(claims, struct claim, i));
    for (size_t i = 0; i < claims->len; i++) {
        admit_history(pipeline, &g_array_index(claims, struct claim, i));
        add_service(program, &g_array_index(claims, struct claim, i));
    }

    for (int bridge = 0; bridge < N_BRIDGES; bridge++)
        g_ptr_array_set_size(pipeline->own[bridge], 0);
    add_mux_flows(pipeline->own[MUX_BRIDGE], pipeline->profile, config->site);
    if (pipeline->profile->userspace)
        add_underlay_flows(pipeline->own[UNDERLAY_BRIDGE], pipeline->profile);
    TABLE_FOREACH(struct route *, route, config->routes)
        add_route(pipeline, route, config->drained);
    for (int bridge = 0; bridge < N_BRIDGES; bridge++)
        g_ptr_array_extend(program->flows[bridge], pipeline->own[bridge], NULL, NULL);
    return program;
}

static size_t count_old(const struct versions *versions)
{
    return versions && versions->n ? versions->n - 1 : 0;
}

bool pipeline_sweep(struct pipeline *pipeline, bool (*in_use)(void *context, uint64_t cookie),
                    void *context)
{
    bool freed = false;

    TABLE_FOREACH(struct holding *, holding, pipeline->holdings) {
        for (int kind = 0; kind < N_MAPPING_KINDS; kind++) {
            struct versions *versions = holding->versions[kind];

            for (size_t i = count_old(versions); i-- > 0;) {
                if (!in_use(context,
                            connection_cookie(holding->id, kind, versions->list[i].number))) {
                    versions_remove(versions, i);
                    freed = holding->stale = true;
                }
            }
        }
    }
    return freed;
}

size_t pipeline_old_versions(const struct pipeline *pipeline)
{
    size_t count = 0;

    TABLE_FOREACH(struct holding *, holding, pipeline->holdings)
        count += count_old(holding->versions[RESIDUAL]) + count_old(holding->versions[LOCAL]);
    return count;
}
