#include "host-agent/checks.h"

#include <arpa/inet.h>

#include "lib/health.h"
#include "lib/log.h"

struct checks {
    struct agent *agent;
    const struct slots *slots;
    GHashTable *subjects; /* By backend id. */
    bool configured;
};

struct subject {
    struct checks *checks;
    uint32_t id;
    struct health_watch *watch;
};

static void subject_free(void *pointer)
{
    struct subject *subject = pointer;

    health_watch_free(subject->watch);
    g_free(subject);
}

struct checks *checks_new(struct agent *agent, const struct slots *slots)
{
    struct checks *checks = g_new(struct checks, 1);

    *checks =
        (struct checks){agent, slots, g_hash_table_new_full(NULL, NULL, NULL, subject_free), false};
    return checks;
}

void checks_free(struct checks *checks)
{
    if (!checks)
        return;
    g_hash_table_unref(checks->subjects);
    g_free(checks);
}

static void on_verdict(void *data, bool up, const char *reason)
{
    const struct subject *subject = data;
    struct local_backend *backend = slots_find(subject->checks->slots, subject->id);
    const struct addr_text name = endpoint_text(&backend->address, ntohs(backend->port));

    backend->failing = !up;
    agent_send(subject->checks->agent, "health",
               health_watch_report(subject->watch, subject->id, json_object()));
    if (up)
        log_info("backend %s is up", name.s);
    else
        log_info("backend %s is down: %s", name.s, reason);
}

static void add_subject(struct checks *checks, struct local_backend *backend,
                        const struct health_check *check)
{
    struct subject *subject = g_new(struct subject, 1);
    enum health prior = checks->configured ? HEALTH_UNKNOWN
                        : backend->healthy ? HEALTH_UP
                                           : HEALTH_DOWN;

    backend->failing = prior == HEALTH_DOWN;
    *subject = (struct subject){
        checks,
        backend->id,
        health_watch_new(agent_loop(checks->agent), &backend->address, ntohs(backend->port), check,
                         prior, on_verdict, subject),
    };
    g_hash_table_insert(checks->subjects, GUINT_TO_POINTER(backend->id), subject);
}

void checks_update(struct checks *checks, const struct config *config)
{
    TABLE_FOREACH(const struct subject *, subject, checks->subjects)
        if (!slots_find(checks->slots, subject->id))
            g_hash_table_iter_remove(&subject_iter);

    TABLE_FOREACH(struct local_backend *, backend, slots_table(checks->slots)) {
        const struct service *service =
            g_hash_table_lookup(config->services, GUINT_TO_POINTER(backend->service));
        const struct subject *subject =
            g_hash_table_lookup(checks->subjects, GUINT_TO_POINTER(backend->id));

        if (subject)
            health_watch_configure(subject->watch, &service->settings.health);
        else
            add_subject(checks, backend, &service->settings.health);
    }
    checks->configured = true;
}

void checks_report_all(const struct checks *checks)
{
    json_t *report = json_object();

    TABLE_FOREACH(const struct subject *, subject, checks->subjects)
        health_watch_report(subject->watch, subject->id, report);
    agent_send(checks->agent, "health", report);
}
