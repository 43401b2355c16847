#include "lib/metrics.h"

struct metrics {
    GHashTable *by_name; /* To the family's text. The format wants each family in one piece. */
    GPtrArray *families; /* The same texts, in order of first use. */
};

struct metrics *metrics_new(void)
{
    struct metrics *metrics = g_new(struct metrics, 1);

    metrics->by_name = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    metrics->families = g_ptr_array_new();
    return metrics;
}

static GString *family(struct metrics *metrics, const char *name, const char *help)
{
    GString *text = g_hash_table_lookup(metrics->by_name, name);

    if (!text) {
        text = g_string_new(NULL);
        g_string_printf(text, "# HELP %s %s\n# TYPE %s %s\n", name, help, name,
                        g_str_has_suffix(name, "_total") ? "counter" : "gauge");
        g_hash_table_insert(metrics->by_name, g_strdup(name), text);
        g_ptr_array_add(metrics->families, text);
    }
    return text;
}

static void append_label_value(GString *text, const char *value)
{
    g_autofree char *valid = g_utf8_make_valid(value, -1);

    for (const char *c = valid; *c; c++) {
        if (*c == '\\' || *c == '"' || *c == '\n')
            g_string_append_c(text, '\\');
        g_string_append_c(text, *c == '\n' ? 'n' : *c);
    }
}

void metrics_add(struct metrics *metrics, const char *name, const char *help, double value, ...)
{
    GString *text = family(metrics, name, help);
    bool labelled = false;
    va_list args;

    g_string_append(text, name);
    va_start(args, value);
    for (const char *label; (label = va_arg(args, const char *)); labelled = true) {
        g_string_append_printf(text, "%c%s=\"", labelled ? ',' : '{', label);
        append_label_value(text, va_arg(args, const char *));
        g_string_append_c(text, '"');
    }
    va_end(args);
    g_string_append_printf(text, "%s %.16g\n", labelled ? "}" : "", value);
}

void metrics_add_drops(struct metrics *metrics, const char *reason, double count)
{
    metrics_add(metrics, "tutti_drops_total", "Packets dropped, by reason.", count, "reason",
                reason, NULL);
}

char *metrics_finish(struct metrics *metrics)
{
    GString *all = g_string_new(NULL);

    for (size_t i = 0; i < metrics->families->len; i++) {
        GString *text = metrics->families->pdata[i];

        g_string_append_len(all, text->str, text->len);
        g_string_free(text, true);
    }
    g_ptr_array_unref(metrics->families);
    g_hash_table_unref(metrics->by_name);
    g_free(metrics);
    return g_string_free(all, false);
}
