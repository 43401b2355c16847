/* What every file needs beside GLib: errors, clocks, and scope-bound JSON values.
 *
 * A function that can fail takes a GError ** last and returns false or NULL. The message names the
 * place and the cause, starts in lower case and has no full stop. Running out of memory aborts. */
#pragma once

#include <glib.h>
#include <jansson.h>
#include <stdbool.h>
#include <stdint.h>

#define UNUSED __attribute__((unused))

#define TUTTI_ERROR g_quark_from_static_string("tutti")

enum error_code {
    ERROR_FAILED,      /* The work could not be done. */
    ERROR_INVALID,     /* The input is wrong. */
    ERROR_NOT_FOUND,   /* The input names something that does not exist. */
    ERROR_CONFLICT,    /* The input is well formed but clashes with the present state. */
    ERROR_UNAVAILABLE, /* It may work later. */
};

/* Sets *error and returns false, for `return fail(...)`. */
bool fail(GError **error, enum error_code code, const char *format, ...) G_GNUC_PRINTF(3, 4);

/* Like fail(), with ERROR_FAILED and the text of errno after the message. */
bool fail_errno(GError **error, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* The exit status for an error: 2 for invalid input, else 1. */
int error_exit_status(const GError *error);

/* CLOCK_MONOTONIC in milliseconds: the clock of every deadline, and of bpf_ktime_get_ns(). */
static inline int64_t now_ms(void)
{
    return g_get_monotonic_time() / 1000;
}

#define NEVER INT64_MAX

/* The place of `name` in a list that ends in NULL, or -1. */
int name_index(const char *const names[], const char *name);

G_DEFINE_AUTOPTR_CLEANUP_FUNC(json_t, json_decref)

/* Members of a JSON object, or the empty string, 0 and false where absent or of another type. */
const char *member_text(const json_t *object, const char *key);
int64_t member_int(const json_t *object, const char *key);
double member_real(const json_t *object, const char *key); /* An integer will do. */
bool member_bool(const json_t *object, const char *key);

/* Declares VALUE as a TYPE and runs the body for each value of a GHashTable. */
#define TABLE_FOREACH(type, value, table)                                                          \
    for (GHashTableIter value##_iter, *value##_once = table_begin(&value##_iter, table);           \
         value##_once; value##_once = NULL)                                                        \
        for (type value; g_hash_table_iter_next(&value##_iter, NULL, (void **)&value);)

static inline GHashTableIter *table_begin(GHashTableIter *iter, GHashTable *table)
{
    g_hash_table_iter_init(iter, table);
    return iter;
}
