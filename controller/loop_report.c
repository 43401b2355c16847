#include "controller/loop_report.h"

#define MAX_LINKS 2000

static json_t *local_json(const struct site *site, const struct pool *pool)
{
    json_t *local = json_object();

    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];

        if (member->local && member_is_active(site, member))
            json_object_set_new(local, member->local,
                                json_integer(member_int(local, member->local) + 1));
    }
    return local;
}

static json_t *demand_json(const struct rates *rates)
{
    g_autoptr(GList) racks = g_list_sort(g_hash_table_get_keys(rates->racks), (GCompareFunc)strcmp);
    json_t *demand = json_object();

    for (GList *each = racks; each; each = each->next)
        json_object_set_new(demand, *(char *)each->data ? each->data : "internet",
                            json_real(*(double *)g_hash_table_lookup(rates->racks, each->data)));
    return demand;
}

static int compare_keys(const void *a, const void *b)
{
    return strcmp(((const struct pool *)a)->key, ((const struct pool *)b)->key);
}

static json_t *services_json(const struct site *site, const struct meter *meter)
{
    g_autoptr(GList) pools = g_list_sort(g_hash_table_get_values(site->pools), compare_keys);
    json_t *services = json_array();

    for (GList *each = pools; each; each = each->next) {
        const struct pool *pool = each->data;
        const struct settings *settings = &pool->spec.settings;
        const struct rates *rates = meter_rates(meter, pool);

        json_array_append_new(services,
                              json_pack("{ss ss ss ss sb so sf so}", "tenant", settings->tenant,
                                        "name", settings->name, "vip", addr_text(&settings->vip).s,
                                        "residual", vip_mux(site, pool->vip), "pinned",
                                        pool->vip->pin != NULL, "local", local_json(site, pool),
                                        "gbps", rates->gbps, "demand", demand_json(rates)));
    }
    return services;
}

json_t *report_placement(const struct site *site, const struct meter *meter)
{
    static const char *const about_a_search[] = {"hmux_bound",   "hmux_gap",    "local_bound",
                                                 "local_gap",    "moved_share", "finished",
                                                 "backend_moves"};
    struct snapshot *snapshot = snapshot_take(site, meter, NULL);
    struct solution *present = snapshot ? snapshot_measure(snapshot, site) : NULL;
    json_t *summary = present ? solution_summary(present) : NULL;
    json_t *links = present ? solution_links(snapshot->input, present, MAX_LINKS) : json_array();

    for (size_t i = 0; i < G_N_ELEMENTS(about_a_search); i++)
        json_object_del(summary, about_a_search[i]);
    solution_free(present);
    snapshot_free(snapshot);
    return json_pack("{so? so so}", "summary", summary, "services", services_json(site, meter),
                     "links", links);
}

/* Names the backends to take: active ones that serve no local mapping, if there are enough. */
static json_t *backends_to_move(const struct site *site, const struct pool *pool,
                                const json_t *move, GHashTable *taken)
{
    json_t *backends = json_array();

    for (int local = 0; local <= 1; local++) {
        for (size_t i = 0; i < pool->members->len; i++) {
            struct member *member = pool->members->pdata[i];

            if ((int64_t)json_array_size(backends) < member_int(move, "count") &&
                (member->local != NULL) == local && member_is_active(site, member) &&
                !g_strcmp0(member_rack(site, member), member_text(move, "from")) &&
                g_hash_table_add(taken, member))
                json_array_append_new(backends, json_pack("{ss si}", "address",
                                                          addr_text(&member->spec.address).s,
                                                          "port", member->spec.port));
        }
    }
    return backends;
}

json_t *report_moves(const struct site *site, const struct snapshot *snapshot,
                     const struct plan *plan)
{
    g_autoptr(json_t) moves = solution_moves(snapshot->input, plan);
    g_autoptr(GHashTable) taken = g_hash_table_new(NULL, NULL);
    json_t *recommendations = json_array(), *move;
    size_t i;

    json_array_foreach(moves, i, move) {
        const struct pool *pool = g_hash_table_lookup(site->named, member_text(move, "service"));

        if (!pool || protocol_is_l7(pool->spec.settings.protocol))
            continue;
        json_object_set_new(move, "tenant", json_string(pool->spec.settings.tenant));
        json_object_set_new(move, "service", json_string(pool->spec.settings.name));
        json_object_set_new(move, "backends", backends_to_move(site, pool, move, taken));
        json_array_append(recommendations, move);
    }
    return recommendations;
}
