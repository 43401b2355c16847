/* `tutti drain` and `tutti undrain`. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"

static bool drain(const char *name, bool drained, bool wait, GError **error)
{
    g_autofree char *path = client_path("/v1/nodes/{}", name);
    g_autoptr(json_t) change = json_pack("{sb}", "drained", drained);
    g_autoptr(json_t) begun = client_call("PATCH", path, change, error);
    g_autoptr(json_t) subjects = json_pack("{s[s]}", "nodes", name);
    if (!begun || (wait && !client_wait(subjects, error)))
        return false;
    g_autoptr(json_t) node = client_call("GET", path, NULL, error);
    if (node)
        output_outcome(node, "node", name,
                       !drained ? "is in service" : (wait ? "is drained" : "is draining"));
    return node;
}

int command_drain(int argc, char **argv)
{
    gboolean no_wait = false;
    const GOptionEntry options[] = {
        NO_WAIT_OPTION(&no_wait),
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 1, 1, &error) &&
              drain(argv[1], g_str_equal(argv[0], "drain"), !no_wait, &error);
    return ok ? 0 : command_fail(error);
}
