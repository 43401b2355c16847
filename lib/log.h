/* One line an event, on standard error. Under systemd each line carries its journald priority;
 * elsewhere, the time and the level. Control characters are escaped, so text from users and peers
 * cannot forge a line. Any thread may call. */
#pragma once

#include "lib/util.h"

enum log_level {
    LEVEL_ERROR = 3,
    LEVEL_WARNING = 4,
    LEVEL_INFO = 6,
    LEVEL_DEBUG = 7,
};

void log_set_verbose(bool verbose);
void log_line(enum log_level level, const char *format, ...) G_GNUC_PRINTF(2, 3);

#define log_error(...) log_line(LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_line(LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_line(LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_line(LEVEL_DEBUG, __VA_ARGS__)

/* A copy of text that is safe for a terminal: control characters and bad UTF-8 become \xNN. */
char *printable(const char *text);
