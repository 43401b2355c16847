/* What makes an error helpful: a pointer to the field, and the word that was meant. */
#include <string.h>

#include "lib/schema.h"

typedef struct {
    char *pointer;
} FieldErrorPrivate;

static void field_error_private_init(FieldErrorPrivate *field)
{
    field->pointer = NULL;
}

static void field_error_private_copy(const FieldErrorPrivate *from, FieldErrorPrivate *to)
{
    to->pointer = g_strdup(from->pointer);
}

static void field_error_private_clear(FieldErrorPrivate *field)
{
    g_free(field->pointer);
}

GQuark field_error_quark(void);
G_DEFINE_EXTENDED_ERROR(FieldError, field_error)

bool fail_at(GError **error, enum error_code code, const char *pointer, const char *format, ...)
{
    if (!error)
        return false;
    va_list args;
    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    /* A quotation may have been cut in the middle of a character. */
    g_autofree char *whole = g_utf8_make_valid(message, -1);
    *error = g_error_new_literal(field_error_quark(), code, whole);
    field_error_get_private(*error)->pointer = g_strdup(pointer);
    return false;
}

const char *error_pointer(const GError *error)
{
    return error->domain == field_error_quark() ? field_error_get_private(error)->pointer : NULL;
}

bool error_in_member(GError **error, const char *key)
{
    if (!error || !*error)
        return false;
    g_autoptr(GError) inner = g_steal_pointer(error);
    g_autoptr(GString) pointer = g_string_new(key);
    g_string_replace(pointer, "~", "~0", 0);
    g_string_replace(pointer, "/", "~1", 0);
    g_string_prepend_c(pointer, '/');
    g_string_append(pointer, error_pointer(inner) ?: "");
    return fail_at(error, inner->code, pointer->str, "%s", inner->message);
}

bool error_in_element(GError **error, const char *key, size_t index)
{
    g_autofree char *step = g_strdup_printf("%zu", index);
    error_in_member(error, step);
    return key ? error_in_member(error, key) : false;
}

void error_unwrap(GError **error, const char *steps)
{
    char *pointer = error && *error ? (char *)error_pointer(*error) : NULL;
    size_t length = strlen(steps);
    if (pointer && g_str_has_prefix(pointer, steps) && (!pointer[length] || pointer[length] == '/'))
        memmove(pointer, pointer + length, strlen(pointer + length) + 1);
}

char **pointer_steps(const char *pointer)
{
    char **steps = g_strsplit(*pointer ? pointer + 1 : "", "/", -1);
    for (char **step = steps; *step; step++) {
        GString *text = g_string_new(*step);
        g_string_replace(text, "~1", "/", 0);
        g_string_replace(text, "~0", "~", 0);
        g_free(*step);
        *step = g_string_free(text, false);
    }
    return steps;
}

char *pointer_text(const char *pointer)
{
    g_auto(GStrv) steps = pointer_steps(pointer);
    GString *text = g_string_new(NULL);
    for (char **step = steps; *step; step++) {
        if (**step && !(*step)[strspn(*step, "0123456789")])
            g_string_append_printf(text, "[%s]", *step);
        else
            g_string_append_printf(text, "%s%.80s", text->len ? "." : "", *step);
    }
    return g_string_free(text, false);
}

#define MAX_WORD 40

/* Edits between two words, where case does not count and two swapped letters are one edit. */
static unsigned edit_distance(const char *a, const char *b)
{
    size_t n = strnlen(a, MAX_WORD), m = strnlen(b, MAX_WORD);
    unsigned cost[MAX_WORD + 1][MAX_WORD + 1];
    for (size_t i = 0; i <= n; i++) {
        for (size_t j = 0; j <= m; j++) {
            if (!i || !j) {
                cost[i][j] = i + j;
                continue;
            }
            bool differ = g_ascii_tolower(a[i - 1]) != g_ascii_tolower(b[j - 1]);
            unsigned gap = MIN(cost[i - 1][j], cost[i][j - 1]) + 1;
            cost[i][j] = MIN(gap, cost[i - 1][j - 1] + differ);
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
                cost[i][j] = MIN(cost[i][j], cost[i - 2][j - 2] + 1);
        }
    }
    return cost[n][m];
}

const char *nearest_word(const char *word, const char *const *words)
{
    const char *nearest = NULL;
    unsigned least = strlen(word) > 4 ? 3 : 2;
    for (; *words; words++) {
        /* "interval" for "interval_ms" and "healthcheck" for "health" are near too. */
        size_t shared = MIN(strlen(word), strlen(*words));
        unsigned distance = edit_distance(word, *words);
        if (shared >= 4 && !g_ascii_strncasecmp(word, *words, shared))
            distance = MIN(distance, strlen(word) > 4 ? 2u : 1u);
        if (distance < least) {
            least = distance;
            nearest = *words;
        }
    }
    return nearest;
}
