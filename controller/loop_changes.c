#include "controller/loop_changes.h"

/* Each one costs a write to the store and a message to every SMux, however little its traffic. */
#define MAX_IN_FLIGHT 256

struct pool_change {
    uint32_t id;
    GHashTable *local; /* A rack's name to the size of its mapping. */
    uint64_t done_at;  /* Of pool->changes. */
};

struct change {
    struct addr vip;
    char *to;   /* A switch, or NULL for the SMuxes. */
    bool moves; /* Else only its local mappings change. */
    double gbps;
    GArray *pools;
};

struct changes {
    struct site *site;
    GQueue waiting, in_flight;
};

static void change_free(void *data)
{
    struct change *change = data;

    ARRAY_FOREACH(struct pool_change, pool, change->pools)
        g_hash_table_unref(pool->local);
    g_array_unref(change->pools);
    g_free(change->to);
    g_free(change);
}

struct changes *changes_new(struct site *site)
{
    struct changes *changes = g_new0(struct changes, 1);

    changes->site = site;
    return changes;
}

void changes_cancel(struct changes *changes)
{
    g_queue_clear_full(&changes->waiting, change_free);
}

void changes_free(struct changes *changes)
{
    if (!changes)
        return;
    changes_cancel(changes);
    g_queue_clear_full(&changes->in_flight, change_free);
    g_free(changes);
}

/* Also true of a member that is marked for a mapping that it cannot serve, as when it is down. */
static bool local_mappings_differ(const struct pool *pool, const GArray *before,
                                  const GArray *after)
{
    uint32_t marked = 0;

    for (size_t i = 0; i < pool->members->len; i++)
        marked += ((struct member *)pool->members->pdata[i])->local != NULL;
    ARRAY_FOREACH(struct rack_share, share, after) {
        if (share->local != shares_find(before, share->rack).local)
            return true;
        marked -= share->local;
    }
    return marked != 0;
}

static void add_service(struct change *change, const struct site *site,
                        const struct snapshot *snapshot, const struct plan *plan, uint32_t index)
{
    const struct plan_input *input = snapshot->input;
    const struct plan_service *service = input_service(input, index);
    const GArray *before = input->previous->backends[index], *after = plan->backends[index];
    const struct pool *pool = snapshot_pool(snapshot, site, index);
    GHashTable *local;

    change->gbps += change->moves ? service->internet_gbps : 0;
    ARRAY_FOREACH(struct endpoint, source, service->sources) {
        uint32_t was = shares_find(before, source->at).local;
        uint32_t is = shares_find(after, source->at).local;

        change->gbps += was != is || (change->moves && !is) ? source->gbps : 0;
    }
    if (!pool || !local_mappings_differ(pool, before, after))
        return;
    local = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    ARRAY_FOREACH(struct rack_share, share, after)
        if (share->local)
            g_hash_table_insert(local, g_strdup(input->fabric->switches[share->rack].name),
                                GUINT_TO_POINTER(share->local));
    ARRAY_ADD(struct pool_change, change->pools, pool->id, local, 0);
}

/* VIPs that leave the switches make room, so they go first; then the heaviest. */
static int compare_changes(const void *left, const void *right, UNUSED void *context)
{
    const struct change *a = left, *b = right;
    bool a_leaves = a->moves && !a->to, b_leaves = b->moves && !b->to;

    return a_leaves != b_leaves ? b_leaves - a_leaves : COMPARE(b->gbps, a->gbps);
}

void changes_plan(struct changes *changes, const struct snapshot *snapshot, const struct plan *plan)
{
    const struct plan_input *input = snapshot->input;

    changes_cancel(changes);
    for (uint32_t v = 0; v < plan->n_vips; v++) {
        struct change *change = g_new(struct change, 1);
        uint32_t holder = plan->holders[v];

        *change = (struct change){
            .vip = g_array_index(snapshot->vips, struct addr, v),
            .to = holder == ON_SMUX ? NULL : g_strdup(input->fabric->switches[holder].name),
            .moves =
                input_vip(input, v)->pin == NOT_PINNED && holder != input->previous->holders[v],
            .pools = ARRAY_OF(struct pool_change),
        };
        ARRAY_FOREACH(uint32_t, service, input_vip(input, v)->services)
            add_service(change, changes->site, snapshot, plan, *service);
        if (change->moves || change->pools->len)
            g_queue_push_tail(&changes->waiting, change);
        else
            change_free(change);
    }
    g_queue_sort(&changes->waiting, compare_changes, NULL);
}

/* Those that serve the mapping already come first, so that few connections need relay. */
static void fill_mapping(struct site *site, struct pool *pool, const char *rack, uint32_t size)
{
    const struct settings *settings = &pool->spec.settings;
    g_autoptr(GArray) ids = ARRAY_OF(uint32_t);
    bool existed = false;

    for (int serving = 1; serving >= 0; serving--) {
        for (size_t i = 0; i < pool->members->len; i++) {
            const struct member *member = pool->members->pdata[i];

            if ((g_strcmp0(member->local, rack) == 0) != serving)
                continue;
            existed |= serving;
            if (ids->len < size && member_is_active(site, member) &&
                !g_strcmp0(member_rack(site, member), rack))
                g_array_append_val(ids, member->id);
        }
    }
    if (existed != (ids->len > 0))
        site_event(site, settings->tenant, "local-mapping", settings->name,
                   existed ? "%s no longer has a local mapping in %s"
                           : "%s has a local mapping in %s",
                   settings->name, rack);
    pool_set_local(site, pool, rack, (uint32_t *)ids->data, ids->len);
}

static void set_local_mappings(struct site *site, struct pool *pool, GHashTable *sizes)
{
    GHashTableIter racks;
    void *rack, *size;

    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];

        if (member->local && !g_hash_table_contains(sizes, member->local))
            g_hash_table_insert(sizes, g_strdup(member->local), GUINT_TO_POINTER(0));
    }
    g_hash_table_iter_init(&racks, sizes);
    while (g_hash_table_iter_next(&racks, &rack, &size))
        fill_mapping(site, pool, rack, GPOINTER_TO_UINT(size));
}

static void begin(struct site *site, struct change *change)
{
    struct vip *vip = g_hash_table_lookup(site->vips, &change->vip);

    if (!vip)
        return;
    /* An operator may have pinned it since the plan was made. */
    if (change->moves && !vip->pin)
        vip_set_planned(site, vip, change->to);
    ARRAY_FOREACH(struct pool_change, wanted, change->pools) {
        struct pool *pool = g_hash_table_lookup(site->pools, GUINT_TO_POINTER(wanted->id));

        if (!pool)
            continue;
        if (vip->pin)
            g_hash_table_remove_all(wanted->local);
        set_local_mappings(site, pool, wanted->local);
        wanted->done_at = pool->changes;
    }
}

/* A VIP that waits for room is at rest on the SMuxes, and must not hold up those that make it. */
static bool has_ended(const struct site *site, const struct change *change)
{
    const struct vip *vip = g_hash_table_lookup(site->vips, &change->vip);

    if (!vip)
        return true;
    ARRAY_FOREACH(struct pool_change, wanted, change->pools) {
        const struct pool *pool = g_hash_table_lookup(site->pools, GUINT_TO_POINTER(wanted->id));

        if (pool && pool->changes_done < wanted->done_at)
            return false;
    }
    return !vip_is_moving(vip) && (vip->blocked || !g_strcmp0(vip->route.holder, vip_wanted(vip)));
}

void changes_advance(struct changes *changes, double max_gbps)
{
    struct change *next;
    double gbps;

    for (size_t n = changes->in_flight.length; n > 0; n--) {
        next = g_queue_pop_head(&changes->in_flight);
        if (has_ended(changes->site, next))
            change_free(next);
        else
            g_queue_push_tail(&changes->in_flight, next);
    }
    gbps = changes_gbps_in_flight(changes);
    while ((next = g_queue_peek_head(&changes->waiting)) &&
           changes->in_flight.length < MAX_IN_FLIGHT &&
           (!changes->in_flight.length || gbps + next->gbps <= max_gbps)) {
        begin(changes->site, next);
        g_queue_push_tail(&changes->in_flight, g_queue_pop_head(&changes->waiting));
        gbps += next->gbps;
    }
}

size_t changes_waiting(const struct changes *changes)
{
    return changes->waiting.length;
}

double changes_gbps_in_flight(const struct changes *changes)
{
    double gbps = 0;

    for (GList *each = changes->in_flight.head; each; each = each->next)
        gbps += ((struct change *)each->data)->gbps;
    return gbps;
}

json_t *changes_json(const struct changes *changes)
{
    const GQueue *queues[] = {&changes->in_flight, &changes->waiting};
    json_t *list = json_array();

    for (size_t q = 0; q < G_N_ELEMENTS(queues); q++) {
        for (GList *each = queues[q]->head; each; each = each->next) {
            const struct change *change = each->data;

            json_array_append_new(list, json_pack("{ss ss sf sb}", "vip", addr_text(&change->vip).s,
                                                  "to", change->to ?: SMUX, "gbps", change->gbps,
                                                  "started", queues[q] == &changes->in_flight));
        }
    }
    return list;
}
