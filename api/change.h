/* Changes to the intent. Each is checked, stored with its events, and only then told to the site.
 * One that fails at any step leaves everything as it was. */
#pragma once

#include "api/state.h"

/* Creates or replaces all that a document of apply_schema holds. Its services must name their
 * tenants; they are completed in place. Returns [{"kind", "tenant", "name", "vip", "result"}],
 * where `result` is "created", "updated" or "unchanged". */
json_t *change_apply(struct state *state, json_t *document, const char *author, bool dry_run,
                     GError **error);

bool change_delete_service(struct state *state, struct service_record *record, const char *author,
                           GError **error);

/* Only a tenant with no services. Its tokens are revoked. */
bool change_delete_tenant(struct state *state, struct tenant *tenant, const char *author,
                          GError **error);
