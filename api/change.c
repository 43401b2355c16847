/* An apply is made in memory first, where each part is checked against all the rest, and is undone
 * there if a check or the commit fails. */
#include "api/change.h"

#include <netinet/in.h>
#include <string.h>

#include "api/terms.h"

/* What became of one service of the document. */
struct edit {
    json_t *service;
    struct tenant *tenant;
    uint32_t last_offset;             /* The tenant's, before. */
    struct service_record *old, *new; /* `old` is unlinked, and `new` linked. */
    bool differs;
};

struct change {
    struct state *state;
    struct intent *intent;
    const char *author;

    json_t *old_settings, *old_topology; /* NULL unless replaced. */
    json_t *old_tenants;                 /* By name; null for a new tenant. */
    struct edit *edits;
    size_t n_edits;

    struct store_batch *batch;
    json_t *news, *results;
};

/* The members in which two documents differ, for the event log. */
static char *describe_difference(json_t *old, json_t *new)
{
    g_autoptr(json_t) all = json_copy(new);
    json_object_update_missing(all, old);
    GString *text = g_string_new(NULL);
    const char *key;
    json_t *value;
    json_object_foreach(all, key, value)
        if (!json_equal(json_object_get(old, key), json_object_get(new, key)))
            g_string_append_printf(text, "%s%s", text->len ? ", " : "changed ", key);
    return g_string_free(text, false);
}

/* Notes the result for one document, and if it differs from `old` stages it and its event. */
static bool stage(struct change *change, const char *kind, const char *tenant, const char *key,
                  json_t *old, json_t *new)
{
    bool differs = !old || !json_equal(old, new);
    const char *result = !old ? "created" : (differs ? "updated" : "unchanged");
    const char *name = json_string_value(json_object_get(new, "name"));
    json_t *vip = json_object_get(new, "vip");
    json_array_append_new(change->results, json_pack("{ss ss* ss* sO* ss}", "kind", kind, "tenant",
                                                     vip ? tenant : NULL, "name", name, "vip", vip,
                                                     "result", result));
    if (!differs)
        return false;

    g_autofree char *text = json_dumps(new, JSON_COMPACT);
    store_batch_put(change->batch, key, text);
    g_autofree char *event = g_strconcat(kind, "-", result, NULL);
    g_autofree char *message =
        old   ? describe_difference(old, new)
        : vip ? g_strdup_printf("%s port %d on %s", member_text(new, "protocol"),
                                (int)member_int(new, "port"), json_string_value(vip))
              : g_strdup("created");
    json_array_append_new(
        change->news, event_new(change->author, tenant, event, name ? name : kind, "%s", message));
    return true;
}

/* The site and its tenants. */

static bool put_settings(struct change *change, json_t *settings, GError **error)
{
    if (!settings)
        return true;
    if (!site_document_check(settings, error))
        return error_in_member(error, "site");
    if (stage(change, "site", NULL, KEY_SETTINGS, change->intent->settings, settings)) {
        change->old_settings = change->intent->settings;
        change->intent->settings = json_incref(settings);
    }
    return true;
}

static bool put_topology(struct change *change, json_t *topology, GError **error)
{
    if (!topology)
        return true;
    if (!topology_check(topology, error))
        return error_in_member(error, "topology");
    if (stage(change, "topology", NULL, KEY_TOPOLOGY, change->intent->topology, topology)) {
        change->old_topology = change->intent->topology;
        change->intent->topology = json_incref(topology);
    }
    return true;
}

static bool put_tenant(struct change *change, json_t *document, GHashTable *seen, GError **error)
{
    const char *name = member_text(document, "name");
    if (!g_hash_table_add(seen, (char *)name))
        return fail_at(error, ERROR_INVALID, "/name", "the tenant %s is listed twice", name);
    if (!tenant_check(document, error))
        return false;

    const struct tenant *old = intent_tenant(change->intent, name);
    g_autofree char *key = g_strconcat(KEY_TENANTS, name, NULL);
    if (stage(change, "tenant", name, key, old ? old->document : NULL, document)) {
        json_object_set(change->old_tenants, name, old ? old->document : json_null());
        intent_set_tenant(change->intent, name, document);
    }
    return true;
}

static bool put_tenants(struct change *change, json_t *tenants, GError **error)
{
    g_autoptr(GHashTable) seen = g_hash_table_new(g_str_hash, g_str_equal);
    size_t i;
    json_t *document;
    json_array_foreach(tenants, i, document)
        if (!put_tenant(change, document, seen, error))
            return error_in_element(error, "tenants", i);
    return true;
}

static bool check_tenants(const struct change *change, json_t *tenants, GError **error)
{
    size_t i;
    json_t *document;
    json_array_foreach(tenants, i, document) {
        const char *name = member_text(document, "name");
        const json_t *old = json_object_get(change->old_tenants, name);
        if (old &&
            !terms_check_tenant(change->intent, intent_tenant(change->intent, name), old, error))
            return error_in_element(error, "tenants", i);
    }
    return !change->old_settings || terms_check_transits(change->intent, error);
}

/* Services. */

/* Every service that is to be replaced leaves first, so that two can swap ports or VIPs. */
static bool begin_edit(struct change *change, json_t *service, GHashTable *seen, GError **error)
{
    const char *owner = member_text(service, "tenant"), *name = member_text(service, "name");
    struct tenant *tenant = intent_tenant(change->intent, owner);
    if (!tenant)
        return fail_at(error, ERROR_INVALID, "/tenant", "there is no tenant %s", owner);
    if (!g_hash_table_add(seen, g_strconcat(owner, "/", name, NULL)))
        return fail_at(error, ERROR_INVALID, "/name", "the service %s is listed twice", name);

    struct service_record *old = intent_service(change->intent, owner, name);
    change->edits[change->n_edits++] = (struct edit){
        .service = service, .tenant = tenant, .last_offset = tenant->last_offset, .old = old};
    if (!old)
        return true;
    intent_unlink(change->intent, old);
    if (!json_object_get(service, "vip"))
        json_object_set_new(service, "vip", json_string(addr_text(&old->vip).s));
    return true;
}

static bool allocate_vip(struct change *change, struct edit *edit, GError **error)
{
    const json_t *first = json_array_get(json_object_get(edit->service, "backends"), 0);
    struct addr like = member_addr(first, "address"), vip;
    bool any_family = !first || protocol_is_l7(name_index(protocol_names,
                                                          member_text(edit->service, "protocol")));
    if (!(first && intent_allocate(change->intent, edit->tenant, &like, &vip)) &&
        !(any_family && intent_allocate(change->intent, edit->tenant, NULL, &vip)))
        return fail_at(error, ERROR_CONFLICT, "/vip",
                       "the tenant %s has no free %saddress in its pools", edit->tenant->name,
                       any_family ? "" : (addr_is_v4(&like) ? "IPv4 " : "IPv6 "));
    json_object_set_new(edit->service, "vip", json_string(addr_text(&vip).s));
    return true;
}

static bool check_with_site(const struct site *site, const json_t *service, GError **error)
{
    struct service_spec spec;
    service_spec_init(&spec, service);
    bool ok = site_check_service(site, &spec, error);
    service_spec_clear(&spec);
    return ok || error_in_member(error, "port");
}

static bool finish_edit(struct change *change, struct edit *edit, GError **error)
{
    struct tenant *tenant = edit->tenant;
    if ((!json_object_get(edit->service, "vip") && !allocate_vip(change, edit, error)) ||
        !terms_check_service(tenant, edit->service, error) ||
        !service_complete(edit->service, error))
        return false;

    struct service_record *record = service_record_new(tenant, edit->service, NULL);
    const struct service_record *rival = g_hash_table_lookup(change->intent->listeners, record);
    if (rival) {
        service_record_free(record);
        return fail_at(error, ERROR_CONFLICT, "/port", "the service %s already has %s %s",
                       rival->name, rival->protocol == IPPROTO_UDP ? "UDP" : "TCP",
                       endpoint_text(&rival->vip, rival->port).s);
    }
    intent_link(change->intent, record);
    edit->new = record;
    for (enum resource r = 0; r < N_RESOURCES; r++)
        if (tenant->usage[r] > tenant_quota(tenant, r))
            return fail(error, ERROR_CONFLICT, "the tenant %s would exceed its quota of %ld %s",
                        tenant->name, tenant_quota(tenant, r), resource_names[r]);

    g_autofree char *key = g_strconcat(KEY_SERVICES, record->path, NULL);
    g_autoptr(json_t) old = edit->old ? service_record_document(edit->old) : NULL;
    edit->differs = stage(change, "service", tenant->name, key, old, edit->service);
    return !edit->differs || check_with_site(change->state->site, edit->service, error);
}

static bool put_services(struct change *change, json_t *services, GError **error)
{
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    size_t i;
    json_t *service;
    json_array_foreach(services, i, service)
        if (!begin_edit(change, service, seen, error))
            return error_in_element(error, "services", i);

    /* Those that know their VIPs go first, so that allocation takes none of them. */
    for (int allocating = 0; allocating <= 1; allocating++) {
        for (i = 0; i < change->n_edits; i++) {
            struct edit *edit = &change->edits[i];
            if (!edit->new && (allocating || json_object_get(edit->service, "vip")) &&
                !finish_edit(change, edit, error))
                return error_in_element(error, "services", i);
        }
    }
    return true;
}

/* The two ends of a change. */

static void swap_back(json_t **present, json_t **old)
{
    if (*old) {
        json_decref(*present);
        *present = g_steal_pointer(old);
    }
}

static void undo(struct change *change)
{
    for (size_t i = change->n_edits; i-- > 0;) {
        if (change->edits[i].new)
            intent_unlink(change->intent, change->edits[i].new);
        service_record_free(change->edits[i].new);
    }
    for (size_t i = 0; i < change->n_edits; i++) {
        change->edits[i].tenant->last_offset = change->edits[i].last_offset;
        if (change->edits[i].old)
            intent_link(change->intent, change->edits[i].old);
    }
    const char *name;
    json_t *old;
    json_object_foreach(change->old_tenants, name, old)
        intent_set_tenant(change->intent, name, json_is_null(old) ? NULL : old);
    swap_back(&change->intent->topology, &change->old_topology);
    swap_back(&change->intent->settings, &change->old_settings);
}

static void publish(struct change *change)
{
    struct site *site = change->state->site;
    if (change->old_settings || json_object_size(change->old_tenants))
        intent_publish_settings(change->intent, site);
    if (change->old_topology)
        site_set_topology(site, change->intent->topology);
    for (size_t i = 0; i < change->n_edits; i++) {
        service_record_free(change->edits[i].old);
        if (!change->edits[i].differs)
            continue;
        struct service_spec spec;
        service_spec_init(&spec, change->edits[i].service);
        site_put_service(site, &spec);
        service_spec_clear(&spec);
    }
}

json_t *change_apply(struct state *state, json_t *document, const char *author, bool dry_run,
                     GError **error)
{
    json_t *tenants = json_object_get(document, "tenants");
    json_t *services = json_object_get(document, "services");
    struct change change = {
        .state = state,
        .intent = state->intent,
        .author = author,
        .old_tenants = json_object(),
        .edits = g_new(struct edit, json_array_size(services)),
        .batch = store_batch_new(),
        .news = json_array(),
        .results = json_array(),
    };
    bool ok = put_settings(&change, json_object_get(document, "site"), error) &&
              put_topology(&change, json_object_get(document, "topology"), error) &&
              put_tenants(&change, tenants, error) && put_services(&change, services, error) &&
              check_tenants(&change, tenants, error);
    if (ok && !dry_run && json_array_size(change.news))
        ok = events_commit(state->events, g_steal_pointer(&change.batch),
                           g_steal_pointer(&change.news), error);

    if (ok && !dry_run)
        publish(&change);
    else
        undo(&change);

    json_decref(change.old_settings);
    json_decref(change.old_topology);
    json_decref(change.old_tenants);
    json_decref(change.news);
    store_batch_free(change.batch);
    g_free(change.edits);
    if (!ok)
        g_clear_pointer(&change.results, json_decref);
    return change.results;
}

bool change_delete_service(struct state *state, struct service_record *record, const char *author,
                           GError **error)
{
    g_autofree char *key = g_strconcat(KEY_SERVICES, record->path, NULL);
    struct store_batch *batch = store_batch_new();
    store_batch_delete(batch, key);
    json_t *event = event_new(author, record->tenant->name, "service-deleted", record->name,
                              "was on %s", endpoint_text(&record->vip, record->port).s);
    if (!events_commit(state->events, batch, json_pack("[o]", event), error))
        return false;
    intent_unlink(state->intent, record);
    site_delete_service(state->site, record->tenant->name, record->name);
    service_record_free(record);
    return true;
}

bool change_delete_tenant(struct state *state, struct tenant *tenant, const char *author,
                          GError **error)
{
    if (g_str_equal(tenant->name, DEFAULT_TENANT))
        return fail(error, ERROR_CONFLICT, "the tenant " DEFAULT_TENANT " cannot be deleted");
    if (tenant->usage[RESOURCE_SERVICES])
        return fail(error, ERROR_CONFLICT, "the tenant %s still has services", tenant->name);

    g_autofree char *key = g_strconcat(KEY_TENANTS, tenant->name, NULL);
    struct store_batch *batch = store_batch_new();
    store_batch_delete(batch, key);
    json_t *news = json_array();

    g_autoptr(GPtrArray) revoked = g_ptr_array_new();
    for (GTreeNode *node = g_tree_node_first(tokens_by_name(state->tokens)); node;
         node = g_tree_node_next(node)) {
        struct token *token = g_tree_node_value(node);
        if (!g_strcmp0(token->tenant, tenant->name)) {
            token_stage_revocation(token, batch, news, author);
            g_ptr_array_add(revoked, token);
        }
    }
    /* Last, so that the log is sure to keep it: it hides this tenant's events from a namesake. */
    json_array_append_new(
        news, event_new(author, tenant->name, "tenant-deleted", tenant->name, "deleted"));
    if (!events_commit(state->events, batch, news, error))
        return false;
    for (size_t i = 0; i < revoked->len; i++)
        tokens_forget(state->tokens, revoked->pdata[i]);
    intent_set_tenant(state->intent, tenant->name, NULL);
    intent_publish_settings(state->intent, state->site);
    return true;
}
