#include <string.h>

#include "lib/document.h"
#include "lib/schema.h"
#include "tests/support/unit.h"

static void assert_json(const json_t *value, const char *expected)
{
    g_autofree char *text = json_dumps(value, JSON_COMPACT | JSON_ENCODE_ANY);
    g_autofree char *quoted = g_strdelimit(g_strdup(expected), "'", '"');
    assert_string_equal(text ? text : "nothing", quoted);
}

static void assert_starts(const GError *error, const char *expected)
{
    assert_non_null(error);
    g_autofree char *start = g_strndup(error->message, strlen(expected));
    assert_string_equal(start, expected);
}

static void texts_become_values(void **state UNUSED)
{
    static const char *const cases[][2] = {
        {"a: [1, -2, 0.5, true, ~, x]", "{'a':[1,-2,0.5,true,null,'x']}"},
        {"a: [010, 1.10, 1e3, 0x10, no, '1', !!str 2, -0]",
         "{'a':['010','1.10','1e3','0x10','no','1','2','-0']}"},
        {"1: a\ntrue: b", "{'1':'a','true':'b'}"},
        {"\xef\xbb\xbf# c\r\na: 1\rb: 2\r\n\x1a", "{'a':1,'b':2}"},
        {"x-a: &a {p: 1, q: 2}\nx-b: &b {p: 3, r: 4}\nc: {q: 5, <<: [*a, *b]}",
         "{'c':{'q':5,'p':1,'r':4}}"},
        {"a: &l [1]\nb: *l\n---\n---\n\xef\xbb\xbf"
         "a: [2]\nc: 3\n---\na:",
         "{'a':[1,2],'b':[1],'c':3}"},
        {"{\"a\": \"\\ud83d\\ude00\", \"x-b\": 1}", "{'a':'\xf0\x9f\x98\x80'}"},
        {"{\"a\": [1,], # comment\n}", "{'a':[1]}"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        g_autoptr(Document) document =
            document_parse("f", cases[i][0], strlen(cases[i][0]), &error);
        assert_string_equal(error ? error->message : "", "");
        assert_json(document_root(document), cases[i][1]);
    }
}

static void every_encoding_reads_the_same(void **state UNUSED)
{
    static const char *const encodings[] = {"UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};
    static const char *const texts[] = {"a: \u00e9\r\n", "\ufeffa: \u00e9\n"};
    for (size_t i = 0; i < G_N_ELEMENTS(encodings) * G_N_ELEMENTS(texts); i++) {
        size_t length;
        g_autofree char *bytes =
            g_convert(texts[i % 2], -1, encodings[i / 2], "UTF-8", NULL, &length, NULL);
        g_autoptr(Document) document = document_parse("f", bytes, length, NULL);
        assert_non_null(document);
        assert_json(document_root(document), "{'a':'\u00e9'}");
    }
}

static void errors_name_the_line_and_the_cause(void **state UNUSED)
{
    static const char *const cases[][2] = {
        {"# only this\n", "f:1: there is nothing"},
        {"a: 1\nb: 2\na: 3", "f:3: the key \"a\" is repeated"},
        {"{\"a\": 1,\n\"a\": 2}", "f:2: the key \"a\" is repeated"},
        {"a: 1\n---\na: 2", "f:3: an earlier document"},
        {"a: 1\nb: caf\xe9", "f:2: the byte 0xe9 is not UTF-8"},
        {"a: 1\nb: *jpg", "f:2: *jpg has no anchor"},
        {"a:\u00a01\nb: 2",
         "f:2: mapping values are not allowed in this context (there is a no-break"},
        {"```\na: 1", "f:1: found character that cannot start any token (remove the Markdown"},
        {"// c\n{\n\"a\": 1}",
         "f:3: mapping values are not allowed in this context (start a comment"},
        {"[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[[]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]]",
         "f:1: nested deeper"},
        {"a: &a [*a]", "f:1: *a has no anchor"},
        {"a: \"\\0\"", "f:1: text cannot hold a NUL"},
        {"a: !include b", "f:1: unknown tag"},
        {"[a]: 1", "f:1: a key must be text"},
        {"a:\n  <<: 1", "f:2: \"<<\" takes a mapping"},
        {"a: &a [[[[[[[[[[[[[[[[[[[[1]]]]]]]]]]]]]]]]]]]]\nb: [[[[[[[[[[[[[[[[*a]]]]]]]]]]]]]]]]",
         "f:2: nested deeper"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        assert_null(document_parse("f", cases[i][0], strlen(cases[i][0]), &error));
        assert_starts(error, cases[i][1]);
    }
}

static void too_many_bytes_are_refused_unread(void **state UNUSED)
{
    g_autoptr(GError) error = NULL;
    assert_null(document_parse("f", "", MAX_DOCUMENT_BYTES + 1, &error));
    assert_starts(error, "f: larger than the limit of 64 MiB");
}

static void pointers_lead_to_lines(void **state UNUSED)
{
    static const char text[] =
        "x-base: &base\n  p: 1\nl:\n- <<: *base\n  a/b:\n    - 2\n---\nl:\n- q: 3";
    g_autoptr(Document) document = document_parse("f", text, strlen(text), NULL);
    assert_int_equal(document_line(document, "/l"), 3);
    assert_int_equal(document_line(document, "/l/0/p"), 2);
    assert_int_equal(document_line(document, "/l/0/a~1b"), 5);
    assert_int_equal(document_line(document, "/l/0/a~1b/0"), 6);
    assert_int_equal(document_line(document, "/l/1/absent"), 9);
}

static const struct schema sample = {
    .type = SCHEMA_OBJECT,
    MEMBERS(MEMBER("name", NAME, "", .required = true),
            MEMBER("count", INTEGER, "", .fallback = "2", .min = 1, .max = 9),
            MEMBER("share", NUMBER, "", .max = 1), MEMBER("enabled", BOOLEAN, ""),
            MEMBER("mode", CHOICE, "", CHOICES("fast", "slow")),
            MEMBER("prefixes", LIST, "", .max = 2, ITEMS(PREFIX)),
            MEMBER("labels", MAP, "", ITEMS(TEXT, .max = 3)),
            MEMBER("status", ANY, "", .read_only = true)),
};

static json_t *check(const char *text, GError **error)
{
    g_autoptr(Document) document = document_parse("f", text, strlen(text), error);
    json_t *value = schema_check(&sample, document_root(document), error);
    document_explain(document, error);
    return value;
}

static void a_schema_gives_one_canonical_form(void **state UNUSED)
{
    g_autoptr(json_t) value =
        check("{mode: ' FAST', 'name ': 12, enabled: Off, share: '.5', count: ~,"
              " prefixes: '2001:DB8:0::/32', labels: {k: 1.0}, status: 1}",
              NULL);
    assert_json(value, "{'name':'12','count':2,'share':0.5,'enabled':false,'mode':'fast',"
                       "'prefixes':['2001:db8::/32'],'labels':{'k':'1.0'}}");
    g_autoptr(json_t) again = schema_check(&sample, value, NULL);
    assert_true(json_equal(value, again));
}

static void a_schema_refuses_what_is_wrong_or_ambiguous(void **state UNUSED)
{
    static const char *const cases[][2] = {
        {"count: 010", "count: \"010\" may be octal"},
        {"count: 1,5", "count: \"1,5\" is ambiguous"},
        {"count: 2.000", "count: \"2.000\" is ambiguous"},
        {"count: 1.5", "count: 1.5 is not a whole number"},
        {"count: 5ms", "count: \"5ms\" is not a number"},
        {"count: 1e999", "count: inf is out of range"},
        {"count: [1]", "count: expected a whole number, found a list"},
        {"share: nan", "share: \"nan\" is not a number"},
        {"enabled: 1", "enabled: \"1\" is neither"},
        {"mode: fats", "mode: unknown value \"fats\": did you mean \"fast\"?"},
        {"mode: medium", "mode: unknown value \"medium\": expected one of fast, slow"},
        {"Count: 1", "Count: unknown key \"Count\": did you mean \"count\"?"},
        {"prefix: []", "prefix: unknown key \"prefix\": did you mean \"prefixes\"?"},
        {"' name': b", " name: this key is repeated"},
        {"prefixes: [10.0.0.0/8, 10.0.0.1/8]", "prefixes[1]: \"10.0.0.1/8\" is not a prefix"},
        {"prefixes: [a, b, c]", "prefixes: has 3 entries, and the limit is 2"},
        {"labels: {k: \"a\\nb\"}", "labels.k: the control character U+000A"},
        {"labels: {k: long}", "labels.k: is longer than the limit of 3"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(GError) error = NULL;
        g_autofree char *text = g_strconcat("name: a\n", cases[i][0], NULL);
        g_autofree char *expected = g_strconcat("f:2: ", cases[i][1], NULL);
        assert_null(check(text, &error));
        assert_starts(error, expected);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(texts_become_values),
        cmocka_unit_test(every_encoding_reads_the_same),
        cmocka_unit_test(errors_name_the_line_and_the_cause),
        cmocka_unit_test(too_many_bytes_are_refused_unread),
        cmocka_unit_test(pointers_lead_to_lines),
        cmocka_unit_test(a_schema_gives_one_canonical_form),
        cmocka_unit_test(a_schema_refuses_what_is_wrong_or_ambiguous),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
