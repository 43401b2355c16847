/* From libyaml's events to values, within the limits. */
#include "lib/document_yaml.h"

#include <math.h>
#include <string.h>
#include <yaml.h>

#include "lib/schema.h"

/* A value, and when lines are wanted its place: [line, the places of its members or elements]. */
struct node {
    json_t *value, *place;
    size_t line;
    size_t weight;   /* How many values it holds once aliases are expanded. */
    unsigned height; /* How deep they nest. */
};

static void node_clear(struct node *node)
{
    g_clear_pointer(&node->value, json_decref);
    g_clear_pointer(&node->place, json_decref);
}

typedef struct node Node;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Node, node_clear)

static void node_free(void *node)
{
    node_clear(node);
    g_free(node);
}

static struct node node_share(const struct node *node)
{
    json_incref(node->value);
    json_incref(node->place);
    return *node;
}

static json_t *inner_places(const struct node *node)
{
    return json_array_get(node->place, 1);
}

struct reader {
    const struct document *document;
    bool with_places;
    yaml_parser_t parser;
    yaml_event_t event;
    GHashTable *anchors; /* Name to struct node. */
    size_t n_values, n_aliased;
    GError **error;
};

#define refuse(reader, line, ...)                                                                  \
    document_fail((reader)->error, (reader)->document, line, __VA_ARGS__)

static size_t event_line(const struct reader *reader)
{
    return reader->event.start_mark.line + 1;
}

/* The usual causes that libyaml's messages do not name, looked for on a line and the two before. */
static const char *hint_for_line(const char *text, size_t line)
{
    static const char *const hints[][2] = {
        {"^ *\t", " (indent with spaces, not tabs)"},
        {"^```", " (remove the Markdown fence)"},
        {"(^|\\s)(//|/\\*)", " (start a comment with #)"},
        {"\u00a0", " (there is a no-break space)"},
        {"[\u201c\u2018]", " (there are curly quotes)"},
        {": \\*(\\W|$)", " (put quotes around a value that starts with *)"},
    };
    const char *start = text, *previous = text;
    for (const char *next; line > 1 && (next = strchr(text, '\n')); line--) {
        start = previous;
        previous = text;
        text = next + 1;
    }
    g_autofree char *lines = g_strndup(start, text - start + strcspn(text, "\n"));
    for (size_t i = 0; i < G_N_ELEMENTS(hints); i++)
        if (g_regex_match_simple(hints[i][0], lines, G_REGEX_MULTILINE, 0))
            return hints[i][1];
    return "";
}

static bool advance(struct reader *reader)
{
    yaml_parser_t *parser = &reader->parser;
    yaml_event_delete(&reader->event);
    if (yaml_parser_parse(parser, &reader->event))
        return true;

    const char *text = reader->document->text;
    size_t line = parser->error == YAML_READER_ERROR
                      ? document_line_at(text, parser->problem_offset)
                      : parser->problem_mark.line + 1;
    if (!parser->context || parser->context_mark.line + 1 == line)
        return refuse(reader, line, "%s%s", parser->problem, hint_for_line(text, line));
    return refuse(reader, line, "%s %s from line %zu%s", parser->problem, parser->context,
                  parser->context_mark.line + 1, hint_for_line(text, line));
}

static json_t *plain_value(const char *text)
{
    static const char *const nulls[] = {"", "~", "null", "Null", "NULL", NULL};
    if (g_strv_contains(nulls, text))
        return json_null();
    if (g_str_equal(text, "true") || g_str_equal(text, "false"))
        return json_boolean(*text == 't');
    if (!g_ascii_isdigit(*text) && *text != '-')
        return json_string(text);

    char again[G_ASCII_DTOSTR_BUF_SIZE];
    double number = g_ascii_strtod(text, NULL);
    g_ascii_formatd(again, sizeof again, "%.15g", number);
    if (!isfinite(number) || !g_str_equal(text, again) || g_str_equal(text, "-0"))
        return json_string(text);
    return strpbrk(text, ".e") ? json_real(number) : json_integer(number);
}

static void start_node(const struct reader *reader, struct node *node, json_t *value)
{
    *node = (struct node){.value = value, .line = event_line(reader), .weight = 1};
    node->height = json_is_array(value) || json_is_object(value);
    if (reader->with_places)
        node->place = json_pack("[Io]", (json_int_t)node->line,
                                json_is_array(value) ? json_array() : json_object());
}

static bool read_scalar(struct reader *reader, struct node *node, bool as_text)
{
    const char *text = (const char *)reader->event.data.scalar.value;
    const char *tag = (const char *)reader->event.data.scalar.tag;
    size_t length = reader->event.data.scalar.length;
    if (strlen(text) != length)
        return refuse(reader, event_line(reader), "text cannot hold a NUL character");
    if (tag && !g_str_has_prefix(tag, "tag:yaml.org,2002:"))
        return refuse(reader, event_line(reader), "unknown tag %.80s: put quotes around text", tag);

    bool plain = reader->event.data.scalar.plain_implicit && !as_text;
    start_node(reader, node, plain ? plain_value(text) : json_string(text));
    node->weight += length / 32;
    return node->value || refuse(reader, node->line, "an escape is not a Unicode character");
}

static bool read_alias(struct reader *reader, struct node *node, unsigned depth)
{
    const char *name = (const char *)reader->event.data.alias.anchor;
    const struct node *anchor = g_hash_table_lookup(reader->anchors, name);
    size_t line = event_line(reader);
    if (!anchor)
        return refuse(reader, line, "*%.80s has no anchor before it: put quotes around a pattern",
                      name);
    reader->n_aliased += anchor->weight;
    if (reader->n_aliased > MAX_ALIASED_VALUES)
        return refuse(reader, line, "aliases expand to more than the limit of %d values",
                      MAX_ALIASED_VALUES);
    if (depth + anchor->height > MAX_DOCUMENT_DEPTH)
        return refuse(reader, line, "nested deeper than the limit of %d", MAX_DOCUMENT_DEPTH);
    *node = node_share(anchor);
    node->line = line;
    return true;
}

static bool read_node(struct reader *reader, struct node *node, unsigned depth, bool as_text);

static void add_weight(struct node *parent, const struct node *child)
{
    parent->weight += child->weight;
    parent->height = MAX(parent->height, child->height + 1);
}

static bool read_sequence(struct reader *reader, struct node *node, unsigned depth)
{
    start_node(reader, node, json_array());
    while (advance(reader)) {
        if (reader->event.type == YAML_SEQUENCE_END_EVENT)
            return true;
        g_auto(Node) item = {0};
        if (!read_node(reader, &item, depth + 1, false))
            return false;
        add_weight(node, &item);
        json_array_append(node->value, item.value);
        json_array_append(inner_places(node), item.place);
    }
    return false;
}

/* The "<<" key: a mapping or a list of them gives the members that are still missing. */
static bool merge(struct reader *reader, struct node *node, const struct node *from)
{
    bool many = json_is_array(from->value);
    for (size_t i = 0; i < (many ? json_array_size(from->value) : 1); i++) {
        json_t *value = many ? json_array_get(from->value, i) : from->value;
        json_t *place = many ? json_array_get(inner_places(from), i) : from->place;
        if (json_object_update_missing(node->value, value) < 0)
            return refuse(reader, from->line, "\"<<\" takes a mapping or a list of mappings");
        json_object_update_missing(inner_places(node), json_array_get(place, 1));
    }
    return true;
}

static bool read_member(struct reader *reader, struct node *node, struct node *merged,
                        unsigned depth)
{
    g_auto(Node) key = {0};
    g_auto(Node) item = {0};
    if (!read_node(reader, &key, depth + 1, true))
        return false;
    const char *name = json_string_value(key.value);
    if (!name)
        return refuse(reader, key.line, "a key must be text");
    bool merging = g_str_equal(name, "<<");
    if (merging ? merged->value : json_object_get(node->value, name))
        return refuse(reader, key.line, "the key \"%.80s\" is repeated: remove one%s", name,
                      depth ? ", or start a new list entry with \"-\"" : "");
    if (!advance(reader) || !read_node(reader, &item, depth + 1, false))
        return false;

    add_weight(node, &item);
    node->weight += key.weight - 1;
    if (merging) {
        *merged = node_share(&item);
        return true;
    }
    json_object_set(node->value, name, item.value);
    if (node->place)
        json_object_set_new(inner_places(node), name,
                            json_pack("[IO]", (json_int_t)key.line, inner_places(&item)));
    return true;
}

static bool read_mapping(struct reader *reader, struct node *node, unsigned depth)
{
    g_auto(Node) merged = {0};
    start_node(reader, node, json_object());
    while (advance(reader)) {
        if (reader->event.type == YAML_MAPPING_END_EVENT)
            return !merged.value || merge(reader, node, &merged);
        if (!read_member(reader, node, &merged, depth))
            return false;
    }
    return false;
}

/* Reads the node that starts at the present event. The caller clears it, even after a failure. */
static bool read_node(struct reader *reader, struct node *node, unsigned depth, bool as_text)
{
    const yaml_event_t *event = &reader->event;
    bool opens =
        event->type == YAML_SEQUENCE_START_EVENT || event->type == YAML_MAPPING_START_EVENT;
    if (depth + opens > MAX_DOCUMENT_DEPTH)
        return refuse(reader, event_line(reader), "nested deeper than the limit of %d",
                      MAX_DOCUMENT_DEPTH);
    if (!as_text && ++reader->n_values > reader->document->max_values)
        return refuse(reader, event_line(reader), "more than the limit of %zu values",
                      reader->document->max_values);

    g_autofree char *anchor = NULL;
    bool ok;
    switch (event->type) {
    case YAML_SCALAR_EVENT:
        anchor = g_strdup((char *)event->data.scalar.anchor);
        ok = read_scalar(reader, node, as_text);
        break;
    case YAML_SEQUENCE_START_EVENT:
        anchor = g_strdup((char *)event->data.sequence_start.anchor);
        ok = read_sequence(reader, node, depth);
        break;
    case YAML_MAPPING_START_EVENT:
        anchor = g_strdup((char *)event->data.mapping_start.anchor);
        ok = read_mapping(reader, node, depth);
        break;
    default:
        return read_alias(reader, node, depth);
    }
    if (ok && anchor) {
        struct node shared = node_share(node);
        g_hash_table_insert(reader->anchors, g_steal_pointer(&anchor),
                            g_memdup2(&shared, sizeof shared));
    }
    return ok;
}

/* Adds a document's members to those of the documents before it. */
static bool join(struct reader *reader, struct node *all, const struct node *next)
{
    if (!json_is_object(all->value) || !json_is_object(next->value))
        return refuse(reader, next->line, "only documents of keys with values can be joined");

    const char *key;
    json_t *value;
    json_object_foreach(next->value, key, value) {
        json_t *have = json_object_get(all->value, key);
        json_t *place = json_object_get(inner_places(next), key);
        if (g_str_has_prefix(key, "x-") || (have && json_is_null(value)))
            continue;
        if (!have || json_is_null(have)) {
            /* Copies, since a list may be shared with an anchor and is about to grow. */
            json_object_set_new(all->value, key, json_copy(value));
            json_object_set_new(inner_places(all), key, json_deep_copy(place));
        } else if (json_array_extend(have, value) == 0) {
            json_array_extend(json_array_get(json_object_get(inner_places(all), key), 1),
                              json_array_get(place, 1));
        } else {
            return refuse(reader, next->line, "an earlier document has \"%.80s\" too", key);
        }
    }
    return true;
}

static bool read_stream(struct reader *reader, struct node *all)
{
    while (advance(reader)) {
        if (reader->event.type == YAML_STREAM_END_EVENT)
            return all->value || refuse(reader, 1, "there is nothing to read");
        if (reader->event.type != YAML_DOCUMENT_START_EVENT)
            continue;
        g_auto(Node) next = {0};
        if (!advance(reader))
            return false;
        if (!all->value && reader->event.type == YAML_MAPPING_START_EVENT)
            start_node(reader, all, json_object());
        if (!read_node(reader, &next, 0, false))
            return false;
        if (json_is_null(next.value))
            continue;
        if (!all->value)
            *all = node_share(&next);
        else if (!join(reader, all, &next))
            return false;
    }
    return false;
}

static bool read_yaml(const struct document *document, bool with_places, struct node *root,
                      GError **error)
{
    struct reader reader = {
        .document = document,
        .with_places = with_places,
        .anchors = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, node_free),
        .error = error,
    };
    yaml_parser_initialize(&reader.parser);
    yaml_parser_set_input_string(&reader.parser, (const unsigned char *)document->text,
                                 strlen(document->text));
    bool ok = read_stream(&reader, root);
    yaml_event_delete(&reader.event);
    yaml_parser_delete(&reader.parser);
    g_hash_table_destroy(reader.anchors);
    return ok;
}

json_t *document_read_yaml(const struct document *document, GError **error)
{
    g_auto(Node) root = {0};
    return read_yaml(document, false, &root, error) ? json_incref(root.value) : NULL;
}

/* Lines are wanted only after an error, so they cost a second reading rather than memory. */
unsigned document_line(const struct document *document, const char *pointer)
{
    g_auto(Node) root = {0};
    if (!read_yaml(document, true, &root, NULL))
        return 1;

    g_auto(GStrv) steps = pointer_steps(pointer);
    json_t *place = root.place;
    for (char **step = steps; *step; step++) {
        json_t *inner = json_array_get(place, 1);
        json_t *next = json_is_array(inner) ? json_array_get(inner, strtoul(*step, NULL, 10))
                                            : json_object_get(inner, *step);
        if (!next)
            break;
        place = next;
    }
    return json_integer_value(json_array_get(place, 0));
}
