/* What a rule asks of a request, and whether a request meets it. */
#pragma once

#include "l7/rules.h"

enum subject {
    SUBJECT_HOST,
    SUBJECT_PATH,
    SUBJECT_METHOD,
    SUBJECT_SNI,
    SUBJECT_HEADER,
    SUBJECT_COOKIE,
};

/* Holds if any of the subject's values fits the pattern. */
struct condition {
    enum subject subject;
    struct span name; /* Of a header or cookie; else empty. */
    struct span pattern;
};

struct match {
    struct condition *conditions;
    size_t n_conditions;
    GArray *sources; /* Of struct prefix; NULL for any. */
};

/* `json` may be NULL. Call match_clear() after a failure too. */
bool match_parse(struct match *match, json_t *json, GError **error);
void match_clear(struct match *match);
bool match_holds(const struct match *match, const struct rules_query *query);

/* The value of the first cookie that meets the match's condition on cookies, if it has one. */
bool match_cookie(const struct match *match, const struct rules_query *query, struct span *value);

static inline bool subject_ignores_case(enum subject subject)
{
    return subject == SUBJECT_HOST || subject == SUBJECT_SNI;
}

/* Goes through what a request has for a subject: one value, or each header, or each cookie. */
struct values {
    enum subject subject;
    struct span rest, cookies; /* rest.data is NULL at the end. */
    struct span name, value;
};

struct values values_of(enum subject subject, const struct rules_query *query);
bool values_next(struct values *values);
