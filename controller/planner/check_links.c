#include "controller/planner/check_links.h"

struct traffic {
    const struct fabric *fabric;
    GArray **to; /* By destination, with the SMuxes last: struct endpoint, or NULL. */
};

struct traffic *traffic_new(const struct fabric *fabric)
{
    struct traffic *traffic = g_new(struct traffic, 1);

    *traffic = (struct traffic){fabric, g_new0(GArray *, fabric->n_switches + 1)};
    return traffic;
}

void traffic_free(struct traffic *traffic)
{
    if (!traffic)
        return;
    for (uint32_t s = 0; s <= traffic->fabric->n_switches; s++)
        g_clear_pointer(&traffic->to[s], g_array_unref);
    g_free(traffic->to);
    g_free(traffic);
}

void traffic_add(struct traffic *traffic, uint32_t from, uint32_t to, double gbps)
{
    GArray **senders = &traffic->to[to == ON_SMUX ? traffic->fabric->n_switches : to];

    if (gbps == 0)
        return;
    if (!*senders)
        *senders = ARRAY_OF(struct endpoint);
    ARRAY_ADD(struct endpoint, *senders, from, gbps);
}

static void spread(const GArray *switches, double gbps, double *waiting)
{
    ARRAY_FOREACH(uint32_t, s, switches)
        waiting[*s] += gbps / switches->len;
}

static void add_senders(const struct fabric *fabric, const GArray *senders, double *waiting)
{
    double from_gateways = 0, from_smuxes = 0;

    if (!senders)
        return;
    ARRAY_FOREACH(struct endpoint, sender, senders) {
        if (sender->at == AT_GATEWAYS)
            from_gateways += sender->gbps;
        else if (sender->at == ON_SMUX)
            from_smuxes += sender->gbps;
        else
            waiting[sender->at] += sender->gbps;
    }
    spread(fabric->gateways, from_gateways, waiting);
    spread(fabric->racks, from_smuxes, waiting);
}

/* Empties `waiting`, from the farthest switch in, except where there is no way. */
static void pour(const struct fabric *fabric, uint32_t destination, double *waiting, double *load)
{
    g_autofree uint16_t *hops = g_new(uint16_t, fabric->n_switches);
    g_autofree uint32_t *order = g_new(uint32_t, fabric->n_switches);

    for (uint32_t i = fabric_distances(fabric, destination, hops, order); i-- > 1;) {
        uint32_t at = order[i], first = fabric->first_link[at], end = fabric->first_link[at + 1];
        uint32_t ways = 0;
        double each;

        if (waiting[at] == 0)
            continue;
        for (uint32_t l = first; l < end; l++)
            ways += hops[fabric->links[l].to] < hops[at];
        each = waiting[at] / ways;
        for (uint32_t l = first; l < end; l++) {
            if (hops[fabric->links[l].to] < hops[at]) {
                load[l] += each;
                waiting[fabric->links[l].to] += each;
            }
        }
        waiting[at] = 0;
    }
    waiting[destination] = 0;
}

bool traffic_route(const struct traffic *traffic, double *load)
{
    const struct fabric *fabric = traffic->fabric;
    const GArray *to_smuxes = traffic->to[fabric->n_switches];
    g_autofree double *for_smuxes = g_new0(double, fabric->n_switches);
    g_autofree double *waiting = g_new(double, fabric->n_switches);
    bool delivered = true;

    add_senders(fabric, to_smuxes, for_smuxes);
    for (uint32_t destination = 0; destination < fabric->n_switches; destination++) {
        bool has_smuxes = to_smuxes && fabric->switches[destination].tier == TIER_TOR;

        if (!has_smuxes && !traffic->to[destination])
            continue;
        for (uint32_t s = 0; s < fabric->n_switches; s++)
            waiting[s] = has_smuxes ? for_smuxes[s] / fabric->racks->len : 0;
        add_senders(fabric, traffic->to[destination], waiting);
        pour(fabric, destination, waiting, load);
        for (uint32_t s = 0; s < fabric->n_switches; s++)
            delivered &= waiting[s] == 0;
    }
    return delivered;
}
