#include <fnmatch.h>
#include <setjmp.h>
#include <stdarg.h>

#include "l7/http_syntax.h"
#include "l7/rules_index.h"

#include <cmocka.h>

#define ROLLS 6000

static struct backend servers[5];
static struct http_request request;
static struct rules_query query;
static struct rules *rules;

static int set_up(void **state UNUSED)
{
    static char *const groups[] = {"a", "b", "b", "b", NULL};

    for (uint32_t i = 0; i < G_N_ELEMENTS(servers); i++)
        servers[i] = (struct backend){.id = i + 1,
                                      .address = addr_from_v4(i + 1),
                                      .weight = i == 3 ? 2 : 1,
                                      .healthy = true,
                                      .group = groups[i]};
    query = (struct rules_query){.http = &request};
    return 0;
}

static int tear_down(void **state UNUSED)
{
    g_clear_pointer(&rules, rules_free);
    return 0;
}

/* JSON with ' for ". */
static json_t *quoted(const char *text)
{
    g_autofree char *copy = g_strdelimit(g_strdup(text), "'", '"');
    json_t *json = json_loads(copy, 0, NULL);

    assert_non_null(json);
    return json;
}

static void send_request(const char *target, const char *fields)
{
    static char text[4096];

    g_snprintf(text, sizeof text, "GET %s HTTP/1.0\r\n%s\r\n", target, fields);
    assert_int_equal(http_parse_request(text, strlen(text), &request), HTTP_DONE);
}

static void update_servers(void)
{
    rules_set_servers(rules, servers, G_N_ELEMENTS(servers));
}

static void compile(const char *text)
{
    g_autoptr(json_t) json = quoted(text);

    rules_free(rules);
    rules = rules_compile(json, NULL);
    assert_non_null(rules);
    update_servers();
    send_request("/", "");
}

static uint32_t pick(void)
{
    const struct backend *server = rules_pick(rules, &query);

    return server ? server->id : 0;
}

/* In twelfths of the requests, for each server. */
static void assert_shares(const unsigned expected[G_N_ELEMENTS(servers)])
{
    unsigned counts[G_N_ELEMENTS(servers) + 1] = {0};

    for (query.dice = 0; query.dice < ROLLS; query.dice++)
        counts[pick()]++;
    for (size_t i = 0; i < G_N_ELEMENTS(servers); i++)
        assert_in_range(counts[i + 1], expected[i] * ROLLS / 12 * 85 / 100,
                        expected[i] * ROLLS / 12 * 115 / 100);
}

static void each_kind_of_condition_matches(void **state UNUSED)
{
    static const struct {
        const char *match, *target, *fields;
        bool holds;
    } cases[] = {
        {"'path': '*.jpg'", "/a.jpg?b", "", true},
        {"'path': '*.jpg'", "/a?b.jpg", "", false},
        {"'path': '*.jpg'", "/a.JPG", "", false},
        {"'path': '/a*a'", "/a", "", false},
        {"'path': '/*/b/*'", "/a/c/b/", "", true},
        {"'host': '*.Example'", "/", "Host: a.b.eXample.:80\r\n", true},
        {"'host': '*.example'", "/", "Host: example\r\n", false},
        {"'method': 'GET'", "/", "", true},
        {"'method': 'get'", "/", "", false},
        {"'header': {'X-A': '1', 'x-b': '*'}", "/", "x-a: 0\r\nX-B:\r\nx-a: 1\r\n", true},
        {"'header': {'X-A': '1', 'x-b': '*'}", "/", "X-A: 1\r\n", false},
        {"'cookie': 'sid'", "/", "Cookie: a=b\r\ncookie: c=d; sid=1\r\n", true},
        {"'cookie': 'sid'", "/", "Cookie: SID=1; xsid=1; a=sid\r\nX: sid=1\r\n", false},
        {"'cookie': 'beta=y*'", "/", "Cookie: beta=yes\r\n", true},
        {"'cookie': 'beta=y*'", "/", "Cookie: beta=no\r\n", false},
        {"'source': '10.1.0.0/16'", "/", "", true},
        {"'source': ['10.2.0.0/16', '2001:db8::/32']", "/", "", false},
        {"'sni': '*'", "/", "", false},
    };

    addr_parse("10.1.2.3", &query.source);
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autofree char *text =
            g_strdup_printf("[{'match': {%s}, 'split': {'a': 1}}]", cases[i].match);

        compile(text);
        send_request(cases[i].target, cases[i].fields);
        if (pick() != cases[i].holds)
            fail_msg("%s against %s %s", cases[i].match, cases[i].target, cases[i].fields);
    }

    compile("[{'match': {'sni': '*.Example'}, 'split': {'a': 1}}, {'split': {'default': 1}}]");
    query = (struct rules_query){.sni = "shop.example"};
    assert_int_equal(pick(), 1);
    query.sni = "";
    assert_int_equal(pick(), 5);
}

static void traffic_is_split_by_weight(void **state UNUSED)
{
    compile("[]");
    assert_shares((unsigned[]){2, 2, 2, 4, 2});

    compile("[{'split': {'a': 1, 'b': 2, 'default': 0, 'empty': 5}}]");
    assert_shares((unsigned[]){4, 2, 2, 4, 0});

    query.tried = (uint32_t[]){1, 2};
    query.n_tried = 2;
    assert_shares((unsigned[]){0, 0, 4, 8, 0});
}

static void backups_and_lower_rules_stand_in(void **state UNUSED)
{
    compile("[{'split': {'a': 1}, 'backup': 'default'}, {'least_loaded': 'b'}]");
    assert_shares((unsigned[]){12, 0, 0, 0, 0});

    servers[0].healthy = false;
    update_servers();
    assert_shares((unsigned[]){0, 0, 0, 0, 12});

    servers[4].weight = 0;
    update_servers();
    assert_shares((unsigned[]){0, 3, 3, 6, 0});

    query.tried = (uint32_t[]){2, 3, 4};
    query.n_tried = 3;
    assert_int_equal(pick(), 0);
}

static void a_connection_keeps_its_server_where_the_rule_allows(void **state UNUSED)
{
    compile("[{'split': {'a': 1, 'b': 1}}]");
    query.current = 3;
    assert_shares((unsigned[]){6, 0, 6, 0, 0});
}

static uint32_t pick_for_session(unsigned session)
{
    g_autofree char *fields = g_strdup_printf("Cookie: x=%u; sid=%u\r\n", g_random_int(), session);

    send_request("/", fields);
    query.dice = g_random_int();
    query.source = addr_from_v4(g_random_int());
    query.current = g_random_int_range(2, 5);
    return pick();
}

static void a_session_moves_only_when_its_own_server_goes(void **state UNUSED)
{
    uint32_t before[1000], counts[6] = {0};

    compile("[{'match': {'cookie': 'sid'}, 'sticky': 'b'}]");
    for (unsigned i = 0; i < 1000; i++)
        counts[before[i] = pick_for_session(i)]++;
    assert_in_range(counts[2], 200, 300);
    assert_in_range(counts[4], 450, 550);

    servers[1].healthy = false;
    compile(
        "[{'match': {'path': '/x'}, 'sticky': 'a'}, {'match': {'cookie': 'sid'}, 'sticky': 'b'}]");
    for (unsigned i = 0; i < 1000; i++)
        assert_int_equal(pick_for_session(i) == before[i], before[i] != 2);
}

static uint32_t load_of(void *loads, const struct backend *server)
{
    return ((uint32_t *)loads)[server->id];
}

static void the_least_loaded_is_judged_by_its_weight(void **state UNUSED)
{
    uint32_t loads[6] = {0};

    compile("[{'least_loaded': 'b'}]");
    query.load = load_of;
    query.context = loads;
    assert_shares((unsigned[]){0, 3, 3, 6, 0});

    loads[2] = 50;
    for (query.dice = 0; query.dice < 150; query.dice++)
        loads[pick()]++;
    assert_memory_equal(loads, ((uint32_t[]){0, 0, 50, 50, 100, 0}), sizeof loads);
}

static void a_bad_rule_is_named(void **state UNUSED)
{
    static const char *const cases[][2] = {
        {"[{'sticky': 'a'}, {}]", "rules[1]: it needs one of split, sticky and least_loaded"},
        {"[{'split': {'a': -1}}]", "rules[0]: split.a is not from 0 to 1000"},
        {"[{'match': {'url': '/'}}]", "rules[0]: match.url is not a known condition"},
        {"[{'match': {'source': 'x'}}]", "rules[0]: match.source is malformed or too long"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        g_autoptr(json_t) json = quoted(cases[i][0]);
        g_autoptr(GError) error = NULL;

        assert_null(rules_compile(json, &error));
        assert_string_equal(error->message, cases[i][1]);
    }
}

static char *random_text(GRand *dice, const char *alphabet, int longest)
{
    char *text = g_strnfill(g_rand_int_range(dice, 0, longest + 1), ' ');

    for (char *at = text; *at; at++)
        *at = alphabet[g_rand_int_range(dice, 0, strlen(alphabet))];
    return text;
}

static void patterns_agree_with_fnmatch(void **state UNUSED)
{
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);

    for (int round = 0; round < 20000; round++) {
        g_autofree char *pattern = random_text(dice, "abA**", 6),
                        *text = random_text(dice, "abA", 6);
        struct condition condition = {round % 2 ? SUBJECT_HOST : SUBJECT_PATH, SPAN(""),
                                      span_of(pattern)};

        request.host = request.path = span_of(text);
        assert_int_equal(match_holds(&(struct match){&condition, 1, NULL}, &query),
                         !fnmatch(pattern, text, round % 2 ? FNM_CASEFOLD : 0));
    }
}

static json_t *random_pattern(GRand *dice, const char *start)
{
    g_autofree char *text = random_text(dice, g_rand_boolean(dice) ? "abA**" : "aaaaaaaab*", 14);

    return json_sprintf("%s%s", start, text);
}

static json_t *random_match(GRand *dice)
{
    json_t *match = json_object();
    uint32_t mask = g_rand_int(dice), kinds = g_rand_int(dice) & mask;

    if (kinds & 1)
        json_object_set_new(match, "host", random_pattern(dice, ""));
    if (kinds & 2 || !(kinds & 31))
        json_object_set_new(match, "path", random_pattern(dice, g_rand_boolean(dice) ? "/" : "*"));
    if (kinds & 4)
        json_object_set_new(match, "header", json_pack("{so}", "X-a", random_pattern(dice, "")));
    if (kinds & 8)
        json_object_set_new(match, "cookie", random_pattern(dice, kinds & 32 ? "a=" : ""));
    if (kinds & 16)
        json_object_set_new(match, "source",
                            json_pack("[oo]", json_sprintf("10.0.0.%u/28", kinds & 0xf0),
                                      json_sprintf("10.0.0.%u/31", kinds >> 8 & 0xfe)));
    return match;
}

static void send_random_request(GRand *dice)
{
    g_autofree char *a = random_text(dice, "abA", 5), *b = random_text(dice, "aaaab", 20);
    g_autofree char *target = g_strconcat("/", g_rand_boolean(dice) ? a : b, NULL);
    g_autofree char *fields =
        g_strdup_printf("Host: %s\r\nx-A: %s\r\nX-a: %s\r\nCookie: %s=1; a=%s\r\n",
                        g_rand_boolean(dice) ? a : b, a, b, a, b);

    send_request(target, fields);
    query.source = addr_from_v4(g_htonl(0x0a000000 | (g_rand_int(dice) & 0xff)));
}

struct trial {
    struct match *matches;
    uint32_t floor; /* Rules below it are turned down, as if they had no server. */
    unsigned offers;
};

static bool accept_match(void *context, uint32_t rule)
{
    struct trial *trial = context;

    trial->offers++;
    return rule >= trial->floor && match_holds(&trial->matches[rule], &query);
}

static void the_index_agrees_with_a_linear_scan(void **state UNUSED)
{
    g_autoptr(GRand) dice = g_rand_new_with_seed(2);
    unsigned hits = 0;

    for (size_t n = 1; n < 1000; n = n * 3 / 2 + 1) {
        g_autoptr(json_t) json = json_array();
        g_autofree struct match *matches = g_new(struct match, n);

        for (size_t i = 0; i < n; i++) {
            json_array_append_new(json, random_match(dice));
            assert_true(match_parse(&matches[i], json_array_get(json, i), NULL));
        }

        struct rule_index *index = rule_index_new(matches, n);
        for (int round = 0; round < 300; round++) {
            struct trial trial = {matches, g_rand_int_range(dice, 0, n), 0};
            uint32_t first = trial.floor;

            send_random_request(dice);
            while (first < n && !accept_match(&trial, first))
                first++;
            hits += first < n;
            assert_int_equal(rule_index_search(index, &query, accept_match, &trial),
                             first < n ? first : UINT32_MAX);
        }
        rule_index_free(index);
        for (size_t i = 0; i < n; i++)
            match_clear(&matches[i]);
    }
    assert_true(hits > 1000);
}

static void few_rules_are_tried_even_when_every_literal_is_shared(void **state UNUSED)
{
    enum {
        SIDE = 50
    };
    static struct match matches[SIDE * SIDE];
    g_autoptr(json_t) json = json_array();

    for (unsigned i = 0; i < SIDE * SIDE; i++) {
        json_array_append_new(json, json_pack("{soso}", "host", json_sprintf("*.h%u", i / SIDE),
                                              "path", json_sprintf("*/p%u/*", i % SIDE)));
        assert_true(match_parse(&matches[i], json_array_get(json, i), NULL));
    }

    struct rule_index *index = rule_index_new(matches, SIDE * SIDE);
    struct trial trial = {matches, 0, 0};

    send_request("/a/p48/b", "Host: www.h49\r\n");
    assert_int_equal(rule_index_search(index, &query, accept_match, &trial), 49 * SIDE + 48);
    assert_int_equal(trial.offers, 1);
    rule_index_free(index);
    for (unsigned i = 0; i < SIDE * SIDE; i++)
        match_clear(&matches[i]);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(each_kind_of_condition_matches),
        TEST(traffic_is_split_by_weight),
        TEST(backups_and_lower_rules_stand_in),
        TEST(a_connection_keeps_its_server_where_the_rule_allows),
        TEST(a_session_moves_only_when_its_own_server_goes),
        TEST(the_least_loaded_is_judged_by_its_weight),
        TEST(a_bad_rule_is_named),
        TEST(patterns_agree_with_fnmatch),
        TEST(the_index_agrees_with_a_linear_scan),
        TEST(few_rules_are_tried_even_when_every_literal_is_shared),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
