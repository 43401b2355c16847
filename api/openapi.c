/* The OpenAPI 3.1 document, made from the table of routes and the schemas that check requests. */
#include <microhttpd.h>
#include <string.h>

#include "api/endpoints.h"
#include "api/messages.h"

static json_t *describe(const struct schema *schema, json_t *components);

static json_t *number_of(double value)
{
    return value == (double)(json_int_t)value ? json_integer(value) : json_real(value);
}

static void add_bounds(json_t *out, const struct schema *schema, const char *low, const char *high)
{
    json_object_set_new(out, low, number_of(schema->min));
    if (schema->max)
        json_object_set_new(out, high, number_of(schema->max));
}

static json_t *describe_choice(const struct schema *schema)
{
    json_t *words = json_array();
    for (const char *const *choice = schema->choices; *choice; choice++)
        json_array_append_new(words, json_string(*choice));
    json_t *out = json_pack("{ss so}", "type", "string", "enum", words);
    if (!schema->max)
        return out;
    json_t *integer = json_pack("{ss}", "type", "integer");
    add_bounds(integer, schema, "minimum", "maximum");
    return json_pack("{s[oo]}", "oneOf", out, integer);
}

static json_t *describe_member(const struct schema *member, json_t *components)
{
    json_t *out = describe(member, components);
    json_object_set_new(out, "description", json_string(member->help));
    if (member->read_only)
        json_object_set_new(out, "readOnly", json_true());
    if (member->fallback && member->type != SCHEMA_OBJECT && member->type != SCHEMA_LIST) {
        g_autoptr(json_t) typed = json_string(member->fallback);
        json_object_set_new(out, "default", schema_check(member, typed, NULL));
    }
    /* Null is the same as leaving a member out. */
    json_t *type = json_object_get(out, "type");
    if (type && !member->required && !member->fallback && member->type != SCHEMA_CHOICE)
        json_object_set_new(out, "type", json_pack("[Os]", type, "null"));
    return out;
}

static json_t *describe_object(const struct schema *schema, json_t *components)
{
    json_t *properties = json_object(), *required = json_array();
    for (const struct schema *member = schema->members; member->key; member++) {
        json_object_set_new(properties, member->key, describe_member(member, components));
        if (member->required)
            json_array_append_new(required, json_string(member->key));
    }
    json_t *out =
        json_pack("{ss so so}", "type", "object", "properties", properties, "required", required);
    if (!schema->title)
        return out;
    json_object_set_new(components, schema->title, out);
    return json_pack("{ss+}", "$ref", "#/components/schemas/", schema->title);
}

static json_t *describe(const struct schema *schema, json_t *components)
{
    static const struct {
        const char *type, *format, *low, *high;
    } kinds[SCHEMA_ANY + 1] = {
        [SCHEMA_TEXT] = {"string", NULL, "minLength", "maxLength"},
        [SCHEMA_NAME] = {"string", "name", NULL, NULL},
        [SCHEMA_INTEGER] = {"integer", NULL, "minimum", "maximum"},
        [SCHEMA_NUMBER] = {"number", NULL, "minimum", "maximum"},
        [SCHEMA_BOOLEAN] = {"boolean", NULL, NULL, NULL},
        [SCHEMA_ADDRESS] = {"string", "ip-address", NULL, NULL},
        [SCHEMA_PREFIX] = {"string", "ip-prefix", NULL, NULL},
        [SCHEMA_ENDPOINT] = {"string", "ip-address-and-port", NULL, NULL},
        [SCHEMA_LIST] = {"array", NULL, "minItems", "maxItems"},
        [SCHEMA_MAP] = {"object", NULL, "minProperties", "maxProperties"},
    };
    if (schema->type == SCHEMA_OBJECT)
        return describe_object(schema, components);
    if (schema->type == SCHEMA_CHOICE)
        return describe_choice(schema);

    json_t *out = json_pack("{ss* ss*}", "type", kinds[schema->type].type, "format",
                            kinds[schema->type].format);
    if (kinds[schema->type].low)
        add_bounds(out, schema, kinds[schema->type].low, kinds[schema->type].high);
    if (schema->items)
        json_object_set_new(out, schema->type == SCHEMA_LIST ? "items" : "additionalProperties",
                            describe(schema->items, components));
    return out;
}

static json_t *parameter(const char *name, const char *place, bool required, json_t *schema)
{
    return json_pack("{ss ss sb so}", "name", name, "in", place, "required", required, "schema",
                     schema);
}

static json_t *describe_parameters(const struct endpoint *endpoint, json_t *components)
{
    json_t *list = json_array();
    for (const char *open = endpoint->path; (open = strchr(open, '{')); open++) {
        g_autofree char *name = g_strndup(open + 1, strcspn(open + 1, "}"));
        json_array_append_new(list,
                              parameter(name, "path", true, json_pack("{ss}", "type", "string")));
    }
    for (const struct schema *member = endpoint->query; member && member->key; member++)
        json_array_append_new(list, parameter(member->key, "query", member->required,
                                              describe_member(member, components)));
    if (endpoint->tagged && !g_str_equal(endpoint->method, "GET"))
        json_array_append_new(
            list, parameter("If-Match", "header", false, json_pack("{ss}", "type", "string")));
    return list;
}

static json_t *describe_body(const struct endpoint *endpoint, json_t *components)
{
    if (!endpoint->body)
        return NULL;
    if (g_str_equal(endpoint->method, "PATCH") && endpoint->tagged)
        return json_pack("{ss++ s{s{s{ss}}}}", "description", "Members of a ",
                         endpoint->body->title, " to change; null restores the default.", "content",
                         "application/merge-patch+json", "schema", "type", "object");
    g_autoptr(json_t) media = json_pack("{so}", "schema", describe(endpoint->body, components));
    return json_pack("{s{sO sO*}}", "content", "application/json", media, "application/yaml",
                     endpoint->raw_body ? NULL : media);
}

static json_t *describe_content(const struct endpoint *endpoint, json_t *components)
{
    if (!endpoint->reply)
        return endpoint->reply_type ? json_pack("{s{}}", endpoint->reply_type) : NULL;
    json_t *schema = describe(endpoint->reply, components);
    if (endpoint->paged)
        schema = json_pack("{ss s[ss] s{s{ss so} s{s[ss]}}}", "type", "object", "required", "items",
                           "next", "properties", "items", "type", "array", "items", schema, "next",
                           "type", "string", "null");
    return json_pack("{s{so}}", "application/json", "schema", schema);
}

static bool can_wait(const struct endpoint *endpoint)
{
    for (const struct schema *member = endpoint->query; member && member->key; member++)
        if (g_str_equal(member->key, "wait"))
            return true;
    return false;
}

static json_t *describe_responses(const struct endpoint *endpoint, json_t *components)
{
    bool creates = g_str_equal(endpoint->method, "PUT") && strchr(endpoint->path, '{');
    unsigned statuses[] = {endpoint->status ?: 200, creates ? 201 : 0,
                           can_wait(endpoint) ? 202 : 0};
    g_autoptr(json_t) content = describe_content(endpoint, components);

    json_t *responses = json_object();
    for (size_t i = 0; i < G_N_ELEMENTS(statuses); i++) {
        char code[8];
        if (!statuses[i])
            continue;
        g_snprintf(code, sizeof code, "%u", statuses[i]);
        const char *text = statuses[i] == 202 ? "Stored, and not installed within `wait`"
                                              : MHD_get_reason_phrase_for(statuses[i]);
        json_object_set_new(responses, code,
                            json_pack("{ss sO*}", "description", text, "content", content));
    }
    json_object_set_new(responses, "default",
                        json_pack("{ss s{s{so}}}", "description", "A problem", "content",
                                  "application/problem+json", "schema",
                                  describe(&problem_schema, components)));
    return responses;
}

static json_t *describe_security(const struct endpoint *endpoint)
{
    json_t *alternatives = json_array();
    for (enum token_role role = 0; token_role_names[role] && !(endpoint->access & PUBLIC); role++)
        if (role == TOKEN_OPERATOR || endpoint->access & 1u << role)
            json_array_append_new(alternatives,
                                  json_pack("{s[s]}", "token", token_role_names[role]));
    return alternatives;
}

json_t *openapi_document(void)
{
    json_t *paths = json_object(), *components = json_object();
    for (const struct endpoint *endpoint = endpoints; endpoint->method; endpoint++) {
        if (!json_object_get(paths, endpoint->path))
            json_object_set_new(paths, endpoint->path, json_object());
        g_autofree char *method = g_ascii_strdown(endpoint->method, -1);
        json_t *operation =
            json_pack("{ss ss so so so* so}", "operationId", endpoint->id, "summary",
                      endpoint->summary, "security", describe_security(endpoint), "parameters",
                      describe_parameters(endpoint, components), "requestBody",
                      describe_body(endpoint, components), "responses",
                      describe_responses(endpoint, components));
        json_object_set_new(json_object_get(paths, endpoint->path), method, operation);
    }
    return json_pack("{ss s{ss ss} so s{so s{s{ss ss}}}}", "openapi", "3.1.0", "info", "title",
                     "Tutti", "version", TUTTI_VERSION, "paths", paths, "components", "schemas",
                     components, "securitySchemes", "token", "type", "http", "scheme", "bearer");
}
