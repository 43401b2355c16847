/* `tutti migrate`: moves a VIP, and checks that it arrived. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/services.h"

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
        NO_WAIT_OPTION(&no_wait),
        TENANT_OPTION(&tenant),
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 1, 1, &error) &&
              migrate(argv[1], tenant, to, !no_wait, &error);
    return ok ? 0 : command_fail(error);
}
