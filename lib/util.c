#include "lib/util.h"

#include <errno.h>

bool fail(GError **error, enum error_code code, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    g_propagate_error(error, g_error_new_valist(TUTTI_ERROR, code, format, args));
    va_end(args);
    return false;
}

bool fail_errno(GError **error, const char *format, ...)
{
    int cause = errno;
    va_list args;

    va_start(args, format);
    g_autofree char *what = g_strdup_vprintf(format, args);
    va_end(args);
    return fail(error, ERROR_FAILED, "%s: %s", what, g_strerror(cause));
}

int error_exit_status(const GError *error)
{
    return g_error_matches(error, TUTTI_ERROR, ERROR_INVALID) || error->domain == G_OPTION_ERROR
               ? 2
               : 1;
}

int name_index(const char *const names[], const char *name)
{
    for (int i = 0; names[i]; i++)
        if (!strcmp(names[i], name))
            return i;
    return -1;
}

const char *member_text(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));

    return text ? text : "";
}

int64_t member_int(const json_t *object, const char *key)
{
    return json_integer_value(json_object_get(object, key));
}

double member_real(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

bool member_bool(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}
