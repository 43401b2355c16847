#include "api/events.h"

#include <inttypes.h>

#include "lib/log.h"

struct events {
    struct store *store;
    GQueue log; /* Of json_t, oldest first, with consecutive ids. */
    int64_t last_id;
    int64_t first_stored, last_stored; /* The store has these and all between. */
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

static void append(struct events *events, json_t *event)
{
    events->last_id = member_int(event, "id");
    g_queue_push_tail(&events->log, event);
    if (events->log.length > MAX_EVENTS)
        json_decref(g_queue_pop_head(&events->log));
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

static void stage(struct store_batch *batch, const json_t *event, int64_t first_kept)
{
    if (member_int(event, "id") < first_kept)
        return;
    g_autofree char *text = json_dumps(event, JSON_COMPACT);
    store_batch_put(batch, key_of(member_int(event, "id")).s, text);
}

bool events_commit(struct events *events, struct store_batch *batch, json_t *news, GError **error)
{
    g_autoptr(json_t) owned = news;
    int64_t last = events->last_id + json_array_size(owned);
    int64_t first_kept = MAX(events->first_stored, last - MAX_EVENTS + 1);

    for (int64_t id = events->first_stored; id < first_kept && id <= events->last_stored; id++)
        store_batch_delete(batch, key_of(id).s);
    for (GList *link = events->log.tail; link && member_int(link->data, "id") > events->last_stored;
         link = link->prev)
        stage(batch, link->data, first_kept);
    size_t i;
    json_t *event;
    json_array_foreach(owned, i, event) {
        json_object_set_new(event, "id", json_integer(events->last_id + 1 + i));
        stage(batch, event, first_kept);
    }
    if (!store_commit(events->store, batch, error))
        return false;

    events->first_stored = first_kept;
    events->last_stored = last;
    json_array_foreach(owned, i, event) {
        announce(event);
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
    int64_t id = member_int(event, "id");
    if (id <= 0 || id > INT64_MAX / 2 || !g_str_equal(key, key_of(id).s) ||
        (events->last_id && id != events->last_id + 1)) {
        json_decref(event);
        return fail(error, ERROR_INVALID, "the stored %s is damaged", key);
    }
    if (!events->last_id)
        events->first_stored = id;
    events->last_stored = id;
    append(events, event);
    return true;
}

struct events *events_load(struct store *store, GError **error)
{
    struct events *events = g_new(struct events, 1);
    *events = (struct events){.store = store, .first_stored = 1};
    if (!store_scan(store, "event/", load_event, events, error))
        g_clear_pointer(&events, events_free);
    return events;
}

void events_free(struct events *events)
{
    if (!events)
        return;
    g_queue_clear_full(&events->log, (GDestroyNotify)json_decref);
    g_free(events);
}

json_t *events_list(const struct events *events, const char *tenant, int64_t since, int64_t before,
                    size_t limit)
{
    json_t *list = json_array();
    for (GList *link = events->log.tail; link && json_array_size(list) < limit; link = link->prev) {
        json_t *event = link->data;
        if (member_int(event, "id") <= since)
            break;
        if (tenant && !g_str_equal(member_text(event, "tenant"), tenant))
            continue;
        /* What lies beyond is of an earlier tenant with the same name. */
        if (tenant && g_str_equal(member_text(event, "kind"), "tenant-deleted"))
            break;
        if (member_int(event, "id") < before)
            json_array_append(list, event);
    }
    return list;
}
