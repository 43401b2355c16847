#include "switch-agent/holding.h"

#include <netinet/in.h>
#include <string.h>

#include "lib/tunnel.h"
#include "switch-agent/remember.h"

/* In the service table. A local mapping adds the length of its source prefix. */
enum priority {
    PRIORITY_BLOCK = 10,
    PRIORITY_RESIDUAL = 20,
    PRIORITY_LOCAL = 100,
};

struct compiler {
    struct holding *holding;
    GPtrArray *flows;
    const struct switch_profile *profile;
    const struct duty *duty;
    const struct service *service;
};

static bool is_me(const struct switch_profile *profile, const char *name)
{
    return !g_strcmp0(profile->name, name);
}

struct duty duty_of(const struct switch_profile *profile, const struct service *service,
                    const struct route *route)
{
    struct duty duty = {.service = service, .route = route};

    duty.head = route && (is_me(profile, route->holder) || is_me(profile, route->leaver));
    for (size_t i = 0; route && i < route->n_parts; i++)
        duty.part_holder |= is_me(profile, route->parts[i].holder);
    for (size_t i = 1; i < service->n_mappings; i++)
        if (service->mappings[i].on_tor && is_me(profile, service->mappings[i].rack))
            duty.local = &service->mappings[i];
    return duty;
}

static void forget_versions(struct holding *holding, enum mapping_kind kind)
{
    if (holding->versions[kind])
        versions_clear(holding->versions[kind]);
    g_clear_pointer(&holding->versions[kind], g_free);
}

struct holding *holding_new(uint32_t id)
{
    struct holding *holding = g_new(struct holding, 1);

    *holding = (struct holding){.id = id, .stale = true, .flows = flows_new()};
    return holding;
}

void holding_free(struct holding *holding)
{
    if (!holding)
        return;
    for (int kind = 0; kind < N_MAPPING_KINDS; kind++)
        forget_versions(holding, kind);
    g_ptr_array_unref(holding->flows);
    g_free(holding);
}

static char *match_port(const struct settings *settings, uint8_t protocol, uint16_t port,
                        uint16_t mask)
{
    const struct family *family = family_of(&settings->vip);

    return g_strdup_printf("%s,%s=%s,ip_frag=no,tp_dst=%u/%#x",
                           protocol == IPPROTO_UDP ? family->udp : family->tcp, family->destination,
                           addr_text(&settings->vip).s, port, mask);
}

static char *match_service(const struct settings *settings)
{
    return match_port(settings, protocol_number(settings->protocol), settings->port, UINT16_MAX);
}

static struct actions deliver_actions(const struct backend *backend)
{
    const struct addr *end = addr_is_set(&backend->host) ? &backend->host : &backend->address;

    return tunnel_actions(end, TUNNEL_DELIVER,
                          backend->agentless ? TUNNEL_STOCK_DEVICE : backend->id);
}

static bool has_tunnel_end(const struct backend *backend)
{
    return backend && (backend->agentless || addr_is_set(&backend->host));
}

/* A switch that only holds a part takes the residual mapping's packets from the tunnel alone. */
static const char *residual_port(const struct duty *duty)
{
    return duty->head ? "" : ",in_port=0";
}

static void classify(struct compiler *c)
{
    const struct service *service = c->service;
    const struct family *family = family_of(&service->settings.vip);
    g_autofree char *match = match_service(&service->settings);

    if (c->duty->head || c->duty->part_holder)
        flows_add(c->flows, TABLE_SERVICE, PRIORITY_RESIDUAL,
                  "%s%s actions=set_field:%u->reg2,goto_table:%d", match, residual_port(c->duty),
                  service->id, TABLE_COUNT);

    for (size_t i = 1; i < service->n_mappings; i++) {
        const struct mapping *mapping = &service->mappings[i];
        g_autofree char *actions =
            mapping == c->duty->local
                ? g_strdup_printf("set_field:%u->reg2,set_field:%d->reg3,goto_table:%d",
                                  service->id, LOCAL, TABLE_COUNT)
                : g_strdup_printf("set_field:%d->reg6,goto_table:%d", HANDOFF_OTHER_RACK,
                                  TABLE_PASS);

        for (size_t j = 0; j < mapping->sources->len; j++) {
            const struct prefix *source = &g_array_index(mapping->sources, struct prefix, j);

            if (addr_is_v4(&source->addr) == addr_is_v4(&service->settings.vip))
                flows_add(c->flows, TABLE_SERVICE, PRIORITY_LOCAL + source->length,
                          "%s,%s=%s actions=%s", match, family_of(&source->addr)->source,
                          prefix_text(source).s, actions);
        }
    }

    /* The rest of a VIP that another switch holds goes back to the kernel, to be routed there. */
    if (c->duty->local && !c->duty->head)
        flows_add(c->flows, TABLE_PASS, 1, "in_port=LOCAL,%s,%s=%s actions=in_port", family->ip,
                  family->destination, addr_text(&service->settings.vip).s);
    flows_add(c->flows, TABLE_COUNT, 1, "reg2=%u actions=goto_table:%d", service->id, TABLE_METER);
    if (service->settings.rate_mbps)
        flows_add(c->flows, TABLE_METER, 1, "reg2=%u actions=meter:%u,goto_table:%d", service->id,
                  METER_BASE | service->id, TABLE_HASH);
}

static void add_block(struct compiler *c, const struct port_block *block)
{
    static const uint8_t protocols[] = {IPPROTO_TCP, IPPROTO_UDP};
    const struct service *service = c->service;

    if (block->backend == NO_BACKEND) {
        g_autofree char *match =
            match_port(&service->settings, IPPROTO_TCP, block->first, -block->count);

        flows_add(c->flows, TABLE_SERVICE, PRIORITY_BLOCK,
                  "%s%s actions=set_field:%u->reg2,move:tcp_dst[]->reg0[0..15],goto_table:%d",
                  match, residual_port(c->duty), service->id, TABLE_BUCKET);
        return;
    }

    const struct backend *backend = &service->backends[block->backend];

    if (!c->duty->head || !has_tunnel_end(backend))
        return;
    c->holding->cost.tunnels++;
    for (size_t i = 0; i < G_N_ELEMENTS(protocols); i++) {
        g_autofree char *match =
            match_port(&service->settings, protocols[i], block->first, -block->count);

        flows_add(c->flows, TABLE_SERVICE, PRIORITY_BLOCK, "%s actions=%s", match,
                  deliver_actions(backend).s);
    }
}

/* One mapping's share of the bucket and tunnel tables. */
struct table_writer {
    struct compiler *c;
    enum mapping_kind kind;
    GHashTable *backends, *parts; /* Those that have their tunnel entry. */
};

static void point_at_backend(struct table_writer *w, const struct backend *backend,
                             unsigned version, uint32_t bucket, uint32_t size)
{
    struct compiler *c = w->c;
    struct budget *cost = version ? &c->holding->history_cost : &c->holding->cost;

    cost->buckets++;
    flows_add(c->flows, TABLE_BUCKET, version ? 2 : 1,
              "reg2=%u,reg3=%d,reg4=%u/%#x,reg0=%u/%#x actions=set_field:%u->reg5,goto_table:%d",
              c->service->id, w->kind, version, version ? UINT32_MAX : 0, bucket, size - 1,
              backend->id, TABLE_BACKEND);
    if (g_hash_table_add(w->backends, GUINT_TO_POINTER(backend->id))) {
        cost->tunnels++;
        flows_add(c->flows, TABLE_BACKEND, 1, "reg2=%u,reg3=%d,reg5=%u actions=%s", c->service->id,
                  w->kind, backend->id, deliver_actions(backend).s);
    }
}

/* Only for packets from the kernel: one that a head has sent here must not go to a third switch. */
static void point_at_part(struct table_writer *w, unsigned part, uint32_t bucket, uint32_t size)
{
    struct compiler *c = w->c;

    c->holding->cost.buckets++;
    flows_add(c->flows, TABLE_BUCKET, 1,
              "reg2=%u,reg3=%d,reg0=%u/%#x actions=set_field:%u->reg5,goto_table:%d",
              c->service->id, w->kind, bucket, size - 1, part, TABLE_PART);
    if (g_hash_table_add(w->parts, GUINT_TO_POINTER(part))) {
        c->holding->cost.tunnels++;
        flows_add(c->flows, TABLE_PART, 1, "in_port=LOCAL,reg2=%u,reg5=%u actions=%s",
                  c->service->id, part,
                  tunnel_actions(&c->duty->route->parts[part].address, TUNNEL_HANDOFF, 0).s);
    }
}

static void add_history(struct table_writer *w, const struct mapping *mapping, uint32_t size)
{
    struct compiler *c = w->c;
    struct versions **slot = &c->holding->versions[w->kind];
    struct versions *versions = *slot ? *slot : (*slot = g_new0(struct versions, 1));

    versions_advance(versions, c->service, mapping, size);
    add_remember_flows(c->flows, c->service, w->kind, versions);
    for (size_t i = 0; i + 1 < versions->n; i++) {
        for (uint32_t bucket = 0, span = version_span(versions, i); bucket < span; bucket++) {
            const struct backend *owner =
                service_backend(c->service, version_exception(versions, i, bucket));

            if (has_tunnel_end(owner))
                point_at_backend(w, owner, versions->list[i].number, bucket, span);
        }
    }
}

static void add_mapping(struct compiler *c, enum mapping_kind kind, const struct mapping *mapping)
{
    g_autoptr(GHashTable) backends = g_hash_table_new(NULL, NULL);
    g_autoptr(GHashTable) parts = g_hash_table_new(NULL, NULL);
    struct table_writer w = {c, kind, backends, parts};
    const struct route *route = c->duty->route;
    const size_t n_parts = kind == RESIDUAL ? route->n_parts : 0;
    const uint32_t size = table_period(mapping->owner, c->service->n_buckets);

    for (uint32_t bucket = 0; bucket < size; bucket++) {
        const uint16_t index = mapping->owner[bucket];
        const struct backend *owner = index == NO_BACKEND ? NULL : &c->service->backends[index];

        if (!has_tunnel_end(owner))
            continue;
        if (!n_parts || is_me(c->profile, route->parts[owner->part % n_parts].holder))
            point_at_backend(&w, owner, 0, bucket, size);
        else if (c->duty->head)
            point_at_part(&w, owner->part % n_parts, bucket, size);
    }

    /* A bucket that changes part reaches a switch that never saw its connections. */
    if (c->service->settings.remember && c->profile->connections && !n_parts)
        add_history(&w, mapping, size);
    else
        forget_versions(c->holding, kind);
}

void holding_compile(struct holding *holding, const struct switch_profile *profile,
                     const struct duty *duty)
{
    struct compiler c = {holding, holding->flows, profile, duty, duty->service};

    g_ptr_array_set_size(holding->flows, 0);
    holding->cost = holding->history_cost = (struct budget){0};
    holding->stale = false;

    classify(&c);
    if (duty->head || duty->part_holder) {
        add_mapping(&c, RESIDUAL, &duty->service->mappings[0]);
        for (size_t i = 0; i < duty->service->n_blocks; i++)
            add_block(&c, &duty->service->blocks[i]);
    } else {
        forget_versions(holding, RESIDUAL);
    }
    if (duty->local)
        add_mapping(&c, LOCAL, duty->local);
    else
        forget_versions(holding, LOCAL);
}

void holding_refuse(struct holding *holding, const struct duty *duty)
{
    g_autofree char *match = match_service(&duty->service->settings);

    for (int kind = 0; kind < N_MAPPING_KINDS; kind++)
        forget_versions(holding, kind);
    holding->history_cost = (struct budget){0};
    g_ptr_array_set_size(holding->flows, 0);
    flows_add(holding->flows, TABLE_SERVICE, PRIORITY_RESIDUAL,
              "%s actions=set_field:%d->reg6,goto_table:%d", match, HANDOFF_NO_ROOM, TABLE_PASS);
}

bool holding_shed_history(struct holding *holding)
{
    bool shed = false;

    for (int kind = 0; kind < N_MAPPING_KINDS; kind++) {
        struct versions *versions = holding->versions[kind];

        for (size_t n = versions ? versions->n / 2 : 0; n; n--, shed = true)
            versions_remove(versions, 0);
    }
    return shed;
}
