/* The index must agree with a scan. The input's first line is the request's text, and each further
 * line a match: conditions separated by spaces, each a byte for its kind and then its pattern. */
#include "l7/http_syntax.h"
#include "l7/rules_index.h"

#define MAX_RULES 64

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static struct match matches[MAX_RULES];

static json_t *match_from(const char *line)
{
    static const char *const kinds[] = {"host",   "path",   "method", "sni",
                                        "cookie", "header", "source"};
    g_auto(GStrv) words = g_strsplit(line, " ", 0);
    json_t *match = json_object();

    for (char **word = words; *word && **word; word++) {
        const char *kind = kinds[(uint8_t) * *word % G_N_ELEMENTS(kinds)];
        json_t *pattern = json_string_nocheck(*word + 1);

        if (!strcmp(kind, "header"))
            pattern = json_pack("{so}", "Cookie", pattern);
        json_object_set_new(match, kind, pattern);
    }
    return match;
}

static bool accept_match(void *query, uint32_t rule)
{
    return match_holds(&matches[rule], query);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *text = g_strndup((const char *)data, size);
    g_auto(GStrv) lines = g_strsplit(text, "\n", MAX_RULES);

    if (!lines[0])
        return 0;

    g_autoptr(json_t) json = json_array();
    g_autofree char *fields = g_strdup_printf("cookie:%s\r\n", lines[0]);
    struct span value = span_of(lines[0]);
    struct http_request request = {
        .method = value, .path = value, .host = value, .fields = span_of(fields)};
    struct rules_query query = {.http = &request, .sni = lines[0]};
    uint32_t n = 0, first = 0;

    addr_parse(lines[0], &query.source);
    for (char **line = lines + 1; *line; line++) {
        json_t *match = match_from(*line);

        json_array_append_new(json, match);
        if (match_parse(&matches[n], match, NULL))
            n++;
        else
            match_clear(&matches[n]);
    }
    while (first < n && !accept_match(&query, first))
        first++;

    struct rule_index *index = rule_index_new(matches, n);
    g_assert(rule_index_search(index, &query, accept_match, &query) ==
             (first < n ? first : UINT32_MAX));
    rule_index_free(index);
    while (n--)
        match_clear(&matches[n]);
    return 0;
}
