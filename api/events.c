#include "api/events.h"

#include <inttypes.h>

#include "controller/store_reader.h"
#include "lib/log.h"

/* One tenant's part of the log. The events that are of no tenant make one too. */
struct part {
    char *tenant;
    GQueue events; /* Oldest first. */
};

struct events {
    struct store *store;
    GTree *log;        /* Its keys are the events, by id. */
    GHashTable *parts; /* By tenant. None is empty. */
    GTree *by_size;    /* The same as keys, the largest first. */
    int64_t last_id, last_stored;
    GArray *dropped; /* Of int64_t: ids that have left the log and not yet the store. */
};

struct event_key {
    char s[32];
};

static struct event_key key_of(int64_t id)
{
    struct event_key key;
    g_snprintf(key.s, sizeof key.s, "event/%016" PRIx64, id);
    return key;
}

json_t *timestamp_now(void)
{
    g_autoptr(GDateTime) now = g_date_time_new_now_utc();
    g_autofree char *text = g_date_time_format(now, "%Y-%m-%dT%H:%M:%S.%fZ");
    return json_string(text);
}

static json_t *valid_text(const char *text)
{
    g_autofree char *valid = text ? g_utf8_make_valid(text, -1) : NULL;
    return valid ? json_string(valid) : json_null();
}

json_t *event_new(const char *author, const char *tenant, const char *kind, const char *subject,
                  const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *message = g_strdup_vprintf(format, args);
    va_end(args);
    return json_pack("{si so so so ss so so}", "id", 0, "time", timestamp_now(), "author",
                     valid_text(author), "tenant", valid_text(tenant), "kind", kind, "subject",
                     valid_text(subject), "message", valid_text(message));
}

static int64_t id_of(const json_t *event)
{
    return member_int(event, "id");
}

static int compare_ids(const void *a, const void *b, void *context UNUSED)
{
    return (id_of(a) > id_of(b)) - (id_of(a) < id_of(b));
}

static int compare_sizes(const void *a, const void *b)
{
    const GQueue *x = &((const struct part *)a)->events, *y = &((const struct part *)b)->events;
    if (x->length != y->length)
        return x->length > y->length ? -1 : 1;
    return compare_ids(x->head->data, y->head->data, NULL);
}

static void part_free(void *data)
{
    struct part *part = data;
    g_queue_clear(&part->events);
    g_free(part->tenant);
    g_free(part);
}

/* The largest part gives way, so that a busy tenant pushes out only its own events. */
static void drop_one(struct events *events)
{
    struct part *part = g_tree_node_key(g_tree_node_first(events->by_size));
    g_tree_remove(events->by_size, part);
    json_t *event = g_queue_pop_head(&part->events);
    if (part->events.length)
        g_tree_insert(events->by_size, part, NULL);
    else
        g_hash_table_remove(events->parts, part->tenant);

    int64_t id = id_of(event);
    if (id <= events->last_stored)
        g_array_append_val(events->dropped, id);
    g_tree_remove(events->log, event);
}

static void append(struct events *events, json_t *event)
{
    struct part *part = g_hash_table_lookup(events->parts, member_text(event, "tenant"));
    if (part) {
        g_tree_remove(events->by_size, part);
    } else {
        part = g_new0(struct part, 1);
        part->tenant = g_strdup(member_text(event, "tenant"));
        g_hash_table_insert(events->parts, part->tenant, part);
    }
    g_queue_push_tail(&part->events, event);
    g_tree_insert(events->by_size, part, NULL);
    g_tree_insert(events->log, event, NULL);
    events->last_id = id_of(event);
    if (g_tree_nnodes(events->log) > MAX_EVENTS)
        drop_one(events);
}

static void announce(const json_t *event)
{
    const char *tenant = member_text(event, "tenant");
    log_info("%s %s%s%s: %s (by %s)", member_text(event, "kind"), tenant, *tenant ? "/" : "",
             member_text(event, "subject"), member_text(event, "message"),
             member_text(event, "author"));
}

void events_add(struct events *events, const char *author, const char *tenant, const char *kind,
                const char *subject, const char *message)
{
    json_t *event = event_new(author, tenant, kind, subject, "%s", message);
    json_object_set_new(event, "id", json_integer(events->last_id + 1));
    announce(event);
    append(events, event);
}

static void stage(struct store_batch *batch, const json_t *event)
{
    g_autofree char *text = json_dumps(event, JSON_COMPACT);
    store_batch_put(batch, key_of(id_of(event)).s, text);
}

bool events_commit(struct events *events, struct store_batch *batch, json_t *news, GError **error)
{
    g_autoptr(json_t) owned = news;
    size_t n_news = json_array_size(owned), first_kept = n_news - MIN(n_news, MAX_EVENTS), i;
    json_t *event;

    for (i = 0; i < events->dropped->len; i++)
        store_batch_delete(batch, key_of(g_array_index(events->dropped, int64_t, i)).s);
    for (GTreeNode *node = g_tree_node_last(events->log);
         node && id_of(g_tree_node_key(node)) > events->last_stored;
         node = g_tree_node_previous(node))
        stage(batch, g_tree_node_key(node));
    json_array_foreach(owned, i, event) {
        json_object_set_new(event, "id", json_integer(events->last_id + 1 + i));
        if (i >= first_kept)
            stage(batch, event);
    }
    if (!store_commit(events->store, batch, error))
        return false;

    g_array_set_size(events->dropped, 0);
    events->last_stored = events->last_id + n_news;
    json_array_foreach(owned, i, event) {
        announce(event);
        if (i >= first_kept)
            append(events, json_incref(event));
    }
    return true;
}

void events_flush(struct events *events)
{
    if (events->last_stored < events->last_id)
        events_commit(events, store_batch_new(), NULL, NULL);
}

static bool load_event(void *context, const char *key, const char *value, GError **error)
{
    struct events *events = context;
    json_t *event = json_loads(value, 0, NULL);
    int64_t id = id_of(event);
    if (id <= 0 || id > INT64_MAX / 2 || !g_str_equal(key, key_of(id).s)) {
        json_decref(event);
        return store_fail_damaged(key, error);
    }
    events->last_stored = id;
    append(events, event);
    return true;
}

struct events *events_load(struct store *store, GError **error)
{
    struct events *events = g_new(struct events, 1);
    *events = (struct events){
        .store = store,
        .log = g_tree_new_full(compare_ids, NULL, (GDestroyNotify)json_decref, NULL),
        .parts = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, part_free),
        .by_size = g_tree_new(compare_sizes),
        .dropped = g_array_new(false, false, sizeof(int64_t)),
    };
    if (!store_scan(store, "event/", load_event, events, error))
        g_clear_pointer(&events, events_free);
    return events;
}

void events_free(struct events *events)
{
    if (!events)
        return;
    g_array_unref(events->dropped);
    g_tree_destroy(events->by_size);
    g_hash_table_destroy(events->parts);
    g_tree_destroy(events->log);
    g_free(events);
}

json_t *events_list(const struct events *events, const char *tenant, int64_t since, int64_t before,
                    size_t limit)
{
    json_t *list = json_array();
    for (GTreeNode *node = g_tree_node_last(events->log); node && json_array_size(list) < limit;
         node = g_tree_node_previous(node)) {
        json_t *event = g_tree_node_key(node);
        if (id_of(event) <= since)
            break;
        if (tenant && !g_str_equal(member_text(event, "tenant"), tenant))
            continue;
        /* What lies beyond is of an earlier tenant with the same name. */
        if (tenant && g_str_equal(member_text(event, "kind"), "tenant-deleted"))
            break;
        if (id_of(event) < before)
            json_array_append(list, event);
    }
    return list;
}
