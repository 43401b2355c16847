/* lib/bird.h against a real BIRD, in a network namespace of its own. */
#include <glib/gstdio.h>
#include <sched.h>
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "lib/bird.h"

#include <cmocka.h>

#define MANY 16384
#define PATIENCE_MS 20000

static char *home, *socket_path, *config_path;
static GPid daemon_pid;
static struct bird *bird;

#define AWAIT(condition)                                                                           \
    for (int64_t deadline = now_ms() + PATIENCE_MS; !(condition); g_usleep(10000))                 \
    assert_true(now_ms() < deadline)

static void die_with_parent(void *unused UNUSED)
{
    prctl(PR_SET_PDEATHSIG, SIGKILL);
}

static void start_daemon(void)
{
    char *argv[] = {"/usr/sbin/bird", "-f", "-c", config_path, "-s", socket_path, NULL};

    assert_true(g_spawn_async(NULL, argv, NULL, G_SPAWN_DO_NOT_REAP_CHILD, die_with_parent, NULL,
                              &daemon_pid, NULL));
    AWAIT(bird_check(bird, NULL));
}

static void kill_daemon(void)
{
    kill(daemon_pid, SIGKILL);
    waitpid(daemon_pid, NULL, 0);
}

static bool daemon_says(const char *command, const char *pattern)
{
    char *argv[] = {"/usr/sbin/birdc", "-s", socket_path, (char *)command, NULL};
    g_autofree char *reply = NULL;

    assert_true(g_spawn_sync(NULL, argv, NULL, 0, NULL, NULL, &reply, NULL, NULL, NULL));
    return g_pattern_match_simple(pattern, reply);
}

static bool announce(const char *texts, GError **error)
{
    g_auto(GStrv) words = g_strsplit(texts, " ", -1);
    g_autoptr(GArray) prefixes = g_array_new(false, false, sizeof(struct prefix));

    g_array_set_size(prefixes, g_strv_length(words));
    for (size_t i = 0; words[i]; i++)
        assert_true(prefix_parse(words[i], &g_array_index(prefixes, struct prefix, i)));
    return bird_announce(bird, prefixes, error);
}

static int set_up(void **state UNUSED)
{
    g_autofree char *root = g_get_current_dir();
    g_autofree char *config = g_strdup_printf(
        "router id 10.0.0.1;\nprotocol device {}\ninclude \"%s/deploy/bird/tutti.conf\";\n", root);

    assert_return_code(unshare(CLONE_NEWNET), errno);
    home = g_dir_make_tmp("tutti-bird-XXXXXX", NULL);
    socket_path = g_build_filename(home, "bird.ctl", NULL);
    config_path = g_build_filename(home, "bird.conf", NULL);
    assert_true(g_file_set_contents(config_path, config, -1, NULL));
    assert_non_null(bird = bird_new(socket_path, NULL));
    start_daemon();
    return 0;
}

static int tear_down(void **state UNUSED)
{
    kill_daemon();
    bird_free(bird);
    g_remove(socket_path);
    g_remove(config_path);
    g_remove(home);
    g_free(socket_path);
    g_free(config_path);
    g_free(home);
    return 0;
}

static void a_full_table_outlives_its_announcer_and_bird(void **state UNUSED)
{
    static const char all[] = "*Total: " G_STRINGIFY(MANY) " of*";
    g_autoptr(GString) hosts = g_string_new("198.18.0.0");

    for (int n = 1; n < MANY; n++)
        g_string_append_printf(hosts, n % 2 ? " 198.18.%d.%d" : " 2001:db8::%x:%x", n >> 8,
                               n & 255);
    assert_true(announce(hosts->str, NULL));
    assert_true(daemon_says("show route count", all));

    bird_free(bird);
    kill_daemon();
    bird = bird_new(socket_path, NULL);
    assert_int_equal(bird_announced(bird), MANY);
    start_daemon();
    AWAIT(daemon_says("show route count", all));
    assert_true(bird_announce(bird, NULL, NULL));
    assert_true(daemon_says("show route count", "*Total: 0 of*"));
}

static void a_change_is_made_while_bird_is_away_and_confirmed_after(void **state UNUSED)
{
    g_autoptr(GError) error = NULL;

    assert_true(announce("198.18.0.1", NULL));
    kill_daemon();
    assert_false(announce("198.18.0.2", &error));
    assert_int_equal(error->code, ERROR_UNAVAILABLE);
    assert_false(announce("198.18.0.2", NULL));
    start_daemon();
    assert_true(announce("198.18.0.2", NULL));
    assert_true(daemon_says("show route", "*198.18.0.2/32*"));
    assert_false(daemon_says("show route", "*198.18.0.1/32*"));
}

static void routes_retire_in_steps(void **state UNUSED)
{
    assert_true(announce("198.18.0.0/16 198.18.0.1 2001:db8::/64", NULL));
    assert_true(announce("198.18.0.0/16", NULL));
    assert_true(
        daemon_says("show route where TUTTI_YIELDING ~ bgp_large_community", "*2001:db8::/64*"));
    assert_true(daemon_says("show route 198.18.0.1/32", "*blackhole*"));

    while (!daemon_says("show route where TUTTI_FADING ~ bgp_large_community", "*198.18.0.1/32*"))
        AWAIT(bird_tick(bird));
    assert_int_equal(bird_announced(bird), 2);
    AWAIT(bird_tick(bird));
    assert_int_equal(bird_announced(bird), 1);
    assert_true(daemon_says("show route count", "*Total: 1 of*"));
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_full_table_outlives_its_announcer_and_bird),
        TEST(a_change_is_made_while_bird_is_away_and_confirmed_after),
        TEST(routes_retire_in_steps),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
