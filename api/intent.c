#include "api/intent.h"

#include <string.h>

#include "controller/store_reader.h"

const char *const resource_names[N_RESOURCES] = {"services", "backends", "vips"};

struct tenant *intent_tenant(const struct intent *intent, const char *name)
{
    return g_tree_lookup(intent->tenants, name);
}

struct service_record *intent_service(const struct intent *intent, const char *tenant,
                                      const char *name)
{
    g_autofree char *path = g_strconcat(tenant, "/", name, NULL);
    return g_tree_lookup(intent->services, path);
}

static void tenant_clear(struct tenant *tenant)
{
    g_clear_pointer(&tenant->document, json_decref);
    g_clear_pointer(&tenant->pools, g_array_unref);
    g_clear_pointer(&tenant->backend_prefixes, g_array_unref);
}

static void tenant_free(void *data)
{
    struct tenant *tenant = data;
    tenant_clear(tenant);
    g_free(tenant->name);
    g_free(tenant);
}

void intent_set_tenant(struct intent *intent, const char *name, json_t *document)
{
    if (!document) {
        g_tree_remove(intent->tenants, name);
        return;
    }
    struct tenant *tenant = intent_tenant(intent, name);
    if (!tenant) {
        tenant = g_new0(struct tenant, 1);
        tenant->name = g_strdup(name);
        g_tree_insert(intent->tenants, tenant->name, tenant);
    }
    json_incref(document);
    tenant_clear(tenant);
    tenant->document = document;
    tenant->pools = prefixes_from_json(json_object_get(document, "pools"));
    tenant->backend_prefixes = prefixes_from_json(json_object_get(document, "backend_prefixes"));
}

int64_t tenant_quota(const struct tenant *tenant, enum resource resource)
{
    return member_int(json_object_get(tenant->document, "quota"), resource_names[resource]);
}

struct service_record *service_record_new(struct tenant *tenant, const json_t *service,
                                          const char *text)
{
    struct service_record *record = g_new(struct service_record, 1);
    *record = (struct service_record){
        .path = g_strconcat(tenant->name, "/", member_text(service, "name"), NULL),
        .tenant = tenant,
        .text = text ? g_strdup(text) : json_dumps(service, JSON_COMPACT),
        .vip = member_addr(service, "vip"),
        .port = member_int(service, "port"),
        .protocol = protocol_number(name_index(protocol_names, member_text(service, "protocol"))),
        .n_backends = json_array_size(json_object_get(service, "backends")),
    };
    record->name = strchr(record->path, '/') + 1;
    return record;
}

void service_record_free(struct service_record *record)
{
    if (!record)
        return;
    g_free(record->path);
    free(record->text);
    g_free(record);
}

json_t *service_record_document(const struct service_record *record)
{
    return json_loads(record->text, 0, NULL);
}

static void count(struct intent *intent, const struct service_record *record, int step)
{
    int before = GPOINTER_TO_INT(g_hash_table_lookup(intent->vips, &record->vip));
    if (before + step)
        g_hash_table_insert(intent->vips, g_memdup2(&record->vip, sizeof record->vip),
                            GINT_TO_POINTER(before + step));
    else
        g_hash_table_remove(intent->vips, &record->vip);

    int64_t *usage = record->tenant->usage;
    usage[RESOURCE_SERVICES] += step;
    usage[RESOURCE_BACKENDS] += step * (int64_t)record->n_backends;
    usage[RESOURCE_VIPS] += !before || !(before + step) ? step : 0;
}

void intent_link(struct intent *intent, struct service_record *record)
{
    g_tree_insert(intent->services, record->path, record);
    g_hash_table_add(intent->listeners, record);
    count(intent, record, 1);
}

void intent_unlink(struct intent *intent, struct service_record *record)
{
    g_tree_steal(intent->services, record->path);
    g_hash_table_remove(intent->listeners, record);
    count(intent, record, -1);
}

/* The search goes on from the last VIP, so that one just given up is the last to be used again. */
static bool allocate_in(const struct intent *intent, struct tenant *tenant,
                        const struct prefix *pool, struct addr *vip)
{
    uint32_t size = 1u << MIN(128 - pool->length, 31);
    for (uint32_t step = 1; step <= size; step++) {
        uint32_t offset = (tenant->last_offset + step) % size;
        bool is_edge = size > 2 && (offset == 0 || offset == size - 1);
        if (!is_edge && prefix_nth(pool, offset, vip) &&
            !g_hash_table_contains(intent->vips, vip)) {
            tenant->last_offset = offset;
            return true;
        }
    }
    return false;
}

bool intent_allocate(const struct intent *intent, struct tenant *tenant, const struct addr *like,
                     struct addr *vip)
{
    for (size_t i = 0; i < tenant->pools->len; i++) {
        const struct prefix *pool = &g_array_index(tenant->pools, struct prefix, i);
        if ((!like || addr_is_v4(like) == addr_is_v4(&pool->addr)) &&
            allocate_in(intent, tenant, pool, vip))
            return true;
    }
    return false;
}

void intent_publish_settings(const struct intent *intent, struct site *site)
{
    json_t *pools = json_array();
    for (GTreeNode *node = g_tree_node_first(intent->tenants); node;
         node = g_tree_node_next(node)) {
        const struct tenant *tenant = g_tree_node_value(node);
        json_array_extend(pools, json_object_get(tenant->document, "pools"));
    }
    g_autoptr(json_t) settings = json_copy(intent->settings);
    json_object_set_new(settings, "pools", pools);
    site_set_settings(site, settings);
}

/* Loading. What is stored is checked again, which fills in the fields of a later release and keeps
 * an edited backup from reaching the site. */

struct loader {
    struct intent *intent;
    struct site *site;
};

static json_t *parse_stored(const struct schema *schema, const char *text)
{
    g_autoptr(json_t) stored = json_loads(text, 0, NULL);
    return schema_check(schema, stored, NULL);
}

static bool load_settings(void *context, const char *key, const char *value, GError **error)
{
    struct intent *intent = context;
    json_decref(intent->settings);
    intent->settings = parse_stored(&site_schema, value);
    return (intent->settings && site_document_check(intent->settings, NULL)) ||
           store_fail_damaged(key, error);
}

static bool load_topology(void *context, const char *key, const char *value, GError **error)
{
    struct intent *intent = context;
    json_decref(intent->topology);
    intent->topology = parse_stored(&topology_schema, value);
    return (intent->topology && topology_check(intent->topology, NULL)) ||
           store_fail_damaged(key, error);
}

static bool load_tenant(void *intent, const char *key, const char *value, GError **error)
{
    g_autoptr(json_t) document = parse_stored(&tenant_schema, value);
    if (!document || !g_str_equal(key + strlen(KEY_TENANTS), member_text(document, "name")))
        return store_fail_damaged(key, error);
    intent_set_tenant(intent, member_text(document, "name"), document);
    return true;
}

struct stored_service {
    json_t *service;
    bool unchanged; /* By the checks, so that its stored text will do. */
};

static void *decode_service(const char *value)
{
    g_autoptr(json_t) stored = json_loads(value, 0, NULL);
    g_autoptr(json_t) service = schema_check(&service_schema, stored, NULL);
    if (!json_object_get(service, "vip") || !service_complete(service, NULL))
        return NULL;
    struct stored_service decoded = {json_incref(service), json_equal(stored, service)};
    return g_memdup2(&decoded, sizeof decoded);
}

static void stored_service_free(void *data)
{
    json_decref(((struct stored_service *)data)->service);
    g_free(data);
}

static bool load_service(void *context, const char *key, const char *value, void *decoded,
                         GError **error)
{
    struct loader *loader = context;
    const struct stored_service *stored = decoded;
    const json_t *service = stored->service;
    struct tenant *tenant = intent_tenant(loader->intent, member_text(service, "tenant"));
    if (!tenant)
        return store_fail_damaged(key, error);

    struct service_record *record =
        service_record_new(tenant, service, stored->unchanged ? value : NULL);
    if (!g_str_equal(key + strlen(KEY_SERVICES), record->path) ||
        g_hash_table_contains(loader->intent->listeners, record)) {
        service_record_free(record);
        return store_fail_damaged(key, error);
    }
    intent_link(loader->intent, record);

    struct service_spec spec;
    service_spec_init(&spec, service);
    site_put_service(loader->site, &spec);
    service_spec_clear(&spec);
    return true;
}

static guint listener_hash(const void *key)
{
    const struct service_record *record = key;
    return addr_key_hash(&record->vip) + record->port * 40503u + record->protocol;
}

static gboolean listener_equal(const void *first, const void *second)
{
    const struct service_record *a = first, *b = second;
    return addr_equal(&a->vip, &b->vip) && a->port == b->port && a->protocol == b->protocol;
}

static struct intent *intent_new(void)
{
    struct intent *intent = g_new(struct intent, 1);
    *intent = (struct intent){
        .settings = parse_stored(&site_schema, "{}"),
        .topology = parse_stored(&topology_schema, "{}"),
        .tenants = g_tree_new_full(compare_texts, NULL, NULL, tenant_free),
        .services = g_tree_new_full(compare_texts, NULL, NULL, (GDestroyNotify)service_record_free),
        .listeners = g_hash_table_new(listener_hash, listener_equal),
        .vips = g_hash_table_new_full(addr_key_hash, addr_key_equal, g_free, NULL),
    };
    g_autoptr(json_t) first = parse_stored(&tenant_schema, "{\"name\": \"" DEFAULT_TENANT "\"}");
    intent_set_tenant(intent, DEFAULT_TENANT, first);
    return intent;
}

struct intent *intent_load(struct store *store, struct site *site, GError **error)
{
    static const struct store_reader services = {decode_service, stored_service_free, load_service};
    struct intent *intent = intent_new();
    if (store_scan(store, KEY_SETTINGS, load_settings, intent, error) &&
        store_scan(store, KEY_TOPOLOGY, load_topology, intent, error) &&
        store_scan(store, KEY_TENANTS, load_tenant, intent, error)) {
        intent_publish_settings(intent, site);
        site_set_topology(site, intent->topology);
        if (store_read(store, KEY_SERVICES, &services, &(struct loader){intent, site}, error))
            return intent;
    }
    intent_free(intent);
    return NULL;
}

void intent_free(struct intent *intent)
{
    if (!intent)
        return;
    g_hash_table_destroy(intent->vips);
    g_hash_table_destroy(intent->listeners);
    g_tree_destroy(intent->services);
    g_tree_destroy(intent->tenants);
    json_decref(intent->topology);
    json_decref(intent->settings);
    g_free(intent);
}
