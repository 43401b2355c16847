/* A request: its bytes are tried as a path, and as a document to apply. What is accepted must be
 * unchanged by a second apply, and must survive a backup and a restore. */
#include <stdio.h>
#include <string.h>

#include "api/change.h"
#include "api/endpoints.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static json_t *check(const struct document *document)
{
    g_autoptr(GError) error = NULL;
    json_t *checked = schema_check(&apply_schema, document_root(document), &error);
    g_assert(checked || error_pointer(error));
    document_explain(document, &error);
    return checked;
}

static json_t *apply(struct state *state, const struct document *document)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(json_t) checked = check(document);
    size_t i;
    json_t *service;
    json_array_foreach(json_object_get(checked, "services"), i, service)
        if (!json_object_get(service, "tenant"))
            json_object_set_new(service, "tenant", json_string(DEFAULT_TENANT));
    json_t *results = change_apply(state, checked, "fuzzer", false, &error);
    g_assert(results || error_pointer(error));
    document_explain(document, &error);
    return results;
}

static void check_restore(uv_loop_t *loop, struct store *store)
{
    g_autoptr(json_t) entries = store_export(store, NULL);
    g_assert(store_import(store, entries, NULL));
    struct state *restored = state_load(loop, store, NULL, NULL, NULL);
    g_assert(restored);
    state_free(restored);
}

static void try_on_a_new_site(const struct document *document)
{
    static const char tenant[] =
        "tenants: [{name: default, pools: [198.18.0.0/16, '2001:db8:f::/64'],"
        " backend_prefixes: [10.0.0.0/8, 'fd00::/8']}]";
    g_autoptr(Document) terms = document_parse("f", tenant, strlen(tenant), NULL);

    FILE *shown = stderr;
    stderr = fopen("/dev/null", "w"); /* For the event log. */
    uv_loop_t *loop = uv_default_loop();
    struct store *store = store_open(":memory:", NULL, NULL);
    struct state *state = state_load(loop, store, NULL, NULL, NULL);
    json_decref(apply(state, terms));

    g_autoptr(json_t) first = apply(state, document);
    if (first) {
        uint64_t revision = store_revision(store);
        g_autoptr(json_t) second = apply(state, document);
        g_assert(second && store_revision(store) == revision);
        check_restore(loop, store);
    }
    state_free(state);
    uv_run(loop, UV_RUN_DEFAULT);
    store_close(store);
    fclose(stderr);
    stderr = shown;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autofree char *path = g_strndup((const char *)data, size);
    g_autoptr(json_t) parameters = json_object();
    for (const struct endpoint *endpoint = endpoints; endpoint->method; endpoint++)
        endpoint_matches(endpoint, path ? path : "", parameters);

    /* Few inputs get past the schema, and a site costs far more than finding that out. */
    g_autoptr(Document) document = document_parse("f", (const char *)data, size, NULL);
    g_autoptr(json_t) checked = document ? check(document) : NULL;
    if (checked)
        try_on_a_new_site(document);
    return 0;
}
