#include "controller/loop_meter.h"

#include <math.h>

#define REPORT_LIFETIME_MS 2500
#define FORGOTTEN_GBPS 1e-7
#define MAX_REPORTED 1e15

struct meter {
    GHashTable *rates; /* By pool id. */
    struct rates none;
    int64_t sampled_at;
    uint64_t samples;
};

static void rates_free(void *rates)
{
    g_hash_table_unref(((struct rates *)rates)->racks);
    g_free(rates);
}

struct meter *meter_new(void)
{
    struct meter *meter = g_new0(struct meter, 1);

    meter->rates = g_hash_table_new_full(NULL, NULL, NULL, rates_free);
    meter->none.racks = g_hash_table_new(g_str_hash, g_str_equal);
    return meter;
}

void meter_free(struct meter *meter)
{
    if (!meter)
        return;
    g_hash_table_unref(meter->rates);
    g_hash_table_unref(meter->none.racks);
    g_free(meter);
}

static gboolean fade_rack(UNUSED void *rack, void *gbps, void *kept)
{
    return (*(double *)gbps *= *(double *)kept) < FORGOTTEN_GBPS;
}

static gboolean fade_rates(UNUSED void *id, void *value, void *kept)
{
    struct rates *rates = value;

    g_hash_table_foreach_remove(rates->racks, fade_rack, kept);
    rates->gbps *= *(double *)kept;
    rates->connections *= *(double *)kept;
    return !g_hash_table_size(rates->racks) && rates->connections < 0.1;
}

static struct rates *rates_for(struct meter *meter, uint32_t id)
{
    struct rates *rates = g_hash_table_lookup(meter->rates, GUINT_TO_POINTER(id));

    if (!rates) {
        rates = g_new0(struct rates, 1);
        rates->racks = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
        g_hash_table_insert(meter->rates, GUINT_TO_POINTER(id), rates);
    }
    return rates;
}

static double reported(const json_t *number)
{
    return CLAMP(json_number_value(number), 0, MAX_REPORTED);
}

static void add_report(struct rates *rates, const struct site *site, const json_t *report,
                       double weight)
{
    const char *key;
    json_t *bps;

    rates->connections += weight * reported(json_object_get(report, "connections"));
    json_object_foreach(json_object_get(report, "bps"), key, bps) {
        const char *rack = g_hash_table_contains(site->racks, key) ? key : "";
        double *gbps = g_hash_table_lookup(rates->racks, rack);

        if (!gbps)
            g_hash_table_insert(rates->racks, g_strdup(rack), gbps = g_new0(double, 1));
        *gbps += weight * reported(bps) / 1e9;
        rates->gbps += weight * reported(bps) / 1e9;
    }
}

/* A node is believed only about services that it has been given. */
static void add_node(struct meter *meter, const struct site *site, const struct node *node,
                     double weight)
{
    json_t *report;
    size_t i;

    json_array_foreach(json_object_get(node->traffic, "services"), i, report) {
        struct pool *pool =
            g_hash_table_lookup(site->pools, GUINT_TO_POINTER(member_int(report, "id")));

        if (pool && g_hash_table_contains(node->records, &pool->record))
            add_report(rates_for(meter, pool->id), site, report, weight);
    }
}

void meter_sample(struct meter *meter, const struct site *site, int64_t now, double memory_ms)
{
    /* While there are few samples they count alike, so that the first are not taken for a rise. */
    double kept = fmin(exp((meter->sampled_at - now) / memory_ms), 1 - 1.0 / ++meter->samples);

    meter->sampled_at = now;
    g_hash_table_foreach_remove(meter->rates, fade_rates, &kept);
    TABLE_FOREACH(struct node *, node, site->nodes)
        if (!node_is_mux(node) && now - node->traffic_at < REPORT_LIFETIME_MS)
            add_node(meter, site, node, 1 - kept);
}

const struct rates *meter_rates(const struct meter *meter, const struct pool *pool)
{
    return g_hash_table_lookup(meter->rates, GUINT_TO_POINTER(pool->id)) ?: &meter->none;
}
