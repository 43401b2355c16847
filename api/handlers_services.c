/* Services and their backends: what tenants work with. */
#include "api/change.h"
#include "api/endpoints.h"

static bool check_own(struct request *request, const json_t *services, GError **error)
{
    const char *own = request->caller.tenant;
    size_t i;
    json_t *service;
    json_array_foreach(services, i, service) {
        if (own && !g_str_equal(member_text(service, "tenant"), own)) {
            request_refuse(request, 403, error, "this token is for the tenant %s", own);
            error_in_member(error, "tenant");
            return error_in_element(error, "services", i);
        }
    }
    return true;
}

static bool check_only_services(struct request *request, json_t *document, GError **error)
{
    const char *key;
    json_t *value;
    json_object_foreach(document, key, value) {
        if (request->caller.tenant && !g_str_equal(key, "services")) {
            request_refuse(request, 403, error, "a tenant token may name only services");
            return error_in_member(error, key);
        }
    }
    return true;
}

json_t *handle_apply(struct request *request, GError **error)
{
    g_autoptr(json_t) document = request_body(request, error);
    if (!document || !check_only_services(request, document, error))
        return NULL;
    if (!json_object_size(document)) {
        fail_at(error, ERROR_INVALID, "", "there is nothing to apply: expected \"services\"");
        return NULL;
    }

    const char *chosen = member_text(request->query, "tenant");
    const char *tenant = *chosen ? chosen : (request->caller.tenant ?: DEFAULT_TENANT);
    json_t *services = json_object_get(document, "services"), *service;
    size_t i;
    json_array_foreach(services, i, service)
        if (!json_object_get(service, "tenant"))
            json_object_set_new(service, "tenant", json_string(tenant));
    if (!check_own(request, services, error))
        return NULL;

    bool dry_run = member_bool(request->query, "dry_run");
    json_t *results = change_apply(request->state, document, request->caller.name, dry_run, error);
    if (!results)
        return NULL;
    if (!dry_run) {
        json_array_foreach(services, i, service)
            request_await_service(request, member_text(service, "tenant"),
                                  member_text(service, "name"));
        if (!json_array_size(services) || json_array_size(results) > json_array_size(services))
            request_await_site(request);
    }
    return json_pack("{so}", "results", results);
}

json_t *handle_wait(struct request *request, GError **error)
{
    g_autoptr(json_t) subjects = request_body(request, error);
    if (!subjects || !check_only_services(request, subjects, error) ||
        !check_own(request, json_object_get(subjects, "services"), error))
        return NULL;
    request->awaited = (struct awaited){
        .any = true,
        .site = member_bool(subjects, "site"),
        .nodes = json_incref(json_object_get(subjects, "nodes")),
    };
    /* Each once, since asking about a service costs its size. */
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    size_t i;
    json_t *service;
    json_array_foreach(json_object_get(subjects, "services"), i, service) {
        const char *tenant = member_text(service, "tenant"), *name = member_text(service, "name");
        if (g_hash_table_add(seen, g_strconcat(tenant, "/", name, NULL)))
            request_await_service(request, tenant, name);
    }
    return json_object();
}

static json_t *show_service(struct request *request, void *value)
{
    const struct service_record *record = value;
    json_t *service = service_record_document(record);
    json_object_set_new(
        service, "status",
        site_service_status(request->state->site, record->tenant->name, record->name));
    return service;
}

static json_t *list_services(struct request *request, const char *tenant)
{
    g_autofree char *prefix = tenant ? g_strconcat(tenant, "/", NULL) : g_strdup("");
    return request_page(request, request->state->intent->services, prefix, show_service);
}

json_t *handle_list_all_services(struct request *request, GError **error UNUSED)
{
    return list_services(request, request->caller.tenant);
}

json_t *handle_list_services(struct request *request, GError **error)
{
    const struct tenant *tenant = request_tenant(request, error);
    return tenant ? list_services(request, tenant->name) : NULL;
}

static struct service_record *find_record(struct request *request, const char *name, GError **error)
{
    const struct tenant *tenant = request_tenant(request, error);
    struct service_record *record =
        tenant ? intent_service(request->state->intent, tenant->name, name) : NULL;
    if (tenant && !record)
        fail(error, ERROR_NOT_FOUND, "the tenant %s has no service %.80s", tenant->name, name);
    return record;
}

static json_t *find_service(struct request *request, GError **error)
{
    struct service_record *record = find_record(request, request_parameter(request, "name"), error);
    return record ? service_record_document(record) : NULL;
}

static json_t *reply_with(struct request *request, json_t *service)
{
    request_tag(request, service);
    request_await_service(request, member_text(service, "tenant"), member_text(service, "name"));
    return json_copy(service);
}

static json_t *put_service(struct request *request, json_t *service, GError **error)
{
    return request_apply(request, "services", true, service, error) ? reply_with(request, service)
                                                                    : NULL;
}

json_t *handle_create_service(struct request *request, GError **error)
{
    if (!request_tenant(request, error))
        return NULL;
    g_autoptr(json_t) service = request_new_version(request, NULL, request->parameters, error);
    if (!service)
        return NULL;
    const char *name = member_text(service, "name");
    if (find_record(request, name, NULL)) {
        fail_at(error, ERROR_CONFLICT, "/name", "the service %s exists: replace it with PUT", name);
        return NULL;
    }
    json_t *reply = put_service(request, service, error);
    if (reply)
        request_locate(request, name);
    return reply;
}

json_t *handle_get_service(struct request *request, GError **error)
{
    g_autoptr(json_t) service = find_service(request, error);
    return service ? reply_with(request, service) : NULL;
}

static json_t *replace_service(struct request *request, const json_t *present, GError **error)
{
    if (!request_precondition(request, present, error))
        return NULL;
    g_autoptr(json_t) service = request_new_version(request, present, request->parameters, error);
    return service ? put_service(request, service, error) : NULL;
}

json_t *handle_put_service(struct request *request, GError **error)
{
    g_autoptr(json_t) present = find_service(request, NULL);
    return request_tenant(request, error) ? replace_service(request, present, error) : NULL;
}

json_t *handle_patch_service(struct request *request, GError **error)
{
    g_autoptr(json_t) present = find_service(request, error);
    return present ? replace_service(request, present, error) : NULL;
}

json_t *handle_delete_service(struct request *request, GError **error)
{
    const char *name = request_parameter(request, "name");
    g_autoptr(json_t) present = find_service(request, error);
    if (!present || !request_precondition(request, present, error) ||
        !change_delete_service(request->state, find_record(request, name, NULL),
                               request->caller.name, error))
        return NULL;
    request_await_service(request, request_parameter(request, "tenant"), name);
    return json_object();
}

/* Backends. They are edited as part of their service, and share its ETag. */

static struct addr_text name_of(const json_t *backend)
{
    struct addr address = member_addr(backend, "address");
    return endpoint_text(&address, member_int(backend, "port"));
}

/* The backends of a service, each with its status, by name. */
static GTree *backends_with_status(struct request *request, const json_t *service)
{
    GTree *tree = g_tree_new_full(compare_texts, NULL, g_free, (GDestroyNotify)json_decref);
    size_t i;
    json_t *item;
    json_array_foreach(json_object_get(service, "backends"), i, item)
        g_tree_insert(tree, g_strdup(name_of(item).s), json_copy(item));
    g_autoptr(json_t) status = site_service_status(
        request->state->site, member_text(service, "tenant"), member_text(service, "name"));
    json_array_foreach(json_object_get(status, "backends"), i, item)
        json_object_set(g_tree_lookup(tree, name_of(item).s), "status", item);
    return tree;
}

json_t *handle_list_backends(struct request *request, GError **error)
{
    g_autoptr(json_t) service = find_service(request, error);
    if (!service)
        return NULL;
    g_autoptr(GTree) backends = backends_with_status(request, service);
    return request_page(request, backends, "", NULL);
}

/* The service of the path, and the place of the path's backend in it. */
struct slot {
    json_t *service, *backends, *identity;
    size_t index; /* The size of `backends` if it is not among them. */
    json_t *present;
};

static void slot_clear(struct slot *slot)
{
    json_decref(slot->service);
    json_decref(slot->identity);
}

typedef struct slot Slot;
G_DEFINE_AUTO_CLEANUP_CLEAR_FUNC(Slot, slot_clear)

static bool find_slot(struct request *request, struct slot *slot, bool must_exist, GError **error)
{
    const char *name = request_parameter(request, "backend");
    struct addr address;
    uint16_t port;
    if (!endpoint_parse(name, &address, &port))
        return fail(error, ERROR_NOT_FOUND, "\"%.80s\" is not like 10.0.0.1:80 or [2001:db8::1]:80",
                    name);
    slot->service = find_service(request, error);
    if (!slot->service)
        return false;
    slot->identity = json_pack("{ss si}", "address", addr_text(&address).s, "port", port);
    slot->backends = json_object_get(slot->service, "backends");
    for (; (slot->present = json_array_get(slot->backends, slot->index)); slot->index++)
        if (member_int(slot->present, "port") == port &&
            g_str_equal(member_text(slot->present, "address"),
                        member_text(slot->identity, "address")))
            return true;
    return !must_exist || fail(error, ERROR_NOT_FOUND, "the service has no backend %s", name);
}

json_t *handle_get_backend(struct request *request, GError **error)
{
    g_auto(Slot) slot = {0};
    if (!find_slot(request, &slot, true, error))
        return NULL;
    g_autoptr(GTree) backends = backends_with_status(request, slot.service);
    request_tag(request, slot.service);
    return json_incref(g_tree_lookup(backends, name_of(slot.present).s));
}

static json_t *replace_backend(struct request *request, bool must_exist, GError **error)
{
    g_auto(Slot) slot = {0};
    if (!find_slot(request, &slot, must_exist, error) ||
        !request_precondition(request, slot.service, error))
        return NULL;
    json_t *backend = request_new_version(request, slot.present, slot.identity, error);
    if (!backend)
        return NULL;
    if (slot.present) {
        json_array_set_new(slot.backends, slot.index, backend);
    } else {
        json_array_append_new(slot.backends, backend);
        request->status = 201;
    }
    json_t *reply = put_service(request, slot.service, error);
    g_autofree char *wrapper = g_strdup_printf("/backends/%zu", slot.index);
    error_unwrap(error, wrapper);
    return reply;
}

json_t *handle_put_backend(struct request *request, GError **error)
{
    return replace_backend(request, false, error);
}

json_t *handle_patch_backend(struct request *request, GError **error)
{
    return replace_backend(request, true, error);
}

json_t *handle_delete_backend(struct request *request, GError **error)
{
    g_auto(Slot) slot = {0};
    if (!find_slot(request, &slot, true, error) ||
        !request_precondition(request, slot.service, error))
        return NULL;
    json_array_remove(slot.backends, slot.index);
    return put_service(request, slot.service, error);
}
