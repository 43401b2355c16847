#include <stdio.h>

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "lib/document.h"

static bool backup(const char *file, GError **error)
{
    g_autoptr(json_t) state = client_call("GET", "/v1/backup", NULL, error);
    if (!state)
        return false;
    if (!file || g_str_equal(file, "-")) {
        output_json(state);
        return true;
    }
    /* An earlier backup of the same name stays until this one is whole on the disk. */
    g_autofree char *text = json_dumps(state, JSON_INDENT(1));
    if (!g_file_set_contents_full(file, text, -1,
                                  G_FILE_SET_CONTENTS_CONSISTENT | G_FILE_SET_CONTENTS_DURABLE,
                                  0600, error))
        return false;
    output_progress("saved %zu entries in %s", json_object_size(json_object_get(state, "entries")),
                    file);
    return true;
}

int command_backup(int argc, char **argv)
{
    g_autofree char *file = NULL;
    const GOptionEntry options[] = {
        {"file", 'f', 0, G_OPTION_ARG_FILENAME, &file, "Where to (default: standard output)",
         "FILE"},
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 0, 0, &error) && backup(file, &error);
    return ok ? 0 : command_fail(error);
}

static bool restore(const char *file, bool replace, GError **error)
{
    if (!file)
        return fail(error, ERROR_INVALID, "restore needs -f FILE");
    g_autoptr(Document) document = document_read_large(file, error);
    if (!document)
        return false;
    g_autoptr(json_t) reply =
        client_call("POST", replace ? "/v1/restore?replace=true" : "/v1/restore",
                    document_root(document), error);
    if (!reply)
        return document_explain(document, error);
    if (output_is_json())
        output_json(reply);
    else
        output_line("restored the site %s (tenants: %ld, services: %ld)",
                    member_text(reply, "site"), member_int(reply, "tenants"),
                    member_int(reply, "services"));
    return true;
}

int command_restore(int argc, char **argv)
{
    g_autofree char *file = NULL;
    gboolean replace = false;
    const GOptionEntry options[] = {
        {"file", 'f', 0, G_OPTION_ARG_FILENAME, &file, "The backup, or - for standard input",
         "FILE"},
        {"replace", 0, 0, G_OPTION_ARG_NONE, &replace,
         "Go ahead even if the controller has services", NULL},
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 0, 0, &error) && restore(file, replace, &error);
    return ok ? 0 : command_fail(error);
}
