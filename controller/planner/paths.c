#include "controller/planner/paths.h"

#include <math.h>

/* Routes are forgotten beyond this many parts, which only a fabric with few twins reaches. */
#define MAX_CACHED_PARTS (16u << 20)

struct part {
    uint32_t link; /* In a first or last hop: the place of the neighbour among the end's links. */
    double fraction;
};

/* One unit of traffic between members of two families that are not neighbours. */
struct unit_route {
    GArray *first, *middle, *last; /* Of struct part. */
};

struct family {
    uint32_t member;
    uint16_t *hops;        /* From `member` to each switch. */
    uint16_t *family_hops; /* From a member to another switch, by that one's family. */
};

struct paths {
    const struct fabric *fabric;
    uint32_t *family_of;
    struct family *families;
    uint32_t n_families;
    GHashTable *routes; /* By from * n_families + to. */
    size_t n_parts;

    /* Scratch. */
    double *at_switch, *at_family, *family_cost;
    uint32_t *queue;
};

void flows_init(struct flows *flows, const struct fabric *fabric)
{
    *flows = (struct flows){.gbps = g_new0(double, fabric->n_links),
                            .links = g_new(uint32_t, fabric->n_links)};
}

void flows_reset(struct flows *flows)
{
    while (flows->n_links)
        flows->gbps[flows->links[--flows->n_links]] = 0;
}

void flows_clear(struct flows *flows)
{
    g_free(flows->gbps);
    g_free(flows->links);
}

static inline void flows_add(struct flows *flows, uint32_t link, double gbps)
{
    if (flows->gbps[link] == 0 && gbps > 0)
        flows->links[flows->n_links++] = link;
    flows->gbps[link] += gbps;
}

static GBytes *neighbours_of(const struct fabric *fabric, uint32_t at)
{
    uint32_t degree = fabric_degree(fabric, at);
    uint32_t *neighbours = g_new(uint32_t, degree + 1);

    for (uint32_t i = 0; i < degree; i++)
        neighbours[i] = fabric->links[fabric->first_link[at] + i].to;
    /* Switches with no cable are not twins of each other. */
    neighbours[degree] = degree ? NO_SWITCH : at;
    return g_bytes_new_take(neighbours, (degree + 1) * sizeof *neighbours);
}

static void find_families(struct paths *paths)
{
    g_autoptr(GHashTable) known =
        g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref, NULL);

    for (uint32_t s = 0; s < paths->fabric->n_switches; s++) {
        g_autoptr(GBytes) neighbours = neighbours_of(paths->fabric, s);
        void *family;

        if (!g_hash_table_lookup_extended(known, neighbours, NULL, &family)) {
            family = GUINT_TO_POINTER(paths->n_families);
            paths->families[paths->n_families++].member = s;
            g_hash_table_insert(known, g_bytes_ref(neighbours), family);
        }
        paths->family_of[s] = GPOINTER_TO_UINT(family);
    }
}

static void measure_family(struct paths *paths, struct family *family)
{
    family->hops = g_new(uint16_t, paths->fabric->n_switches);
    family->family_hops = g_new(uint16_t, paths->n_families);
    fabric_distances(paths->fabric, family->member, family->hops, paths->queue);
    for (uint32_t f = 0; f < paths->n_families; f++)
        family->family_hops[f] = family->hops[paths->families[f].member];
    family->family_hops[family - paths->families] = 2;
}

static void unit_route_free(void *data)
{
    struct unit_route *route = data;

    g_array_unref(route->first);
    g_array_unref(route->middle);
    g_array_unref(route->last);
    g_free(route);
}

struct paths *paths_new(const struct fabric *fabric)
{
    struct paths *paths = g_new0(struct paths, 1);

    paths->fabric = fabric;
    paths->family_of = g_new(uint32_t, fabric->n_switches);
    paths->families = g_new0(struct family, fabric->n_switches);
    paths->routes = g_hash_table_new_full(NULL, NULL, NULL, unit_route_free);
    paths->at_switch = g_new0(double, fabric->n_switches);
    paths->at_family = g_new0(double, fabric->n_switches);
    paths->family_cost = g_new0(double, fabric->n_switches);
    paths->queue = g_new(uint32_t, fabric->n_switches);
    find_families(paths);
    for (uint32_t f = 0; f < paths->n_families; f++)
        measure_family(paths, &paths->families[f]);
    return paths;
}

void paths_free(struct paths *paths)
{
    if (!paths)
        return;
    for (uint32_t f = 0; f < paths->n_families; f++) {
        g_free(paths->families[f].hops);
        g_free(paths->families[f].family_hops);
    }
    g_hash_table_unref(paths->routes);
    g_free(paths->family_of);
    g_free(paths->families);
    g_free(paths->at_switch);
    g_free(paths->at_family);
    g_free(paths->family_cost);
    g_free(paths->queue);
    g_free(paths);
}

static void add_part(const struct fabric *fabric, struct unit_route *route, uint32_t from,
                     uint32_t to, uint32_t l, double fraction)
{
    const struct fabric_link *link = &fabric->links[l];

    if (link->from == from)
        ARRAY_ADD(struct part, route->first, l - fabric->first_link[from], fraction);
    else if (link->to == to)
        ARRAY_ADD(struct part, route->last, link->reverse - fabric->first_link[to], fraction);
    else
        ARRAY_ADD(struct part, route->middle, l, fraction);
}

/* Pours one unit in at `from`. The queue is in order of distance, so a switch has all of its share
 * by the time it passes it on. */
static struct unit_route *trace(struct paths *paths, uint32_t from, uint32_t to,
                                const uint16_t *hops)
{
    const struct fabric *fabric = paths->fabric;
    struct unit_route *route = g_new(struct unit_route, 1);
    uint32_t n_queued = 0;

    *route =
        (struct unit_route){ARRAY_OF(struct part), ARRAY_OF(struct part), ARRAY_OF(struct part)};
    paths->at_switch[from] = 1;
    paths->queue[n_queued++] = from;
    for (uint32_t next = 0; next < n_queued; next++) {
        uint32_t at = paths->queue[next], n_ways = 0;

        for (uint32_t l = fabric->first_link[at]; l < fabric->first_link[at + 1]; l++)
            n_ways += hops[fabric->links[l].to] < hops[at];
        for (uint32_t l = fabric->first_link[at]; l < fabric->first_link[at + 1]; l++) {
            uint32_t neighbour = fabric->links[l].to;

            if (hops[neighbour] >= hops[at])
                continue;
            if (paths->at_switch[neighbour] == 0)
                paths->queue[n_queued++] = neighbour;
            paths->at_switch[neighbour] += paths->at_switch[at] / n_ways;
            add_part(fabric, route, from, to, l, paths->at_switch[at] / n_ways);
        }
    }
    while (n_queued)
        paths->at_switch[paths->queue[--n_queued]] = 0;
    return route;
}

static const struct unit_route *route_between(struct paths *paths, uint32_t from, uint32_t to)
{
    const struct family *goal = &paths->families[paths->family_of[to]];
    void *key = GUINT_TO_POINTER(paths->family_of[from] * paths->n_families + paths->family_of[to]);
    struct unit_route *route = g_hash_table_lookup(paths->routes, key);

    if (route)
        return route;
    if (paths->n_parts > MAX_CACHED_PARTS) {
        g_hash_table_remove_all(paths->routes);
        paths->n_parts = 0;
    }
    route = trace(paths, from == goal->member ? to : from, goal->member, goal->hops);
    paths->n_parts += route->first->len + route->middle->len + route->last->len;
    g_hash_table_insert(paths->routes, key, route);
    return route;
}

static void add_end_hop(const struct fabric *fabric, const struct unit_route *route, uint32_t end,
                        bool leaving, double gbps, struct flows *flows)
{
    ARRAY_FOREACH(struct part, part, leaving ? route->first : route->last) {
        uint32_t link = fabric->first_link[end] + part->link;

        flows_add(flows, leaving ? link : fabric->links[link].reverse, gbps * part->fraction);
    }
}

/* Routes between `mux` and the endpoints from `begin` up to `end`, which are all twins. */
static bool route_family(struct paths *paths, const struct endpoint *begin,
                         const struct endpoint *end, uint32_t mux, bool inbound,
                         struct flows *flows)
{
    const struct fabric *fabric = paths->fabric;
    uint16_t hops = paths->families[paths->family_of[mux]].family_hops[paths->family_of[begin->at]];
    const struct unit_route *route = NULL;
    double total = 0;

    if (hops == UNREACHABLE)
        return false;
    for (const struct endpoint *e = begin; e < end; e++) {
        uint32_t from = inbound ? e->at : mux, to = inbound ? mux : e->at;

        if (from == to)
            continue;
        if (hops == 1) {
            flows_add(flows, fabric_link_between(fabric, from, to), e->gbps);
            continue;
        }
        if (!route)
            route = route_between(paths, from, to);
        add_end_hop(fabric, route, e->at, inbound, e->gbps, flows);
        total += e->gbps;
    }
    if (route) {
        ARRAY_FOREACH(struct part, part, route->middle)
            flows_add(flows, part->link, total * part->fraction);
        add_end_hop(fabric, route, mux, !inbound, total, flows);
    }
    return true;
}

static bool route_side(struct paths *paths, const GArray *endpoints, uint32_t mux, bool inbound,
                       struct flows *flows)
{
    const struct endpoint *all = (struct endpoint *)endpoints->data;

    for (uint32_t begin = 0, end = 0; begin < endpoints->len; begin = end) {
        while (end < endpoints->len &&
               paths->family_of[all[end].at] == paths->family_of[all[begin].at])
            end++;
        if (!route_family(paths, all + begin, all + end, mux, inbound, flows))
            return false;
    }
    return true;
}

bool paths_route(struct paths *paths, const GArray *sources, uint32_t mux, const GArray *sinks,
                 struct flows *flows)
{
    return route_side(paths, sources, mux, true, flows) &&
           route_side(paths, sinks, mux, false, flows);
}

void paths_costs(struct paths *paths, const GArray *sources, const GArray *sinks, double *cost)
{
    const GArray *sides[] = {sources, sinks};

    for (int side = 0; side < 2; side++)
        ARRAY_FOREACH(struct endpoint, e, sides[side])
            paths->at_family[paths->family_of[e->at]] += e->gbps;
    memset(paths->family_cost, 0, paths->n_families * sizeof *paths->family_cost);
    for (uint32_t from = 0; from < paths->n_families; from++) {
        const uint16_t *hops = paths->families[from].family_hops;
        double gbps = paths->at_family[from];

        for (uint32_t f = 0; gbps > 0 && f < paths->n_families; f++)
            paths->family_cost[f] += hops[f] == UNREACHABLE ? INFINITY : gbps * hops[f];
        paths->at_family[from] = 0;
    }
    for (uint32_t s = 0; s < paths->fabric->n_switches; s++)
        cost[s] = paths->family_cost[paths->family_of[s]];
    /* A switch is two hops from its twins, but none from itself. */
    for (int side = 0; side < 2; side++)
        ARRAY_FOREACH(struct endpoint, e, sides[side])
            cost[e->at] -= 2 * e->gbps;
}
