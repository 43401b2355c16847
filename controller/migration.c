#include "controller/migration.h"

bool migration_step(struct route *route, const char *target)
{
    if (!g_strcmp0(route->holder, target)) {
        if (!route->covered && !route->leaver)
            return false;
        route->covered = false;
        g_clear_pointer(&route->leaver, g_free);
    } else if (!route->holder) {
        if (!g_strcmp0(route->leaver, target))
            g_clear_pointer(&route->leaver, g_free);
        route->holder = g_strdup(target);
    } else if (!route->covered) {
        route->covered = true;
    } else {
        g_free(route->leaver);
        route->leaver = g_steal_pointer(&route->holder);
    }
    return true;
}

const char *migration_step_name(const struct route *route, const char *target)
{
    if (!route->covered)
        return NULL;
    if (!route->holder)
        return "withdraw";
    return g_strcmp0(route->holder, target) ? "cover" : "announce";
}
