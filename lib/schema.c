#include "lib/schema.h"

#include <math.h>
#include <string.h>

#include "lib/addr.h"

#define QUOTED "\"%.80s\""

static json_t *refuse(GError **error, const char *format, ...) G_GNUC_PRINTF(2, 3);
static json_t *refuse(GError **error, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    fail_at(error, ERROR_INVALID, "", "%s", message);
    return NULL;
}

static json_t *refuse_word(const char *kind, const char *word, const char *const *words,
                           GError **error)
{
    const char *nearest = nearest_word(word, words);
    if (nearest)
        return refuse(error, "unknown %s " QUOTED ": did you mean \"%s\"?", kind, word, nearest);
    g_autofree char *known = g_strjoinv(", ", (char **)words);
    return refuse(error, "unknown %s " QUOTED ": expected one of %s", kind, word, known);
}

/* Scalars, each read from its trimmed text. */

static bool is_blank(gunichar c)
{
    return g_unichar_isspace(c) || c == 0x200b || c == 0xfeff;
}

static char *trimmed(const char *text)
{
    const char *end = text + strlen(text);
    while (text < end && is_blank(g_utf8_get_char(text)))
        text = g_utf8_next_char(text);
    while (text < end && is_blank(g_utf8_get_char(g_utf8_prev_char(end))))
        end = g_utf8_prev_char(end);
    return g_strndup(text, end - text);
}

/* NULL for a list, an object or null. */
static char *scalar_text(const json_t *value)
{
    char number[G_ASCII_DTOSTR_BUF_SIZE];
    if (json_is_string(value))
        return trimmed(json_string_value(value));
    if (json_is_integer(value))
        return g_strdup_printf("%" JSON_INTEGER_FORMAT, json_integer_value(value));
    if (json_is_real(value))
        return g_strdup(g_ascii_formatd(number, sizeof number, "%.15g", json_real_value(value)));
    if (json_is_boolean(value))
        return g_strdup(json_is_true(value) ? "true" : "false");
    return NULL;
}

static json_t *read_text(const struct schema *schema, const char *text, GError **error)
{
    for (const char *c = text; *c; c = g_utf8_next_char(c))
        if (g_unichar_iscntrl(g_utf8_get_char(c)))
            return refuse(error, "the control character U+%04X is not allowed", g_utf8_get_char(c));
    double length = strlen(text);
    if (length < schema->min)
        return length ? refuse(error, "needs at least %.0f bytes", schema->min)
                      : refuse(error, "must not be empty");
    if (schema->max && length > schema->max)
        return refuse(error, "is longer than the limit of %.0f bytes", schema->max);
    return json_string(text);
}

bool name_is_valid(const char *name)
{
    size_t length = strspn(name, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "-_.");
    return g_ascii_isalnum(*name) && !name[length] && length <= MAX_NAME_LENGTH;
}

static json_t *read_name(const struct schema *schema UNUSED, const char *text, GError **error)
{
    if (name_is_valid(text))
        return json_string(text);
    return refuse(error,
                  QUOTED " is not a name: use up to %d letters, digits, '-', '_' and '.', starting "
                         "with a letter or digit",
                  text, MAX_NAME_LENGTH);
}

static json_t *make_number(const struct schema *schema, double number, GError **error)
{
    bool integer = schema->type != SCHEMA_NUMBER;
    double max = schema->max ? schema->max : 0x1p53;
    if (number < schema->min || number > max)
        return refuse(error, "%.15g is out of range: expected %.15g to %.15g", number, schema->min,
                      max);
    if (integer && number != floor(number))
        return refuse(error, "%.15g is not a whole number", number);
    return integer ? json_integer(number) : json_real(number);
}

static json_t *read_number(const struct schema *schema, const char *text, GError **error)
{
    char *end;
    double number = g_ascii_strtod(text, &end);
    if (strchr(text, ','))
        return refuse(error, QUOTED " is ambiguous: write a number without commas", text);
    if (end == text || *end || text[strspn(text, "0123456789+-.eE")])
        return refuse(error, QUOTED " is not a number: write digits only, with no unit", text);
    if (schema->type != SCHEMA_NUMBER && *text != '0' && g_str_has_suffix(text, ".000"))
        return refuse(error, QUOTED " is ambiguous: write a whole number without a point", text);
    if (text[0] == '0' && g_ascii_isdigit(text[1]))
        return refuse(error, QUOTED " may be octal or decimal: drop the leading zero", text);
    return make_number(schema, number, error);
}

static json_t *read_boolean(const struct schema *schema UNUSED, const char *text, GError **error)
{
    static const char *const words[] = {"false", "true", "no", "yes", "off", "on"};
    for (size_t i = 0; i < G_N_ELEMENTS(words); i++)
        if (!g_ascii_strcasecmp(text, words[i]))
            return json_boolean(i % 2);
    return refuse(error, QUOTED " is neither true nor false", text);
}

static json_t *read_choice(const struct schema *schema, const char *text, GError **error)
{
    for (const char *const *choice = schema->choices; *choice; choice++)
        if (!g_ascii_strcasecmp(text, *choice))
            return json_string(*choice);
    if (schema->max && g_ascii_isdigit(*text))
        return read_number(schema, text, error);
    return refuse_word("value", text, schema->choices, error);
}

static json_t *read_address(const struct schema *schema UNUSED, const char *text, GError **error)
{
    struct addr addr;
    uint16_t port;
    if (addr_parse(text, &addr))
        return json_string(addr_text(&addr).s);
    if (endpoint_parse(text, &addr, &port))
        return refuse(error, QUOTED " has a port: give that as \"port\"", text);
    return refuse(error, QUOTED " is not an IPv4 or IPv6 address", text);
}

static json_t *read_prefix(const struct schema *schema UNUSED, const char *text, GError **error)
{
    struct prefix prefix;
    if (prefix_parse(text, &prefix))
        return json_string(prefix_text(&prefix).s);
    return refuse(
        error, QUOTED " is not a prefix like 10.0.0.0/24, with no bit set past its length", text);
}

static json_t *read_endpoint(const struct schema *schema UNUSED, const char *text, GError **error)
{
    struct addr addr;
    uint16_t port;
    if (endpoint_parse(text, &addr, &port))
        return json_string(endpoint_text(&addr, port).s);
    return refuse(error, QUOTED " is not like 10.0.0.1:80 or [2001:db8::1]:80", text);
}

static const struct {
    const char *noun;
    json_t *(*read)(const struct schema *schema, const char *text, GError **error);
} kinds[] = {
    [SCHEMA_TEXT] = {"text", read_text},
    [SCHEMA_NAME] = {"a name", read_name},
    [SCHEMA_INTEGER] = {"a whole number", read_number},
    [SCHEMA_NUMBER] = {"a number", read_number},
    [SCHEMA_BOOLEAN] = {"true or false", read_boolean},
    [SCHEMA_CHOICE] = {"a word", read_choice},
    [SCHEMA_ADDRESS] = {"an address", read_address},
    [SCHEMA_PREFIX] = {"a prefix", read_prefix},
    [SCHEMA_ENDPOINT] = {"ADDRESS:PORT", read_endpoint},
    [SCHEMA_OBJECT] = {"keys with values", NULL},
    [SCHEMA_LIST] = {"a list", NULL},
    [SCHEMA_MAP] = {"keys with values", NULL},
    [SCHEMA_ANY] = {"a value", NULL},
};

static json_t *refuse_type(const struct schema *schema, const json_t *value, GError **error)
{
    const char *expected = kinds[schema->type].noun;
    g_autofree char *text = scalar_text(value);
    if (text)
        return refuse(error, "expected %s, found " QUOTED, expected, text);
    return refuse(error, "expected %s, found %s", expected,
                  json_is_array(value)    ? "a list"
                  : json_is_object(value) ? "keys with values"
                                          : "nothing");
}

/* Containers. */

static bool check_count(const struct schema *schema, size_t count, GError **error)
{
    if (count < schema->min)
        return fail_at(error, ERROR_INVALID, "", "needs at least %.0f %s", schema->min,
                       schema->min == 1 ? "entry" : "entries");
    if (schema->max && count > schema->max)
        return fail_at(error, ERROR_INVALID, "", "has %zu entries, and the limit is %.0f", count,
                       schema->max);
    return true;
}

static json_t *check_list(const struct schema *schema, const json_t *value, GError **error)
{
    bool lone = !json_is_array(value);
    if (lone && (!json_is_string(value) || !kinds[schema->items->type].read))
        return refuse_type(schema, value, error);
    size_t count = lone ? 1 : json_array_size(value);
    if (!check_count(schema, count, error))
        return NULL;

    g_autoptr(json_t) list = json_array();
    for (size_t i = 0; i < count; i++) {
        json_t *item = schema_check(schema->items, lone ? value : json_array_get(value, i), error);
        if (!item) {
            error_in_element(error, NULL, i);
            return NULL;
        }
        json_array_append_new(list, item);
    }
    return g_steal_pointer(&list);
}

static json_t *check_map(const struct schema *schema, const json_t *value, GError **error)
{
    if (!check_count(schema, json_object_size(value), error))
        return NULL;
    g_autoptr(json_t) map = json_object();
    const char *key;
    json_t *member;
    json_object_foreach((json_t *)value, key, member) {
        g_autofree char *name = trimmed(key);
        json_t *item = json_object_get(map, name) ? refuse(error, "this key is repeated")
                                                  : schema_check(schema->items, member, error);
        if (!item) {
            error_in_member(error, key);
            return NULL;
        }
        json_object_set_new(map, name, item);
    }
    return g_steal_pointer(&map);
}

static const struct schema *find_member(const struct schema *schema, const char *key,
                                        GError **error)
{
    for (const struct schema *member = schema->members; member->key; member++)
        if (g_str_equal(member->key, key))
            return member;

    g_autofree char *name = trimmed(key);
    g_autoptr(GPtrArray) known = g_ptr_array_new();
    for (const struct schema *member = schema->members; member->key; member++) {
        if (g_str_equal(member->key, name))
            return member;
        if (!member->read_only)
            g_ptr_array_add(known, (char *)member->key);
    }
    g_ptr_array_add(known, NULL);
    refuse_word("key", name, (const char *const *)known->pdata, error);
    return NULL;
}

static json_t *check_fallback(const struct schema *member, GError **error)
{
    if (kinds[member->type].read)
        return kinds[member->type].read(member, member->fallback, error);
    g_autoptr(json_t) empty = member->type == SCHEMA_LIST ? json_array() : json_object();
    return schema_check(member, empty, error);
}

static json_t *check_object(const struct schema *schema, const json_t *value, GError **error)
{
    size_t n_members = 0;
    while (schema->members[n_members].key)
        n_members++;
    g_autofree json_t **given = g_new0(json_t *, n_members + 1);

    const char *key;
    json_t *item;
    json_object_foreach((json_t *)value, key, item) {
        const struct schema *member = find_member(schema, key, error);
        if (!member || given[member - schema->members]) {
            if (member)
                refuse(error, "this key is repeated");
            error_in_member(error, key);
            return NULL;
        }
        given[member - schema->members] = item;
    }

    g_autoptr(json_t) object = json_object();
    for (size_t i = 0; i < n_members; i++) {
        const struct schema *member = &schema->members[i];
        bool present = given[i] && !json_is_null(given[i]);
        if (member->read_only || !(present || member->fallback || member->required))
            continue;
        item = present            ? schema_check(member, given[i], error)
               : member->fallback ? check_fallback(member, error)
                                  : refuse(error, "is required");
        if (!item) {
            error_in_member(error, member->key);
            return NULL;
        }
        json_object_set_new_nocheck(object, member->key, item);
    }
    return g_steal_pointer(&object);
}

json_t *schema_check(const struct schema *schema, const json_t *value, GError **error)
{
    switch (schema->type) {
    case SCHEMA_ANY:
        return json_incref((json_t *)value);
    case SCHEMA_LIST:
        return check_list(schema, value, error);
    case SCHEMA_MAP:
    case SCHEMA_OBJECT:
        if (!json_is_object(value))
            return refuse_type(schema, value, error);
        return (schema->type == SCHEMA_MAP ? check_map : check_object)(schema, value, error);
    case SCHEMA_BOOLEAN:
        if (json_is_boolean(value))
            return (json_t *)value;
        break;
    case SCHEMA_INTEGER:
    case SCHEMA_NUMBER:
        if (json_is_number(value))
            return make_number(schema, json_number_value(value), error);
        break;
    default:
        break;
    }
    g_autofree char *text = scalar_text(value);
    if (!text || !kinds[schema->type].read)
        return refuse_type(schema, value, error);
    return kinds[schema->type].read(schema, text, error);
}

void schema_order(const struct schema *schema, json_t *object)
{
    void *next = json_object_iter(object);
    for (const struct schema *member = schema->members; member->key; member++) {
        /* Leading members that are in their places stay. */
        if (next && g_str_equal(json_object_iter_key(next), member->key)) {
            next = json_object_iter_next(object, next);
            continue;
        }
        json_t *value = json_incref(json_object_get(object, member->key));
        if (value) {
            next = NULL;
            json_object_del(object, member->key);
            json_object_set_new_nocheck(object, member->key, value);
        }
    }
}
