/* `tutti trace`: the way of one flow, as the controller works it out. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"

static void print_trace(json_t *trace)
{
    struct grid *grid = grid_new("STEP", "RESULT", NULL);
    const char *key;
    json_t *value;
    json_object_foreach(trace, key, value) {
        if (!g_str_equal(key, "why")) {
            grid_cell(grid, "%s", key);
            grid_value(grid, value);
        }
    }
    grid_print(grid);
    output_line("%s", "");
    size_t i;
    json_array_foreach(json_object_get(trace, "why"), i, value)
        output_line("%s", json_string_value(value) ?: "");
}

int command_trace(int argc, char **argv)
{
    gboolean udp = false;
    const GOptionEntry options[] = {
        {"udp", 0, 0, G_OPTION_ARG_NONE, &udp, "The flow is UDP", NULL},
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    if (!command_parse(&argc, &argv, options, 2, 2, &error))
        return command_fail(error);
    g_autofree char *path = client_path("/v1/trace?source={}&destination={}&protocol={}", argv[1],
                                        argv[2], udp ? "udp" : "tcp");
    g_autoptr(json_t) trace = client_call("GET", path, NULL, &error);
    if (!trace)
        return command_fail(error);
    if (output_is_json())
        output_json(trace);
    else
        print_trace(trace);
    return 0;
}
