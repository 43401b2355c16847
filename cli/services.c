#include "cli/services.h"

#include <string.h>

#include "cli/client.h"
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
