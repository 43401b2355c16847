#include "api/request.h"
#include "lib/log.h"

#define TICK_MS 50
#define FLUSH_MS 500 /* The site's own events are stored within this time. */

static void on_progress(void *api)
{
    api_recheck(api);
}

void api_drop_state(struct api *api)
{
    state_free(g_steal_pointer(&api->state));
    api_recheck(api);
    api->term = 0;
}

static bool begin_term(struct api *api, uint64_t term, GError **error)
{
    int64_t began = now_ms();
    api->term = term;
    if (!store_take_over(api->store, term, error))
        return false;
    api->state = state_load(api->loop, api->store, on_progress, api, error);
    if (!api->state)
        return false;
    site_start(api->state->site);
    log_info("leading the site %s: loaded %d services in %ld ms", store_site_id(api->store),
             g_tree_nnodes(api->state->intent->services), now_ms() - began);
    return true;
}

void api_follow_store(struct api *api)
{
    uint64_t term = store_term(api->store);
    if (term == api->term || api->closing)
        return;
    if (api->state) {
        g_autofree char *standing = store_standing(api->store);
        log_warning("no longer leading, and agents keep what they have: %s", standing);
    }
    api_drop_state(api);

    g_autoptr(GError) error = NULL;
    if (term && !begin_term(api, term, &error)) {
        log_error("cannot lead: %s", error->message);
        store_resign(api->store);
    }
}

static void on_tick(uv_timer_t *timer)
{
    struct api *api = timer->data;
    api_follow_store(api);
    api_recheck(api);
    if (api->state && now_ms() >= api->next_flush) {
        events_flush(api->state->events);
        api->next_flush = now_ms() + FLUSH_MS;
    }
}

struct api *api_new(uv_loop_t *loop, struct store *store, unsigned rate, GError **error)
{
    struct api *api = g_new(struct api, 1);
    *api = (struct api){
        .loop = loop,
        .store = store,
        .rate = rate,
        .listeners = g_ptr_array_new_with_free_func((GDestroyNotify)http_listener_free),
        .tick.data = api,
    };
    uv_timer_init(loop, &api->tick);
    uv_timer_start(&api->tick, on_tick, TICK_MS, TICK_MS);

    uint64_t term = store_term(store);
    if (term && !begin_term(api, term, error))
        g_clear_pointer(&api, api_free);
    return api;
}

bool api_listen(struct api *api, const struct http_options *options, GError **error)
{
    struct http_handlers handlers = request_handlers;
    handlers.context = api;
    struct http_listener *listener = http_listen(api->loop, options, &handlers, error);
    if (listener)
        g_ptr_array_add(api->listeners, listener);
    return listener;
}

static void on_closed(uv_handle_t *handle)
{
    g_free(handle->data);
}

void api_free(struct api *api)
{
    if (!api)
        return;
    if (api->state)
        events_flush(api->state->events);
    api_drop_state(api);
    api->closing = true;
    g_ptr_array_unref(api->listeners);
    uv_close((uv_handle_t *)&api->tick, on_closed);
}
