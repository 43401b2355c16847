#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "lib/document_yaml.h"
#include "lib/schema.h"

bool document_fail(GError **error, const struct document *document, size_t line, const char *format,
                   ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *cause = g_strdup_vprintf(format, args);
    va_end(args);
    g_autofree char *whole = g_utf8_make_valid(cause, -1);
    return fail(error, ERROR_INVALID, "%s:%zu: %s", document->name, line, whole);
}

size_t document_line_at(const char *text, size_t offset)
{
    size_t line = 1;
    for (size_t i = 0; i < offset; i++)
        line += text[i] == '\n';
    return line;
}

/* Bytes to text. */

/* NULL for UTF-8. A document starts with an ASCII character, so its zero bytes tell the encoding
 * where there is no byte-order mark. */
static const char *wide_encoding(const char *bytes, size_t length)
{
    if (length >= 4 && !bytes[0] && !bytes[1])
        return "UTF-32BE";
    if (length >= 4 && !bytes[2] && !bytes[3])
        return "UTF-32LE";
    if (length >= 2 && (!bytes[0] || !memcmp(bytes, "\xfe\xff", 2)))
        return "UTF-16BE";
    if (length >= 2 && (!bytes[1] || !memcmp(bytes, "\xff\xfe", 2)))
        return "UTF-16LE";
    return NULL;
}

/* Unifies line ends, and drops a final Ctrl-Z and byte-order marks, of which joined files have
 * several. Returns the new length. */
static size_t tidy(char *text, size_t length)
{
    size_t n = 0;
    for (size_t i = 0; i < length; i++) {
        if ((!n || text[n - 1] == '\n') && !strncmp(text + i, "\xef\xbb\xbf", 3))
            i += 2;
        else if (text[i] != '\r')
            text[n++] = text[i];
        else if (text[i + 1] != '\n' && text[i + 1] != '\r')
            text[n++] = '\n';
    }
    n -= n && text[n - 1] == '\x1a';
    text[n] = '\0';
    return n;
}

static bool decode(struct document *document, const char *bytes, size_t length, GError **error)
{
    const char *encoding = wide_encoding(bytes, length);
    if (encoding) {
        document->text = g_convert(bytes, length, "UTF-8", encoding, NULL, &length, NULL);
        if (!document->text)
            return document_fail(error, document, 1, "this starts like %s text but is not",
                                 encoding);
    } else {
        document->text = g_string_free(g_string_new_len(bytes, length), false);
    }
    length = tidy(document->text, length);

    const char *bad;
    if (g_utf8_validate_len(document->text, length, &bad))
        return true;
    return document_fail(error, document, document_line_at(document->text, bad - document->text),
                         "the byte 0x%02x is not UTF-8 text: save the file as UTF-8",
                         (uint8_t)*bad);
}

/* Strict JSON, which jansson reads faster, and in full: libyaml has no surrogate pairs. */

static bool json_is_within_limits(const char *text, size_t max_values)
{
    size_t n_values = 0;
    int depth = 0;
    for (bool quoted = false; *text; text++) {
        if (quoted && *text == '\\' && text[1])
            text++;
        else if (*text == '"')
            quoted = !quoted;
        else if (!quoted) {
            bool opens = *text == '[' || *text == '{';
            depth += opens - (*text == ']' || *text == '}');
            n_values += opens || *text == ',';
            if (depth > MAX_DOCUMENT_DEPTH)
                return false;
        }
    }
    return n_values < max_values;
}

/* NULL leaves the text to the YAML reader, which accepts it or says what is wrong. */
static json_t *read_json(const char *text, size_t max_values)
{
    if (text[strspn(text, " \t\n")] != '{' || !json_is_within_limits(text, max_values))
        return NULL;
    json_t *root = json_loads(text, JSON_REJECT_DUPLICATES, NULL);
    const char *key;
    json_t *value;
    void *next;
    json_object_foreach_safe(root, next, key, value)
        if (g_str_has_prefix(key, "x-"))
            json_object_del(root, key);
    return root;
}

static struct document *parse(const char *name, const char *bytes, size_t length, size_t scale,
                              GError **error)
{
    if (length > scale * MAX_DOCUMENT_BYTES) {
        fail(error, ERROR_INVALID, "%s: larger than the limit of %zu MiB", name,
             scale * MAX_DOCUMENT_BYTES >> 20);
        return NULL;
    }
    g_autoptr(Document) document = g_new0(struct document, 1);
    document->name = g_strdup(name);
    document->max_values = scale * MAX_DOCUMENT_VALUES;
    if (!decode(document, bytes, length, error))
        return NULL;

    document->root = read_json(document->text, document->max_values);
    if (!document->root)
        document->root = document_read_yaml(document, error);
    return document->root ? g_steal_pointer(&document) : NULL;
}

static struct document *read_file(const char *path, size_t scale, GError **error)
{
    bool standard = g_str_equal(path, "-");
    FILE *file = standard ? stdin : fopen(path, "re");
    int problem = file ? 0 : errno;

    g_autoptr(GString) bytes = g_string_new(NULL);
    while (!problem && !feof(file) && bytes->len <= scale * MAX_DOCUMENT_BYTES) {
        char chunk[1 << 16];
        g_string_append_len(bytes, chunk, fread(chunk, 1, sizeof chunk, file));
        problem = ferror(file) ? errno : 0;
    }
    if (file && !standard)
        fclose(file);
    if (!problem)
        return parse(standard ? "<stdin>" : path, bytes->str, bytes->len, scale, error);
    fail(error, ERROR_INVALID, "cannot read %s: %s", path, g_strerror(problem));
    return NULL;
}

struct document *document_parse(const char *name, const char *bytes, size_t length, GError **error)
{
    return parse(name, bytes, length, 1, error);
}

struct document *document_read(const char *path, GError **error)
{
    return read_file(path, 1, error);
}

struct document *document_read_large(const char *path, GError **error)
{
    return read_file(path, 16, error);
}

void document_free(struct document *document)
{
    if (!document)
        return;
    json_decref(document->root);
    g_free(document->text);
    g_free(document->name);
    g_free(document);
}

json_t *document_root(const struct document *document)
{
    return document->root;
}

bool document_explain(const struct document *document, GError **error)
{
    if (!error || !*error || !error_pointer(*error))
        return false;
    g_autoptr(GError) inner = g_steal_pointer(error);
    g_autofree char *field = pointer_text(error_pointer(inner));
    return fail(error, inner->code, "%s:%u: %s%s%s", document->name,
                document_line(document, error_pointer(inner)), field, *field ? ": " : "",
                inner->message);
}
