#include "controller/planner/fabric.h"

const char *const tier_names[] = {"core", "agg", "tor", NULL};
const char *const switch_table_names[] = {"tunnel_entries", "ecmp_entries", "connection_entries",
                                          NULL};

struct fabric_builder {
    GArray *switches, *links;
    GHashTable *by_name; /* To the index plus one. */
};

struct fabric_builder *fabric_builder_new(void)
{
    struct fabric_builder *builder = g_new(struct fabric_builder, 1);

    builder->switches = ARRAY_OF(struct fabric_switch);
    builder->links = ARRAY_OF(struct fabric_link);
    builder->by_name = g_hash_table_new(g_str_hash, g_str_equal);
    return builder;
}

static uint32_t look_up(GHashTable *by_name, const char *name)
{
    void *found = g_hash_table_lookup(by_name, name);

    return found ? GPOINTER_TO_UINT(found) - 1 : NO_SWITCH;
}

uint32_t fabric_builder_find(const struct fabric_builder *builder, const char *name)
{
    return look_up(builder->by_name, name);
}

uint32_t fabric_find(const struct fabric *fabric, const char *name)
{
    return look_up(fabric->by_name, name);
}

uint32_t fabric_add_switch(struct fabric_builder *builder, const struct fabric_switch *added)
{
    struct fabric_switch copy = *added;

    if (g_hash_table_contains(builder->by_name, added->name))
        return NO_SWITCH;
    copy.name = g_strdup(added->name);
    g_array_append_val(builder->switches, copy);
    g_hash_table_insert(builder->by_name, copy.name, GUINT_TO_POINTER(builder->switches->len));
    return builder->switches->len - 1;
}

void fabric_add_cable(struct fabric_builder *builder, uint32_t a, uint32_t b, double gbps)
{
    ARRAY_ADD(struct fabric_link, builder->links, .from = a, .to = b, .gbps = gbps);
    ARRAY_ADD(struct fabric_link, builder->links, .from = b, .to = a, .gbps = gbps);
}

static int compare_links(const void *left, const void *right)
{
    const struct fabric_link *a = left, *b = right;

    return a->from != b->from ? COMPARE(a->from, b->from) : COMPARE(a->to, b->to);
}

uint32_t fabric_link_between(const struct fabric *fabric, uint32_t from, uint32_t to)
{
    const struct fabric_link key = {.from = from, .to = to};
    const struct fabric_link *found =
        bsearch(&key, fabric->links + fabric->first_link[from], fabric_degree(fabric, from),
                sizeof key, compare_links);

    return found ? found - fabric->links : NO_LINK;
}

static void index_links(struct fabric *fabric, GArray *links)
{
    struct fabric_link *last = NULL;

    g_array_sort(links, compare_links);
    fabric->links = g_new(struct fabric_link, links->len + 1);
    fabric->first_link = g_new0(uint32_t, fabric->n_switches + 1);
    ARRAY_FOREACH(struct fabric_link, link, links) {
        if (last && !compare_links(last, link)) {
            last->gbps += link->gbps;
            continue;
        }
        last = &fabric->links[fabric->n_links++];
        *last = *link;
        fabric->first_link[link->from + 1]++;
    }
    for (uint32_t s = 0; s < fabric->n_switches; s++)
        fabric->first_link[s + 1] += fabric->first_link[s];
    for (struct fabric_link *link = fabric->links; link < fabric->links + fabric->n_links; link++)
        link->reverse = fabric_link_between(fabric, link->to, link->from);
}

/* A switch that has lost every cable takes in nothing, unless it is the whole fabric. */
static void find_gateways(struct fabric *fabric)
{
    fabric->gateways = ARRAY_OF(uint32_t);
    for (enum tier tier = 0; tier < N_TIERS && !fabric->gateways->len; tier++)
        for (uint32_t s = 0; s < fabric->n_switches; s++)
            if (fabric->switches[s].tier == tier && (fabric_degree(fabric, s) || !fabric->n_links))
                g_array_append_val(fabric->gateways, s);
}

struct fabric *fabric_build(struct fabric_builder *builder)
{
    struct fabric *fabric = g_new0(struct fabric, 1);

    fabric->by_name = builder->by_name;
    fabric->n_switches = builder->switches->len;
    fabric->switches = (struct fabric_switch *)g_array_free(builder->switches, FALSE);
    index_links(fabric, builder->links);
    find_gateways(fabric);
    fabric->racks = ARRAY_OF(uint32_t);
    for (uint32_t s = 0; s < fabric->n_switches; s++)
        if (fabric->switches[s].tier == TIER_TOR)
            g_array_append_val(fabric->racks, s);
    g_array_unref(builder->links);
    g_free(builder);
    return fabric;
}

static uint32_t add_numbered(struct fabric_builder *builder, const struct fat_tree *shape,
                             enum tier tier, int pod, uint32_t number)
{
    g_autofree char *name = pod < 0 ? g_strdup_printf("%s-%u", tier_names[tier], number)
                                    : g_strdup_printf("%s-%d-%u", tier_names[tier], pod, number);
    struct fabric_switch added = {.name = name, .tier = tier, .pod = pod};

    added.servers = tier == TIER_TOR ? shape->servers_per_tor : 0;
    memcpy(added.entries, shape->entries, sizeof added.entries);
    return fabric_add_switch(builder, &added);
}

struct fabric *fabric_fat_tree(const struct fat_tree *shape)
{
    struct fabric_builder *builder = fabric_builder_new();

    for (uint32_t core = 0; core < shape->cores; core++)
        add_numbered(builder, shape, TIER_CORE, -1, core);
    for (uint32_t pod = 0; pod < shape->pods; pod++) {
        uint32_t first_agg = builder->switches->len;

        for (uint32_t agg = 0; agg < shape->aggs_per_pod; agg++) {
            add_numbered(builder, shape, TIER_AGG, pod, agg);
            for (uint32_t core = agg; core < shape->cores; core += shape->aggs_per_pod)
                fabric_add_cable(builder, core, first_agg + agg, shape->agg_core_gbps);
        }
        for (uint32_t number = 0; number < shape->tors_per_pod; number++) {
            uint32_t tor = add_numbered(builder, shape, TIER_TOR, pod, number);

            for (uint32_t agg = 0; agg < shape->aggs_per_pod; agg++)
                fabric_add_cable(builder, first_agg + agg, tor, shape->tor_agg_gbps);
        }
    }
    return fabric_build(builder);
}

void fabric_free(struct fabric *fabric)
{
    if (!fabric)
        return;
    for (uint32_t s = 0; s < fabric->n_switches; s++)
        g_free(fabric->switches[s].name);
    g_free(fabric->switches);
    g_free(fabric->links);
    g_free(fabric->first_link);
    g_array_unref(fabric->racks);
    g_array_unref(fabric->gateways);
    g_hash_table_unref(fabric->by_name);
    g_free(fabric);
}

uint32_t fabric_distances(const struct fabric *fabric, uint32_t origin, uint16_t *hops,
                          uint32_t *order)
{
    uint32_t reached = 0;

    for (uint32_t s = 0; s < fabric->n_switches; s++)
        hops[s] = UNREACHABLE;
    hops[origin] = 0;
    order[reached++] = origin;
    for (uint32_t next = 0; next < reached; next++) {
        uint32_t at = order[next];

        for (uint32_t l = fabric->first_link[at]; l < fabric->first_link[at + 1]; l++) {
            uint32_t to = fabric->links[l].to;

            if (hops[to] == UNREACHABLE) {
                hops[to] = hops[at] + 1;
                order[reached++] = to;
            }
        }
    }
    return reached;
}
