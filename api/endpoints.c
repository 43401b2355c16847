#include "api/endpoints.h"

#include <string.h>

#include "api/messages.h"

#define WAIT MEMBER("wait", NUMBER, "Seconds to hold the reply until it is installed.", .max = 300)
#define LIMIT MEMBER("limit", INTEGER, "Items a page.", .fallback = "1000", .min = 1, .max = 10000)

static const struct schema waits[] = {WAIT, {0}};
static const struct schema pages[] = {
    LIMIT,
    MEMBER("after", TEXT, "The `next` of the page before."),
    {0},
};
static const struct schema applies[] = {
    WAIT,
    MEMBER("dry_run", BOOLEAN, "Check everything and change nothing."),
    MEMBER("tenant", NAME, "For services that name none."),
    {0},
};
static const struct schema event_pages[] = {
    LIMIT,
    MEMBER("after", INTEGER, "The `next` of the page before.", .min = 1),
    MEMBER("since", INTEGER, "Only events with a higher id."),
    {0},
};
static const struct schema flows[] = {
    MEMBER("source", ENDPOINT, "The client.", .required = true),
    MEMBER("destination", ENDPOINT, "The VIP and port.", .required = true),
    MEMBER("protocol", CHOICE, "Of the flow.", .fallback = "tcp", CHOICES("tcp", "udp")),
    {0},
};
static const struct schema restores[] = {
    MEMBER("replace", BOOLEAN, "Go ahead even if this controller has services."),
    {0},
};

#define TENANT "/v1/tenants/{tenant}"
#define SERVICE TENANT "/services/{name}"
#define BACKEND SERVICE "/backends/{backend}"
#define READERS (VIEWERS | TENANTS)

/* clang-format off */
#define ROUTE(verb, pattern, name, who, text, ...) \
    {.method = #verb, .path = pattern, .id = #name, .handler = handle_##name, .access = who, \
     .summary = text, __VA_ARGS__}
/* clang-format on */

const struct endpoint endpoints[] = {
    ROUTE(GET, "/", page, PUBLIC, "The status page", .reply_type = "text/html"),
    ROUTE(GET, "/page/{file}", page_file, PUBLIC, "A part of the status page", .reply_type = "*/*"),
    ROUTE(GET, "/healthz", health, PUBLIC, "200 from the leader, 503 from any other",
          .reply = &health_schema),
    ROUTE(GET, "/openapi.json", openapi, PUBLIC, "This document", .reply = &any_schema),
    ROUTE(GET, "/metrics", metrics, VIEWERS | ON_FOLLOWER, "Prometheus metrics",
          .reply_type = "text/plain"),
    ROUTE(GET, "/v1/whoami", whoami, READERS | NODES, "The caller", .reply = &caller_schema),
    ROUTE(GET, "/v1/agent", agent, NODES, "Upgrade to the agent protocol", .status = 101),

    ROUTE(POST, "/v1/apply", apply, TENANTS, "Create or replace many things, all or none",
          .query = applies, .body = &apply_schema, .max_body = MAX_DOCUMENT_BYTES,
          .reply = &applied_schema),
    ROUTE(POST, "/v1/wait", wait, READERS, "Wait until earlier changes are installed",
          .query = waits, .body = &subjects_schema, .reply = &progress_schema),

    ROUTE(GET, "/v1/services", list_all_services, READERS, "The services of all visible tenants",
          .query = pages, .reply = &service_schema, .paged = true),
    ROUTE(GET, TENANT "/services", list_services, READERS, "A tenant's services", .query = pages,
          .reply = &service_schema, .paged = true),
    ROUTE(POST, TENANT "/services", create_service, TENANTS, "Create a service", .query = waits,
          .body = &service_schema, .reply = &service_schema, .status = 201),
    ROUTE(GET, SERVICE, get_service, READERS, "A service", .query = waits, .reply = &service_schema,
          .tagged = true),
    ROUTE(PUT, SERVICE, put_service, TENANTS, "Create or replace a service", .query = waits,
          .body = &service_schema, .reply = &service_schema, .tagged = true),
    ROUTE(PATCH, SERVICE, patch_service, TENANTS, "Change fields of a service", .query = waits,
          .body = &service_schema, .reply = &service_schema, .tagged = true),
    ROUTE(DELETE, SERVICE, delete_service, TENANTS, "Remove a service", .query = waits,
          .reply = &progress_schema, .tagged = true),

    ROUTE(GET, SERVICE "/backends", list_backends, READERS, "A service's backends", .query = pages,
          .reply = &backend_schema, .paged = true),
    ROUTE(GET, BACKEND, get_backend, READERS, "A backend", .reply = &backend_schema,
          .tagged = true),
    ROUTE(PUT, BACKEND, put_backend, TENANTS, "Add or replace a backend", .query = waits,
          .body = &backend_schema, .reply = &service_schema, .tagged = true),
    ROUTE(PATCH, BACKEND, patch_backend, TENANTS, "Change fields of a backend", .query = waits,
          .body = &backend_schema, .reply = &service_schema, .tagged = true),
    ROUTE(DELETE, BACKEND, delete_backend, TENANTS, "Remove a backend, which then drains",
          .query = waits, .reply = &service_schema, .tagged = true),

    ROUTE(GET, "/v1/tenants", list_tenants, READERS, "The visible tenants", .query = pages,
          .reply = &tenant_schema, .paged = true),
    ROUTE(POST, "/v1/tenants", create_tenant, OPERATORS, "Create a tenant", .query = waits,
          .body = &tenant_schema, .reply = &tenant_schema, .status = 201),
    ROUTE(GET, TENANT, get_tenant, READERS, "A tenant", .reply = &tenant_schema, .tagged = true),
    ROUTE(PUT, TENANT, put_tenant, OPERATORS, "Create or replace a tenant", .query = waits,
          .body = &tenant_schema, .reply = &tenant_schema, .tagged = true),
    ROUTE(PATCH, TENANT, patch_tenant, OPERATORS, "Change fields of a tenant", .query = waits,
          .body = &tenant_schema, .reply = &tenant_schema, .tagged = true),
    ROUTE(DELETE, TENANT, delete_tenant, OPERATORS, "Remove an empty tenant and its tokens",
          .query = waits, .reply = &progress_schema, .tagged = true),

    ROUTE(GET, "/v1/tokens", list_tokens, OPERATORS, "Tokens, without their secrets",
          .query = pages, .reply = &token_schema, .paged = true),
    ROUTE(POST, "/v1/tokens", create_token, OPERATORS, "Make a token", .body = &token_schema,
          .reply = &token_schema, .status = 201),
    ROUTE(DELETE, "/v1/tokens/{name}", delete_token, OPERATORS,
          "Revoke a token and end its sessions", .reply = &token_schema),

    ROUTE(GET, "/v1/site", get_site, VIEWERS, "The site's settings", .reply = &site_schema,
          .tagged = true),
    ROUTE(PUT, "/v1/site", put_site, OPERATORS, "Replace the settings", .query = waits,
          .body = &site_schema, .reply = &site_schema, .tagged = true),
    ROUTE(PATCH, "/v1/site", patch_site, OPERATORS, "Change some settings", .query = waits,
          .body = &site_schema, .reply = &site_schema, .tagged = true),
    ROUTE(GET, "/v1/topology", get_topology, VIEWERS, "Switches and links",
          .reply = &topology_schema, .tagged = true),
    ROUTE(PUT, "/v1/topology", put_topology, OPERATORS, "Replace the topology", .query = waits,
          .body = &topology_schema, .max_body = MAX_DOCUMENT_BYTES, .reply = &topology_schema,
          .tagged = true),

    ROUTE(GET, "/v1/nodes", list_nodes, VIEWERS, "Every node that has had a session",
          .query = pages, .reply = &node_schema, .paged = true),
    ROUTE(GET, "/v1/nodes/{name}", get_node, VIEWERS, "A node", .reply = &node_schema),
    ROUTE(PATCH, "/v1/nodes/{name}", patch_node, OPERATORS, "Drain or undrain a node",
          .query = waits, .body = &drain_schema, .reply = &progress_schema),
    ROUTE(DELETE, "/v1/nodes/{name}", delete_node, OPERATORS, "Forget a node that has no session",
          .reply = &progress_schema),

    ROUTE(GET, "/v1/migrations", list_migrations, VIEWERS, "The moves under way", .query = pages,
          .reply = &migration_schema, .paged = true),
    ROUTE(POST, "/v1/migrations", migrate, OPERATORS, "Move a VIP and pin it", .query = waits,
          .body = &move_schema, .reply = &service_schema),
    ROUTE(GET, "/v1/placement", get_placement, VIEWERS, "The plan in force, and recommendations",
          .reply = &any_schema),
    ROUTE(POST, "/v1/placement/preview", preview_placement, OPERATORS,
          "Plan for the present state and change nothing", .body = &preview_schema,
          .reply = &any_schema),
    ROUTE(GET, "/v1/trace", trace, READERS, "Where a flow goes, and why", .query = flows,
          .reply = &trace_schema),
    ROUTE(GET, "/v1/events", list_events, READERS, "The visible events, newest first",
          .query = event_pages, .reply = &event_schema, .paged = true),

    ROUTE(GET, "/v1/backup", backup, OPERATORS, "The whole state, the site's secret included",
          .reply = &backup_schema),
    ROUTE(POST, "/v1/restore", restore, OPERATORS, "Replace the whole state with a backup",
          .query = restores, .body = &backup_schema, .max_body = MAX_BACKUP_BYTES, .raw_body = true,
          .reply = &restored_schema),
    {0},
};

bool endpoint_matches(const struct endpoint *endpoint, const char *path, json_t *parameters)
{
    for (const char *pattern = endpoint->path; *pattern;) {
        if (*pattern != '{') {
            if (*pattern++ != *path++)
                return false;
            continue;
        }
        size_t name_length = strcspn(pattern + 1, "}"), length = strcspn(path, "/");
        if (!length || !g_utf8_validate_len(path, length, NULL))
            return false;
        if (parameters)
            json_object_setn_new(parameters, pattern + 1, name_length, json_stringn(path, length));
        pattern += name_length + 2;
        path += length;
    }
    return !*path;
}
