#include "cli/output.h"

#include <stdio.h>
#include <string.h>

#include "lib/log.h"

static bool as_json;

static gboolean choose_format(const char *option UNUSED, const char *format, void *data UNUSED,
                              GError **error)
{
    as_json = g_str_equal(format, "json");
    return as_json || g_str_equal(format, "table") ||
           fail(error, ERROR_INVALID, "-o takes table or json, not \"%s\"", format);
}

const GOptionEntry output_options[] = {
    {"output", 'o', 0, G_OPTION_ARG_CALLBACK, choose_format, "table (default) or json", "FORMAT"},
    G_OPTION_ENTRY_NULL,
};

bool output_is_json(void)
{
    return as_json;
}

/* ASCII only, since jansson would otherwise pass C1 control characters to the terminal. */
void output_json(const json_t *value)
{
    json_dumpf(value, stdout,
               JSON_INDENT(2) | JSON_ENCODE_ANY | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(15));
    putchar('\n');
}

static char *safe_text(const char *format, va_list args)
{
    g_autofree char *text = g_strdup_vprintf(format, args);
    return printable(text);
}

void output_line(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *text = safe_text(format, args);
    va_end(args);
    puts(text);
}

void output_progress(const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *text = safe_text(format, args);
    va_end(args);
    fflush(stdout);
    fprintf(stderr, "%s\n", text);
}

void output_outcome(const json_t *reply, const char *kind, const char *name, const char *outcome)
{
    if (output_is_json())
        output_json(reply);
    else
        output_line("%s %s %s", kind, name, outcome);
}

struct grid {
    size_t n_columns;
    GPtrArray *cells;
};

struct grid *grid_new(const char *heading, ...)
{
    struct grid *grid = g_new(struct grid, 1);
    grid->cells = g_ptr_array_new_with_free_func(g_free);
    va_list args;
    va_start(args, heading);
    for (; heading; heading = va_arg(args, const char *))
        g_ptr_array_add(grid->cells, printable(heading));
    va_end(args);
    grid->n_columns = grid->cells->len;
    return grid;
}

void grid_cell(struct grid *grid, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *text = safe_text(format, args);
    va_end(args);
    g_ptr_array_add(grid->cells, g_strdup(*text ? text : "-"));
}

static void append_value(GString *text, const json_t *value)
{
    const char *key, *separator = "";
    size_t i;
    json_t *item;
    if (json_is_string(value))
        g_string_append(text, json_string_value(value));
    else if (json_is_number(value))
        g_string_append_printf(text, "%.15g", json_number_value(value));
    else if (json_is_boolean(value))
        g_string_append(text, json_is_true(value) ? "yes" : "no");
    json_array_foreach(value, i, item)
        append_value(g_string_append(text, i ? "," : ""), item);
    json_object_foreach((json_t *)value, key, item) {
        g_string_append_printf(text, "%s%s=", separator, key);
        append_value(text, item);
        separator = " ";
    }
}

void grid_value(struct grid *grid, const json_t *value)
{
    g_autoptr(GString) text = g_string_new(NULL);
    append_value(text, value);
    grid_cell(grid, "%s", text->str);
}

void grid_print(struct grid *grid)
{
    g_autofree long *widths = g_new0(long, grid->n_columns);
    for (size_t i = 0; i < grid->cells->len; i++) {
        long *width = &widths[i % grid->n_columns];
        *width = MAX(*width, g_utf8_strlen(grid->cells->pdata[i], -1));
    }
    for (size_t i = 0; i < grid->cells->len; i++) {
        const char *cell = grid->cells->pdata[i];
        size_t column = i % grid->n_columns;
        if (column + 1 == grid->n_columns)
            puts(cell);
        else
            printf("%s%*s", cell, (int)(widths[column] - g_utf8_strlen(cell, -1) + 2), "");
    }
    g_ptr_array_unref(grid->cells);
    g_free(grid);
}
