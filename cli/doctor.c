/* `tutti doctor ROLE`: checks this machine, and says how to mend it. */
#include "lib/doctor.h"
#include "cli/commands.h"
#include "cli/output.h"

static const char *const level_names[] = {"ok", "warning", "failure"};

static void print_json(const GPtrArray *findings)
{
    g_autoptr(json_t) list = json_array();

    for (guint i = 0; i < findings->len; i++) {
        const struct finding *finding = findings->pdata[i];
        g_autofree char *detail = g_utf8_make_valid(finding->detail, -1);

        json_array_append_new(list, json_pack("{ss ss ss ss?}", "check", finding->check, "result",
                                              level_names[finding->level], "detail", detail,
                                              "remedy", finding->remedy));
    }
    output_json(list);
}

static void print_table(const GPtrArray *findings)
{
    struct grid *grid = grid_new("CHECK", "RESULT", "DETAIL", NULL);

    for (guint i = 0; i < findings->len; i++) {
        const struct finding *finding = findings->pdata[i];

        grid_cell(grid, "%s", finding->check);
        grid_cell(grid, "%s", level_names[finding->level]);
        grid_cell(grid, "%s%s%s", finding->detail, finding->remedy ? "; to mend: " : "",
                  finding->remedy ?: "");
    }
    grid_print(grid);
}

int command_doctor(int argc, char **argv)
{
    g_auto(GStrv) interfaces = NULL;
    g_autofree char *bird_socket = NULL;
    g_autoptr(GError) error = NULL;
    gboolean generic = false;
    int mtu = 0;
    const GOptionEntry options[] = {
        {"interface", 0, 0, G_OPTION_ARG_STRING_ARRAY, &interfaces,
         "An interface to the fabric; may be repeated (default: all that are up)", "NAME"},
        {"mtu", 0, 0, G_OPTION_ARG_INT, &mtu, "The site's MTU", "BYTES"},
        {"bird-socket", 0, 0, G_OPTION_ARG_FILENAME, &bird_socket, "BIRD's control socket", "PATH"},
        {"generic-xdp", 0, 0, G_OPTION_ARG_NONE, &generic, "The SMux runs with --xdp generic",
         NULL},
        {0},
    };

    if (!command_parse(&argc, &argv, options, 0, 1, &error))
        return command_fail(error);
    if (argc < 2 || name_index(doctor_roles, argv[1]) < 0) {
        g_autofree char *roles = g_strjoinv(", ", (char **)doctor_roles);

        fail(&error, ERROR_INVALID, "name the role to check this machine for: one of %s", roles);
    } else if (mtu < 0) {
        fail(&error, ERROR_INVALID, "--mtu: %d is not a size", mtu);
    }
    if (error)
        return command_fail(error);

    g_autoptr(GPtrArray) findings = doctor_examine(&(struct doctor_scope){
        .role = argv[1],
        .interfaces = (const char *const *)interfaces,
        .mtu = mtu,
        .bird_socket = bird_socket,
        .generic_xdp = generic,
    });

    (output_is_json() ? print_json : print_table)(findings);
    for (guint i = 0; i < findings->len; i++)
        if (((const struct finding *)findings->pdata[i])->level == FINDING_FAILURE)
            return 1;
    return 0;
}
