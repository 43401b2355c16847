/* Replies that are held until what the request changed is on disk, and installed by the nodes. */
#include "api/endpoints.h"
#include "api/messages.h"

#define MAX_PROBLEMS 10

void request_await_service(struct request *request, const char *tenant, const char *name)
{
    request->awaited.any = true;
    if (!request->awaited.services)
        request->awaited.services = json_array();
    json_array_append_new(request->awaited.services,
                          json_pack("{ss ss}", "tenant", tenant, "name", name));
}

void request_await_node(struct request *request, const char *name)
{
    request->awaited.any = true;
    if (!request->awaited.nodes)
        request->awaited.nodes = json_array();
    json_array_append_new(request->awaited.nodes, json_string(name));
}

void request_await_site(struct request *request)
{
    request->awaited.any = request->awaited.site = true;
}

/* NULL when there is nothing more to wait for. A service that was ready once is not asked again, so
 * a large apply costs its size once, and a busy service cannot hold it up for ever. */
static char *waiting_for(struct awaited *awaited, const struct state *state)
{
    if (!state)
        return g_strdup("a new leader");
    size_t n_services = json_array_size(awaited->services);
    for (; awaited->n_done < n_services; awaited->n_done++) {
        const json_t *service = json_array_get(awaited->services, awaited->n_done);
        const char *name = member_text(service, "name");
        g_autofree char *cause =
            site_service_waiting(state->site, member_text(service, "tenant"), name);
        if (cause && n_services > 1)
            return g_strdup_printf("%s (%s, service %zu of %zu)", cause, name, awaited->n_done + 1,
                                   n_services);
        if (cause)
            return g_steal_pointer(&cause);
    }
    for (size_t i = 0; i < json_array_size(awaited->nodes); i++) {
        char *cause =
            site_node_waiting(state->site, json_string_value(json_array_get(awaited->nodes, i)));
        if (cause)
            return cause;
    }
    return awaited->site ? site_waiting(state->site) : NULL;
}

/* A service can be installed everywhere and still serve nobody. */
static json_t *problems_of(const json_t *services, const struct state *state)
{
    json_t *problems = json_array();
    for (size_t i = 0; i < json_array_size(services) && json_array_size(problems) < MAX_PROBLEMS;
         i++) {
        const json_t *service = json_array_get(services, i);
        const char *name = member_text(service, "name");
        g_autoptr(json_t) status =
            site_service_status(state->site, member_text(service, "tenant"), name);
        if (*member_text(status, "problem"))
            json_array_append_new(problems,
                                  json_sprintf("%s: %s", name, member_text(status, "problem")));
    }
    return problems;
}

/* Documents that are meant to be written back cannot say `ready`: for them a 202 means "not yet".
 */
static void send_reply(struct request *request, const char *waiting)
{
    const struct state *state = request->api->state;
    const struct schema *shape = request->endpoint->reply;
    json_t *reply = request->reply;
    if (shape == &progress_schema || (shape == &applied_schema && request->awaited.any)) {
        json_object_set_new(reply, "ready", json_boolean(!waiting));
        json_object_set_new(reply, "waiting", waiting ? json_string(waiting) : json_null());
        if (!waiting)
            json_object_set_new(reply, "problems", problems_of(request->awaited.services, state));
    } else if (shape == &service_schema && request->awaited.any && state) {
        json_object_set_new(reply, "status",
                            site_service_status(state->site, member_text(reply, "tenant"),
                                                member_text(reply, "name")));
    }
    unsigned status = request->status ?: request->endpoint->status ?: 200;
    bool late = waiting && json_object_get(request->query, "wait");
    request_send_json(request, late ? 202 : status, reply);
}

/* False if the request is to be held for longer. */
static bool try_reply(struct request *request, bool held)
{
    const struct state *state = request->api->state;
    g_autofree char *waiting = request->awaited.any ? waiting_for(&request->awaited, state) : NULL;
    if (waiting && state && now_ms() < request->awaited.deadline)
        return false;
    if (held)
        g_queue_unlink(&request->api->waiting, &request->link);
    send_reply(request, waiting);
    return true;
}

void request_conclude(struct request *request)
{
    double seconds = json_number_value(json_object_get(request->query, "wait"));
    request->awaited.deadline = now_ms() + (int64_t)(seconds * 1000);
    if (store_is_synced(request->api->store) && try_reply(request, false))
        return;

    /* The sync waits for the end of the site's next step. One then serves the requests that came
     * together, and the tables that follow from them. */
    g_queue_push_tail_link(&request->api->waiting, &request->link);
    if (request->api->state)
        site_wake(request->api->state->site);
}

void api_recheck(struct api *api)
{
    store_sync(api->store);
    for (GList *link = api->waiting.head, *next; link; link = next) {
        next = link->next;
        try_reply(link->data, true);
    }
}
