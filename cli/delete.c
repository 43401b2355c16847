/* `tutti delete`. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/services.h"

static bool delete_thing(const char *word, const char *name, const char *tenant, bool wait,
                         GError **error)
{
    static const char *const kinds[] = {"services", "tenants", "tokens", "nodes", NULL};
    int kind = command_kind(word, kinds, error);
    g_autoptr(json_t) service = kind == 0 ? service_identify(name, tenant, error) : NULL;
    if (kind < 0 || (kind == 0 && !service))
        return false;

    g_autofree char *path =
        service ? service_path(service) : client_path("/v1/{}/{}", kinds[kind], name);
    g_autoptr(json_t) reply = client_call("DELETE", path, NULL, error);
    g_autoptr(json_t) subjects = json_pack("{s[O*]}", "services", service);
    if (!reply || (service && wait && !client_wait(subjects, error)))
        return false;
    g_autoptr(json_t) result = json_pack("{ss ss}", "name", name, "result", "deleted");
    output_outcome(result, word, name, "deleted");
    return true;
}

int command_delete(int argc, char **argv)
{
    g_autofree char *tenant = NULL;
    gboolean no_wait = false;
    const GOptionEntry options[] = {
        NO_WAIT_OPTION(&no_wait),
        TENANT_OPTION(&tenant),
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 2, 2, &error) &&
              delete_thing(argv[1], argv[2], tenant, !no_wait, &error);
    return ok ? 0 : command_fail(error);
}
