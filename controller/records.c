/* Who reads which record, and the messages that keep them up to date. */
#include <sodium.h>

#include "controller/state.h"

void record_init(struct record *record, struct pool *pool, json_t *removal)
{
    GString *line = g_string_new(NULL);

    lines_append(line, "remove", removal);
    *record = (struct record){
        .removal = g_string_free(line, false),
        .readers = g_ptr_array_new(),
        .former = g_ptr_array_new(),
        .pool = pool,
    };
}

void record_clear(struct record *record)
{
    g_free(record->line);
    g_free(record->removal);
    g_ptr_array_unref(record->readers);
    g_ptr_array_unref(record->former);
}

static GString *outbox(struct site *site, struct node *node)
{
    if (node->outbox) {
        g_hash_table_add(site->talking, node);
        site_wake(site);
    }
    return node->outbox;
}

void node_send(struct site *site, struct node *node, const char *type, json_t *body)
{
    if (outbox(site, node))
        lines_append(node->outbox, type, body);
    else
        json_decref(body);
}

/* A node with no session misses the line, and is behind until it has had a snapshot. */
static void send_line(struct site *site, struct node *node, const char *line)
{
    node->sent = site->generation;
    if (outbox(site, node)) {
        g_string_append(node->outbox, line);
        g_hash_table_add(site->uncommitted, node);
    }
}

static int compare_pointers(const void *a, const void *b)
{
    uintptr_t x = *(const uintptr_t *)a, y = *(const uintptr_t *)b;

    return (x > y) - (x < y);
}

static void sort_and_dedupe(GPtrArray *nodes)
{
    size_t kept = 0;

    g_ptr_array_sort(nodes, compare_pointers);
    for (size_t i = 0; i < nodes->len; i++)
        if (!kept || nodes->pdata[kept - 1] != nodes->pdata[i])
            nodes->pdata[kept++] = nodes->pdata[i];
    g_ptr_array_set_size(nodes, kept);
}

static void dismiss_readers(struct site *site, struct record *record, const GPtrArray *staying)
{
    for (size_t i = record->former->len; i-- > 0;) {
        const struct node *node = record->former->pdata[i];

        if (node_has(node, record->generation) || node->silent)
            g_ptr_array_remove_index_fast(record->former, i);
    }
    for (size_t i = 0; i < record->readers->len; i++) {
        struct node *node = record->readers->pdata[i];

        if (staying->len &&
            bsearch(&node, staying->pdata, staying->len, sizeof node, compare_pointers))
            continue;
        g_hash_table_remove(node->records, record);
        g_ptr_array_add(record->former, node);
        send_line(site, node, record->removal);
        record->generation = site->generation;
    }
}

void record_publish(struct site *site, struct record *record, bool changed, char *line,
                    GPtrArray *readers)
{
    sort_and_dedupe(readers);
    dismiss_readers(site, record, readers);
    g_ptr_array_unref(record->readers);
    record->readers = readers;
    if (changed) {
        g_free(record->line);
        record->line = line;
        record->generation = site->generation;
        for (size_t i = 0; i < site->smuxes->len; i++)
            send_line(site, site->smuxes->pdata[i], line ? line : record->removal);
    } else {
        g_free(line);
    }
    for (size_t i = 0; i < readers->len; i++) {
        struct node *node = readers->pdata[i];

        if (g_hash_table_add(node->records, record) || changed) {
            send_line(site, node, record->line);
            record->generation = site->generation;
        }
    }
}

const struct node *record_laggard(const struct site *site, const struct record *record,
                                  uint64_t generation, bool with_muxes)
{
    const GPtrArray *groups[] = {record->readers, record->former, site->smuxes};

    for (size_t g = 0; g < G_N_ELEMENTS(groups); g++) {
        for (size_t i = 0; i < groups[g]->len; i++) {
            const struct node *node = groups[g]->pdata[i];

            if ((with_muxes || !node_is_mux(node)) && !node_has(node, generation) &&
                node_is_awaited(site, node))
                return node;
        }
    }
    return NULL;
}

static json_t *settings_record(const struct site *site)
{
    json_t *racks = json_array();

    TABLE_FOREACH(struct rack *, rack, site->racks)
        json_array_append_new(racks, json_pack("{ss so}", "name", rack->name, "prefixes",
                                               prefixes_to_json(rack->prefixes)));
    return json_pack("{sO* sO* sO* sO* ss so}", "fabric", json_object_get(site->settings, "fabric"),
                     "pools", json_object_get(site->settings, "pools"), "mtu",
                     json_object_get(site->settings, "mtu"), "relay",
                     json_object_get(site->settings, "relay"), "transit",
                     prefix_text(&site->transit).s, "racks", racks);
}

static char *settings_for_instances(const struct site *site)
{
    g_autoptr(json_t) record = settings_record(site);
    char secret[2 * sizeof site->secret + 1];

    sodium_bin2hex(secret, sizeof secret, site->secret, sizeof site->secret);
    json_object_set_new(record, "secret", json_string(secret));
    json_object_set(record, "stores", json_object_get(site->settings, "stores"));
    json_object_set(record, "store_replicas", json_object_get(site->settings, "store_replicas"));
    return json_dumps(record, JSON_COMPACT);
}

void node_send_settings(struct site *site, struct node *node)
{
    if (!site->settings_line) {
        g_autoptr(json_t) record = settings_record(site);

        site->settings_line = json_dumps(record, JSON_COMPACT);
    }

    g_autofree char *private = node->role == ROLE_L7 ? settings_for_instances(site) : NULL;
    g_autofree char *line =
        g_strconcat("{\"type\":\"site\",\"drained\":", node->drained ? "true" : "false",
                    ",\"record\":", private ? private : site->settings_line, "}\n", NULL);

    node->settings_generation = site->generation;
    send_line(site, node, line);
}

static void send_record(struct site *site, struct node *node, const struct record *record)
{
    if (record->line)
        send_line(site, node, record->line);
}

/* After a restart every host wants a snapshot at once, and growing their outboxes step by step
 * would copy each one twice. */
static void make_room(struct node *node)
{
    size_t used = node->outbox->len, size = 0;

    TABLE_FOREACH(struct record *, record, node->records)
        size += strlen(record->line);
    g_string_truncate(g_string_set_size(node->outbox, used + size), used);
}

void node_send_snapshot(struct site *site, struct node *node)
{
    node_send_settings(site, node);
    make_room(node);
    TABLE_FOREACH(struct record *, record, node->records)
        send_record(site, node, record);
    if (node->role == ROLE_SMUX) {
        TABLE_FOREACH(struct pool *, pool, site->pools)
            send_record(site, node, &pool->record);
        for (size_t i = 0; i < site->gone->len; i++)
            send_record(site, node, &((struct pool *)site->gone->pdata[i])->record);
        TABLE_FOREACH(struct vip *, vip, site->vips)
            send_record(site, node, &vip->record);
    }
    nodes_commit(site);
}

void nodes_commit(struct site *site)
{
    char line[128];

    g_snprintf(line, sizeof line,
               "{\"type\":\"commit\",\"generation\":%" PRIu64 ",\"revision\":%" PRIu64 "}\n",
               site->generation, store_revision(site->store));
    TABLE_FOREACH(struct node *, node, site->uncommitted)
        g_string_append(node->outbox, line);
    g_hash_table_remove_all(site->uncommitted);
}
