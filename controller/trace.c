/* Explains where a flow goes. It decodes the very record that the agents were sent, and looks it up
 * with the hash and the mapping choice that they use. */
#include <netinet/in.h>

#include "controller/state.h"
#include "lib/hash.h"

struct trace {
    const struct site *site;
    const struct vip *vip;
    const struct service *service;
    json_t *result;
};

G_GNUC_PRINTF(2, 3) static void explain(struct trace *trace, const char *format, ...)
{
    va_list args;

    va_start(args, format);
    json_array_append_new(json_object_get(trace->result, "why"), json_vsprintf(format, args));
    va_end(args);
}

static void set_text(struct trace *trace, const char *key, const char *text)
{
    json_object_set_new(trace->result, key, json_string(text));
}

static json_t *backend_name(const struct service *service, uint16_t index)
{
    return json_string(
        endpoint_text(&service->backends[index].address, service->backends[index].port).s);
}

static void trace_mux(struct trace *trace, const struct mapping *mapping)
{
    const char *mux = mapping->on_tor ? mapping->rack : vip_mux(trace->site, trace->vip);

    set_text(trace, "mux", mux);
    if (mapping->on_tor)
        explain(trace, "The source is in the rack of %s, which has a local mapping.", mux);
    else if (strcmp(mux, SMUX))
        explain(trace, "%s announces the VIP, by %s choice.", mux,
                trace->vip->pin ? "an operator's" : "the planner's");
    else if (trace->vip->route.holder)
        explain(trace, "%s holds the VIP but is down, so the SMuxes' aggregate takes it.",
                trace->vip->route.holder);
    else
        explain(trace, "No switch announces the VIP, so the SMuxes' aggregate takes it.");
}

static void trace_backend(struct trace *trace, uint16_t index)
{
    const struct backend *backend = &trace->service->backends[index];
    const struct node *host = directory_find(trace->site->node_directory, &backend->host);
    const struct route *route = &trace->vip->route;

    json_object_set_new(trace->result, "backend", backend_name(trace->service, index));
    set_text(trace, "host", host ? host->name : addr_text(&backend->host).s);
    if (route->n_parts && !strcmp(member_text(trace->result, "mapping"), "residual"))
        explain(trace, "The pool is too large for one switch: this backend's part is on %s.",
                route->parts[backend->part % route->n_parts].holder);
}

static void trace_bucket(struct trace *trace, const struct mapping *mapping, uint32_t bucket)
{
    const struct service *service = trace->service;
    uint16_t owner = mapping->owner[bucket];
    uint32_t first = mapping->first[bucket], end = mapping->first[bucket + 1];

    json_object_set_new(trace->result, "bucket", json_integer(bucket));
    for (uint32_t i = first; i < end; i++)
        json_array_append_new(json_object_get(trace->result, "candidates"),
                              backend_name(service, mapping->candidates[i]));
    if (owner == NO_BACKEND) {
        explain(trace, "Bucket %u has no owner, so a new connection is refused.", bucket);
    } else {
        trace_backend(trace, owner);
        explain(trace, "A new connection goes to %s, which owns bucket %u of %u.",
                member_text(trace->result, "backend"), bucket, service->n_buckets);
    }
    if (protocol_is_l7(service->settings.protocol)) {
        explain(trace, "That is an L7 instance, which picks a backend by the service's rules.");
        return;
    }
    if (mapping->second && mapping->second[bucket] != owner) {
        json_object_set_new(trace->result, "second",
                            backend_name(service, mapping->second[bucket]));
        explain(trace, "If it is busy, it passes the connection to %s.",
                member_text(trace->result, "second"));
    }
    if (end - first > (owner != NO_BACKEND))
        explain(trace, "An open connection is relayed to whichever candidate holds it.");
}

/* Leaves no result for a reply that is to none of the service's port blocks. */
static void trace_service(struct trace *trace, const struct addr *source, uint16_t source_port,
                          uint16_t port, bool as_reply)
{
    const struct service *service = trace->service;
    const struct mapping *mapping = as_reply ? service->mappings : service_mapping(service, source);
    const struct port_block *block = NULL;
    uint16_t hash = flow_hash(source, htons(source_port));

    for (size_t i = 0; i < service->n_blocks; i++)
        if ((port & -service->blocks[i].count) == service->blocks[i].first)
            block = &service->blocks[i];
    if (as_reply && !block)
        return;

    trace->result = json_pack("{ss ss sn ss si sn s[] sn sn s[]}", "service",
                              service->settings.name, "tenant", service->settings.tenant, "mux",
                              "mapping", *mapping->rack ? mapping->rack : "residual", "hash", hash,
                              "bucket", "candidates", "backend", "host", "why");
    trace_mux(trace, mapping);
    if (as_reply)
        explain(trace, "Port %u is in a block from which the service opens connections.", port);
    if (as_reply && block->backend != NO_BACKEND)
        trace_backend(trace, block->backend);
    else
        trace_bucket(trace, mapping, (as_reply ? port : hash) & (service->n_buckets - 1));
}

json_t *site_trace(const struct site *site, const struct addr *source, uint16_t source_port,
                   const struct addr *vip, uint16_t port, bool udp, GError **error)
{
    struct trace trace = {.site = site, .vip = g_hash_table_lookup(site->vips, vip)};

    if (addr_is_v4(source) != addr_is_v4(vip)) {
        fail(error, ERROR_INVALID, "the source and the VIP are of different address families");
        return NULL;
    }
    for (size_t i = 0; trace.vip && !trace.result && i < trace.vip->pools->len; i++) {
        const struct pool *pool = trace.vip->pools->pdata[i];
        const struct settings *settings = &pool->spec.settings;
        bool listens = settings->port == port && udp == (settings->protocol == PROTOCOL_UDP);

        if (!pool->record.line || !(listens || pool->blocks->len))
            continue;

        g_autoptr(json_t) message = json_loads(pool->record.line, 0, NULL);
        struct service *service = service_from_json(json_object_get(message, "record"), error);

        if (!(trace.service = service))
            return NULL;
        trace_service(&trace, source, source_port, port, !listens);
        service_free(service);
    }
    if (!trace.result)
        fail(error, ERROR_NOT_FOUND, "no service has %s %s, so a mux refuses the flow",
             udp ? "UDP" : "TCP", endpoint_text(vip, port).s);
    return trace.result;
}
