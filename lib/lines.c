#include "lib/lines.h"

static bool dispatch(const char *line, size_t size, message_handler *handler, void *context,
                     GError **error)
{
    json_error_t problem;
    g_autoptr(json_t) message = json_loadb(line, size, 0, &problem);

    if (!message)
        return fail(error, ERROR_INVALID, "a message is not JSON: %s", problem.text);
    return handler(context, member_text(message, "type"), message, error);
}

bool lines_feed(struct lines *lines, const char *data, size_t size, message_handler *handler,
                void *context, GError **error)
{
    for (const char *end = data + size; data < end;) {
        const char *newline = memchr(data, '\n', end - data);
        size_t length = (newline ? newline : end) - data;

        if (!lines->partial)
            lines->partial = g_string_sized_new(length);
        if (lines->partial->len + length > lines->limit)
            return fail(error, ERROR_INVALID, "a message is longer than %zu bytes", lines->limit);
        g_string_append_len(lines->partial, data, length);
        if (!newline)
            break;

        g_autoptr(GString) line = g_steal_pointer(&lines->partial);

        if (!dispatch(line->str, line->len, handler, context, error))
            return false;
        data = newline + 1;
    }
    return true;
}

void lines_clear(struct lines *lines)
{
    if (lines->partial)
        g_string_free(g_steal_pointer(&lines->partial), true);
}

static int append_text(const char *text, size_t size, void *out)
{
    g_string_append_len(out, text, size);
    return 0;
}

void lines_append(GString *out, const char *type, json_t *body)
{
    json_object_set_new(body, "type", json_string(type));
    json_dump_callback(body, append_text, out, JSON_COMPACT);
    g_string_append_c(out, '\n');
    json_decref(body);
}
