/* Where each VIP is wanted, and getting it there. */
#include "controller/migration.h"
#include "controller/state.h"

struct vip *vip_get(struct site *site, const struct addr *address)
{
    struct vip *vip = g_hash_table_lookup(site->vips, address);

    if (vip)
        return vip;
    vip = g_new(struct vip, 1);
    *vip = (struct vip){
        .route.vip = *address,
        .pools = g_ptr_array_new(),
        .switches = g_ptr_array_new(),
    };
    record_init(&vip->record, NULL, json_pack("{ss}", "route", addr_text(address).s));
    g_hash_table_insert(site->vips, &vip->route.vip, vip);
    return vip;
}

void vip_free(struct vip *vip)
{
    route_clear(&vip->route);
    record_clear(&vip->record);
    g_ptr_array_unref(vip->pools);
    g_ptr_array_unref(vip->switches);
    g_free(vip->pin);
    g_free(vip->planned);
    g_free(vip->origin);
    g_free(vip->blocked);
    g_free(vip->refused_by);
    g_free(vip);
}

void vip_touch(struct site *site, struct vip *vip)
{
    g_hash_table_add(site->dirty_vips, vip);
    site_wake(site);
}

void vip_set_planned(struct site *site, struct vip *vip, const char *name)
{
    if (!g_strcmp0(vip->planned, name))
        return;
    g_free(vip->planned);
    vip->planned = g_strdup(name);
    vip->unsaved = true;
    g_hash_table_add(site->outgoing_vips, vip);
    vip_touch(site, vip);
}

const char *vip_wanted(const struct vip *vip)
{
    if (!vip->pin)
        return vip->planned;
    return strcmp(vip->pin, SMUX) ? vip->pin : NULL;
}

const char *vip_mux(const struct site *site, const struct vip *vip)
{
    const struct node *holder = node_find(site, vip->route.holder);

    return holder && node_is_up(holder) ? holder->name : SMUX;
}

bool vip_is_moving(const struct vip *vip)
{
    return vip->origin;
}

static void enlist(struct site *site, struct vip *vip, const char *name)
{
    struct node *node = node_find(site, name);

    if (node && node->role == ROLE_SWITCH && g_hash_table_add(node->vips, vip))
        g_ptr_array_add(vip->switches, node);
}

/* Makes the switches that the route names the readers of the VIP's records. */
static void route_changed(struct site *site, struct vip *vip)
{
    for (size_t i = 0; i < vip->switches->len; i++)
        g_hash_table_remove(((struct node *)vip->switches->pdata[i])->vips, vip);
    g_ptr_array_set_size(vip->switches, 0);
    enlist(site, vip, vip->route.holder);
    enlist(site, vip, vip->route.leaver);
    for (size_t i = 0; i < vip->route.n_parts; i++)
        enlist(site, vip, vip->route.parts[i].holder);

    if (vip->route.n_parts)
        g_hash_table_add(site->parted_vips, vip);
    else
        g_hash_table_remove(site->parted_vips, vip);
    g_hash_table_add(site->outgoing_vips, vip);
    for (size_t i = 0; i < vip->pools->len; i++)
        g_hash_table_add(site->outgoing_pools, vip->pools->pdata[i]);
}

void vip_resume(struct site *site, struct vip *vip)
{
    route_changed(site, vip);
    vip_touch(site, vip);
}

static const struct node *find_switch(const struct site *site, const char *name, GError **error)
{
    const struct node *node = node_find(site, name);

    if (!node || node->role != ROLE_SWITCH)
        fail(error, ERROR_NOT_FOUND, "there is no switch %s with an agent", name);
    else if (node->drained)
        fail(error, ERROR_CONFLICT, "%s is drained", name);
    else
        return node;
    return NULL;
}

/* A switch that is down keeps what it holds: BGP has failed over, and it may come back. */
static bool may_hold(const struct site *site, const struct vip *vip, const char *name, bool alone,
                     struct route *layout, GError **error)
{
    const struct node *node = find_switch(site, name, error);

    if (!node)
        return false;
    if (!node_is_up(node) && g_strcmp0(vip->route.holder, name))
        return fail(error, ERROR_CONFLICT, "%s is down", name);
    return room_for(site, vip, node, alone, layout, error);
}

/* The switch that the VIP should be on now, with the parts that it needs there; or NULL. */
static const char *choose_target(struct site *site, struct vip *vip, struct route *layout)
{
    const char *wanted = vip_wanted(vip);
    g_autoptr(GError) error = NULL;

    g_clear_pointer(&vip->blocked, g_free);
    if (wanted && site->now < vip->refused_until && !g_strcmp0(vip->refused_by, wanted))
        vip->blocked = g_strdup_printf("%s refused it", wanted);
    else if (wanted && !may_hold(site, vip, wanted, false, layout, &error))
        vip->blocked = g_strdup(error->message);
    return vip->blocked ? NULL : wanted;
}

static bool adopt_parts(struct route *route, struct route *layout)
{
    bool same = route->n_parts == layout->n_parts;

    for (size_t i = 0; same && i < route->n_parts; i++)
        same = addr_equal(&route->parts[i].address, &layout->parts[i].address) &&
               !strcmp(route->parts[i].holder, layout->parts[i].holder);

    struct route old = {.parts = route->parts, .n_parts = route->n_parts};

    route->parts = layout->parts;
    route->n_parts = layout->n_parts;
    *layout = old;
    return !same;
}

static void report_move(struct site *site, const struct vip *vip)
{
    const char *to = vip->route.holder ? vip->route.holder : SMUX;

    for (size_t i = 0; strcmp(vip->origin, to) && i < vip->pools->len; i++) {
        const struct settings *settings = &((struct pool *)vip->pools->pdata[i])->spec.settings;

        site_event(site, settings->tenant, "migration", settings->name, "%s moved from %s to %s",
                   addr_text(&vip->route.vip).s, vip->origin, to);
    }
}

static void abandon(struct site *site, struct vip *vip)
{
    vip->unsaved = vip->pin || vip->planned || vip->record.line;
    route_clear(&vip->route);
    g_clear_pointer(&vip->pin, g_free);
    g_clear_pointer(&vip->planned, g_free);
    route_changed(site, vip);
}

bool vip_advance(struct site *site, struct vip *vip)
{
    struct route *route = &vip->route, layout = {0};

    if (!vip->pools->len) {
        abandon(site, vip);
        return true;
    }
    if (!site->serving ||
        (vip->origin && record_laggard(site, &vip->record, vip->record.generation, true)))
        return false;

    g_autofree char *from = g_strdup(route->holder ? route->holder : SMUX);
    const char *target = choose_target(site, vip, &layout);
    bool stepped = migration_step(route, target);

    /* The parts stay as they are while a switch that uses them is on its way out. */
    bool reparted =
        (target ? !g_strcmp0(route->holder, target) : !route->holder && !route->leaver) &&
        adopt_parts(route, &layout);

    route_clear(&layout);
    if (stepped || reparted) {
        if (!vip->origin)
            vip->origin = g_steal_pointer(&from);
        vip->unsaved = true;
        route_changed(site, vip);
        return false;
    }
    if (vip->origin) {
        report_move(site, vip);
        g_clear_pointer(&vip->origin, g_free);
    }
    vip->move_asked &= vip->blocked != NULL;
    return !vip->blocked;
}

bool site_migrate(struct site *site, const char *tenant, const char *name, const char *to,
                  GError **error)
{
    struct pool *pool = pool_find(site, tenant, name);
    bool automatic = !strcmp(to, "auto");

    if (!pool)
        return fail(error, ERROR_NOT_FOUND, "there is no service %s", name);

    struct vip *vip = pool->vip;
    struct route layout = {0};

    /* A VIP on a switch may wait on the SMuxes for room, as leaving may be what makes it. */
    if (!automatic && strcmp(to, SMUX) &&
        !may_hold(site, vip, to, vip->route.holder, &layout, error))
        return false;
    route_clear(&layout);

    struct store_batch *batch = store_batch_new();
    struct vip changed = *vip;

    /* The planner starts from where the VIP is. */
    changed.pin = automatic ? NULL : g_strdup(to);
    changed.planned = automatic ? g_strdup(vip_wanted(vip)) : NULL;
    persist_vip(&changed, batch);
    if (!store_commit(site->store, batch, error)) {
        g_free(changed.pin);
        g_free(changed.planned);
        return false;
    }
    g_free(vip->pin);
    g_free(vip->planned);
    vip->pin = changed.pin;
    vip->planned = changed.planned;
    vip->move_asked = true;
    vip->refused_until = 0;
    g_clear_pointer(&vip->blocked, g_free);
    vip_touch(site, vip);
    site_replan(site);
    return true;
}
