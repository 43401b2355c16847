/* What operators set up: the settings, the topology, tenants and tokens. */
#include <sys/socket.h>

#include "api/change.h"
#include "api/endpoints.h"

static json_t *reply_with(struct request *request, json_t *document)
{
    request_tag(request, document);
    return json_copy(document);
}

static json_t *replace(struct request *request, const char *key, const json_t *present,
                       GError **error)
{
    if (!request_precondition(request, present, error))
        return NULL;
    g_autoptr(json_t) document = request_new_version(request, present, NULL, error);
    if (!document || !request_apply(request, key, false, document, error))
        return NULL;
    request_await_site(request);
    return reply_with(request, document);
}

json_t *handle_get_site(struct request *request, GError **error UNUSED)
{
    return reply_with(request, request->state->intent->settings);
}

json_t *handle_put_site(struct request *request, GError **error)
{
    return replace(request, "site", request->state->intent->settings, error);
}

json_t *handle_patch_site(struct request *request, GError **error)
{
    return handle_put_site(request, error);
}

json_t *handle_get_topology(struct request *request, GError **error UNUSED)
{
    return reply_with(request, request->state->intent->topology);
}

json_t *handle_put_topology(struct request *request, GError **error)
{
    return replace(request, "topology", request->state->intent->topology, error);
}

static json_t *show_tenant(struct request *request UNUSED, void *value)
{
    const struct tenant *tenant = value;
    json_t *usage = json_object(), *shown = json_copy(tenant->document);
    for (enum resource r = 0; r < N_RESOURCES; r++)
        json_object_set_new(usage, resource_names[r], json_integer(tenant->usage[r]));
    json_object_set_new(shown, "usage", usage);
    return shown;
}

json_t *handle_list_tenants(struct request *request, GError **error UNUSED)
{
    const struct intent *intent = request->state->intent;
    if (!request->caller.tenant)
        return request_page(request, intent->tenants, "", show_tenant);
    struct tenant *own = intent_tenant(intent, request->caller.tenant);
    return request_page_of(request, own ? json_pack("[o]", show_tenant(request, own)) : NULL,
                           "name");
}

static json_t *reply_with_tenant(struct request *request, struct tenant *tenant)
{
    request_tag(request, tenant->document);
    return show_tenant(request, tenant);
}

static json_t *put_tenant(struct request *request, json_t *document, GError **error)
{
    if (!request_apply(request, "tenants", true, document, error))
        return NULL;
    request_await_site(request);
    return reply_with_tenant(request,
                             intent_tenant(request->state->intent, member_text(document, "name")));
}

json_t *handle_create_tenant(struct request *request, GError **error)
{
    g_autoptr(json_t) document = request_body(request, error);
    if (!document)
        return NULL;
    const char *name = member_text(document, "name");
    if (intent_tenant(request->state->intent, name)) {
        fail_at(error, ERROR_CONFLICT, "/name", "the tenant %s exists: replace it with PUT", name);
        return NULL;
    }
    json_t *reply = put_tenant(request, document, error);
    if (reply)
        request_locate(request, name);
    return reply;
}

json_t *handle_get_tenant(struct request *request, GError **error)
{
    struct tenant *tenant = request_tenant(request, error);
    return tenant ? reply_with_tenant(request, tenant) : NULL;
}

json_t *handle_put_tenant(struct request *request, GError **error)
{
    const struct tenant *tenant = request_tenant(request, NULL);
    const json_t *present = tenant ? tenant->document : NULL;
    if (!request_precondition(request, present, error))
        return NULL;
    g_autoptr(json_t) identity = json_pack("{ss}", "name", request_parameter(request, "tenant"));
    g_autoptr(json_t) document = request_new_version(request, present, identity, error);
    return document ? put_tenant(request, document, error) : NULL;
}

json_t *handle_patch_tenant(struct request *request, GError **error)
{
    return request_tenant(request, error) ? handle_put_tenant(request, error) : NULL;
}

json_t *handle_delete_tenant(struct request *request, GError **error)
{
    struct tenant *tenant = request_tenant(request, error);
    if (!tenant || !request_precondition(request, tenant->document, error) ||
        !change_delete_tenant(request->state, tenant, request->caller.name, error))
        return NULL;
    request_await_site(request);
    return json_object();
}

static json_t *show_token(struct request *request UNUSED, void *token)
{
    return json_incref(((struct token *)token)->document);
}

json_t *handle_list_tokens(struct request *request, GError **error UNUSED)
{
    return request_page(request, tokens_by_name(request->state->tokens), "", show_token);
}

json_t *handle_create_token(struct request *request, GError **error)
{
    struct state *state = request->state;
    g_autoptr(json_t) wanted = request_body(request, error);
    if (!wanted)
        return NULL;
    const char *tenant = member_text(wanted, "tenant");
    if (*tenant && !intent_tenant(state->intent, tenant)) {
        fail_at(error, ERROR_INVALID, "/tenant", "there is no tenant %s", tenant);
        return NULL;
    }
    return tokens_create(state->tokens, wanted, state->events, request->caller.name, error);
}

json_t *handle_delete_token(struct request *request, GError **error)
{
    struct state *state = request->state;
    const char *name = request_parameter(request, "name");
    struct token *token = g_tree_lookup(tokens_by_name(state->tokens), name);
    if (!token) {
        fail(error, ERROR_NOT_FOUND, "there is no token %.80s", name);
        return NULL;
    }
    struct store_batch *batch = store_batch_new();
    json_t *news = json_array();
    token_stage_revocation(token, batch, news, request->caller.name);
    if (!events_commit(state->events, batch, news, error))
        return NULL;

    /* By token rather than by node, so that an agent that has moved to a new one goes on. */
    for (GList *link = request->api->sessions.head; link; link = link->next) {
        const struct request *session = link->data;
        if (g_str_equal(session->caller.name, name))
            shutdown(session->session_fd, SHUT_RDWR);
    }
    json_t *revoked = json_incref(token->document);
    tokens_forget(state->tokens, token);
    return revoked;
}

json_t *handle_whoami(struct request *request, GError **error UNUSED)
{
    const struct caller *caller = &request->caller;
    return json_pack("{ss ss ss? ss?}", "name", caller->name, "role",
                     token_role_names[caller->role], "tenant", caller->tenant, "node",
                     caller->node);
}
