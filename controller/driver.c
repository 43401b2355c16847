#include "controller/driver.h"

#include "controller/loop.h"
#include "controller/state.h"

struct driver {
    struct site *site;
    uv_idle_t step;
    uv_timer_t tick;
    int open_handles;
    GHashTable *sessions;
};

static void on_step(uv_idle_t *idle)
{
    struct site *site = ((struct driver *)idle->data)->site;

    uv_idle_stop(idle);
    site->now = now_ms();
    site_step(site);

    g_autoptr(GList) nodes = g_hash_table_get_values(site->talking);

    g_hash_table_remove_all(site->talking);
    for (GList *each = nodes; each; each = each->next)
        session_transmit(((struct node *)each->data)->session);
}

static void on_tick(uv_timer_t *timer)
{
    struct driver *driver = timer->data;
    g_autoptr(GList) sessions = g_hash_table_get_values(driver->sessions);

    driver->site->now = now_ms();
    site_tick(driver->site);
    for (GList *each = sessions; each; each = each->next)
        session_check(each->data);
}

void driver_wake(struct driver *driver)
{
    uv_idle_start(&driver->step, on_step);
}

struct site *site_new(uv_loop_t *loop, struct store *store, const struct site_hooks *hooks,
                      GError **error)
{
    struct site *site =
        site_open(store, hooks, now_ms(), g_get_real_time() / 1000 - now_ms(), error);

    if (!site)
        return NULL;

    struct driver *driver = site->driver = g_new(struct driver, 1);

    *driver = (struct driver){
        .site = site,
        .step.data = driver,
        .tick.data = driver,
        .open_handles = 2,
        .sessions = g_hash_table_new(NULL, NULL),
    };
    uv_idle_init(loop, &driver->step);
    uv_timer_init(loop, &driver->tick);
    uv_timer_start(&driver->tick, on_tick, SITE_TICK_MS, SITE_TICK_MS);
    site->loop = loop_new(loop, site);
    return site;
}

static void on_closed(uv_handle_t *handle)
{
    struct driver *driver = handle->data;

    if (!--driver->open_handles)
        g_free(driver);
}

void driver_free(struct driver *driver)
{
    if (!driver)
        return;

    g_autoptr(GList) sessions = g_hash_table_get_values(driver->sessions);

    for (GList *each = sessions; each; each = each->next)
        session_close(each->data);
    g_hash_table_unref(driver->sessions);
    uv_close((uv_handle_t *)&driver->step, on_closed);
    uv_close((uv_handle_t *)&driver->tick, on_closed);
}

void site_attach(struct site *site, int fd, const char *node, void (*release)(void *context),
                 void *context)
{
    site->now = now_ms();
    session_open(site->driver->tick.loop, site, site->driver->sessions, fd, node, release, context);
}
