/* How commands name a service. */
#pragma once

#include "lib/util.h"

#define TENANT_OPTION(variable)                                                                    \
    {                                                                                              \
        "tenant", 't', 0, G_OPTION_ARG_STRING, variable,                                           \
            "Whose services (default: the token's tenant, or default)", "NAME"                     \
    }

/* {"tenant", "name"} for "NAME" or "TENANT/NAME". `tenant` is the option's value, or NULL. */
json_t *service_identify(const char *word, const char *tenant, GError **error);

/* Its path in the API, to be freed. */
char *service_path(const json_t *identity);
