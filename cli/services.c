/* The commands that change services: apply and migrate. */
#include "cli/services.h"

#include <string.h>

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "lib/document.h"
#include "lib/schema.h"

json_t *service_identify(const char *word, const char *tenant, GError **error)
{
    const char *slash = strchr(word, '/'), *name = slash ? slash + 1 : word;
    g_autofree char *owner = slash ? g_strndup(word, slash - word) : g_strdup(tenant);
    if (!owner) {
        g_autoptr(json_t) caller = client_call("GET", "/v1/whoami", NULL, error);
        if (!caller)
            return NULL;
        owner = g_strdup(json_string_value(json_object_get(caller, "tenant")) ?: "default");
    }
    if (name_is_valid(owner) && name_is_valid(name))
        return json_pack("{ss ss}", "tenant", owner, "name", name);
    fail(error, ERROR_INVALID, "\"%s\" cannot be the name of a service", word);
    return NULL;
}

char *service_path(const json_t *identity)
{
    return client_path("/v1/tenants/{}/services/{}", member_text(identity, "tenant"),
                       member_text(identity, "name"));
}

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
        {"no-wait", 0, 0, G_OPTION_ARG_NONE, &no_wait, "Return once the change is stored", NULL},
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

static bool migrate(const char *word, const char *tenant, const char *to, bool wait, GError **error)
{
    if (!to)
        return fail(error, ERROR_INVALID, "migrate needs --to SWITCH, --to smux or --to auto");
    g_autoptr(json_t) identity = service_identify(word, tenant, error);
    if (!identity)
        return false;
    g_autoptr(json_t) move = json_pack("{ss ss ss}", "tenant", member_text(identity, "tenant"),
                                       "service", member_text(identity, "name"), "to", to);
    g_autoptr(json_t) begun = client_call("POST", "/v1/migrations", move, error);
    g_autoptr(json_t) subjects = json_pack("{s[O]}", "services", identity);
    if (!begun || (wait && !client_wait(subjects, error)))
        return false;

    g_autofree char *path = service_path(identity);
    g_autoptr(json_t) service = client_call("GET", path, NULL, error);
    if (!service)
        return false;
    const char *mux = member_text(json_object_get(service, "status"), "mux");
    const char *problem = member_text(json_object_get(service, "status"), "problem");
    if (wait && !g_str_equal(to, "auto") && !g_str_equal(to, mux))
        return fail(error, ERROR_FAILED, "%s is on %s, not %s: %s", word, mux, to,
                    *problem ? problem : "\"tutti get events\" says why");
    if (output_is_json())
        output_json(service);
    else
        output_line("%s (%s) is on %s", word, member_text(service, "vip"), mux);
    return true;
}

int command_migrate(int argc, char **argv)
{
    g_autofree char *to = NULL, *tenant = NULL;
    gboolean no_wait = false;
    const GOptionEntry options[] = {
        {"to", 0, 0, G_OPTION_ARG_STRING, &to, "A switch's name, smux or auto", "WHERE"},
        {"no-wait", 0, 0, G_OPTION_ARG_NONE, &no_wait, "Return once the move has begun", NULL},
        TENANT_OPTION(&tenant),
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 1, 1, &error) &&
              migrate(argv[1], tenant, to, !no_wait, &error);
    return ok ? 0 : command_fail(error);
}
