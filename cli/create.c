/* `tutti create`: tenants and tokens. */
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"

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
        output_outcome(reply, "tenant", name, "created");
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
