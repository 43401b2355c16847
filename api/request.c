#include <microhttpd.h>
#include <string.h>

#include "api/change.h"
#include "api/endpoints.h"
#include "lib/log.h"

void request_send(struct request *request, unsigned status, const char *type, char *body,
                  size_t length)
{
    request->api->answers[status]++;
    log_debug("%s %s: %u for %s", http_method(request->http), http_path(request->http), status,
              request->caller.name ?: "anybody");
    http_answer(request->http, status, type, body, length);
}

static int append_text(const char *text, size_t length, void *string)
{
    g_string_append_len(string, text, length);
    return 0;
}

static void send_as(struct request *request, unsigned status, const char *type, const json_t *reply)
{
    GString *text = g_string_new(NULL);
    json_dump_callback(reply, append_text, text, JSON_COMPACT | JSON_REAL_PRECISION(15));
    size_t length = g_string_append_c(text, '\n')->len;
    request_send(request, status, type, g_string_free(text, false), length);
}

void request_send_json(struct request *request, unsigned status, const json_t *reply)
{
    send_as(request, status, "application/json", reply);
}

static unsigned status_of(const GError *error)
{
    static const unsigned statuses[] = {
        [ERROR_FAILED] = 500,   [ERROR_INVALID] = 422,     [ERROR_NOT_FOUND] = 404,
        [ERROR_CONFLICT] = 409, [ERROR_UNAVAILABLE] = 503,
    };
    return error->domain == TUTTI_ERROR || error_pointer(error) ? statuses[error->code] : 500;
}

void request_send_error(struct request *request, unsigned status, const GError *error)
{
    status = status ? status : status_of(error);
    const char *pointer = error_pointer(error);
    g_autofree char *field = pointer_text(pointer ? pointer : "");
    g_autofree char *text = g_strconcat(field, *field ? ": " : "", error->message, NULL);
    g_autofree char *detail = g_utf8_make_valid(text, -1);
    g_autoptr(json_t) problem =
        json_pack("{ss ss si ss ss* ss*}", "type", "about:blank", "title",
                  MHD_get_reason_phrase_for(status), "status", status, "detail", detail, "pointer",
                  pointer, "cause", pointer ? error->message : NULL);
    if (status == 503)
        http_set_header(request->http, "Retry-After", "1");
    else if (status >= 500)
        log_error("%s %s: %s", http_method(request->http), http_path(request->http), detail);
    send_as(request, status, "application/problem+json", problem);
}

bool request_refuse(struct request *request, unsigned status, GError **error, const char *format,
                    ...)
{
    va_list args;
    va_start(args, format);
    g_propagate_error(error, g_error_new_valist(TUTTI_ERROR, ERROR_FAILED, format, args));
    va_end(args);
    request->status = status;
    return false;
}

const char *request_parameter(const struct request *request, const char *name)
{
    return member_text(request->parameters, name);
}

struct tenant *request_tenant(const struct request *request, GError **error)
{
    const char *name = request_parameter(request, "tenant");
    struct tenant *tenant = intent_tenant(request->state->intent, name);
    if (!tenant)
        fail(error, ERROR_NOT_FOUND, "there is no tenant %.80s", name);
    return tenant;
}

void request_locate(struct request *request, const char *name)
{
    g_autofree char *location = g_strconcat(http_path(request->http), "/", name, NULL);
    http_set_header(request->http, "Location", location);
}

/* No body at all counts as an empty object. */
static json_t *given_body(const struct request *request)
{
    return request->document ? json_incref(document_root(request->document)) : json_object();
}

json_t *request_body(struct request *request, GError **error)
{
    g_autoptr(json_t) given = given_body(request);
    return schema_check(request->endpoint->body, given, error);
}

static json_t *merge_patch(const json_t *target, json_t *patch)
{
    if (!json_is_object(patch))
        return json_incref(patch);
    json_t *result = json_is_object(target) ? json_copy((json_t *)target) : json_object();
    const char *key;
    json_t *value;
    /* A null is kept: schema_check() takes it as absent, and still sees a misspelt key. */
    json_object_foreach(patch, key, value)
        json_object_set_new(result, key, merge_patch(json_object_get(target, key), value));
    return result;
}

json_t *request_new_version(struct request *request, const json_t *present, json_t *identity,
                            GError **error)
{
    bool patching = g_str_equal(request->endpoint->method, "PATCH");
    g_autoptr(json_t) given = given_body(request);
    g_autoptr(json_t) whole = merge_patch(patching ? present : NULL, given);
    const char *key;
    json_t *value;
    json_object_foreach(identity, key, value)
        if (!json_object_get(whole, key) || json_is_null(json_object_get(whole, key)))
            json_object_set(whole, key, value);

    g_autoptr(json_t) checked = schema_check(request->endpoint->body, whole, error);
    if (!checked)
        return NULL;
    json_object_foreach(identity, key, value) {
        if (!json_equal(json_object_get(checked, key), value)) {
            fail(error, ERROR_INVALID, "differs from the one in the path");
            error_in_member(error, key);
            return NULL;
        }
    }
    return g_steal_pointer(&checked);
}

/* A hash of the content, so it holds across restarts, leaders and restores. */
static char *tag_of(const json_t *document)
{
    g_autofree char *text = json_dumps(document, JSON_COMPACT);
    g_autofree char *hash = g_compute_checksum_for_string(G_CHECKSUM_SHA256, text, -1);
    return g_strdup_printf("\"%.24s\"", hash);
}

void request_tag(struct request *request, const json_t *document)
{
    g_autofree char *tag = tag_of(document);
    http_set_header(request->http, "ETag", tag);
}

static bool tag_matches(const char *header, const json_t *present)
{
    if (!present)
        return false;
    g_autofree char *tag = tag_of(present);
    g_auto(GStrv) listed = g_strsplit(header, ",", -1);
    for (char **item = listed; *item; item++)
        if (g_str_equal(g_strstrip(*item), "*") || g_str_equal(*item, tag))
            return true;
    return false;
}

bool request_precondition(struct request *request, const json_t *present, GError **error)
{
    const char *match = http_header(request->http, "If-Match");
    const char *none_match = http_header(request->http, "If-None-Match");
    if (match && !tag_matches(match, present))
        return request_refuse(request, 412, error, "it has changed since that ETag: read it again");
    if (none_match && tag_matches(none_match, present))
        return request_refuse(request, 412, error, "it exists already");
    return true;
}

json_t *request_page(struct request *request, GTree *tree, const char *prefix,
                     json_t *(*show)(struct request *request, void *value))
{
    const char *after = member_text(request->query, "after"), *last = NULL;
    size_t limit = member_int(request->query, "limit");
    json_t *items = json_array();
    GTreeNode *node = strcmp(after, prefix) >= 0 ? g_tree_upper_bound(tree, after)
                                                 : g_tree_lower_bound(tree, prefix);
    for (; node && g_str_has_prefix(g_tree_node_key(node), prefix); node = g_tree_node_next(node)) {
        if (json_array_size(items) == limit)
            return json_pack("{so ss}", "items", items, "next", last);
        void *value = g_tree_node_value(node);
        json_array_append_new(items, show ? show(request, value) : json_incref(value));
        last = g_tree_node_key(node);
    }
    return json_pack("{so sn}", "items", items, "next");
}

json_t *request_page_of(struct request *request, json_t *array, const char *key)
{
    g_autoptr(json_t) owned = array;
    g_autoptr(GTree) tree = g_tree_new((GCompareFunc)strcmp);
    size_t i;
    json_t *item;
    json_array_foreach(owned, i, item)
        g_tree_insert(tree, (char *)member_text(item, key), item);
    return request_page(request, tree, "", NULL);
}

bool request_apply(struct request *request, const char *key, bool listed, json_t *value,
                   GError **error)
{
    g_autoptr(json_t) document = json_pack(listed ? "{s[O]}" : "{sO}", key, value);
    g_autoptr(json_t) results =
        change_apply(request->state, document, request->caller.name, false, error);
    g_autofree char *wrapper = g_strconcat("/", key, listed ? "/0" : "", NULL);
    error_unwrap(error, wrapper);
    if (g_str_equal(member_text(json_array_get(results, 0), "result"), "created"))
        request->status = 201;
    return results;
}
