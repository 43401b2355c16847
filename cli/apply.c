/* `tutti apply`: sends a file whole, and explains an error by its line. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/services.h"
#include "lib/document.h"

static json_t *subjects_of(const json_t *results)
{
    json_t *subjects = json_pack("{s[]}", "services"), *result;
    size_t i;
    json_array_foreach(results, i, result) {
        if (g_str_equal(member_text(result, "kind"), "service"))
            json_array_append_new(json_object_get(subjects, "services"),
                                  json_pack("{ss ss}", "tenant", member_text(result, "tenant"),
                                            "name", member_text(result, "name")));
        else
            json_object_set_new(subjects, "site", json_true());
    }
    return subjects;
}

static void print_results(const json_t *results, bool dry_run)
{
    if (output_is_json()) {
        output_json(results);
        return;
    }
    struct grid *grid = grid_new("KIND", "TENANT", "NAME", "VIP", "RESULT", NULL);
    size_t i;
    json_t *result;
    json_array_foreach(results, i, result) {
        grid_cell(grid, "%s", member_text(result, "kind"));
        grid_cell(grid, "%s", member_text(result, "tenant"));
        grid_cell(grid, "%s", member_text(result, "name"));
        grid_cell(grid, "%s", member_text(result, "vip"));
        grid_cell(grid, "%s%s", member_text(result, "result"), dry_run ? " (dry run)" : "");
    }
    grid_print(grid);
}

static bool apply(const char *file, const char *tenant, bool dry_run, bool wait, GError **error)
{
    g_autoptr(Document) document = document_read(file, error);
    if (!document)
        return false;
    g_autofree char *path =
        client_path(tenant ? "/v1/apply?dry_run={}&tenant={}" : "/v1/apply?dry_run={}",
                    dry_run ? "true" : "false", tenant);
    g_autoptr(json_t) reply = client_call("POST", path, document_root(document), error);
    if (!reply)
        return document_explain(document, error);

    const json_t *results = json_object_get(reply, "results");
    print_results(results, dry_run);
    g_autoptr(json_t) subjects = subjects_of(results);
    return dry_run || !wait || client_is_ready(reply) || client_wait(subjects, error);
}

int command_apply(int argc, char **argv)
{
    g_auto(GStrv) files = NULL;
    g_autofree char *tenant = NULL;
    gboolean dry_run = false, no_wait = false;
    const GOptionEntry options[] = {
        {"file", 'f', 0, G_OPTION_ARG_FILENAME_ARRAY, &files, "The file, or - for standard input",
         "FILE"},
        {"dry-run", 0, 0, G_OPTION_ARG_NONE, &dry_run, "Check everything and change nothing", NULL},
        NO_WAIT_OPTION(&no_wait),
        TENANT_OPTION(&tenant),
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    if (!command_parse(&argc, &argv, options, 0, 0, &error))
        return command_fail(error);
    if (!files || files[1])
        fail(&error, ERROR_INVALID, "apply takes one -f FILE; join several with \"---\" lines");
    else if (apply(files[0], tenant, dry_run, !no_wait, &error))
        return 0;
    return command_fail(error);
}
