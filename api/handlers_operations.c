/* For those who run the site: the page, health, metrics, events and backups. */
#include <string.h>

#include "api/endpoints.h"
#include "api/messages.h"
#include "api/page.h"

json_t *handle_page(struct request *request, GError **error)
{
    const struct page_file *file = page_find(http_path(request->http));
    if (!file) {
        fail(error, ERROR_NOT_FOUND, "the status page has no such file");
        return NULL;
    }
    request->deferred = true;
    http_set_header(request->http, "Content-Security-Policy", PAGE_POLICY);
    request_send(request, 200, file->type, g_memdup2(file->data, file->length), file->length);
    return NULL;
}

json_t *handle_page_file(struct request *request, GError **error)
{
    return handle_page(request, error);
}

json_t *handle_health(struct request *request, GError **error)
{
    if (request->state)
        return json_pack("{ss ss}", "role", "leader", "version", TUTTI_VERSION);
    g_autofree char *standing = store_standing(request->api->store);
    fail(error, ERROR_UNAVAILABLE, "this controller is not the leader: %s", standing);
    return NULL;
}

json_t *handle_openapi(struct request *request UNUSED, GError **error UNUSED)
{
    return openapi_document();
}

static void add_api_metrics(const struct api *api, struct metrics *metrics)
{
    for (unsigned status = 0; status < N_STATUSES; status++) {
        char code[8];
        g_snprintf(code, sizeof code, "%u", status);
        if (api->answers[status] || status == 200)
            metrics_add(metrics, "tutti_api_requests_total", "Requests answered, by HTTP status.",
                        api->answers[status], "code", code, NULL);
    }
    metrics_add(metrics, "tutti_api_sessions", "Agents connected.", api->sessions.length, NULL);
    metrics_add(metrics, "tutti_api_waiting_requests", "Replies held until a change is installed.",
                api->waiting.length, NULL);
    metrics_add(metrics, "tutti_store_revision", "The store's revision; it grows with each commit.",
                store_revision(api->store), NULL);
}

static void add_tenant_metrics(const struct intent *intent, struct metrics *metrics)
{
    for (GTreeNode *node = g_tree_node_first(intent->tenants); node;
         node = g_tree_node_next(node)) {
        const struct tenant *tenant = g_tree_node_value(node);
        for (enum resource r = 0; r < N_RESOURCES; r++) {
            metrics_add(metrics, "tutti_tenant_usage", "What a tenant has.", tenant->usage[r],
                        "tenant", tenant->name, "resource", resource_names[r], NULL);
            metrics_add(metrics, "tutti_tenant_quota", "What a tenant may have.",
                        tenant_quota(tenant, r), "tenant", tenant->name, "resource",
                        resource_names[r], NULL);
        }
    }
}

json_t *handle_metrics(struct request *request, GError **error UNUSED)
{
    struct metrics *metrics = metrics_new();
    metrics_add(metrics, "tutti_controller_leader", "1 while this controller leads.",
                request->state != NULL, NULL);
    metrics_add(metrics, "tutti_store_failures_total", "Commits that the store did not confirm.",
                store_failures(request->api->store), NULL);
    if (request->state) {
        add_api_metrics(request->api, metrics);
        add_tenant_metrics(request->state->intent, metrics);
        site_metrics(request->state->site, metrics);
    }
    char *text = metrics_finish(metrics);
    request->deferred = true;
    request_send(request, 200, "text/plain; version=0.0.4; charset=utf-8", text, strlen(text));
    return NULL;
}

json_t *handle_list_events(struct request *request, GError **error UNUSED)
{
    size_t limit = member_int(request->query, "limit");
    json_t *items = events_list(request->state->events, request->caller.tenant,
                                member_int(request->query, "since"),
                                member_int(request->query, "after") ?: INT64_MAX, limit + 1);
    if (json_array_remove(items, limit) < 0)
        return json_pack("{so sn}", "items", items, "next");
    return json_pack("{so so}", "items", items, "next",
                     json_sprintf("%ld", member_int(json_array_get(items, limit - 1), "id")));
}

json_t *handle_backup(struct request *request, GError **error)
{
    events_add(request->state->events, request->caller.name, NULL, "backup-taken", "site",
               "the whole state was read");
    events_flush(request->state->events);
    json_t *entries = store_export(request->api->store, error);
    return entries ? json_pack("{ss so so}", "format", "tutti-backup", "created", timestamp_now(),
                               "entries", entries)
                   : NULL;
}

static json_t *read_backup(struct request *request, GError **error)
{
    const GString *body = http_body(request->http);
    json_error_t problem;
    g_autoptr(json_t) given = json_loadb(body->str, body->len, JSON_REJECT_DUPLICATES, &problem);
    if (given)
        return schema_check(&backup_schema, given, error);
    request_refuse(request, 400, error, "body:%d: not a whole backup: %s", problem.line,
                   problem.text);
    return NULL;
}

/* A backup that cannot be loaded must not replace a site that runs, so it is tried in memory. */
static bool rehearse(uv_loop_t *loop, json_t *entries, GError **error)
{
    g_autoptr(GError) cause = NULL;
    struct store *scratch = store_open(":memory:", NULL, &cause);
    if (scratch && store_import(scratch, entries, &cause))
        state_free(state_load(loop, scratch, NULL, NULL, &cause));
    store_close(scratch);
    return !cause || fail(error, ERROR_INVALID, "the backup is unusable: %s", cause->message);
}

json_t *handle_restore(struct request *request, GError **error)
{
    struct api *api = request->api;
    g_autoptr(json_t) backup = read_backup(request, error);
    json_t *entries = json_object_get(backup, "entries");
    if (!backup || !rehearse(api->loop, entries, error))
        return NULL;
    if (g_tree_nnodes(api->state->intent->services) && !member_bool(request->query, "replace")) {
        fail(error, ERROR_CONFLICT, "this controller has services: to lose them, say \"replace\"");
        return NULL;
    }

    api_drop_state(api);
    bool imported = store_import(api->store, entries, error);
    api_follow_store(api);
    request->state = api->state;
    if (!imported)
        return NULL;
    if (!api->state) {
        fail(error, ERROR_FAILED, "the backup is stored, but this controller no longer leads");
        return NULL;
    }
    g_autofree char *message = g_strdup_printf("from %.40s", member_text(backup, "created"));
    events_add(api->state->events, request->caller.name, NULL, "backup-restored", "site", message);
    events_flush(api->state->events);
    return json_pack("{ss si si}", "site", store_site_id(api->store), "tenants",
                     g_tree_nnodes(api->state->intent->tenants), "services",
                     g_tree_nnodes(api->state->intent->services));
}
