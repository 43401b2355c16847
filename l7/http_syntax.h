/* Spans and character classes, shared by the HTTP parsers and the rules. */
#pragma once

#include <glib.h>
#include <string.h>

#include "l7/http.h"

/* clang-format off */
#define SPAN(literal) {literal, sizeof(literal) - 1}
/* clang-format on */

static inline struct span span_of(const char *text)
{
    return (struct span){text, strlen(text)};
}

static inline struct span span_after(struct span text, size_t n)
{
    return (struct span){text.data + n, text.length - n};
}

static inline bool span_equal(struct span a, struct span b)
{
    return a.length == b.length && !memcmp(a.data, b.data, a.length);
}

static inline char ascii_lower(char c)
{
    return c >= 'A' && c <= 'Z' ? c + ('a' - 'A') : c;
}

static inline bool span_equal_nocase(struct span a, struct span b)
{
    if (a.length != b.length)
        return false;
    for (size_t i = 0; i < a.length; i++)
        if (ascii_lower(a.data[i]) != ascii_lower(b.data[i]))
            return false;
    return true;
}

static inline bool http_is_space(unsigned char c)
{
    return c == ' ' || c == '\t';
}

static inline bool http_is_token(unsigned char c)
{
    return g_ascii_isalnum(c) || c == '-' || (c && strchr("!#$%&'*+.^_`|~", c));
}

/* What a field's value may hold. */
static inline bool http_is_text(unsigned char c)
{
    return c >= ' ' ? c != 0x7f : c == '\t';
}

/* The framer's state at the start of a body. */
struct http_body http_body_sized(uint64_t length);
struct http_body http_body_chunked(void);
