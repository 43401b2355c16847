/* Finds the end of a request's body (RFC 9112, sections 6 and 7.1). */
#include "l7/http_syntax.h"

/* These numbers are in stored records: add new ones at the end. */
enum state {
    ENDED,
    BROKEN,
    SIZED,
    SIZE_START,
    SIZE,
    SIZE_SPACE,
    EXTENSION,
    QUOTED,
    QUOTED_ESCAPE,
    SIZE_LF,
    CHUNK,
    CHUNK_CR,
    CHUNK_LF,
    TRAILER_START,
    TRAILER_NAME,
    TRAILER_VALUE,
    TRAILER_LF,
    FINAL_LF,
    N_STATES,
};

#define MAX_CHUNK (UINT64_C(1) << 60)

G_STATIC_ASSERT(sizeof(struct http_body) == 16);

struct http_body http_body_sized(uint64_t length)
{
    return (struct http_body){.remaining = length, .state = length ? SIZED : ENDED};
}

struct http_body http_body_chunked(void)
{
    return (struct http_body){.state = SIZE_START};
}

static enum state add_digit(struct http_body *body, unsigned char c)
{
    if (!g_ascii_isxdigit(c) || body->remaining >= MAX_CHUNK / 16)
        return BROKEN;
    body->remaining = body->remaining * 16 + g_ascii_xdigit_value(c);
    return SIZE;
}

static enum state after_size(unsigned char c)
{
    return c == ';' ? EXTENSION : c == '\r' ? SIZE_LF : http_is_space(c) ? SIZE_SPACE : BROKEN;
}

/* Quotes are followed so that no line end can hide inside them: servers differ over that. */
static enum state in_extension(unsigned char c)
{
    return c == '\r' ? SIZE_LF : c == '"' ? QUOTED : http_is_text(c) ? EXTENSION : BROKEN;
}

static enum state in_quotes(unsigned char c)
{
    return c == '"' ? EXTENSION : c == '\\' ? QUOTED_ESCAPE : http_is_text(c) ? QUOTED : BROKEN;
}

static enum state next_state(struct http_body *body, unsigned char c)
{
    switch (body->state) {
    case SIZE_START:
        return add_digit(body, c);
    case SIZE:
        return g_ascii_isxdigit(c) ? add_digit(body, c) : after_size(c);
    case SIZE_SPACE:
        return after_size(c);
    case EXTENSION:
        return in_extension(c);
    case QUOTED:
        return in_quotes(c);
    case QUOTED_ESCAPE:
        return http_is_text(c) ? QUOTED : BROKEN;
    case SIZE_LF:
        body->line_length = 0;
        return c != '\n' ? BROKEN : body->remaining ? CHUNK : TRAILER_START;
    case CHUNK_CR:
        return c == '\r' ? CHUNK_LF : BROKEN;
    case CHUNK_LF:
        body->line_length = 0;
        return c == '\n' ? SIZE_START : BROKEN;
    case TRAILER_START:
        return c == '\r' ? FINAL_LF : http_is_token(c) ? TRAILER_NAME : BROKEN;
    case TRAILER_NAME:
        return c == ':' ? TRAILER_VALUE : http_is_token(c) ? TRAILER_NAME : BROKEN;
    case TRAILER_VALUE:
        return c == '\r' ? TRAILER_LF : http_is_text(c) ? TRAILER_VALUE : BROKEN;
    case TRAILER_LF:
        return c == '\n' ? TRAILER_START : BROKEN;
    case FINAL_LF:
        body->line_length = 0;
        return c == '\n' ? ENDED : BROKEN;
    default:
        return BROKEN;
    }
}

static uint32_t line_limit(const struct http_body *body)
{
    return body->state >= TRAILER_START ? HTTP_MAX_TRAILER : HTTP_MAX_CHUNK_LINE;
}

static bool feed_byte(struct http_body *body, unsigned char c)
{
    body->state = ++body->line_length > line_limit(body) ? BROKEN : next_state(body, c);
    if (body->state == BROKEN)
        *body = (struct http_body){.state = BROKEN};
    return body->state != BROKEN;
}

enum http_progress http_body_feed(struct http_body *body, const void *data, size_t length,
                                  size_t *used)
{
    const unsigned char *bytes = data;
    size_t at = 0;

    while (at < length && body->state != ENDED) {
        uint64_t payload = MIN(http_body_opaque(body), length - at);

        if (payload)
            http_body_skip(body, payload);
        else if (!feed_byte(body, bytes[at]))
            break;
        at += MAX(payload, 1);
    }
    *used = at;
    return body->state == ENDED ? HTTP_DONE : body->state == BROKEN ? HTTP_BAD : HTTP_MORE;
}

bool http_body_done(const struct http_body *body)
{
    return body->state == ENDED;
}

uint64_t http_body_opaque(const struct http_body *body)
{
    return body->state == SIZED || body->state == CHUNK ? body->remaining : 0;
}

void http_body_skip(struct http_body *body, uint64_t length)
{
    length = MIN(length, http_body_opaque(body));
    body->remaining -= length;
    if (length && !body->remaining)
        body->state = body->state == SIZED ? ENDED : CHUNK_CR;
}

bool http_body_valid(const struct http_body *body)
{
    if (body->state >= N_STATES || body->remaining >= MAX_CHUNK ||
        body->line_length > line_limit(body))
        return false;
    if (body->state == SIZED || body->state == CHUNK)
        return body->remaining && !body->line_length;
    return !body->remaining || (body->state >= SIZE && body->state <= SIZE_LF);
}
