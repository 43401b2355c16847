/* The commands that make and remove things, drain nodes and trace flows. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/services.h"

static void report(const json_t *reply, const char *kind, const char *name, const char *outcome)
{
    if (output_is_json())
        output_json(reply);
    else
        output_line("%s %s %s", kind, name, outcome);
}

struct creation {
    char *role, *tenant, *node;
    char **pools, **backend_prefixes;
    char *max_services, *max_backends, *max_vips;
};

static json_t *list_of(char **words)
{
    json_t *list = json_array();
    for (; words && *words; words++)
        json_array_append_new(list, json_string(*words));
    return list;
}

static bool create_tenant(const char *name, const struct creation *given, GError **error)
{
    if (given->role || given->tenant || given->node)
        return fail(error, ERROR_INVALID, "--role, --tenant and --node are for tokens");
    g_autoptr(json_t) tenant =
        json_pack("{ss so so s{ss* ss* ss*}}", "name", name, "pools", list_of(given->pools),
                  "backend_prefixes", list_of(given->backend_prefixes), "quota", "services",
                  given->max_services, "backends", given->max_backends, "vips", given->max_vips);
    g_autoptr(json_t) reply = client_call("POST", "/v1/tenants", tenant, error);
    if (reply)
        report(reply, "tenant", name, "created");
    return reply;
}

static bool create_token(const char *name, const struct creation *given, GError **error)
{
    if (given->pools || given->backend_prefixes || given->max_services || given->max_backends ||
        given->max_vips)
        return fail(error, ERROR_INVALID, "pools, prefixes and quotas are for tenants");
    const char *implied = given->tenant ? "tenant" : (given->node ? "node" : NULL);
    if (!given->role && !implied)
        return fail(error, ERROR_INVALID, "a token needs --role, --tenant or --node");
    g_autoptr(json_t) token =
        json_pack("{ss ss ss* ss*}", "name", name, "role", given->role ?: implied, "tenant",
                  given->tenant, "node", given->node);
    g_autoptr(json_t) reply = client_call("POST", "/v1/tokens", token, error);
    if (reply && output_is_json())
        output_json(reply);
    else if (reply)
        output_line("%s", member_text(reply, "token"));
    return reply;
}

int command_create(int argc, char **argv)
{
    static const char *const kinds[] = {"tenants", "tokens", NULL};
    static struct creation given;
    const GOptionEntry options[] = {
        {"pool", 0, 0, G_OPTION_ARG_STRING_ARRAY, &given.pools, "A tenant's VIPs; repeatable",
         "PREFIX"},
        {"backend-prefix", 0, 0, G_OPTION_ARG_STRING_ARRAY, &given.backend_prefixes,
         "Where a tenant's backends may be; repeatable", "PREFIX"},
        {"max-services", 0, 0, G_OPTION_ARG_STRING, &given.max_services, "A tenant's quota", "N"},
        {"max-backends", 0, 0, G_OPTION_ARG_STRING, &given.max_backends, "A tenant's quota", "N"},
        {"max-vips", 0, 0, G_OPTION_ARG_STRING, &given.max_vips, "A tenant's quota", "N"},
        {"role", 0, 0, G_OPTION_ARG_STRING, &given.role,
         "A token's role: operator, viewer, tenant or node", "ROLE"},
        {"tenant", 't', 0, G_OPTION_ARG_STRING, &given.tenant, "The tenant that a token is for",
         "NAME"},
        {"node", 0, 0, G_OPTION_ARG_STRING, &given.node, "The node that a token is for", "NAME"},
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    int kind = command_parse(&argc, &argv, options, 2, 2, &error)
                   ? command_kind(argv[1], kinds, &error)
                   : -1;
    bool ok = kind >= 0 && (kind ? create_token : create_tenant)(argv[2], &given, &error);
    return ok ? 0 : command_fail(error);
}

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
    report(result, word, name, "deleted");
    return true;
}

int command_delete(int argc, char **argv)
{
    g_autofree char *tenant = NULL;
    gboolean no_wait = false;
    const GOptionEntry options[] = {
        {"no-wait", 0, 0, G_OPTION_ARG_NONE, &no_wait, "Return once the change is stored", NULL},
        TENANT_OPTION(&tenant),
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 2, 2, &error) &&
              delete_thing(argv[1], argv[2], tenant, !no_wait, &error);
    return ok ? 0 : command_fail(error);
}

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
        report(node, "node", name,
               !drained ? "is in service" : (wait ? "is drained" : "is draining"));
    return node;
}

int command_drain(int argc, char **argv)
{
    gboolean no_wait = false;
    const GOptionEntry options[] = {
        {"no-wait", 0, 0, G_OPTION_ARG_NONE, &no_wait, "Return once it has begun", NULL},
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 1, 1, &error) &&
              drain(argv[1], g_str_equal(argv[0], "drain"), !no_wait, &error);
    return ok ? 0 : command_fail(error);
}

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
