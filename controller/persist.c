/* The site's state in the store.
 *
 *   site/counters     The reserved generations and ids, and the L7 instances' secret.
 *   site/node/NAME    What the node said in its hello, and whether it is drained.
 *   site/pool/ID      Two lines: what only the controller needs, then the service's record.
 *   site/vip/ADDRESS  The route, the pin and the planner's choice. */
#include <sodium.h>

#include "controller/state.h"
#include "controller/store_reader.h"

/* Counters are reserved ahead, so that most generations need no write and none is used twice. */
#define GENERATIONS_RESERVED 100000
#define IDS_RESERVED 1000

static void put_json(struct store_batch *batch, const char *key, json_t *value)
{
    g_autofree char *text = json_dumps(value, JSON_COMPACT);

    store_batch_put(batch, key, text);
    json_decref(value);
}

bool persist_counters(struct site *site, struct store_batch *batch)
{
    char secret[2 * sizeof site->secret + 1];

    site->counters_unsaved |=
        site->generation >= site->generations_reserved || site->next_id > site->ids_reserved;
    if (!site->counters_unsaved)
        return false;
    site->generations_reserved = site->generation + GENERATIONS_RESERVED;
    site->ids_reserved = site->next_id + IDS_RESERVED;
    put_json(batch, "site/counters",
             json_pack("{sI sI ss}", "generation", (json_int_t)site->generations_reserved, "id",
                       (json_int_t)site->ids_reserved, "secret",
                       sodium_bin2hex(secret, sizeof secret, site->secret, sizeof site->secret)));
    return true;
}

static bool load_counters(struct site *site, json_t *json, GError **error)
{
    const char *secret = member_text(json, "secret");

    site->generation = member_int(json, "generation");
    site->next_id = member_int(json, "id");
    return (site->next_id && !sodium_hex2bin(site->secret, sizeof site->secret, secret,
                                             strlen(secret), NULL, NULL, NULL)) ||
           fail(error, ERROR_INVALID, "the id or the secret is invalid");
}

void persist_node(const struct node *node, struct store_batch *batch)
{
    g_autofree char *key = g_strconcat("site/node/", node->name, NULL);

    if (node->forgotten) {
        store_batch_delete(batch, key);
        return;
    }

    json_t *json = node_describe(node);

    json_object_set_new(json, "drained", json_boolean(node->drained));
    put_json(batch, key, json);
}

static bool load_node(struct site *site, json_t *json, GError **error)
{
    int role = name_index(role_names, member_text(json, "role"));

    if (role < 0 || node_find(site, member_text(json, "name")))
        return fail(error, ERROR_INVALID, "the role is unknown or the name is taken");

    struct node *node = node_new(site, member_text(json, "name"), role);

    node->drained = member_bool(json, "drained");
    return node_update(site, node, json, error);
}

/* What a record leaves out about a member. NULL if that is nothing. */
static json_t *member_notes(const struct site *site, const struct member *member)
{
    if (!member->retires_at && !member->local && member->health != HEALTH_DOWN)
        return NULL;
    return json_pack("{sI sI ss* sb}", "id", (json_int_t)member->id, "retires_at",
                     (json_int_t)(member->retires_at ? member->retires_at + site->wall_offset : 0),
                     "local", member->local, "down", member->health == HEALTH_DOWN);
}

void persist_pool(const struct site *site, const struct pool *pool, struct store_batch *batch)
{
    g_autofree char *key = g_strdup_printf("site/pool/%u", pool->id);

    if (pool->deleted) {
        store_batch_delete(batch, key);
        return;
    }

    json_t *members = json_array(), *instances = pool->instances ? json_array() : NULL;

    for (size_t i = 0; i < pool->members->len; i++)
        json_array_append_new(members, member_notes(site, pool->members->pdata[i]));
    for (size_t i = 0; i < pool->servers->len; i++)
        json_array_append_new(members, member_notes(site, pool->servers->pdata[i]));
    for (char **name = pool->instances; name && *name; name++)
        json_array_append_new(instances, json_string(*name));

    g_autoptr(json_t) notes = json_pack("{so so*}", "members", members, "instances", instances);
    g_autofree char *head = json_dumps(notes, JSON_COMPACT);
    g_autofree char *value = g_strconcat(head, "\n", pool->body, NULL);

    store_batch_put(batch, key, value);
}

static bool load_members(struct site *site, struct pool *pool, const struct backend *backends,
                         size_t n, bool are_servers)
{
    for (size_t i = 0; i < n; i++) {
        const struct backend *backend = &backends[i];

        if (backend->id >= site->next_id ||
            g_hash_table_contains(site->members, GUINT_TO_POINTER(backend->id)))
            return false;

        struct member *member = member_new(site, pool, backend->id, are_servers);

        member->spec =
            (struct backend_spec){backend->address,  backend->port,      backend->weight,
                                  backend->capacity, backend->agentless, g_strdup(backend->group)};
        member->part = backend->part;
        member->health = backend->healthy ? HEALTH_UP : HEALTH_UNKNOWN;

        /* Adaptive reweighings are not stored, so the agents may have given it any bucket. */
        if (pool->spec.settings.dispatch == DISPATCH_ADAPTIVE && !are_servers)
            rollout_suspect(pool->rollout, member->id, site->generation + 1);
    }
    return true;
}

static void load_notes(struct site *site, struct pool *pool, const json_t *notes)
{
    const json_t *instances = json_object_get(notes, "instances");
    json_t *each;
    size_t i;

    json_array_foreach(json_object_get(notes, "members"), i, each) {
        struct member *member =
            g_hash_table_lookup(site->members, GUINT_TO_POINTER(member_int(each, "id")));
        int64_t retires_at = member_int(each, "retires_at");

        if (!member || member->local)
            continue;
        member->retires_at = retires_at ? MAX(retires_at - site->wall_offset, 1) : 0;
        member->local = g_strdup(json_string_value(json_object_get(each, "local")));
        if (member_bool(each, "down"))
            member->health = HEALTH_DOWN;
    }
    if (instances)
        pool->instances = g_new0(char *, json_array_size(instances) + 1);
    json_array_foreach(instances, i, each)
        pool->instances[i] = g_strdup(json_is_string(each) ? json_string_value(each) : "");
}

static bool resume_pool(struct site *site, const struct service *record, const json_t *notes,
                        const char *body)
{
    if (record->id >= site->next_id ||
        g_hash_table_contains(site->pools, GUINT_TO_POINTER(record->id)))
        return false;

    struct pool *pool = pool_new(site, record->id, &record->settings);

    pool->body = g_strdup(body);
    pool->rollout = rollout_resume(record, site->generation + 1);
    if (!load_members(site, pool, record->backends, record->n_backends, false) ||
        !load_members(site, pool, record->servers, record->n_servers, true))
        return false;
    for (size_t i = 0; i < record->n_blocks; i++) {
        const struct port_block *block = &record->blocks[i];
        uint32_t member = block->backend == NO_BACKEND ? 0 : record->backends[block->backend].id;

        g_array_append_vals(pool->blocks, &(struct block){block->first, block->count, member}, 1);
    }
    load_notes(site, pool, notes);
    return true;
}

static void *decode_pool(const char *value)
{
    g_autoptr(json_t) json = json_loads(strchrnul(value, '\n'), 0, NULL);

    return service_from_json(json, NULL);
}

static bool load_pool(void *site, const char *key, const char *value, void *record, GError **error)
{
    const char *end = strchr(value, '\n');
    g_autoptr(json_t) notes = json_loadb(value, end - value, 0, NULL);

    return resume_pool(site, record, notes, end + 1) ||
           fail(error, ERROR_INVALID, "stored entry %s: an id is repeated or was never given out",
                key);
}

void persist_vip(const struct vip *vip, struct store_batch *batch)
{
    g_autofree char *key = g_strconcat("site/vip/", addr_text(&vip->route.vip).s, NULL);

    if (!vip->pin && !vip->planned && !vip->route.holder && !vip->route.covered)
        store_batch_delete(batch, key);
    else
        put_json(batch, key,
                 json_pack("{so ss* ss*}", "route", route_to_json(&vip->route), "pin", vip->pin,
                           "planned", vip->planned));
}

static bool load_vip(struct site *site, json_t *json, GError **error)
{
    g_autofree struct route *route = route_from_json(json_object_get(json, "route"), error);

    if (!route)
        return false;

    struct vip *vip = vip_get(site, &route->vip);

    route_clear(&vip->route);
    vip->route = *route;
    vip->pin = g_strdup(json_string_value(json_object_get(json, "pin")));
    vip->planned = g_strdup(json_string_value(json_object_get(json, "planned")));

    /* Its last step may not have reached the agents, so it counts as moving until they have it. */
    vip->origin = g_strdup(route->leaver ? route->leaver : route->holder ? route->holder : SMUX);
    vip_resume(site, vip);
    return true;
}

struct loader {
    struct site *site;
    bool (*load)(struct site *site, json_t *json, GError **error);
};

static bool load_entry(void *context, const char *key, const char *value, GError **error)
{
    const struct loader *loader = context;
    g_autoptr(json_t) json = json_loads(value, 0, NULL);

    if (loader->load(loader->site, json, error))
        return true;
    g_prefix_error(error, "stored entry %s: ", key);
    return false;
}

/* Each kind depends on those before it. */
bool site_load(struct site *site, GError **error)
{
    static const struct store_reader pools = {decode_pool, (GDestroyNotify)service_free, load_pool};
    struct loader counters = {site, load_counters}, nodes = {site, load_node};
    struct loader vips = {site, load_vip};

    return store_scan(site->store, "site/counters", load_entry, &counters, error) &&
           store_scan(site->store, "site/node/", load_entry, &nodes, error) &&
           store_read(site->store, "site/pool/", &pools, site, error) &&
           store_scan(site->store, "site/vip/", load_entry, &vips, error);
}
