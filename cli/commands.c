/* The command table, and the help and option parsing that come from it. */
#include "cli/commands.h"

#include <stdio.h>
#include <string.h>

#include "cli/client.h"
#include "cli/output.h"
#include "lib/schema.h"

static const struct command {
    const char *name, *arguments, *summary;
    int (*run)(int argc, char **argv);
    const char *details;
} commands[] = {
    {"apply", "-f FILE", "Create or replace a file's services, all or none", command_apply,
     "The file is YAML or JSON. An operator's may also hold site, topology and tenants.\n"
     "Returns when every live node has installed the change."},
    {"get", "KIND [NAME]", "List things, or show one", command_get,
     "KIND is services, nodes, events, migrations, tenants, tokens, site, topology or placement."},
    {"create", "tenant|token NAME", "Make a tenant, or a token and print its secret",
     command_create,
     "Examples:\n"
     "  tutti create tenant shop --pool 198.18.1.0/24 --backend-prefix 10.1.0.0/16\n"
     "  tutti create token shop-deploy --tenant shop\n"
     "  tutti create token smux-0 --node smux-0\n"
     "  tutti create token prometheus --role viewer"},
    {"delete", "KIND NAME", "Remove a service, tenant, token or node", command_delete,
     "A tenant must have no services, and a node no session."},
    {"migrate", "SERVICE --to SWITCH|smux|auto", "Move a service's VIP and pin it there",
     command_migrate, "auto gives the VIP back to the planner. Returns when the move is done."},
    {"drain", "NODE", "Take a switch, SMux, L7 instance or host out of service gently",
     command_drain, "Returns when the node has no more work."},
    {"undrain", "NODE", "Put a node back in service", command_drain, NULL},
    {"trace", "SRC:PORT VIP:PORT", "Show which mux and backend a flow gets, and why", command_trace,
     "Write an IPv6 endpoint as [2001:db8::1]:80."},
    {"plan", "[-f FILE]", "Plan for a file, or preview the controller's next plan", command_plan,
     NULL},
    {"backup", "[-f FILE]", "Save the controller's whole state", command_backup,
     "A backup holds the site's secret, so the file is made readable by its owner only."},
    {"restore", "-f FILE", "Replace the controller's whole state with a backup", command_restore,
     "The backup's tokens replace the present ones. Either kind of store takes any backup."},
    {"doctor", "ROLE", "Check this machine for a role, and say how to mend it", command_doctor,
     NULL},
    {"testbed", "up|down|nodes|exec|...", "Run a whole site on Mininet", command_testbed, NULL},
};

static const struct command *running;

static GOptionContext *common_context(const char *usage)
{
    GOptionContext *context = g_option_context_new(usage);
    GOptionGroup *connection = g_option_group_new(
        "connection", "Connection Options:", "Show how to reach a controller", NULL, NULL);
    g_option_group_add_entries(connection, client_options);
    g_option_context_add_group(context, connection);
    g_option_context_add_main_entries(context, output_options, NULL);
    return context;
}

bool command_parse(int *argc, char ***argv, const GOptionEntry *options, int min_words,
                   int max_words, GError **error)
{
    g_autofree char *usage = g_strconcat("tutti ", running->name, NULL);
    g_set_prgname(usage);
    g_autoptr(GOptionContext) context = common_context(running->arguments);
    g_option_context_set_summary(context, running->summary);
    g_option_context_set_description(context, running->details);
    if (options)
        g_option_context_add_main_entries(context, options, NULL);
    if (!g_option_context_parse(context, argc, argv, error))
        return false;
    for (int i = 1; i < *argc; i++)
        if (!g_utf8_validate((*argv)[i], -1, NULL))
            return fail(error, ERROR_INVALID, "\"%s\" is not UTF-8", (*argv)[i]);
    if (*argc - 1 < min_words || *argc - 1 > max_words)
        return fail(error, ERROR_INVALID, "usage: %s %s", usage, running->arguments);
    return true;
}

int command_kind(const char *word, const char *const *kinds, GError **error)
{
    g_autofree char *plural = g_strconcat(word, "s", NULL);
    for (int i = 0; kinds[i]; i++)
        if (g_str_equal(kinds[i], word) || g_str_equal(kinds[i], plural))
            return i;
    g_autofree char *known = g_strjoinv(", ", (char **)kinds);
    fail(error, ERROR_INVALID, "%s knows %s, not \"%s\"", running->name, known, word);
    return -1;
}

int command_fail(const GError *error)
{
    const char *pointer = error_pointer(error);
    g_autofree char *field = pointer_text(pointer ? pointer : "");
    output_progress("tutti: %s%s%s", field, *field ? ": " : "", error->message);
    return pointer && error->code == ERROR_INVALID ? 2 : error_exit_status(error);
}

static char *command_list(void)
{
    GString *text = g_string_new("Tutti, a datacenter load balancer.\n\nCommands:");
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++)
        g_string_append_printf(text, "\n  %-9s %s", commands[i].name, commands[i].summary);
    return g_string_free(text, false);
}

static const struct command *find_command(const char *name, GError **error)
{
    const char *names[G_N_ELEMENTS(commands) + 1] = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(commands); i++) {
        if (g_str_equal(commands[i].name, name))
            return &commands[i];
        names[i] = commands[i].name;
    }
    const char *nearest = nearest_word(name, names);
    if (nearest)
        fail(error, ERROR_INVALID, "unknown command \"%s\": did you mean \"%s\"?", name, nearest);
    else
        fail(error, ERROR_INVALID, "unknown command \"%s\": see tutti --help", name);
    return NULL;
}

int command_dispatch(int argc, char **argv)
{
    gboolean version = false;
    const GOptionEntry options[] = {
        {"version", 0, 0, G_OPTION_ARG_NONE, &version, "Print the version", NULL},
        G_OPTION_ENTRY_NULL,
    };
    g_autofree char *list = command_list();
    g_autoptr(GOptionContext) context = common_context("COMMAND ...");
    g_option_context_set_summary(context, list);
    g_option_context_set_description(context, "Say \"tutti COMMAND --help\" for more.");
    g_option_context_add_main_entries(context, options, NULL);
    g_option_context_set_strict_posix(context, true);

    g_autoptr(GError) error = NULL;
    if (!g_option_context_parse(context, &argc, &argv, &error))
        return command_fail(error);
    if (version)
        return puts("tutti " TUTTI_VERSION) < 0;

    bool help = argc > 1 && g_str_equal(argv[1], "help");
    if (argc < 2 + help) {
        g_autofree char *text = g_option_context_get_help(context, true, NULL);
        fputs(text, help ? stdout : stderr);
        return help ? 0 : 2;
    }
    running = find_command(argv[1 + help], &error);
    if (!running)
        return command_fail(error);
    return help ? running->run(2, (char *[]){argv[2], "--help", NULL})
                : running->run(argc - 1, argv + 1);
}
