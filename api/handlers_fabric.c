/* What the running site answers: agents' sessions, nodes, migrations, placement and traces. */
#include <netinet/in.h>

#include "api/endpoints.h"
#include "controller/loop.h"
#include "lib/lines.h"

static void release_session(void *context)
{
    struct request *request = context;
    g_queue_unlink(&request->api->sessions, &request->link);
    http_release(request->http);
}

/* The 101 has been sent, and meanwhile the term or the token may have ended. */
static void take_session(void *context, int fd)
{
    struct request *request = context;
    struct state *state = request->api->state;
    if (!state || (http_header(request->http, "Authorization") &&
                   !g_tree_lookup(tokens_by_name(state->tokens), request->caller.name))) {
        http_release(request->http);
        return;
    }
    request->session_fd = fd;
    g_queue_push_tail_link(&request->api->sessions, &request->link);
    site_attach(state->site, fd, request->caller.node, release_session, request);
}

json_t *handle_agent(struct request *request, GError **error)
{
    if (g_strcmp0(http_header(request->http, "Upgrade"), AGENT_PROTOCOL) != 0) {
        http_set_header(request->http, "Upgrade", AGENT_PROTOCOL);
        request_refuse(request, 426, error, "this route needs Upgrade: " AGENT_PROTOCOL);
        return NULL;
    }
    request->deferred = true;
    request->api->answers[101]++;
    http_upgrade(request->http, AGENT_PROTOCOL, take_session);
    return NULL;
}

/* Logs what a caller has had the site do, which the site has stored by itself. */
static void record(struct request *request, const char *tenant, const char *kind,
                   const char *subject, const char *message)
{
    events_add(request->state->events, request->caller.name, tenant, kind, subject, message);
    events_flush(request->state->events);
}

json_t *handle_list_nodes(struct request *request, GError **error UNUSED)
{
    return request_page_of(request, site_nodes(request->state->site), "name");
}

json_t *handle_get_node(struct request *request, GError **error)
{
    const char *name = request_parameter(request, "name");
    g_autoptr(json_t) nodes = site_nodes(request->state->site);
    size_t i;
    json_t *node;
    json_array_foreach(nodes, i, node)
        if (g_str_equal(member_text(node, "name"), name))
            return json_incref(node);
    fail(error, ERROR_NOT_FOUND, "there is no node %.80s", name);
    return NULL;
}

json_t *handle_patch_node(struct request *request, GError **error)
{
    const char *name = request_parameter(request, "name");
    g_autoptr(json_t) body = request_body(request, error);
    bool drained = member_bool(body, "drained");
    if (!body || !site_drain(request->state->site, name, drained, error))
        return NULL;
    record(request, NULL, drained ? "node-drained" : "node-undrained", name,
           drained ? "taken out of service" : "put back in service");
    request_await_node(request, name);
    return json_object();
}

json_t *handle_delete_node(struct request *request, GError **error)
{
    const char *name = request_parameter(request, "name");
    if (!site_delete_node(request->state->site, name, error))
        return NULL;
    record(request, NULL, "node-deleted", name, "forgotten");
    return json_object();
}

json_t *handle_list_migrations(struct request *request, GError **error UNUSED)
{
    return request_page_of(request, site_migrations(request->state->site), "vip");
}

json_t *handle_migrate(struct request *request, GError **error)
{
    g_autoptr(json_t) move = request_body(request, error);
    if (!move)
        return NULL;
    const char *tenant = member_text(move, "tenant"), *name = member_text(move, "service");
    const char *to = member_text(move, "to");
    const struct service_record *service = intent_service(request->state->intent, tenant, name);
    if (!service) {
        fail(error, ERROR_NOT_FOUND, "the tenant %s has no service %s", tenant, name);
        return NULL;
    }
    if (!site_migrate(request->state->site, tenant, name, to, error))
        return NULL;

    bool pinned = !g_str_equal(to, "auto");
    g_autofree char *message = g_strconcat("to ", pinned ? to : "the planner's choice", NULL);
    record(request, tenant, pinned ? "service-pinned" : "service-unpinned", name, message);
    request_await_service(request, tenant, name);
    return service_record_document(service);
}

json_t *handle_get_placement(struct request *request, GError **error UNUSED)
{
    return loop_placement(site_loop(request->state->site));
}

static void on_preview(void *request, json_t *plan, const GError *error)
{
    if (plan)
        request_send_json(request, 200, plan);
    else
        request_send_error(request, 0, error);
}

json_t *handle_preview_placement(struct request *request, GError **error)
{
    g_autoptr(json_t) options = request_body(request, error);
    request->deferred = options && loop_preview(site_loop(request->state->site), options,
                                                on_preview, request, error);
    return NULL;
}

json_t *handle_trace(struct request *request, GError **error)
{
    struct addr source;
    uint16_t source_port;
    struct service_record wanted = {0};
    bool udp = g_str_equal(member_text(request->query, "protocol"), "udp");
    endpoint_parse(member_text(request->query, "source"), &source, &source_port);
    endpoint_parse(member_text(request->query, "destination"), &wanted.vip, &wanted.port);
    wanted.protocol = udp ? IPPROTO_UDP : IPPROTO_TCP;

    /* Another tenant's service looks the same as none. */
    const struct service_record *service =
        g_hash_table_lookup(request->state->intent->listeners, &wanted);
    const char *own = request->caller.tenant;
    if (own && (!service || !g_str_equal(service->tenant->name, own))) {
        fail(error, ERROR_NOT_FOUND, "the tenant %s has no service at %s", own,
             member_text(request->query, "destination"));
        return NULL;
    }
    return site_trace(request->state->site, &source, source_port, &wanted.vip, wanted.port, udp,
                      error);
}
