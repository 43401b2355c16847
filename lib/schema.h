/* Tables that describe a document, and the check that turns what people write into its one
 * canonical form: members in the table's order, defaults filled in, spaces trimmed, quoted numbers
 * read, choices and addresses in their own spelling. The same tables make the OpenAPI schemas. */
#pragma once

#include "lib/util.h"

#define MAX_NAME_LENGTH 63

enum schema_type {
    SCHEMA_TEXT,     /* Without control characters; from `min` to `max` bytes. */
    SCHEMA_NAME,     /* Letters, digits, '-', '_' and '.', starting with a letter or digit. */
    SCHEMA_INTEGER,  /* From `min` to `max`. */
    SCHEMA_NUMBER,   /* The same, as a JSON real. */
    SCHEMA_BOOLEAN,  /* Also yes, no, on and off. */
    SCHEMA_CHOICE,   /* One of `choices`, in any case; or, if `max` is set, an integer. */
    SCHEMA_ADDRESS,  /* IPv4 or IPv6. */
    SCHEMA_PREFIX,   /* ADDRESS/LENGTH. */
    SCHEMA_ENDPOINT, /* ADDRESS:PORT. */
    SCHEMA_OBJECT,   /* With `members` and no others. */
    SCHEMA_LIST,     /* From `min` to `max` of `items`. A lone scalar is a list of one. */
    SCHEMA_MAP,      /* From `min` to `max` of `items`, under keys that the user chooses. */
    SCHEMA_ANY,      /* Passed through. */
};

struct schema {
    const char *key; /* As a member of an object. */
    enum schema_type type;
    const char *help;
    const char *title; /* Makes it a named schema in the OpenAPI document. */
    bool required;
    bool read_only;               /* Replies have it; in input it is passed over. */
    const char *fallback;         /* The default, as a user would type it; or "{}" or "[]". */
    double min, max;              /* A `max` of 0 is no limit. */
    const char *const *choices;   /* Ends in NULL. */
    const struct schema *members; /* Ends in a member with no key. */
    const struct schema *items;
};

/* For writing the tables. */
/* clang-format off */
#define MEMBER(name, kind, text, ...) {.key = name, .type = SCHEMA_##kind, .help = text, __VA_ARGS__}
#define MEMBERS(...) .members = (const struct schema[]){__VA_ARGS__, {0}}
#define ITEMS(kind, ...) .items = &(const struct schema){.type = SCHEMA_##kind, __VA_ARGS__}
#define CHOICES(...) .choices = (const char *const[]){__VA_ARGS__, NULL}
/* clang-format on */

/* Returns the canonical form as a new reference. A member that is null counts as absent. An unknown
 * key is an error that suggests the nearest known one. Errors carry a pointer. */
json_t *schema_check(const struct schema *schema, const json_t *value, GError **error);

/* Puts an object's members back in the table's order after some were added. */
void schema_order(const struct schema *schema, json_t *object);

/* The word of a NULL-terminated list that `word` is most likely a misspelling of, or NULL. */
const char *nearest_word(const char *word, const char *const *words);

bool name_is_valid(const char *name);

/* Like fail(), for an error in the value at an RFC 6901 pointer such as "/backends/2/port". The
 * message need not name the place. Such errors have a domain of their own, and the usual codes. */
bool fail_at(GError **error, enum error_code code, const char *pointer, const char *format, ...)
    G_GNUC_PRINTF(4, 5);

/* Say that the value which failed is a member or an element of the caller's, by putting a step
 * before the error's pointer. Any error may be given. They return false. */
bool error_in_member(GError **error, const char *key);
bool error_in_element(GError **error, const char *key, size_t index); /* `key` may be NULL. */

/* The reverse: takes leading steps such as "/services/0" off a pointer that starts with them. */
void error_unwrap(GError **error, const char *steps);

/* The error's pointer, or NULL if it has none. */
const char *error_pointer(const GError *error);

/* The steps of a pointer, unescaped, for g_strfreev(). */
char **pointer_steps(const char *pointer);

/* "/backends/2/port" as "backends[2].port", to be freed. */
char *pointer_text(const char *pointer);
