#include "lib/log.h"

#include <stdio.h>
#include <time.h>

static enum log_level threshold = LEVEL_INFO;

void log_set_verbose(bool verbose)
{
    threshold = verbose ? LEVEL_DEBUG : LEVEL_INFO;
}

/* Format characters include those that reverse the direction of text. */
static bool is_safe(gunichar c)
{
    return g_unichar_validate(c) && !g_unichar_iscntrl(c) && g_unichar_type(c) != G_UNICODE_FORMAT;
}

char *printable(const char *text)
{
    GString *out = g_string_new(NULL);

    while (*text) {
        gunichar c = g_utf8_get_char_validated(text, -1);

        if (is_safe(c)) {
            g_string_append_unichar(out, c);
            text = g_utf8_next_char(text);
        } else {
            g_string_append_printf(out, "\\x%02x", (unsigned char)*text++);
        }
    }
    return g_string_free(out, false);
}

void log_line(enum log_level level, const char *format, ...)
{
    static const char *const names[] = {
        [LEVEL_ERROR] = "error",
        [LEVEL_WARNING] = "warning",
        [LEVEL_INFO] = "info",
        [LEVEL_DEBUG] = "debug",
    };
    va_list args;

    if (level > threshold)
        return;
    va_start(args, format);
    g_autofree char *raw = g_strdup_vprintf(format, args);
    va_end(args);
    g_autofree char *text = printable(raw);

    if (g_log_writer_is_journald(fileno(stderr))) {
        fprintf(stderr, "<%d>%s\n", level, text);
        return;
    }

    struct timespec now;
    struct tm utc;
    char stamp[32];

    clock_gettime(CLOCK_REALTIME, &now);
    strftime(stamp, sizeof stamp, "%FT%T", gmtime_r(&now.tv_sec, &utc));
    fprintf(stderr, "%s.%03ldZ %s: %s\n", stamp, now.tv_nsec / 1000000, names[level], text);
}
