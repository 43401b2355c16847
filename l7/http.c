#include "l7/http.h"

#include <stdio.h>
#include <string.h>

#include "l7/http_syntax.h"

/* What the fields said, as far as routing and framing depend on it. */
struct head {
    struct http_request *request;
    bool absolute_target, is_connect;
    bool has_host, has_length, has_coding, has_upgrade;
    bool chunked;
    uint64_t length;
};

static bool refuse(struct head *head, unsigned status, const char *problem)
{
    head->request->status = status;
    head->request->problem = problem;
    return false;
}

/* Takes the bytes before the first `separator` off `text`, and the separator; or else all of it. */
static struct span take_until(struct span *text, char separator)
{
    const char *found = text->length ? memchr(text->data, separator, text->length) : NULL;
    struct span taken = {text->data, found ? (size_t)(found - text->data) : text->length};

    *text = span_after(*text, taken.length + (found != NULL));
    return taken;
}

static size_t count_while(struct span text, bool (*accept)(unsigned char))
{
    size_t n = 0;

    while (n < text.length && accept(text.data[n]))
        n++;
    return n;
}

static struct span trim(struct span text)
{
    text = span_after(text, count_while(text, http_is_space));
    while (text.length && http_is_space(text.data[text.length - 1]))
        text.length--;
    return text;
}

static bool is_word(struct span text, const char *word)
{
    return span_equal_nocase(text, span_of(word));
}

static bool is_digit(unsigned char c)
{
    return c >= '0' && c <= '9';
}

static bool is_name_byte(unsigned char c)
{
    return g_ascii_isalnum(c) || c == '.' || c == '-' || c == '_' || c == '~';
}

static bool is_ipv6_byte(unsigned char c)
{
    return g_ascii_isxdigit(c) || c == ':' || c == '.';
}

static bool is_target_byte(unsigned char c)
{
    return c > ' ' && c != 0x7f && c != '#';
}

/* HOST[:PORT] */
static bool parse_authority(struct span text, struct span *host)
{
    size_t n = count_while(text, is_name_byte);

    if (text.length && text.data[0] == '[') {
        n = 1 + count_while(span_after(text, 1), is_ipv6_byte);
        if (n == text.length || text.data[n++] != ']')
            return false;
    }
    *host = (struct span){text.data, n - (n && text.data[n - 1] == '.')};
    if (n == text.length)
        return true;

    struct span port = span_after(text, n + 1);
    return text.data[n] == ':' && count_while(port, is_digit) == port.length;
}

static bool parse_absolute_target(struct head *head, struct span target)
{
    struct http_request *request = head->request;
    struct span scheme = take_until(&target, ':');

    if (!(is_word(scheme, "http") || is_word(scheme, "https")) || target.length < 2 ||
        memcmp(target.data, "//", 2))
        return false;

    struct span rest = span_after(target, 2), copy = rest;
    struct span authority = take_until(&copy, '/');

    request->path =
        rest.length > authority.length ? span_after(rest, authority.length) : span_of("/");
    head->absolute_target = true;
    return parse_authority(authority, &request->host) && request->host.length;
}

static bool parse_target(struct head *head, struct span target)
{
    struct http_request *request = head->request;

    if (!target.length || count_while(target, is_target_byte) != target.length)
        return false;
    if (head->is_connect) {
        head->absolute_target = true;
        return parse_authority(target, &request->host) && request->host.length;
    }
    if (span_equal(target, span_of("*"))) {
        request->path = target;
        return span_equal(request->method, span_of("OPTIONS"));
    }
    if (target.data[0] != '/')
        return parse_absolute_target(head, take_until(&target, '?'));
    request->path = take_until(&target, '?');
    return true;
}

static bool parse_request_line(struct head *head, struct span line)
{
    struct http_request *request = head->request;
    struct span method = take_until(&line, ' '), target = take_until(&line, ' ');

    if (!method.length || count_while(method, http_is_token) != method.length)
        return refuse(head, 400, "malformed method");
    request->method = method;
    request->is_head = span_equal(method, span_of("HEAD"));
    head->is_connect = span_equal(method, span_of("CONNECT"));

    if (line.length != 8 || memcmp(line.data, "HTTP/", 5) || !is_digit(line.data[5]) ||
        line.data[6] != '.' || !is_digit(line.data[7]))
        return refuse(head, 400, "malformed request line");
    if (line.data[5] != '1')
        return refuse(head, 505, "not HTTP/1");
    request->minor = line.data[7] != '0';
    return parse_target(head, target) || refuse(head, 400, "malformed target");
}

static bool on_host(struct head *head, struct span value)
{
    struct span host;

    if (head->has_host)
        return refuse(head, 400, "more than one Host");
    if (!parse_authority(value, &host))
        return refuse(head, 400, "malformed Host");
    /* Servers differ over which of the two they believe, and a rule must see what they see. */
    if (head->absolute_target && !span_equal_nocase(host, head->request->host))
        return refuse(head, 400, "Host differs from the target");
    head->has_host = true;
    head->request->host = host;
    return true;
}

static bool on_content_length(struct head *head, struct span value)
{
    if (head->has_length)
        return refuse(head, 400, "more than one Content-Length");
    if (!value.length || value.length > 18 || count_while(value, is_digit) != value.length)
        return refuse(head, 400, "malformed Content-Length");
    head->has_length = true;
    for (size_t i = 0; i < value.length; i++)
        head->length = head->length * 10 + (value.data[i] - '0');
    return true;
}

static bool on_transfer_encoding(struct head *head, struct span value)
{
    if (head->has_coding)
        return refuse(head, 400, "more than one Transfer-Encoding");
    head->has_coding = true;
    head->chunked = is_word(value, "chunked");
    if (head->chunked)
        return true;

    /* A server that knows only "chunked" may take "gzip, chunked" for a request with no body. */
    struct span last = {0};
    while (value.length)
        last = trim(take_until(&value, ','));
    return is_word(last, "chunked") ? refuse(head, 501, "a transfer coding beside chunked")
                                    : refuse(head, 400, "the last transfer coding is not chunked");
}

static bool on_expect(struct head *head, struct span value)
{
    return !head->request->minor || is_word(value, "100-continue") ||
           refuse(head, 417, "unknown expectation");
}

static bool on_upgrade(struct head *head, struct span value)
{
    head->has_upgrade |= value.length > 0;
    return true;
}

static const struct {
    struct span name;
    bool (*parse)(struct head *head, struct span value);
} known_fields[] = {
    {SPAN("host"), on_host},
    {SPAN("content-length"), on_content_length},
    {SPAN("transfer-encoding"), on_transfer_encoding},
    {SPAN("expect"), on_expect},
    {SPAN("upgrade"), on_upgrade},
};

static bool parse_field(struct head *head, struct span line)
{
    struct span name = {line.data, count_while(line, http_is_token)};

    if (!name.length || name.length == line.length || line.data[name.length] != ':')
        return refuse(head, 400, "malformed field name");

    struct span value = span_after(line, name.length + 1);
    if (count_while(value, http_is_text) != value.length)
        return refuse(head, 400, "control character in a field");

    for (size_t i = 0; i < G_N_ELEMENTS(known_fields); i++)
        if (span_equal_nocase(name, known_fields[i].name))
            return known_fields[i].parse(head, trim(value));
    return true;
}

static bool finish_head(struct head *head)
{
    struct http_request *request = head->request;

    if (request->minor && !head->has_host)
        return refuse(head, 400, "no Host");
    if (head->chunked && head->has_length)
        return refuse(head, 400, "both Content-Length and Transfer-Encoding");
    if (head->chunked && !request->minor)
        return refuse(head, 400, "Transfer-Encoding in HTTP/1.0");
    if (head->is_connect && (head->chunked || head->length))
        return refuse(head, 400, "CONNECT with a body");

    /* Servers switch even when Connection does not list the field. */
    request->upgrade = head->is_connect || (head->has_upgrade && request->minor);
    request->body = head->chunked ? http_body_chunked() : http_body_sized(head->length);
    return true;
}

/* Takes a line and its CRLF off `text`. */
static enum http_progress take_line(struct head *head, struct span *text, struct span *line)
{
    size_t before = text->length;

    *line = take_until(text, '\n');
    if (line->length == before)
        return HTTP_MORE;
    if (!line->length || line->data[--line->length] != '\r') {
        refuse(head, 400, "a line ends without CR");
        return HTTP_BAD;
    }
    return HTTP_DONE;
}

static enum http_progress read_request_line(struct head *head, struct span *text)
{
    struct span window = {text->data, MIN(text->length, HTTP_MAX_REQUEST_LINE)}, line;
    enum http_progress progress;

    do
        progress = take_line(head, &window, &line);
    while (progress == HTTP_DONE && !line.length);

    if (progress == HTTP_DONE) {
        *text = span_after(*text, window.data - text->data);
        return parse_request_line(head, line) ? HTTP_DONE : HTTP_BAD;
    }
    if (progress == HTTP_BAD)
        return HTTP_BAD;

    /* Another protocol, such as TLS, may never send a line end. */
    if (line.length && line.data[0] != '\r' && !http_is_token(line.data[0]))
        refuse(head, 400, "malformed method");
    else if (text->length >= HTTP_MAX_REQUEST_LINE)
        refuse(head, 414, "the request line is too long");
    return head->request->status ? HTTP_BAD : HTTP_MORE;
}

static enum http_progress read_fields(struct head *head, struct span *text)
{
    const char *start = text->data;

    for (unsigned n = 0;; n++) {
        struct span line;
        enum http_progress progress = take_line(head, text, &line);

        if (progress != HTTP_DONE)
            return progress;
        if (!line.length) {
            head->request->fields = (struct span){start, line.data - start};
            return finish_head(head) ? HTTP_DONE : HTTP_BAD;
        }
        if (n == HTTP_MAX_FIELDS ? !refuse(head, 431, "too many fields") : !parse_field(head, line))
            return HTTP_BAD;
    }
}

enum http_progress http_parse_request(const void *data, size_t length, struct http_request *out)
{
    struct span text = {length ? data : "", MIN(length, HTTP_MAX_HEAD)};
    struct head head = {.request = out};

    *out = (struct http_request){.path = SPAN(""), .host = SPAN("")};

    enum http_progress progress = read_request_line(&head, &text);
    if (progress == HTTP_DONE)
        progress = read_fields(&head, &text);
    if (progress == HTTP_DONE)
        out->head_length = text.data - (const char *)data;
    if (progress == HTTP_MORE && length >= HTTP_MAX_HEAD) {
        refuse(&head, 431, "the head is too long");
        return HTTP_BAD;
    }
    return progress;
}

bool http_next_field(struct span *fields, struct span *name, struct span *value)
{
    if (!fields->length)
        return false;

    struct span line = take_until(fields, '\n');
    line.length--;
    *name = take_until(&line, ':');
    *value = trim(line);
    return true;
}

bool http_next_cookie(struct span *cookies, struct span *name, struct span *value)
{
    while (cookies->length) {
        struct span pair = take_until(cookies, ';');

        *name = trim(take_until(&pair, '='));
        *value = trim(pair);
        if (name->length)
            return true;
    }
    return false;
}

static const char *reason_phrase(unsigned status)
{
    static const struct {
        unsigned status;
        const char *phrase;
    } phrases[] = {
        {400, "Bad Request"},
        {408, "Request Timeout"},
        {414, "URI Too Long"},
        {417, "Expectation Failed"},
        {431, "Request Header Fields Too Large"},
        {501, "Not Implemented"},
        {503, "Service Unavailable"},
        {505, "HTTP Version Not Supported"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(phrases); i++)
        if (phrases[i].status == status)
            return phrases[i].phrase;
    return "Error";
}

size_t http_error_response(unsigned status, bool is_head, char out[HTTP_MAX_ERROR_RESPONSE])
{
    const char *phrase = reason_phrase(status);
    size_t body_length = strlen(phrase) + 1;
    size_t length = snprintf(out, HTTP_MAX_ERROR_RESPONSE,
                             "HTTP/1.1 %u %s\r\nContent-Type: text/plain\r\nContent-Length: %zu\r\n"
                             "Cache-Control: no-store\r\nConnection: close\r\n\r\n%s\n",
                             status, phrase, body_length, phrase);

    return is_head ? length - body_length : length;
}
