/* What VIPs cost in switches' tables, and how a pool too large for one switch is split among
 * several behind transient addresses. */
#include "controller/state.h"

#define MAX_PARTS 64

static void charge(struct cost *total, struct cost cost)
{
    total->tunnel += cost.tunnel;
    total->ecmp += cost.ecmp;
}

/* What the VIP's own switch pays. With parts, a tunnel to each stands in for those to backends. */
static struct cost head_cost(const struct vip *vip, size_t n_parts)
{
    struct cost total = {0};

    for (size_t p = 0; p < vip->pools->len; p++) {
        const struct pool *pool = vip->pools->pdata[p];
        struct cost cost = pool->cost;

        if (n_parts)
            cost.tunnel = n_parts + pool->blocks->len - blocks_held(pool, 0);
        charge(&total, cost);
    }
    return total;
}

static struct cost part_cost(const struct vip *vip, size_t part, size_t n_parts)
{
    struct cost total = {0};

    for (size_t p = 0; p < vip->pools->len; p++) {
        const struct pool *pool = vip->pools->pdata[p];
        uint32_t repeats = pool->cost.ecmp ? pool->n_buckets / pool->cost.ecmp : 1;

        for (size_t i = 0; i < pool->members->len; i++) {
            const struct member *member = pool->members->pdata[i];

            if (member->residual_buckets && member->part % n_parts == part)
                charge(&total, (struct cost){1, member->residual_buckets / repeats});
        }
    }
    return total;
}

struct cost switch_load(const struct node *node, const struct vip *except)
{
    struct cost load = {0};

    TABLE_FOREACH(struct vip *, vip, node->vips) {
        const struct route *route = &vip->route;

        if (vip == except)
            continue;
        if (!g_strcmp0(route->holder, node->name) || !g_strcmp0(route->leaver, node->name))
            charge(&load, head_cost(vip, route->n_parts));
        for (size_t i = 0; i < route->n_parts; i++)
            if (!strcmp(route->parts[i].holder, node->name))
                charge(&load, part_cost(vip, i, route->n_parts));
    }
    TABLE_FOREACH(struct record *, record, node->records) {
        const GArray *locals = record->pool ? record->pool->local_costs : NULL;

        for (size_t i = 0; locals && i < locals->len; i++)
            if (g_array_index(locals, struct local_cost, i).tor == node)
                charge(&load, g_array_index(locals, struct local_cost, i).cost);
    }
    return load;
}

static struct cost spare(const struct node *node, const struct vip *vip, bool alone)
{
    struct cost load = alone ? (struct cost){0} : switch_load(node, vip);

    return (struct cost){node->budget.tunnel - MIN(load.tunnel, node->budget.tunnel),
                         node->budget.ecmp - MIN(load.ecmp, node->budget.ecmp)};
}

static bool fits(struct cost cost, struct cost room)
{
    return cost.tunnel <= room.tunnel && cost.ecmp <= room.ecmp;
}

struct offer {
    const struct node *node;
    struct cost room;
};

static int by_most_room(const void *a, const void *b)
{
    const struct offer *x = a, *y = b;

    if (x->room.tunnel != y->room.tunnel)
        return x->room.tunnel < y->room.tunnel ? 1 : -1;
    return strcmp(x->node->name, y->node->name);
}

static bool may_hold_part(const struct site *site, const struct vip *vip, const struct node *head,
                          const struct node *node)
{
    return node && node != head && node->role == ROLE_SWITCH && node_is_up(node) &&
           !node->drained &&
           !(site->now < vip->refused_until && !g_strcmp0(vip->refused_by, node->name));
}

static void add_part(struct route *layout, const struct addr *address, const char *holder)
{
    layout->parts = g_renew(struct route_part, layout->parts, layout->n_parts + 1);
    layout->parts[layout->n_parts++] = (struct route_part){*address, g_strdup(holder)};
}

static bool keep_parts(const struct site *site, const struct vip *vip, const struct node *head,
                       struct cost room, struct route *layout)
{
    const struct route *route = &vip->route;

    if (!route->n_parts || !fits(head_cost(vip, route->n_parts), room))
        return false;
    for (size_t i = 0; i < route->n_parts; i++) {
        const struct node *node = node_find(site, route->parts[i].holder);

        if (!may_hold_part(site, vip, head, node) ||
            !prefix_contains(&site->transit, &route->parts[i].address) ||
            !fits(part_cost(vip, i, route->n_parts), spare(node, vip, false)))
            return false;
    }
    for (size_t i = 0; i < route->n_parts; i++)
        add_part(layout, &route->parts[i].address, route->parts[i].holder);
    return true;
}

/* The next transient address after *offset that no route has. New parts never take the addresses
 * of old ones, so no address has to move between switches. */
static bool next_address(const struct site *site, uint32_t *offset, struct addr *address)
{
    for (bool taken = true; taken;) {
        if (!prefix_nth(&site->transit, ++*offset, address))
            return false;
        taken = false;
        TABLE_FOREACH(struct vip *, vip, site->parted_vips)
            for (size_t i = 0; i < vip->route.n_parts; i++)
                taken |= addr_equal(address, &vip->route.parts[i].address);
    }
    return true;
}

static bool try_parts(const struct site *site, const struct vip *vip, const struct offer *offers,
                      size_t n_parts, struct route *layout)
{
    uint32_t offset = HANDOFF_OFFSET;
    struct addr address;

    for (size_t i = 0; i < n_parts; i++) {
        if (!fits(part_cost(vip, i, n_parts), offers[i].room) ||
            !next_address(site, &offset, &address)) {
            route_clear(layout);
            return false;
        }
        add_part(layout, &address, offers[i].node->name);
    }
    return true;
}

static bool split(const struct site *site, const struct vip *vip, const struct node *head,
                  struct cost room, bool alone, struct route *layout)
{
    g_autoptr(GArray) offers = g_array_new(false, false, sizeof(struct offer));

    TABLE_FOREACH(struct node *, node, site->nodes)
        if (may_hold_part(site, vip, head, node))
            g_array_append_vals(offers, &(struct offer){node, spare(node, vip, alone)}, 1);
    g_array_sort(offers, by_most_room);
    for (size_t n = 1; n <= MIN(offers->len, MAX_PARTS) && fits(head_cost(vip, n), room); n++)
        if (try_parts(site, vip, (struct offer *)offers->data, n, layout))
            return true;
    return false;
}

bool room_for(const struct site *site, const struct vip *vip, const struct node *node, bool alone,
              struct route *layout, GError **error)
{
    struct cost whole = head_cost(vip, 0), room = spare(node, vip, alone);

    /* Parts cost every packet a hop, so they are only for pools that the switch could never hold.
     */
    if (fits(whole, room) ||
        (whole.tunnel > node->budget.tunnel && (keep_parts(site, vip, node, room, layout) ||
                                                split(site, vip, node, room, alone, layout))))
        return true;
    return fail(error, ERROR_CONFLICT,
                "%s needs %u tunnel and %u ECMP entries, and %s has room for %u and %u",
                addr_text(&vip->route.vip).s, whole.tunnel, whole.ecmp, node->name, room.tunnel,
                room.ecmp);
}
