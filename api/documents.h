/* What users write, and the checks that need no other document. Each check takes the result of
 * schema_check() and fails with a pointer. */
#pragma once

#include "controller/spec.h"
#include "lib/schema.h"

#define MAX_RULES 100000

extern const struct schema service_schema, backend_schema, rule_schema;
extern const struct schema site_schema, topology_schema, tenant_schema, apply_schema;

/* Checks the fields of a service against each other, and fills in the defaults that depend on other
 * fields. The service must have its tenant and its VIP. */
bool service_complete(json_t *service, GError **error);

/* Checks the rules of a service, and puts them in order. */
bool rules_complete(json_t *service, GError **error);

/* From a completed service. The spec borrows from it. */
void service_spec_init(struct service_spec *spec, const json_t *service);
void service_spec_clear(struct service_spec *spec);

bool site_document_check(const json_t *site, GError **error);
bool topology_check(const json_t *topology, GError **error);
bool tenant_check(const json_t *tenant, GError **error);

/* A member that schema_check() has found to be an address, or a prefix. */
struct addr member_addr(const json_t *object, const char *key);
struct prefix member_prefix(const json_t *object, const char *key);

/* For a GTree keyed by text. */
static inline int compare_texts(const void *a, const void *b, void *context UNUSED)
{
    return g_strcmp0(a, b);
}

static inline bool prefixes_overlap(const struct prefix *a, const struct prefix *b)
{
    return prefix_contains(a, &b->addr) || prefix_contains(b, &a->addr);
}
