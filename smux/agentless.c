#include "smux/agentless.h"

#include "lib/health.h"
#include "lib/log.h"

struct checked {
    struct agent *agent;
    uint32_t service, backend;
    struct addr_text name;
    struct health_watch *watch;
};

struct agentless {
    struct agent *agent;
    GHashTable *backends; /* Id to struct checked. */
    bool configured;
};

static void checked_free(void *data)
{
    struct checked *checked = data;

    health_watch_free(checked->watch);
    g_free(checked);
}

struct agentless *agentless_new(struct agent *agent)
{
    struct agentless *agentless = g_new0(struct agentless, 1);

    agentless->agent = agent;
    agentless->backends = g_hash_table_new_full(NULL, NULL, NULL, checked_free);
    return agentless;
}

void agentless_free(struct agentless *agentless)
{
    if (!agentless)
        return;
    g_hash_table_unref(agentless->backends);
    g_free(agentless);
}

static void on_verdict(void *data, bool up, const char *reason)
{
    const struct checked *checked = data;

    log_info("backend %s is %s%s", checked->name.s, up ? "up" : "down: ", up ? "" : reason);
    agent_send(checked->agent, "health",
               health_watch_report(checked->watch, checked->backend, json_object()));
}

static void check_backend(struct agentless *agentless, const struct service *service,
                          const struct backend *backend)
{
    struct checked *checked =
        g_hash_table_lookup(agentless->backends, GUINT_TO_POINTER(backend->id));

    if (checked) {
        health_watch_configure(checked->watch, &service->settings.health);
        return;
    }

    const enum health prior = agentless->configured ? HEALTH_UNKNOWN
                              : backend->healthy    ? HEALTH_UP
                                                    : HEALTH_DOWN;

    checked = g_new(struct checked, 1);
    *checked = (struct checked){agentless->agent, service->id, backend->id,
                                endpoint_text(&backend->address, backend->port), NULL};
    checked->watch =
        health_watch_new(agent_loop(agentless->agent), &backend->address, backend->port,
                         &service->settings.health, prior, on_verdict, checked);
    g_hash_table_insert(agentless->backends, GUINT_TO_POINTER(backend->id), checked);
}

static gboolean has_left(void *id UNUSED, void *value, void *services)
{
    const struct checked *checked = value;
    const struct service *service =
        g_hash_table_lookup(services, GUINT_TO_POINTER(checked->service));
    const struct backend *backend = service ? service_backend(service, checked->backend) : NULL;

    return !backend || !backend->agentless;
}

void agentless_follow(struct agentless *agentless, const struct config *config,
                      const struct config_change *change)
{
    GHashTableIter iter;

    g_hash_table_foreach_remove(agentless->backends, has_left, config->services);
    g_hash_table_iter_init(&iter, change->everything ? config->services : change->services);
    for (void *id; g_hash_table_iter_next(&iter, &id, NULL);) {
        const struct service *service = g_hash_table_lookup(config->services, id);

        for (size_t i = 0; service && i < service->n_backends; i++)
            if (service->backends[i].agentless)
                check_backend(agentless, service, &service->backends[i]);
    }
    agentless->configured = true;
}

void agentless_report(struct agentless *agentless)
{
    json_t *report = json_object();

    TABLE_FOREACH(const struct checked *, checked, agentless->backends)
        health_watch_report(checked->watch, checked->backend, report);
    agent_send(agentless->agent, "health", report);
}
