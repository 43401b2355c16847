/* The table of routes, from which dispatch, authorisation and the OpenAPI document all come. */
#pragma once

#include "api/request.h"

#define MAX_BODY_BYTES (16 << 20)
#define MAX_BACKUP_BYTES (768 << 20)

/* Who may call besides operators. A tenant is further kept to paths with its own {tenant}. */
enum access {
    OPERATORS = 0,
    VIEWERS = 1 << TOKEN_VIEWER,
    TENANTS = 1 << TOKEN_TENANT,
    NODES = 1 << TOKEN_NODE,
    PUBLIC = 1 << 8,      /* No token, and also on a follower. */
    ON_FOLLOWER = 1 << 9, /* A follower, which knows no tokens and no secrets, answers anybody. */
};

/* Returns the reply, or NULL with an error, or NULL after setting request->deferred. */
typedef json_t *endpoint_handler(struct request *request, GError **error);

struct endpoint {
    const char *method, *path;
    const char *id; /* The handler's name, less its prefix. */
    endpoint_handler *handler;
    unsigned access;
    const char *summary;

    const struct schema *query; /* Members; NULL for none. */
    const struct schema *body;
    size_t max_body; /* For operators, if more than MAX_BODY_BYTES. */
    bool raw_body;   /* The handler parses it. */

    const struct schema *reply;
    const char *reply_type; /* If not JSON. */
    unsigned status;        /* If not 200. */
    bool paged;             /* The reply is a page of `reply`. */
    bool tagged;            /* It has an ETag. */
};

extern const struct endpoint endpoints[]; /* Ends in one with no method. */

/* Whether a path fits a pattern. If so and `parameters` is not NULL, they are added to it. */
bool endpoint_matches(const struct endpoint *endpoint, const char *path, json_t *parameters);

json_t *openapi_document(void);

/* handlers_services.c */
endpoint_handler handle_apply, handle_wait, handle_list_all_services, handle_list_services,
    handle_create_service, handle_get_service, handle_put_service, handle_patch_service,
    handle_delete_service, handle_list_backends, handle_get_backend, handle_put_backend,
    handle_patch_backend, handle_delete_backend;

/* handlers_site.c */
endpoint_handler handle_get_site, handle_put_site, handle_patch_site, handle_get_topology,
    handle_put_topology, handle_list_tenants, handle_create_tenant, handle_get_tenant,
    handle_put_tenant, handle_patch_tenant, handle_delete_tenant, handle_list_tokens,
    handle_create_token, handle_delete_token, handle_whoami;

/* handlers_fabric.c */
endpoint_handler handle_agent, handle_list_nodes, handle_get_node, handle_patch_node,
    handle_delete_node, handle_list_migrations, handle_migrate, handle_get_placement,
    handle_preview_placement, handle_trace;

/* handlers_operations.c */
endpoint_handler handle_page, handle_page_file, handle_health, handle_metrics, handle_openapi,
    handle_list_events, handle_backup, handle_restore;
