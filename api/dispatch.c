/* From a request's headers to its handler: the route, the caller, and what the caller may do. */
#include <pwd.h>
#include <string.h>

#include "api/endpoints.h"

static void caller_clear(struct caller *caller)
{
    g_free(caller->name);
    g_free(caller->tenant);
    g_free(caller->node);
    *caller = (struct caller){0};
}

static const struct endpoint *find_endpoint(struct request *request, GError **error)
{
    const char *path = http_path(request->http), *method = http_method(request->http);
    g_autoptr(GString) allowed = g_string_new(NULL);
    for (const struct endpoint *endpoint = endpoints; endpoint->method; endpoint++) {
        if (!endpoint_matches(endpoint, path, NULL))
            continue;
        if (g_str_equal(endpoint->method, g_str_equal(method, "HEAD") ? "GET" : method)) {
            endpoint_matches(endpoint, path, request->parameters);
            return endpoint;
        }
        g_string_append_printf(allowed, "%s%s", allowed->len ? ", " : "", endpoint->method);
    }
    if (allowed->len) {
        http_set_header(request->http, "Allow", allowed->str);
        request_refuse(request, 405, error, "this route takes only %s", allowed->str);
    } else {
        fail(error, ERROR_NOT_FOUND, "there is no route %.200s: see /openapi.json", path);
    }
    return NULL;
}

static bool refuse_stranger(struct request *request, const char *cause, GError **error)
{
    http_set_header(request->http, "WWW-Authenticate", "Bearer");
    return request_refuse(request, 401, error, "%s", cause);
}

static char *local_name(uid_t user)
{
    const struct passwd *entry = getpwuid(user);
    return entry ? g_strconcat("unix:", entry->pw_name, NULL) : g_strdup_printf("unix:%u", user);
}

static bool identify(struct request *request, bool first_time, GError **error)
{
    const char *header = http_header(request->http, "Authorization");
    uid_t user;
    if (!header && http_peer_user(request->http, &user)) {
        if (!request->caller.name)
            request->caller = (struct caller){.name = local_name(user), .role = TOKEN_OPERATOR};
        return true;
    }
    if (!header || g_ascii_strncasecmp(header, "Bearer ", strlen("Bearer ")) != 0)
        return refuse_stranger(request, "a bearer token is required", error);

    g_autofree char *secret = g_strdup(header + strlen("Bearer "));
    struct token *token = tokens_find(request->state->tokens, g_strstrip(secret));
    if (!token)
        return refuse_stranger(request, "the token is unknown or has been revoked", error);
    if (first_time && token->role != TOKEN_OPERATOR &&
        !token_admit(token, request->api->rate, g_get_monotonic_time())) {
        http_set_header(request->http, "Retry-After", "1");
        return request_refuse(request, 429, error, "the limit is %u requests a second",
                              request->api->rate);
    }
    caller_clear(&request->caller);
    request->caller = (struct caller){
        .name = g_strdup(token->name),
        .role = token->role,
        .tenant = g_strdup(token->tenant),
        .node = g_strdup(token->node),
    };
    return true;
}

/* The refusal is the same whether or not the other tenant exists. */
static bool authorise(struct request *request, GError **error)
{
    const struct caller *caller = &request->caller;
    const char *tenant = request_parameter(request, "tenant");
    if (caller->role != TOKEN_OPERATOR && !(request->endpoint->access & 1u << caller->role))
        return request_refuse(request, 403, error, "a %s token may not do this",
                              token_role_names[caller->role]);
    if (caller->tenant && *tenant && !g_str_equal(tenant, caller->tenant))
        return request_refuse(request, 403, error, "this token is for the tenant %s",
                              caller->tenant);
    return true;
}

/* Done before the body is read, so that a stranger's is never kept, and again after, since the
 * token or the term may have ended meanwhile. */
static bool admit(struct request *request, bool first_time, GError **error)
{
    api_follow_store(request->api);
    request->state = request->api->state;
    unsigned access = request->endpoint->access;
    if (access & PUBLIC || (access & ON_FOLLOWER && !request->state))
        return true;
    if (!request->state) {
        g_autofree char *standing = store_standing(request->api->store);
        return fail(error, ERROR_UNAVAILABLE, "this controller is not the leader: %s", standing);
    }
    return identify(request, first_time, error) && authorise(request, error);
}

static size_t body_limit(const struct request *request)
{
    const struct endpoint *endpoint = request->endpoint;
    if (!endpoint->body)
        return 0;
    return request->caller.role == TOKEN_OPERATOR && endpoint->max_body ? endpoint->max_body
                                                                        : MAX_BODY_BYTES;
}

static void *begin(void *api, struct http_exchange *http)
{
    struct request *request = g_new(struct request, 1);
    *request = (struct request){
        .api = api, .http = http, .parameters = json_object(), .link.data = request};

    g_autoptr(GError) error = NULL;
    request->endpoint = find_endpoint(request, &error);
    if (request->endpoint && admit(request, true, &error))
        http_accept_body(http, body_limit(request));
    else
        request_send_error(request, request->status, error);
    return request;
}

static bool read_query(struct request *request, GError **error)
{
    g_autoptr(json_t) given = http_query(request->http);
    if (!given)
        return request_refuse(request, 400, error, "the query repeats a name or is not UTF-8");
    if (!request->endpoint->query) {
        bool harmless = !json_object_size(given) || request->endpoint->access & PUBLIC;
        return harmless || request_refuse(request, 400, error, "this route takes no query");
    }
    g_autoptr(GError) cause = NULL;
    struct schema schema = {.type = SCHEMA_OBJECT, .members = request->endpoint->query};
    request->query = schema_check(&schema, given, &cause);
    return request->query || request_refuse(request, 400, error, "query parameter %.80s: %s",
                                            error_pointer(cause) + 1, cause->message);
}

static bool read_body(struct request *request, GError **error)
{
    const GString *body = http_body(request->http);
    if (!body && !request->endpoint->body)
        return request_refuse(request, 413, error, "this route takes no body");
    if (!body)
        return request_refuse(request, 413, error, "the body is over the limit of %zu MiB",
                              body_limit(request) >> 20);
    if (!body->len || request->endpoint->raw_body)
        return true;
    request->document = document_parse("body", body->str, body->len, error);
    if (!request->document)
        request->status = 400;
    return request->document;
}

static void run(void *context)
{
    struct request *request = context;
    struct store *store = request->api->store;
    g_autoptr(GError) error = NULL;

    if (admit(request, false, &error) && read_query(request, &error) &&
        read_body(request, &error)) {
        uint64_t failures = store_failures(store);
        request->reply = request->endpoint->handler(request, &error);
        /* A store that refuses a write and still leads is out of room; no other would do better. */
        if (error && store_failures(store) != failures)
            request->status = store_term(store) == request->api->term ? 507 : 503;
    }
    g_clear_pointer(&request->document, document_free);

    if (error)
        request_send_error(request, request->status >= 400 ? request->status : 0, error);
    else if (!request->deferred)
        request_conclude(request);
}

static void end(void *context)
{
    struct request *request = context;
    caller_clear(&request->caller);
    json_decref(request->parameters);
    json_decref(request->query);
    json_decref(request->reply);
    json_decref(request->awaited.services);
    json_decref(request->awaited.nodes);
    g_free(request);
}

const struct http_handlers request_handlers = {.begin = begin, .run = run, .end = end};
