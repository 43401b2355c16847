/* `tutti testbed`. The testbed itself is Python, since Mininet is. Only `exec` is done here, so
 * that a command in a node replaces this process and inherits its streams and signals untouched. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mount.h>
#include <unistd.h>

#include "cli/commands.h"
#include "lib/log.h"

#define TESTBEDS "/run/tutti/testbed"
#define PYTHON "/usr/bin/python3" /* Debian's own, which has Mininet. */

static int report(const GError *error)
{
    g_autofree char *message = printable(error->message);

    fprintf(stderr, "tutti testbed: %s\n", message);
    return error_exit_status(error);
}

static bool is_name(const char *text)
{
    return g_regex_match_simple("^[A-Za-z0-9][A-Za-z0-9_-]*\\z", text, 0, 0);
}

static bool bind_directory(const char *source, const char *target, GError **error)
{
    if (g_mkdir_with_parents(target, 0755) < 0 ||
        mount(source, target, NULL, MS_BIND | MS_REC, NULL) < 0)
        return fail_errno(error, "cannot mount %s on %s", source, target);
    return true;
}

/* The caller's files, but for those in which a machine keeps its own network's state. */
static bool mount_node(const char *testbed, const char *node, GError **error)
{
    static const char *const private[] = {"/run/bird", "/run/openvswitch", "/run/tutti"};
    g_autofree char *home = g_build_filename(testbed, node, NULL);
    g_autofree char *pins = g_build_filename(testbed, "bpf", node, NULL);
    g_autofree char *testbeds = g_build_filename(home, TESTBEDS, NULL);

    if (unshare(CLONE_NEWNS) < 0 || mount(NULL, "/", NULL, MS_SLAVE | MS_REC, NULL) < 0)
        return fail_errno(error, "cannot create a mount namespace");
    umount2("/sys", MNT_DETACH); /* If it has to stay, the new one covers it. */
    if (mount("sysfs", "/sys", "sysfs", 0, NULL) < 0)
        return fail_errno(error, "cannot mount /sys");
    if (!bind_directory(pins, "/sys/fs/bpf", error) || !bind_directory(TESTBEDS, testbeds, error))
        return false;
    for (size_t i = 0; i < G_N_ELEMENTS(private); i++) {
        g_autofree char *own = g_build_filename(home, private[i], NULL);

        if (!bind_directory(own, private[i], error))
            return false;
    }
    return true;
}

static bool enter_node(const char *node, GError **error)
{
    const char *chosen = g_getenv("TUTTI_TESTBED");
    const char *name = chosen && *chosen ? chosen : "default";
    g_autofree char *testbed = g_build_filename(TESTBEDS, name, NULL);
    g_autofree char *network = g_build_filename(testbed, node, "netns", NULL);
    g_autofree char *failed = g_build_filename(testbed, node, "failed", NULL);

    if (!is_name(name) || access(testbed, F_OK) < 0)
        return fail(error, ERROR_FAILED, "testbed %s is not up; try `tutti testbed up`", name);
    if (!is_name(node) || access(network, F_OK) < 0)
        return fail(error, ERROR_INVALID, "no node is named %s; see `tutti testbed nodes`", node);
    if (access(failed, F_OK) == 0)
        return fail(error, ERROR_FAILED, "%s has failed; try `tutti testbed restore`", node);

    int fd = open(network, O_RDONLY | O_CLOEXEC);
    if (fd < 0 || setns(fd, CLONE_NEWNET) < 0)
        return fail_errno(error, "cannot enter %s%s", node, geteuid() ? " without root" : "");
    return mount_node(testbed, node, error);
}

/* `words` is NODE [--] COMMAND... Returns only on failure, with a shell's statuses. */
static int exec_in_node(char **words)
{
    g_autoptr(GError) error = NULL;
    char **command = words + (g_strcmp0(words[1], "--") == 0 ? 2 : 1);

    if (!*command) {
        fail(&error, ERROR_INVALID, "usage: tutti testbed exec NODE -- COMMAND...");
        return report(error);
    }
    if (!enter_node(words[0], &error))
        return report(error);
    execvp(command[0], command);

    int status = errno == ENOENT ? 127 : 126;
    fail_errno(&error, "cannot run %s", command[0]);
    report(error);
    return status;
}

static char *find_package(const char *programs, GError **error)
{
    /* From PREFIX/bin, and from build/bin in a checkout. */
    static const char *const places[] = {"../share/tutti/testbed", "../../deploy/testbed"};

    for (size_t i = 0; i < G_N_ELEMENTS(places); i++) {
        g_autofree char *package = g_canonicalize_filename(places[i], programs);

        if (g_file_test(package, G_FILE_TEST_IS_DIR))
            return g_steal_pointer(&package);
    }
    fail(error, ERROR_FAILED, "the testbed is not installed in %s/%s", programs, places[0]);
    return NULL;
}

static void exec_python(char **words, GError **error)
{
    g_autofree char *self = g_file_read_link("/proc/self/exe", error);
    g_autofree char *programs = self ? g_path_get_dirname(self) : NULL;
    g_autofree char *package = programs ? find_package(programs, error) : NULL;

    if (!package)
        return;

    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_strv_builder_add_many(builder, PYTHON, "-I", "-B", package, programs, NULL);
    g_strv_builder_addv(builder, (const char **)words);
    g_auto(GStrv) command = g_strv_builder_end(builder);
    execv(PYTHON, command);
    fail_errno(error, "cannot run %s", PYTHON);
}

int command_testbed(int argc, char **argv)
{
    g_autoptr(GError) error = NULL;

    if (argc >= 3 && g_str_equal(argv[1], "exec") && argv[2][0] != '-')
        return exec_in_node(argv + 2);
    exec_python(argv + 1, &error);
    return report(error);
}
