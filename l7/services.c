#include "l7/services.h"

#include "lib/health.h"
#include "lib/log.h"

struct services {
    struct agent *agent;
    struct engine *engine;
    struct datapath *datapath;
    GHashTable *installed; /* Service id to struct installed *. */
};

struct installed {
    struct services *services;
    uint32_t id;
    char *name;
    struct addr vip;
    uint16_t port;
    size_t n_blocks;
    GHashTable *checks; /* Server id to struct check *. */
};

struct check {
    struct installed *service;
    uint32_t server_id;
    struct addr_text where;
    struct health_watch *watch;
};

static void check_free(void *data)
{
    struct check *check = data;

    health_watch_free(check->watch);
    g_free(check);
}

static void installed_free(void *data)
{
    struct installed *installed = data;

    g_hash_table_unref(installed->checks);
    g_free(installed->name);
    g_free(installed);
}

struct services *services_new(struct agent *agent, struct engine *engine, struct datapath *datapath)
{
    struct services *services = g_new(struct services, 1);

    *services = (struct services){agent, engine, datapath,
                                  g_hash_table_new_full(NULL, NULL, NULL, installed_free)};
    return services;
}

void services_free(struct services *services)
{
    if (!services)
        return;
    g_hash_table_unref(services->installed);
    g_free(services);
}

static void on_verdict(void *data, bool up, const char *reason)
{
    const struct check *check = data;
    const struct installed *service = check->service;

    if (up)
        log_info("service %s: server %s is up", service->name, check->where.s);
    else
        log_info("service %s: server %s is down: %s", service->name, check->where.s, reason);
    engine_set_health(service->services->engine, service->id, check->server_id, up);
    agent_send(service->services->agent, "health",
               health_watch_report(check->watch, check->server_id, json_object()));
}

static struct check *check_new(struct installed *installed, const struct service *service,
                               const struct backend *server)
{
    struct check *check = g_new(struct check, 1);

    *check =
        (struct check){installed, server->id, endpoint_text(&server->address, server->port), NULL};
    check->watch = health_watch_new(
        agent_loop(installed->services->agent), &server->address, server->port,
        &service->settings.health, server->healthy ? HEALTH_UP : HEALTH_UNKNOWN, on_verdict, check);
    return check;
}

/* This instance's own verdicts count here, since what matters is whom it can reach. */
static void update_checks(struct installed *installed, const struct service *service)
{
    g_autoptr(GHashTable) old = installed->checks;

    installed->checks = g_hash_table_new_full(NULL, NULL, NULL, check_free);
    for (size_t i = 0; i < service->n_servers; i++) {
        const struct backend *server = &service->servers[i];
        void *key = GUINT_TO_POINTER(server->id);
        struct check *check;

        if (!old || !g_hash_table_steal_extended(old, key, NULL, (void **)&check))
            check = check_new(installed, service, server);
        health_watch_configure(check->watch, &service->settings.health);
        g_hash_table_insert(installed->checks, key, check);

        const enum health verdict = health_watch_verdict(check->watch);

        if (verdict != HEALTH_UNKNOWN)
            engine_set_health(installed->services->engine, service->id, server->id,
                              verdict == HEALTH_UP);
    }
}

static uint64_t our_buckets(const struct services *services, const struct service *service)
{
    const struct agent_identity *self = agent_identity(services->agent);
    uint64_t buckets = 0;

    for (unsigned bucket = 0; bucket < 64; bucket++) {
        const uint16_t owner = service->mappings[0].owner[bucket % service->n_buckets];
        const struct addr *host = owner == NO_BACKEND ? NULL : &service->backends[owner].host;

        if (host && (addr_equal(host, &self->address) || addr_equal(host, &self->address6)))
            buckets |= 1ull << bucket;
    }
    return buckets;
}

static bool install(struct services *services, const struct service *service, GError **error)
{
    const struct settings *settings = &service->settings;
    struct installed *installed =
        g_hash_table_lookup(services->installed, GUINT_TO_POINTER(service->id));

    if (!installed) {
        installed = g_new(struct installed, 1);
        *installed = (struct installed){services,
                                        service->id,
                                        g_strdup_printf("%s/%s", settings->tenant, settings->name),
                                        settings->vip,
                                        settings->port,
                                        0,
                                        NULL};
        g_hash_table_insert(services->installed, GUINT_TO_POINTER(service->id), installed);
    }
    if (!datapath_listen(services->datapath, &settings->vip, settings->port, error) ||
        !engine_set_service(services->engine, service, our_buckets(services, service), error)) {
        g_prefix_error(error, "service %s: ", installed->name);
        return false;
    }
    installed->n_blocks = service->n_blocks;
    update_checks(installed, service);
    return true;
}

static gboolean uninstall_if_gone(void *id, void *value, void *config)
{
    const struct installed *installed = value;

    if (g_hash_table_contains(((const struct config *)config)->services, id))
        return false;
    engine_remove_service(installed->services->engine, installed->id);
    datapath_unlisten(installed->services->datapath, &installed->vip, installed->port);
    return true;
}

bool services_install(struct services *services, const struct config *config,
                      const struct config_change *change, GError **error)
{
    /* Removals come first: a new service may have an old one's address. */
    g_hash_table_foreach_remove(services->installed, uninstall_if_gone, (void *)config);
    TABLE_FOREACH(const struct service *, service, config->services) {
        const bool changed = change->everything ||
                             g_hash_table_contains(change->services, GUINT_TO_POINTER(service->id));

        if (changed && protocol_is_l7(service->settings.protocol) &&
            !install(services, service, error))
            return false;
    }
    return true;
}

void services_report_health(struct services *services)
{
    json_t *report = json_object();

    TABLE_FOREACH(const struct installed *, installed, services->installed) {
        TABLE_FOREACH(const struct check *, check, installed->checks)
            health_watch_report(check->watch, check->server_id, report);
    }
    agent_send(services->agent, "health", report);
}

void services_report_usage(struct services *services, int64_t elapsed_ms)
{
    g_autoptr(json_t) reports = json_array();

    TABLE_FOREACH(const struct installed *, installed, services->installed) {
        const struct service_usage usage = engine_take_usage(services->engine, installed->id);
        const json_int_t id = installed->id, bps = usage.bytes * 8000 / MAX(elapsed_ms, 1);

        if (usage.connections || usage.bytes)
            json_array_append_new(reports,
                                  json_pack("{sIsIs{sI}}", "id", id, "connections",
                                            (json_int_t)usage.connections, "bps", "", bps));
        if (usage.short_of_ports)
            agent_send(services->agent, "ports",
                       json_pack("{sIsisI}", "service", id, "backend", 0, "blocks",
                                 (json_int_t)installed->n_blocks));
    }
    if (json_array_size(reports))
        agent_send(services->agent, "traffic", json_pack("{sO}", "services", reports));
}
