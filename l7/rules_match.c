#include "l7/rules_match.h"

#include "l7/http_syntax.h"

struct values values_of(enum subject subject, const struct rules_query *query)
{
    const struct http_request *http = query->http;
    struct values values = {.subject = subject, .name = SPAN("")};

    if (subject == SUBJECT_SNI && query->sni)
        values.rest = span_of(query->sni);
    else if (subject != SUBJECT_SNI && http)
        values.rest = subject == SUBJECT_HOST     ? http->host
                      : subject == SUBJECT_PATH   ? http->path
                      : subject == SUBJECT_METHOD ? http->method
                                                  : http->fields;
    return values;
}

static bool next_cookie(struct values *values)
{
    while (!http_next_cookie(&values->cookies, &values->name, &values->value)) {
        struct span name, value;

        if (!http_next_field(&values->rest, &name, &value))
            return false;
        if (span_equal_nocase(name, span_of("cookie")))
            values->cookies = value;
    }
    return true;
}

bool values_next(struct values *values)
{
    if (values->subject == SUBJECT_HEADER)
        return http_next_field(&values->rest, &values->name, &values->value);
    if (values->subject == SUBJECT_COOKIE)
        return next_cookie(values);
    values->value = values->rest;
    values->rest = (struct span){0};
    return values->value.data;
}

static bool is_at(struct span text, size_t offset, struct span literal, bool ignore_case)
{
    struct span part = {text.data + offset, literal.length};

    return span_equal(part, literal) || (ignore_case && span_equal_nocase(part, literal));
}

/* Takes everything up to the end of the first occurrence of `literal` off `text`. */
static bool skip_past(struct span *text, struct span literal, bool ignore_case)
{
    const char *found = NULL;

    if (!ignore_case)
        found = memmem(text->data, text->length, literal.data, literal.length);
    for (size_t at = 0; ignore_case && !found && at + literal.length <= text->length; at++)
        if (is_at(*text, at, literal, true))
            found = text->data + at;
    if (found)
        *text = span_after(*text, found - text->data + literal.length);
    return found;
}

/* Each literal between stars takes the first place that it can, so nothing is ever tried twice. */
static bool fits(struct span text, struct span pattern, bool ignore_case)
{
    const char *star = memchr(pattern.data, '*', pattern.length);
    struct span literal = {pattern.data, star ? (size_t)(star - pattern.data) : pattern.length};

    if (text.length < literal.length || !is_at(text, 0, literal, ignore_case))
        return false;
    text = span_after(text, literal.length);
    if (!star)
        return !text.length;

    for (;;) {
        pattern = span_after(pattern, literal.length + 1);
        star = memchr(pattern.data, '*', pattern.length);
        if (!star)
            return text.length >= pattern.length &&
                   is_at(text, text.length - pattern.length, pattern, ignore_case);
        literal = (struct span){pattern.data, star - pattern.data};
        if (!skip_past(&text, literal, ignore_case))
            return false;
    }
}

static bool find_value(const struct condition *condition, const struct rules_query *query,
                       struct span *found)
{
    enum subject subject = condition->subject;

    for (struct values values = values_of(subject, query); values_next(&values);) {
        bool named = subject == SUBJECT_HEADER ? span_equal_nocase(values.name, condition->name)
                                               : span_equal(values.name, condition->name);

        if (named && fits(values.value, condition->pattern, subject_ignores_case(subject))) {
            *found = values.value;
            return true;
        }
    }
    return false;
}

bool match_holds(const struct match *match, const struct rules_query *query)
{
    struct span value;

    for (size_t i = 0; i < match->n_conditions; i++)
        if (!find_value(&match->conditions[i], query, &value))
            return false;
    return !match->sources || prefixes_contain(match->sources, &query->source);
}

bool match_cookie(const struct match *match, const struct rules_query *query, struct span *value)
{
    for (size_t i = 0; i < match->n_conditions; i++)
        if (match->conditions[i].subject == SUBJECT_COOKIE)
            return find_value(&match->conditions[i], query, value);
    return false;
}

static bool add_condition(struct match *match, enum subject subject, const char *name,
                          const json_t *json)
{
    if (!json_is_string(json) || json_string_length(json) > RULES_MAX_PATTERN ||
        strlen(name) > RULES_MAX_PATTERN)
        return false;

    struct condition condition = {subject, span_of(name), span_of(json_string_value(json))};

    if (subject == SUBJECT_COOKIE) {
        const char *text = condition.pattern.data, *equals = strchrnul(text, '=');

        condition.name = (struct span){text, equals - text};
        condition.pattern = span_of(*equals ? equals + 1 : "*");
    }
    match->conditions = g_renew(struct condition, match->conditions, match->n_conditions + 1);
    match->conditions[match->n_conditions++] = condition;
    return true;
}

static bool add_headers(struct match *match, json_t *headers)
{
    const char *name;
    json_t *pattern;

    if (!json_is_object(headers) || json_object_size(headers) > RULES_MAX_HEADERS)
        return false;
    json_object_foreach(headers, name, pattern)
        if (!add_condition(match, SUBJECT_HEADER, name, pattern))
            return false;
    return true;
}

static bool set_sources(struct match *match, json_t *json)
{
    g_autoptr(json_t) list = json_is_array(json) ? json_incref(json) : json_pack("[O]", json);

    match->sources = prefixes_from_json(list);
    return match->sources;
}

static char *move_span(struct span *span, char *to)
{
    char *end = mempcpy(to, span->data, span->length);

    span->data = to;
    return end;
}

/* With many rules the cost of trying one is its cache misses, so its text goes beside it. */
static void gather_text(struct match *match)
{
    size_t n = match->n_conditions, size = n * sizeof(struct condition);

    for (size_t i = 0; i < n; i++)
        size += match->conditions[i].name.length + match->conditions[i].pattern.length;
    match->conditions = g_realloc(match->conditions, size + 1);

    char *text = (char *)(match->conditions + n);
    for (size_t i = 0; i < n; i++)
        text =
            move_span(&match->conditions[i].pattern, move_span(&match->conditions[i].name, text));
}

bool match_parse(struct match *match, json_t *json, GError **error)
{
    static const char *const subjects[] = {"host",   "path",   "method", "sni",
                                           "header", "cookie", NULL};
    const char *key;
    json_t *value;

    *match = (struct match){0};
    if (json && !json_is_object(json))
        return fail(error, ERROR_INVALID, "match is not an object");
    json_object_foreach(json, key, value) {
        int subject = name_index(subjects, key);

        /* Passing over a condition would send the rule traffic that it was meant to keep out. */
        if (subject < 0 && strcmp(key, "source"))
            return fail(error, ERROR_INVALID, "match.%s is not a known condition", key);
        if (subject < 0                 ? !set_sources(match, value)
            : subject == SUBJECT_HEADER ? !add_headers(match, value)
                                        : !add_condition(match, subject, "", value))
            return fail(error, ERROR_INVALID, "match.%s is malformed or too long", key);
    }
    gather_text(match);
    return true;
}

void match_clear(struct match *match)
{
    g_free(match->conditions);
    g_clear_pointer(&match->sources, g_array_unref);
}
