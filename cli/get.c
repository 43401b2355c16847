/* `tutti get`: one table of kinds, and how each is shown. */
#include <string.h>

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "cli/services.h"
#include "lib/addr.h"
#include "lib/schema.h"

static char *tenant;
static int limit = 100;

static void add_members(struct grid *grid, const json_t *item, ...) G_GNUC_NULL_TERMINATED;
static void add_members(struct grid *grid, const json_t *item, ...)
{
    va_list keys;
    va_start(keys, item);
    for (const char *key; (key = va_arg(keys, const char *));)
        grid_value(grid, json_object_get(item, key));
    va_end(keys);
}

static void add_endpoint(struct grid *grid, const json_t *item, const char *key)
{
    struct addr address = {0};
    addr_parse(member_text(item, key), &address);
    grid_cell(grid, "%s", endpoint_text(&address, member_int(item, "port")).s);
}

static void add_service(struct grid *grid, const json_t *service)
{
    const json_t *status = json_object_get(service, "status");
    size_t i, n_up = 0;
    json_t *backend;
    json_array_foreach(json_object_get(status, "backends"), i, backend)
        n_up += g_str_equal(member_text(backend, "state"), "up");

    add_members(grid, service, "tenant", "name", "protocol", NULL);
    add_endpoint(grid, service, "vip");
    grid_cell(grid, "%s%s", member_text(status, "mux"),
              member_bool(status, "pinned") ? " (pinned)" : "");
    grid_cell(grid, "%zu/%zu", n_up, json_array_size(json_object_get(service, "backends")));
    if (member_bool(status, "ready"))
        grid_cell(grid, "%s", json_string_value(json_object_get(status, "problem")) ?: "ready");
    else
        grid_cell(grid, "waiting for %s", member_text(status, "waiting"));
}

static void print_services(const json_t *services)
{
    struct grid *grid = grid_new("TENANT", "NAME", "PROTOCOL", "VIP", "MUX", "UP", "STATUS", NULL);
    for (size_t i = 0; i < json_array_size(services); i++)
        add_service(grid, json_array_get(services, i));
    grid_print(grid);
}

static void print_backends(const json_t *service)
{
    struct grid *grid =
        grid_new("BACKEND", "HOST", "STATE", "WEIGHT", "BUCKETS", "CONNECTIONS", "PROBLEM", NULL);
    size_t i;
    json_t *backend;
    json_array_foreach(json_object_get(json_object_get(service, "status"), "backends"), i,
                       backend) {
        add_endpoint(grid, backend, "address");
        add_members(grid, backend, "host", "state", "weight", "buckets", "connections", "problem",
                    NULL);
    }
    output_line("%s", "");
    grid_print(grid);
}

static void print_nodes(const json_t *nodes)
{
    struct grid *grid =
        grid_new("NAME", "ROLE", "ADDRESS", "RACK", "STATE", "GENERATION", "PROBLEM", NULL);
    size_t i;
    json_t *node;
    json_array_foreach(nodes, i, node) {
        add_members(grid, node, "name", "role",
                    *member_text(node, "address") ? "address" : "address6", "rack", NULL);
        grid_cell(grid, "%s%s", member_text(node, "state"),
                  member_bool(node, "drained") ? ", drained" : "");
        add_members(grid, node, "generation", "problem", NULL);
    }
    grid_print(grid);
}

static void print_events(const json_t *events)
{
    struct grid *grid = grid_new("TIME", "AUTHOR", "TENANT", "KIND", "SUBJECT", "MESSAGE", NULL);
    size_t i;
    json_t *event;
    json_array_foreach(events, i, event) {
        grid_cell(grid, "%.23sZ", member_text(event, "time"));
        add_members(grid, event, "author", "tenant", "kind", "subject", "message", NULL);
    }
    grid_print(grid);
}

static void print_migrations(const json_t *migrations)
{
    struct grid *grid = grid_new("VIP", "FROM", "TO", "STEP", "BLOCKED BY", NULL);
    for (size_t i = 0; i < json_array_size(migrations); i++)
        add_members(grid, json_array_get(migrations, i), "vip", "from", "to", "step", "blocked",
                    NULL);
    grid_print(grid);
}

static void print_tenants(const json_t *tenants)
{
    static const char *const resources[] = {"services", "backends", "vips"};
    struct grid *grid =
        grid_new("NAME", "SERVICES", "BACKENDS", "VIPS", "POOLS", "BACKEND PREFIXES", NULL);
    size_t i;
    json_t *item;
    json_array_foreach(tenants, i, item) {
        add_members(grid, item, "name", NULL);
        for (size_t r = 0; r < G_N_ELEMENTS(resources); r++)
            grid_cell(grid, "%ld/%ld", member_int(json_object_get(item, "usage"), resources[r]),
                      member_int(json_object_get(item, "quota"), resources[r]));
        add_members(grid, item, "pools", "backend_prefixes", NULL);
    }
    grid_print(grid);
}

static void print_tokens(const json_t *tokens)
{
    struct grid *grid = grid_new("NAME", "ROLE", "TENANT", "NODE", "CREATED", NULL);
    size_t i;
    json_t *token;
    json_array_foreach(tokens, i, token) {
        add_members(grid, token, "name", "role", "tenant", "node", NULL);
        grid_cell(grid, "%.19sZ", member_text(token, "created"));
    }
    grid_print(grid);
}

static void add_fields(struct grid *grid, const char *prefix, const json_t *object)
{
    const char *key;
    json_t *value;
    json_object_foreach((json_t *)object, key, value) {
        g_autofree char *name = g_strconcat(prefix, *prefix ? "." : "", key, NULL);
        if (json_is_object(value)) {
            add_fields(grid, name, value);
            continue;
        }
        grid_cell(grid, "%s", name);
        if (json_is_object(json_array_get(value, 0)))
            grid_cell(grid, "%zu (see -o json)", json_array_size(value));
        else
            grid_value(grid, value);
    }
}

static void print_fields(const json_t *object)
{
    struct grid *grid = grid_new("FIELD", "VALUE", NULL);
    add_fields(grid, "", object);
    grid_print(grid);
}

static void print_topology(const json_t *topology)
{
    struct grid *grid = grid_new("SWITCH", "TIER", "POD", "SERVERS", "RACK", "LINKS", NULL);
    g_autoptr(json_t) n_links = json_object();
    size_t i;
    json_t *item;
    json_array_foreach(json_object_get(topology, "links"), i, item) {
        const char *ends[] = {member_text(item, "a"), member_text(item, "b")};
        for (size_t e = 0; e < G_N_ELEMENTS(ends); e++)
            json_object_set_new(n_links, ends[e], json_integer(member_int(n_links, ends[e]) + 1));
    }
    json_array_foreach(json_object_get(topology, "switches"), i, item) {
        add_members(grid, item, "name", "tier", "pod", "servers", "prefixes", NULL);
        grid_cell(grid, "%ld", member_int(n_links, member_text(item, "name")));
    }
    grid_print(grid);
}

/* Fetching. Without a name a list is an array, and with one it is that object. */

struct kind {
    const char *name;
    json_t *(*fetch)(const struct kind *kind, const char *name, GError **error);
    const char *key; /* The member that a NAME is compared with. */
    void (*print)(const json_t *value);
    void (*print_more)(const json_t *one);
};

static json_t *fetch_document(const struct kind *kind, const char *name, GError **error)
{
    g_autofree char *path = client_path("/v1/{}", kind->name);
    if (!name)
        return client_call("GET", path, NULL, error);
    fail(error, ERROR_INVALID, "there is only one %s, so it takes no name", kind->name);
    return NULL;
}

static json_t *fetch_list(const struct kind *kind, const char *name, GError **error)
{
    g_autofree char *path = client_path("/v1/{}", kind->name);
    g_autoptr(json_t) list = client_list(path, error);
    if (!list || !name)
        return g_steal_pointer(&list);
    for (size_t i = 0; i < json_array_size(list); i++)
        if (g_str_equal(member_text(json_array_get(list, i), kind->key), name))
            return json_incref(json_array_get(list, i));
    fail(error, ERROR_NOT_FOUND, "there is no %s among the %s", name, kind->name);
    return NULL;
}

static json_t *fetch_services(const struct kind *kind UNUSED, const char *name, GError **error)
{
    if (!name) {
        g_autofree char *path =
            client_path(tenant ? "/v1/tenants/{}/services" : "/v1/services", tenant);
        return client_list(path, error);
    }
    g_autoptr(json_t) identity = service_identify(name, tenant, error);
    g_autofree char *path = identity ? service_path(identity) : NULL;
    return path ? client_call("GET", path, NULL, error) : NULL;
}

/* The latest, oldest first. A NAME is an event's id, which gives that event, or else a subject. */
static json_t *fetch_events(const struct kind *kind UNUSED, const char *name, GError **error)
{
    g_autofree char *path = g_strdup_printf("/v1/events?limit=%d", name || tenant ? 10000 : limit);
    g_autoptr(json_t) page = client_call("GET", path, NULL, error);
    if (!page)
        return NULL;
    int64_t id = 0;
    if (name)
        g_ascii_string_to_signed(name, 10, 1, INT64_MAX, &id, NULL);

    g_autoptr(json_t) chosen = json_array();
    size_t i;
    json_t *event;
    json_array_foreach(json_object_get(page, "items"), i, event) {
        if (member_int(event, "id") == id)
            return json_incref(event);
        if ((!name || g_str_equal(member_text(event, "subject"), name)) &&
            (!tenant || g_str_equal(member_text(event, "tenant"), tenant)) &&
            json_array_size(chosen) < (size_t)limit)
            json_array_insert(chosen, 0, event);
    }
    return g_steal_pointer(&chosen);
}

static const struct kind kinds[] = {
    {"services", fetch_services, "name", print_services, print_backends},
    {"nodes", fetch_list, "name", print_nodes, NULL},
    {"events", fetch_events, "subject", print_events, NULL},
    {"migrations", fetch_list, "vip", print_migrations, NULL},
    {"tenants", fetch_list, "name", print_tenants, NULL},
    {"tokens", fetch_list, "name", print_tokens, NULL},
    {"site", fetch_document, NULL, print_fields, NULL},
    {"topology", fetch_document, NULL, print_topology, NULL},
    {"placement", fetch_document, NULL, print_fields, NULL},
};

static bool get(const char *word, const char *name, GError **error)
{
    const char *names[G_N_ELEMENTS(kinds) + 1] = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(kinds); i++)
        names[i] = kinds[i].name;
    int index = command_kind(word, names, error);
    if (index < 0)
        return false;
    const struct kind *kind = &kinds[index];
    g_autoptr(json_t) value = kind->fetch(kind, name, error);
    if (!value)
        return false;

    if (output_is_json()) {
        output_json(value);
    } else if (kind->key && json_is_object(value)) {
        g_autoptr(json_t) list = json_pack("[O]", value);
        kind->print(list);
        if (kind->print_more)
            kind->print_more(value);
    } else {
        kind->print(value);
    }
    return true;
}

int command_get(int argc, char **argv)
{
    const GOptionEntry options[] = {
        {"tenant", 't', 0, G_OPTION_ARG_STRING, &tenant, "Only this tenant's services or events",
         "NAME"},
        {"limit", 'n', 0, G_OPTION_ARG_INT, &limit, "How many events (default 100)", "N"},
        G_OPTION_ENTRY_NULL,
    };
    g_autoptr(GError) error = NULL;
    bool ok = command_parse(&argc, &argv, options, 1, 2, &error) &&
              get(argv[1], argc > 2 ? argv[2] : NULL, &error);
    return ok ? 0 : command_fail(error);
}
