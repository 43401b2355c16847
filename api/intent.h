/* What users have asked for, in memory: settings, topology, tenants and services, with the indexes
 * that let a change be checked at the cost of its own size. It is stored under "intent/".
 * change.h edits it; everything else only reads. */
#pragma once

#include "api/documents.h"
#include "controller/site.h"

#define DEFAULT_TENANT "default"

#define KEY_SETTINGS "intent/site"
#define KEY_TOPOLOGY "intent/topology"
#define KEY_TENANTS "intent/tenant/"   /* And its name. */
#define KEY_SERVICES "intent/service/" /* And its `path`. */

enum resource {
    RESOURCE_SERVICES,
    RESOURCE_BACKENDS,
    RESOURCE_VIPS,
    N_RESOURCES
};
extern const char *const resource_names[N_RESOURCES];

struct tenant {
    char *name;
    json_t *document;
    GArray *pools, *backend_prefixes; /* Of struct prefix. */
    int64_t usage[N_RESOURCES];
    uint32_t last_offset; /* In a pool, of the VIP that was allocated last. */
};

/* A service is kept as text, which takes a tenth of the memory of a JSON tree. */
struct service_record {
    char *path; /* TENANT/NAME */
    const char *name;
    struct tenant *tenant;
    char *text;
    struct addr vip;
    uint16_t port;
    uint8_t protocol; /* IPPROTO_TCP or IPPROTO_UDP. */
    uint32_t n_backends;
};

struct intent {
    json_t *settings, *topology;
    GTree *tenants;        /* By name. */
    GTree *services;       /* Of struct service_record, by path. */
    GHashTable *listeners; /* The same records, by VIP, protocol and port. */
    GHashTable *vips;      /* struct addr * to the number of its services. */
};

/* Reads the store, and tells the site all of it. */
struct intent *intent_load(struct store *store, struct site *site, GError **error);
void intent_free(struct intent *intent);

/* Tells the site its settings and every tenant's pools. */
void intent_publish_settings(const struct intent *intent, struct site *site);

struct tenant *intent_tenant(const struct intent *intent, const char *name);
struct service_record *intent_service(const struct intent *intent, const char *tenant,
                                      const char *name);

/* Creates a tenant, or replaces its document. NULL removes one that has no services. */
void intent_set_tenant(struct intent *intent, const char *name, json_t *document);
int64_t tenant_quota(const struct tenant *tenant, enum resource resource);

/* From a completed service, and its text if that is at hand. */
struct service_record *service_record_new(struct tenant *tenant, const json_t *service,
                                          const char *text);
void service_record_free(struct service_record *record);
json_t *service_record_document(const struct service_record *record);

/* The intent owns a record while it is linked. Its path and its listener must be free. */
void intent_link(struct intent *intent, struct service_record *record);
void intent_unlink(struct intent *intent, struct service_record *record);

/* Picks an unused VIP: of the family of `like`, or with NULL of either. */
bool intent_allocate(const struct intent *intent, struct tenant *tenant, const struct addr *like,
                     struct addr *vip);
