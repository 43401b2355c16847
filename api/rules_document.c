/* L7 rules, checked into the form that l7/rules.h compiles. */
#include "api/documents.h"

#include <string.h>

#include "l7/rules.h"

#define PATTERN .min = 1, .max = RULES_MAX_PATTERN

static const struct schema match_members[] = {
    MEMBER("host", TEXT, "A pattern, in which * is any run of characters.", PATTERN),
    MEMBER("path", TEXT, "A pattern for the path without its query.", PATTERN),
    MEMBER("method", TEXT, "A pattern.", PATTERN),
    MEMBER("header", MAP, "Names and patterns.", .max = RULES_MAX_HEADERS,
           ITEMS(TEXT, .max = RULES_MAX_PATTERN)),
    MEMBER("cookie", TEXT, "NAME, or NAME=PATTERN.", PATTERN),
    MEMBER("source", LIST, "The client is in one of these.", .min = 1, .max = 1024, ITEMS(PREFIX)),
    MEMBER("sni", TEXT, "For tls: a pattern for the server name.", PATTERN),
    {0},
};

const struct schema rule_schema = {
    .type = SCHEMA_OBJECT,
    .title = "Rule",
    MEMBERS(
        MEMBER("priority", INTEGER, "Equals are tried in the order written.", .fallback = "0",
               .min = -1e9, .max = 1e9),
        MEMBER("match", OBJECT, "All of it must hold.", .fallback = "{}", .members = match_members),
        MEMBER("split", MAP, "Groups and their weights.", .min = 1, .max = 256,
               ITEMS(INTEGER, .max = MAX_WEIGHT)),
        MEMBER("sticky", NAME, "A group, shared out by the cookie or the client's address."),
        MEMBER("least_loaded", NAME, "A group, whose least busy server is taken."),
        MEMBER("backup", NAME, "The group to use when the action has no server to give.")),
};

#define MAX_UNUSED_GROUPS 16

struct groups {
    GHashTable *filled, *named;                /* By backends; by rules. */
    const char *unused[MAX_UNUSED_GROUPS + 1]; /* Some that are filled and not named. */
};

static bool is_token(const char *text, size_t length)
{
    return length &&
           strspn(text, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "!#$%&'*+-.^_`|~") >= length;
}

static bool check_headers(json_t *headers, GError **error)
{
    const char *name;
    json_t *pattern;
    json_object_foreach(headers, name, pattern) {
        if (!is_token(name, strlen(name)) || strlen(name) > RULES_MAX_PATTERN) {
            fail(error, ERROR_INVALID, "this cannot be the name of a header");
            error_in_member(error, name);
            return error_in_member(error, "header");
        }
    }
    return true;
}

static bool complete_match(json_t *match, bool tls, GError **error)
{
    const char *key;
    json_t *value;
    json_object_foreach(match, key, value) {
        if (!g_str_equal(key, "source") && g_str_equal(key, "sni") != tls) {
            fail(error, ERROR_INVALID,
                 tls ? "needs protocol http: tls shows only sni and source"
                     : "needs protocol tls: for http use host");
            return error_in_member(error, key);
        }
    }
    const char *path = member_text(match, "path"), *cookie = member_text(match, "cookie");
    if (*path && *path != '/' && *path != '*')
        return fail_at(error, ERROR_INVALID, "/path", "can never match: start it with / or *");
    if (*cookie && !is_token(cookie, strcspn(cookie, "=")))
        return fail_at(error, ERROR_INVALID, "/cookie", "expected NAME or NAME=PATTERN");
    if (json_object_get(match, "method")) {
        g_autofree char *method = g_ascii_strup(member_text(match, "method"), -1);
        json_object_set_new(match, "method", json_string(method));
    }
    return check_headers(json_object_get(match, "header"), error);
}

/* Calls `visit` for each group that a rule names. */
static bool each_group(json_t *rule, struct groups *groups,
                       bool (*visit)(struct groups *, const char *, GError **), GError **error)
{
    const char *key;
    json_t *value;
    json_object_foreach(rule, key, value)
        if (json_is_string(value) && !visit(groups, json_string_value(value), error))
            return error_in_member(error, key);
    json_object_foreach(json_object_get(rule, "split"), key, value) {
        if (!visit(groups, key, error)) {
            error_in_member(error, key);
            return error_in_member(error, "split");
        }
    }
    return true;
}

static bool note_group(struct groups *groups, const char *group, GError **error)
{
    if (!name_is_valid(group))
        return fail(error, ERROR_INVALID, "this cannot be the name of a group");
    g_hash_table_add(groups->named, (char *)group);
    return true;
}

/* A group may be empty for a while. But if a like-named one goes unused, it is a misspelling. */
static bool check_spelling(struct groups *groups, const char *group, GError **error)
{
    if (g_hash_table_contains(groups->filled, group))
        return true;
    const char *nearest = nearest_word(group, groups->unused);
    return !nearest ||
           fail(error, ERROR_INVALID, "no backend is in the group \"%s\": did you mean \"%s\"?",
                group, nearest);
}

static bool complete_rule(json_t *rule, bool tls, struct groups *groups, GError **error)
{
    int n_actions = !!json_object_get(rule, "split") + !!json_object_get(rule, "sticky") +
                    !!json_object_get(rule, "least_loaded");
    if (n_actions != 1)
        return fail(error, ERROR_INVALID, "needs exactly one of split, sticky and least_loaded");
    if (!complete_match(json_object_get(rule, "match"), tls, error))
        return error_in_member(error, "match");
    return each_group(rule, groups, note_group, error);
}

static int by_priority(const void *a, const void *b)
{
    int64_t first = member_int(*(json_t **)a, "priority");
    int64_t second = member_int(*(json_t **)b, "priority");
    return (first < second) - (first > second);
}

static json_t *sorted(const json_t *rules)
{
    g_autoptr(GPtrArray) order = g_ptr_array_new();
    for (size_t i = 0; i < json_array_size(rules); i++)
        g_ptr_array_add(order, json_array_get(rules, i));
    g_ptr_array_sort(order, by_priority); /* Stable. */
    json_t *result = json_array();
    for (size_t i = 0; i < order->len; i++)
        json_array_append(result, order->pdata[i]);
    return result;
}

bool rules_complete(json_t *service, GError **error)
{
    json_t *rules = json_object_get(service, "rules");
    if (!json_array_size(rules)) {
        json_object_del(service, "rules");
        return true;
    }
    g_autoptr(GHashTable) filled = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GHashTable) named = g_hash_table_new(g_str_hash, g_str_equal);
    struct groups groups = {.filled = filled, .named = named};
    bool tls = g_str_equal(member_text(service, "protocol"), "tls");

    size_t i, n_unused = 0;
    json_t *item;
    json_array_foreach(rules, i, item)
        if (!complete_rule(item, tls, &groups, error))
            return error_in_element(error, "rules", i);
    json_array_foreach(json_object_get(service, "backends"), i, item) {
        const char *group = json_string_value(json_object_get(item, "group")) ?: "default";
        if (g_hash_table_add(filled, (char *)group) && !g_hash_table_contains(named, group) &&
            n_unused < MAX_UNUSED_GROUPS)
            groups.unused[n_unused++] = group;
    }
    json_array_foreach(rules, i, item)
        if (!each_group(item, &groups, check_spelling, error))
            return error_in_element(error, "rules", i);
    json_object_set_new(service, "rules", sorted(rules));
    return true;
}
