/* Tarjan's strongly connected components, from each service to its callers, with a stack of its own
 * because a chain of calls may be as long as the list of services. */
#include "controller/planner/levels.h"

struct visit {
    uint32_t number, lowest; /* From 1. */
    uint32_t next_call;
    bool open; /* Its component is not complete. */
};

struct walk {
    const struct plan_input *input;
    struct service_level *levels;
    struct visit *visits;
    uint32_t *path, *pending;
    uint32_t depth, n_pending, n_visited;
};

static void enter(struct walk *walk, uint32_t service)
{
    walk->n_visited++;
    walk->visits[service] = (struct visit){walk->n_visited, walk->n_visited, 0, true};
    walk->path[walk->depth++] = service;
    walk->pending[walk->n_pending++] = service;
}

/* Every caller outside the component has its level by now. A caller in a cycle does not move, so
 * nobody need wait for it. */
static void close_component(struct walk *walk, uint32_t root)
{
    uint32_t end = walk->n_pending;

    while (walk->pending[--walk->n_pending] != root)
        continue;
    for (uint32_t i = walk->n_pending; i < end; i++) {
        struct service_level *level = &walk->levels[walk->pending[i]];

        ARRAY_FOREACH(struct plan_call, call, input_service(walk->input, walk->pending[i])->calls) {
            struct service_level *caller = &walk->levels[call->caller];

            caller->calls = true;
            if (walk->visits[call->caller].open)
                level->in_cycle = true;
            else if (!caller->in_cycle)
                level->level = MAX(level->level, caller->level + 1);
        }
    }
    for (uint32_t i = walk->n_pending; i < end; i++)
        walk->visits[walk->pending[i]].open = false;
}

static void step(struct walk *walk)
{
    uint32_t service = walk->path[walk->depth - 1], caller;
    const GArray *calls = input_service(walk->input, service)->calls;
    struct visit *visit = &walk->visits[service];

    if (visit->next_call == calls->len) {
        walk->depth--;
        if (visit->lowest == visit->number)
            close_component(walk, service);
        return;
    }
    caller = g_array_index(calls, struct plan_call, visit->next_call).caller;
    if (!walk->visits[caller].number) {
        enter(walk, caller);
        return;
    }
    if (walk->visits[caller].open)
        visit->lowest = MIN(visit->lowest, walk->visits[caller].lowest);
    visit->next_call++;
}

struct service_level *service_levels(const struct plan_input *input)
{
    uint32_t n = input->services->len;
    g_autofree struct visit *visits = g_new0(struct visit, n);
    g_autofree uint32_t *path = g_new(uint32_t, n);
    g_autofree uint32_t *pending = g_new(uint32_t, n);
    struct walk walk = {.input = input,
                        .levels = g_new0(struct service_level, n),
                        .visits = visits,
                        .path = path,
                        .pending = pending};

    for (uint32_t service = 0; service < n; service++) {
        if (!visits[service].number)
            enter(&walk, service);
        while (walk.depth)
            step(&walk);
    }
    return walk.levels;
}
