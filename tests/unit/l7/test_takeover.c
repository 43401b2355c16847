/* Conversations that must come out byte for byte the same, whenever their instance dies. */
#include <setjmp.h>
#include <stdarg.h>

#include "tests/support/client_hello.h"
#include "tests/unit/l7/world.h"

#include <cmocka.h>

#define GET(path) "GET " path " HTTP/1.1\r\nHost: x\r\n\r\n"
#define POST(path, fields) "POST " path " HTTP/1.1\r\nHost: x\r\n" fields "\r\n\r\n"
#define TEN(text) text text text text text text text text text text
#define HUNDRED_BYTES TEN("0123456789")

/* In a script, "|" is a pause inside a message. */
struct script {
    const char *name;
    struct world_options options;
    const char *messages[8];
    bool pipelined;  /* The client does not wait for answers. */
    bool half_close; /* It closes its side after the last message. */
};

static const struct script scripts[] = {
    {"download", .messages = {GET("/a/1?size=5000")}},
    {"keep-alive", .messages = {GET("/a/1?size=10"), GET("/a/2?size=700"), GET("/a/3")}},
    {"changes of server", .options = {.v6 = true},
     .messages = {GET("/a/1?size=900"), GET("/a/2?size=9"), GET("/b/3?size=900&chunked"),
                  "HEAD /b/4?size=50 HTTP/1.1\r\nHost: x\r\n\r\n", GET("/a/5")}},
    {"heads in pieces", .options = {.nagle = true},
     .messages = {"GET /a/1 HT|TP/1.1\r\nHo|st: x\r\n\r\n", "GET /a/2 HTTP/1.1\r\n|Host: x\r\n\r\n",
                  "GET /b/3 HTTP/1.1\r\nCookie: " TEN(HUNDRED_BYTES) "\r\nHo|st: x\r\n\r\n"}},
    {"uploads", .messages = {POST("/a/1", "Content-Length: 1000") "|" TEN(HUNDRED_BYTES),
                             POST("/a/2", "Content-Length: 3") "abc",
                             POST("/a/3", "Content-Length: 28") "|" GET("/b"), GET("/b/4")}},
    {"chunked uploads", .messages = {POST("/a/1", "Transfer-Encoding: chunked") "3e8\r\n" TEN(
                                         HUNDRED_BYTES) "\r\n1|c\r\n|" GET("/b") "\r\n|0\r\n\r\n",
                                     GET("/b/2")}},
    {"pipeline", .pipelined = true,
     .messages = {GET("/a/1?size=1500&slow"), GET("/a/2?size=10"),
                  GET("/b/3?size=1500&chunked&slow"), GET("/c/4?size=10"), GET("/a/5")}},
    {"pipeline of small responses", .pipelined = true,
     .messages = {GET("/a/1?size=600"), GET("/a/2?size=600"), GET("/b/3?size=9&chunked"),
                  GET("/a/4?size=600"), GET("/b/5?size=9&chunked"), GET("/b/6?size=9&chunked")}},
    {"pipeline and half-close", .pipelined = true, .half_close = true,
     .messages = {GET("/a/1?size=600"), GET("/b/2?size=600"), GET("/b/3")}},
    {"upgrade", .messages = {GET("/b/1"),
                             "GET /a/2?upgrade HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\n"
                             "Upgrade: echo\r\n\r\n",
                             "\x81 not HTTP", GET("/b/looks-like-http")}},
    {"PROXY protocol", .options = {.proxy_protocol = true, .nagle = true},
     .messages = {GET("/a/1"), GET("/a/2"), "GET /b/3 HTTP/1.1\r\nHo|st: x\r\n\r\n"}},
    {"peers with no options", .options = {.plain_client = true},
     .messages = {GET("/a/1?size=600"), GET("/b/2")}},
    {"servers with no options", .options = {.plain_servers = true},
     .messages = {GET("/a/1?size=600"), GET("/b/2")}},
    {"tls", .options = {.tls = true, .proxy_protocol = true, .nagle = true},
     .messages = {"after the hello", TEN(HUNDRED_BYTES)}},
};

/* What must have happened so far. */
struct expectation {
    GString *received;
    GPtrArray *served;
    bool echoing;
};

static void say_hello(struct expectation *expected)
{
    static GByteArray *hello;

    if (!hello)
        hello = client_hello("b.example", 200);
    g_string_append_len(world.client.out, (char *)hello->data, 100);
    world_run(5);
    g_string_append_len(world.client.out, (char *)hello->data + 100, hello->len - 100);
    g_string_append_len(expected->received, (char *)hello->data, hello->len);
    expected->echoing = true;
}

static void say(const char *message, struct expectation *expected)
{
    g_auto(GStrv) pieces = g_strsplit(message, "|", 0);
    g_autofree char *whole = g_strjoinv("", pieces);

    for (char **piece = pieces; *piece; piece++) {
        if (piece != pieces)
            world_run(8);
        g_string_append(world.client.out, *piece);
    }
    if (expected->echoing) {
        g_string_append(expected->received, whole);
        return;
    }

    const char server = strchr(whole, '/')[1];

    server_response(expected->received, server, whole);
    g_ptr_array_add(expected->served, g_strdup_printf("%c %s", server, whole));
    expected->echoing = strstr(whole, "?upgrade");
}

static const char *judge(const struct expectation *expected)
{
    if (!g_string_equal(world.client.in, expected->received))
        return g_str_has_prefix(expected->received->str, world.client.in->str)
                   ? "the connection broke"
                   : "the client got wrong bytes";
    if (!world.client.got_fin)
        return "the connection did not close";
    if (world.served->len != expected->served->len)
        return "a request was served twice";
    for (guint i = 0; i < world.served->len; i++) {
        if (strcmp(world.served->pdata[i], expected->served->pdata[i]) != 0)
            return "a server got the wrong request";
    }
    return NULL;
}

/* Returns what went wrong, or NULL. world.steps says how much the instances did. */
static const char *play(const struct script *script, struct world_options options)
{
    struct expectation expected = {g_string_new(NULL), g_ptr_array_new_with_free_func(g_free),
                                   false};

    world_begin(options);
    if (options.tls)
        say_hello(&expected);
    for (const char *const *message = script->messages; *message; message++) {
        if (!script->pipelined && !world_await(expected.received->len))
            break;
        say(*message, &expected);
    }
    world.client.closing = script->half_close;
    world_await(expected.received->len);
    world.client.closing = true;
    world_await(SIZE_MAX);

    const char *problem = judge(&expected);

    world_end();
    g_string_free(expected.received, true);
    g_ptr_array_unref(expected.served);
    return problem;
}

/* A failure is played again, with every packet shown. */
static void check(const struct script *script, struct world_options options)
{
    const char *problem = play(script, options);

    if (!problem)
        return;
    options.trace = true;
    play(script, options);
    fflush(stdout);
    fail_msg("%s, seed %u, killed after steps %u and %u: %s", script->name, options.seed,
             options.kill_after[0], options.kill_after[1], problem);
}

static unsigned count_steps(const struct script *script)
{
    check(script, script->options);
    return world.steps;
}

static void kill_after_every_step(bool shortcut)
{
    for (size_t i = 0; i < G_N_ELEMENTS(scripts); i++) {
        struct script script = scripts[i];

        script.options.shortcut = shortcut;
        for (unsigned step = count_steps(&script); step; step--) {
            struct world_options options = script.options;

            options.kill_after[0] = step;
            check(&script, options);
        }
    }
}

static void killed_after_every_step(void **state UNUSED)
{
    kill_after_every_step(false);
}

static void killed_after_every_step_with_the_shortcut(void **state UNUSED)
{
    kill_after_every_step(true);
}

/* TUTTI_SEEDS asks for a longer search. */
static void play_at_random(void (*disturb)(struct world_options *options, unsigned steps))
{
    const unsigned n_seeds = getenv("TUTTI_SEEDS") ? strtoul(getenv("TUTTI_SEEDS"), NULL, 10) : 15;

    for (const struct script *script = scripts; script < scripts + G_N_ELEMENTS(scripts);
         script++) {
        const unsigned steps = count_steps(script);

        for (unsigned seed = 1; seed <= n_seeds; seed++) {
            struct world_options options = script->options;

            options.seed = seed;
            options.shortcut = seed & 2;
            g_random_set_seed(seed);
            disturb(&options, steps);
            check(script, options);
        }
    }
}

static void kill_twice(struct world_options *options, unsigned steps)
{
    options->kill_after[0] = g_random_int_range(1, steps);
    options->kill_after[1] = options->kill_after[0] + g_random_int_range(1, 20);
}

static void kill_twice_with_loss(struct world_options *options, unsigned steps)
{
    kill_twice(options, steps);
    options->loss = 0.03;
    options->delay = 0.1;
}

static void flap(struct world_options *options, unsigned steps)
{
    if (options->seed % 2)
        kill_twice(options, steps);
    options->flapping = 0.08;
    options->loss = 0.01;
    options->delay = 0.05;
}

static void successor_is_killed_too(void **state UNUSED)
{
    play_at_random(kill_twice);
}

static void killed_with_loss_and_reordering(void **state UNUSED)
{
    play_at_random(kill_twice_with_loss);
}

static void muxes_change_their_minds(void **state UNUSED)
{
    play_at_random(flap);
}

static void without_the_store_traffic_flows_but_a_kill_breaks_it(void **state UNUSED)
{
    for (const struct script *script = scripts; script < scripts + G_N_ELEMENTS(scripts);
         script++) {
        struct world_options options = script->options;

        options.store_down = true;
        assert_null(play(script, options));
    }

    const struct world_options doomed = {.store_down = true,
                                         .kill_after = {count_steps(scripts) / 2}};

    assert_string_equal(play(scripts, doomed), "the connection broke");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(killed_after_every_step),
        cmocka_unit_test(killed_after_every_step_with_the_shortcut),
        cmocka_unit_test(successor_is_killed_too),
        cmocka_unit_test(killed_with_loss_and_reordering),
        cmocka_unit_test(muxes_change_their_minds),
        cmocka_unit_test(without_the_store_traffic_flows_but_a_kill_breaks_it),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
