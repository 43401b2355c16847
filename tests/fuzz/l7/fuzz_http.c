/* A head's verdict, and the end of a body, must not depend on how the bytes are cut. */
#include "l7/http_syntax.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void check_body(struct http_body start, const uint8_t *data, size_t size)
{
    struct http_body whole = start, bytewise = start;
    size_t used, total = 0;
    enum http_progress progress = http_body_feed(&whole, data, size, &used);

    g_assert(progress == HTTP_MORE ? used == size : used <= size);
    for (size_t step = 1; step && total < size; total += step) {
        http_body_feed(&bytewise, data + total, 1, &step);
        g_assert(http_body_valid(&bytewise));
    }
    g_assert(total == used && !memcmp(&whole, &bytewise, sizeof whole));
}

static void check_fields(struct span fields)
{
    struct span name, value, cookie;

    while (http_next_field(&fields, &name, &value)) {
        g_assert(name.length && !memchr(value.data, '\r', value.length));
        while (http_next_cookie(&value, &name, &cookie))
            g_assert(name.length && !memchr(cookie.data, ';', cookie.length));
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct http_request request, again;
    enum http_progress progress = http_parse_request(data, size, &request);
    enum http_progress earlier = http_parse_request(data, size / 2, &again);
    struct http_body stored;

    g_assert(earlier == HTTP_MORE || earlier == progress);
    g_assert((progress == HTTP_BAD) == (request.status != 0));
    g_assert(progress != HTTP_MORE || size < HTTP_MAX_HEAD);
    if (progress == HTTP_DONE) {
        g_assert(http_parse_request(data, request.head_length - 1, &again) == HTTP_MORE);
        check_fields(request.fields);
        check_body(request.body, data + request.head_length, size - request.head_length);
    }

    check_body(http_body_chunked(), data, size);
    if (size >= sizeof stored && http_body_valid(memcpy(&stored, data, sizeof stored)))
        check_body(stored, data + sizeof stored, size - sizeof stored);
    return 0;
}
