/* What keeps tenants apart: each has VIPs that no other has, and backends only where it may. */
#pragma once

#include "api/intent.h"

/* The service's VIP and backends are the tenant's to use. */
bool terms_check_service(const struct tenant *tenant, const json_t *service, GError **error);

/* A tenant's new terms take nothing from others, and allow what it already has. `old` is its
 * document before, or null. */
bool terms_check_tenant(const struct intent *intent, const struct tenant *tenant, const json_t *old,
                        GError **error);

/* The site's transit prefixes are in no pool. */
bool terms_check_transits(const struct intent *intent, GError **error);
