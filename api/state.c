#include "api/state.h"

static void on_event(void *context, const char *tenant, const char *kind, const char *subject,
                     const char *message)
{
    struct state *state = context;
    events_add(state->events, "controller", tenant, kind, subject, message);
}

static void on_progress(void *context)
{
    struct state *state = context;
    if (state->progress)
        state->progress(state->context);
}

struct state *state_load(uv_loop_t *loop, struct store *store, void (*progress)(void *context),
                         void *context, GError **error)
{
    struct state *state = g_new(struct state, 1);
    *state = (struct state){.progress = progress, .context = context};
    struct site_hooks hooks = {.context = state, .event = on_event, .progress = on_progress};

    state->events = events_load(store, error);
    state->tokens = state->events ? tokens_load(store, error) : NULL;
    state->site = state->tokens ? site_new(loop, store, &hooks, error) : NULL;
    state->intent = state->site ? intent_load(store, state->site, error) : NULL;
    if (!state->intent)
        g_clear_pointer(&state, state_free);
    return state;
}

void state_free(struct state *state)
{
    if (!state)
        return;
    if (state->site)
        site_free(state->site);
    intent_free(state->intent);
    tokens_free(state->tokens);
    events_free(state->events);
    g_free(state);
}
