/* The site's lifetime, settings and topology. */
#include <sodium.h>

#include "controller/driver.h"
#include "controller/loop.h"
#include "controller/state.h"

static GHashTable *new_set(void)
{
    return g_hash_table_new(NULL, NULL);
}

static void rack_free(void *pointer)
{
    struct rack *rack = pointer;

    g_free(rack->name);
    g_array_unref(rack->prefixes);
    g_free(rack);
}

struct site *site_open(struct store *store, const struct site_hooks *hooks, int64_t now,
                       int64_t wall_offset, GError **error)
{
    struct site *site = g_new(struct site, 1);

    *site = (struct site){
        .store = store,
        .hooks = *hooks,
        .now = now,
        .ticked_at = now,
        .wall_offset = wall_offset,
        .run = g_uuid_string_random(),
        .first_revision = store_revision(store),
        .next_id = 1,
        .racks = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, rack_free),
        .rack_directory = directory_new(),
        .nodes = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, (GDestroyNotify)node_free),
        .smuxes = g_ptr_array_new(),
        .instances = g_ptr_array_new(),
        .node_directory = directory_new(),
        .forgotten = g_ptr_array_new_with_free_func((GDestroyNotify)node_free),
        .pools = g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)pool_free),
        .named = g_hash_table_new(g_str_hash, g_str_equal),
        .members = new_set(),
        .vips =
            g_hash_table_new_full(addr_key_hash, addr_key_equal, NULL, (GDestroyNotify)vip_free),
        .gone = g_ptr_array_new_with_free_func((GDestroyNotify)pool_free),
        .dirty_pools = new_set(),
        .staged_pools = new_set(),
        .draining_pools = new_set(),
        .outgoing_pools = new_set(),
        .dirty_vips = new_set(),
        .outgoing_vips = new_set(),
        .parted_vips = new_set(),
        .unsaved_nodes = new_set(),
        .outgoing_nodes = new_set(),
        .uncommitted = new_set(),
        .talking = new_set(),
    };
    randombytes_buf(site->secret, sizeof site->secret);
    if (!site_load(site, error))
        g_clear_pointer(&site, site_free);
    return site;
}

void site_start(struct site *site)
{
    g_autoptr(GList) pools = g_hash_table_get_values(site->pools);

    /* A service whose deletion was stored, by a run that ended before it removed the tables. */
    for (GList *each = pools; each; each = each->next)
        if (!((struct pool *)each->data)->has_spec)
            pool_delete(site, each->data);
    site->started = true;
    site_wake(site);
}

void site_free(struct site *site)
{
    if (!site)
        return;

    GHashTable *tables[] = {
        site->racks,          site->nodes,          site->named,          site->members,
        site->pools,          site->vips,           site->dirty_pools,    site->staged_pools,
        site->draining_pools, site->outgoing_pools, site->dirty_vips,     site->outgoing_vips,
        site->parted_vips,    site->unsaved_nodes,  site->outgoing_nodes, site->uncommitted,
        site->talking,
    };

    g_clear_pointer(&site->loop, loop_free);
    driver_free(site->driver);
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++)
        g_hash_table_unref(tables[i]);
    g_ptr_array_unref(site->smuxes);
    g_ptr_array_unref(site->instances);
    g_ptr_array_unref(site->forgotten);
    g_ptr_array_unref(site->gone);
    directory_free(site->rack_directory);
    directory_free(site->node_directory);
    json_decref(site->settings);
    json_decref(site->topology);
    g_free(site->settings_line);
    g_free(site->store_problem);
    g_free(site->run);
    g_free(site);
}

static void touch_every_pool(struct site *site)
{
    TABLE_FOREACH(struct pool *, pool, site->pools)
        pool_changed(site, pool);
}

void site_set_settings(struct site *site, json_t *settings)
{
    bool v6 = !strcmp(member_text(settings, "tunnel"), "ipv6");
    struct prefix transit = {0};

    if (json_equal(settings, site->settings))
        return;
    json_decref(site->settings);
    site->settings = json_deep_copy(settings);
    prefix_parse(member_text(settings, v6 ? "transit6" : "transit"), &transit);
    if (memcmp(&transit, &site->transit, sizeof transit)) {
        site->transit = transit;
        site->switches_changed = true;
        touch_every_pool(site);
    }
    site->settings_changed = true;
    site_wake(site);
    site_replan(site);
}

static void add_rack(struct site *site, const json_t *tor)
{
    g_autoptr(GArray) prefixes = prefixes_from_json(json_object_get(tor, "prefixes"));

    if (!prefixes || !prefixes->len || g_hash_table_contains(site->racks, member_text(tor, "name")))
        return;

    struct rack *rack = g_new(struct rack, 1);

    *rack = (struct rack){g_strdup(member_text(tor, "name")), g_array_ref(prefixes)};
    g_hash_table_insert(site->racks, rack->name, rack);
    for (size_t i = 0; i < prefixes->len; i++)
        directory_set(site->rack_directory, &g_array_index(prefixes, struct prefix, i), rack);
}

void site_set_topology(struct site *site, json_t *topology)
{
    json_t *each;
    size_t i;

    if (json_equal(topology, site->topology))
        return;
    json_decref(site->topology);
    site->topology = json_deep_copy(topology);
    g_hash_table_remove_all(site->racks);
    directory_free(site->rack_directory);
    site->rack_directory = directory_new();
    json_array_foreach(json_object_get(topology, "switches"), i, each)
        add_rack(site, each);
    TABLE_FOREACH(struct member *, member, site->members)
        if (member->local)
            pool_changed(site, member->pool);
    site->settings_changed = true;
    site_wake(site);
    site_replan(site);
}

const struct rack *site_rack(const struct site *site, const struct addr *address)
{
    return directory_find(site->rack_directory, address);
}

void site_event(struct site *site, const char *tenant, const char *kind, const char *subject,
                const char *format, ...)
{
    va_list args;

    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    site->hooks.event(site->hooks.context, tenant, kind, subject, message);
}

void site_wake(struct site *site)
{
    if (site->driver)
        driver_wake(site->driver);
}

void site_replan(struct site *site)
{
    if (site->loop && site->serving)
        loop_nudge(site->loop);
}

struct loop *site_loop(struct site *site)
{
    return site->loop;
}
