#include "switch-agent/ovs.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "switch-agent/channel.h"
#include "switch-agent/dump.h"

#define TIMEOUT "--timeout=10"

static char *read_back(int fd)
{
    const off_t size = MAX(lseek(fd, 0, SEEK_END), 0);
    char *text = g_malloc0(size + 1);

    if (pread(fd, text, size, 0) != size)
        *text = '\0';
    return text;
}

static bool run_with(const char *const argv[], int in, int out, char **output, GError **error)
{
    const GSpawnFlags flags =
        G_SPAWN_SEARCH_PATH | G_SPAWN_DO_NOT_REAP_CHILD | G_SPAWN_LEAVE_DESCRIPTORS_OPEN;
    int status = -1;
    GPid pid;

    if (!g_spawn_async_with_fds(NULL, (char **)argv, NULL, flags, NULL, NULL, &pid, in, out, out,
                                error))
        return false;
    while (waitpid(pid, &status, 0) < 0 && errno == EINTR)
        continue;

    g_autofree char *text = read_back(out);

    if (status)
        return fail(error, ERROR_FAILED, "%s failed: %.400s", argv[0], g_strchomp(text));
    if (output)
        *output = g_steal_pointer(&text);
    return true;
}

/* Files in memory stand in for pipes, so neither side can block the other. */
static bool run(const char *const argv[], const GString *input, char **output, GError **error)
{
    const int in = memfd_create("input", MFD_CLOEXEC), out = memfd_create("output", MFD_CLOEXEC);
    const bool ready = in >= 0 && out >= 0 &&
                       (!input || pwrite(in, input->str, input->len, 0) == (ssize_t)input->len);
    const bool done = ready ? run_with(argv, in, out, output, error)
                            : fail_errno(error, "cannot prepare to run %s", argv[0]);

    if (in >= 0)
        close(in);
    if (out >= 0)
        close(out);
    return done;
}

bool ovs_configure(const char *rundir, const char *words, GError **error)
{
    g_autoptr(GStrvBuilder) builder = g_strv_builder_new();
    g_autofree char *database = g_strdup_printf("--db=unix:%s/db.sock", rundir);
    g_auto(GStrv) split = g_strsplit(words, " ", -1);

    g_strv_builder_add_many(builder, "ovs-vsctl", TIMEOUT, "--no-syslog", database, NULL);
    g_strv_builder_addv(builder, (const char **)split);

    g_auto(GStrv) argv = g_strv_builder_end(builder);

    return run((const char *const *)argv, NULL, NULL, error);
}

static bool ofctl(const char *rundir, const char *bridge, const char *command, const char *argument,
                  const GString *input, char **output, GError **error)
{
    g_autofree char *target = g_strdup_printf("unix:%s/%s.mgmt", rundir, bridge);
    const char *const argv[] = {"ovs-ofctl", TIMEOUT, "--no-names", "--bundle", "-OOpenFlow14",
                                command,     target,  argument,     NULL};

    return run(argv, input, output, error);
}

bool ovs_change_flows(const char *rundir, const char *bridge, const GString *script, GError **error)
{
    return ofctl(rundir, bridge, "add-flows", "-", script, NULL, error);
}

GArray *ovs_dump_flows(const char *rundir, const char *bridge, int table, GError **error)
{
    g_autofree char *output = NULL;
    g_autofree char *filter =
        g_strdup_printf("table=%d,cookie=%#" PRIx64 "/%#" PRIx64, table < 0 ? ALL_TABLES : table,
                        COOKIE_FLOW, COOKIE_MASK);

    return ofctl(rundir, bridge, "dump-flows", filter, NULL, &output, error) ? dump_parse(output)
                                                                             : NULL;
}

static int dial_control(const char *rundir, GError **error)
{
    g_autofree char *pid_path = g_build_filename(rundir, "ovs-vswitchd.pid", NULL), *pid = NULL;

    if (!g_file_get_contents(pid_path, &pid, NULL, NULL)) {
        fail(error, ERROR_UNAVAILABLE, "ovs-vswitchd is not running: there is no %s", pid_path);
        return -1;
    }

    g_autofree char *path = g_strdup_printf("%s/ovs-vswitchd.%s.ctl", rundir, g_strchomp(pid));

    return ovs_dial(path, error);
}

bool ovs_control(const char *rundir, const char *words, GError **error)
{
    g_auto(GStrv) split = g_strsplit(words, " ", -1);
    g_autoptr(json_t) request = json_pack("{ss s[] si}", "method", split[0], "params", "id", 0);
    const int fd = dial_control(rundir, error);

    if (fd < 0)
        return false;
    for (char **word = split + 1; *word; word++)
        json_array_append_new(json_object_get(request, "params"), json_string(*word));

    g_autofree char *text = json_dumps(request, 0);
    g_autoptr(json_t) reply = send(fd, text, strlen(text), MSG_NOSIGNAL) > 0
                                  ? json_loadfd(fd, JSON_DISABLE_EOF_CHECK, NULL)
                                  : NULL;

    close(fd);
    if (!reply)
        return fail(error, ERROR_UNAVAILABLE, "ovs-vswitchd does not answer");
    if (*member_text(reply, "error"))
        return fail(error, ERROR_FAILED, "ovs-vswitchd refuses '%s': %.*s", words,
                    (int)strcspn(member_text(reply, "error"), "\n"), member_text(reply, "error"));
    return true;
}
