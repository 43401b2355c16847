#include "controller/planner/plan_file.h"

#include "lib/schema.h"

#define MAX_GBPS 1e6
#define MIN_GBPS 1e-6
#define MAX_ENTRIES 1e9
#define CALLER_PREFIX "service:"

/* clang-format off */
#define TABLE_MEMBERS                                                                              \
    MEMBER("tunnel_entries", INTEGER, "Backends that a switch can hold.", .max = MAX_ENTRIES),     \
    MEMBER("ecmp_entries", INTEGER, "Buckets that it can hold.", .max = MAX_ENTRIES),              \
    MEMBER("connection_entries", INTEGER, "Connections that it can remember.", .max = MAX_ENTRIES)
#define COUNT(key, help) MEMBER(key, INTEGER, help, .min = 1, .max = FABRIC_MAX_SWITCHES)
#define SPEED(key, help, ...) MEMBER(key, NUMBER, help, .min = MIN_GBPS, .max = MAX_GBPS, __VA_ARGS__)

static const struct schema fabric_members[] = {
    COUNT("pods", "Of a fat-tree."),
    COUNT("tors_per_pod", "Of a fat-tree."),
    COUNT("aggs_per_pod", "Of a fat-tree."),
    COUNT("cores", "Of a fat-tree."),
    SPEED("tor_agg_gbps", "Each cable between a ToR and an agg.", .fallback = "10"),
    SPEED("agg_core_gbps", "Each cable between an agg and a core.", .fallback = "40"),
    MEMBER("switches", LIST, "Of any other fabric.", .min = 1, .max = FABRIC_MAX_SWITCHES,
           ITEMS(OBJECT, MEMBERS(
               MEMBER("name", NAME, "Unique.", .required = true),
               MEMBER("tier", CHOICE, "Its layer.", .required = true, .choices = tier_names),
               MEMBER("pod", INTEGER, "Switches of a pod may fail together.", .max = 1e6),
               MEMBER("prefixes", ANY, "Not used, but a site's topology has it."),
               MEMBER("servers", INTEGER, "Room for backends in its rack.", .max = MAX_ENTRIES),
               TABLE_MEMBERS))),
    MEMBER("links", LIST, "Cables between those switches.", .max = FABRIC_MAX_CABLES,
           ITEMS(OBJECT, MEMBERS(
               MEMBER("a", NAME, "One end.", .required = true),
               MEMBER("b", NAME, "The other.", .required = true),
               SPEED("gbps", "In each direction.", .required = true)))),
    MEMBER("servers_per_tor", INTEGER, "Room for backends in a rack.", .max = MAX_ENTRIES),
    TABLE_MEMBERS,
    MEMBER("host_routes", INTEGER, "VIPs on switches.", .max = MAX_ENTRIES, .fallback = "16384"),
    MEMBER("link_headroom", NUMBER, "The part kept free.", .max = 0.999, .fallback = "0.2"),
    SPEED("smux_gbps", "What one SMux carries.", .fallback = "3.6"),
    {0},
};

/* Services are checked one at a time, since a canonical copy of them all would double the memory. */
static const struct schema file_schema = {.type = SCHEMA_OBJECT, MEMBERS(
    MEMBER("synthetic", ANY, "How the workload was generated."),
    MEMBER("fabric", OBJECT, "The network.", .required = true, .members = fabric_members),
    MEMBER("services", ANY, "What to place.", .required = true))};

static const struct schema service_schema = {.type = SCHEMA_OBJECT, MEMBERS(
    MEMBER("name", TEXT, "Unique.", .required = true, .min = 1, .max = 255),
    MEMBER("vip", TEXT, "Services with the same one share a switch.", .min = 1, .max = 255),
    MEMBER("pin", NAME, "A switch, or smux."),
    MEMBER("backends", MAP, "By ToR.", .required = true, ITEMS(INTEGER, .max = PLAN_MAX_BACKENDS)),
    MEMBER("backend_gbps", NUMBER, "What one backend may be given.", .min = 1e-12, .max = 1e12),
    MEMBER("failure_domains", INTEGER, "The least number of racks.", .max = PLAN_MAX_BACKENDS),
    MEMBER("buckets", INTEGER, "ECMP entries of each mapping.", .min = 1, .max = MAX_ENTRIES),
    MEMBER("connections", NUMBER, "For a switch to remember.", .max = 1e12),
    MEMBER("demand", MAP, "Gbps by ToR, internet or service:NAME.", ITEMS(NUMBER, .max = MAX_GBPS)))};
/* clang-format on */

static void read_tables(const json_t *json, double *entries)
{
    for (enum switch_table t = 0; t < N_TABLES; t++)
        if (json_object_get(json, switch_table_names[t]))
            entries[t] = member_int(json, switch_table_names[t]);
}

static bool add_switch(struct fabric_builder *builder, const json_t *json,
                       struct fabric_switch added, GError **error)
{
    added.name = (char *)member_text(json, "name");
    added.tier = name_index(tier_names, member_text(json, "tier"));
    added.pod =
        added.tier != TIER_CORE && json_object_get(json, "pod") ? member_int(json, "pod") : -1;
    if (json_object_get(json, "servers"))
        added.servers = member_int(json, "servers");
    if (added.tier != TIER_TOR)
        added.servers = 0;
    read_tables(json, added.entries);
    if (g_str_equal(added.name, "smux") || g_str_equal(added.name, "internet"))
        return fail_at(error, ERROR_INVALID, "/name", "%s cannot name a switch", added.name);
    if (fabric_add_switch(builder, &added) == NO_SWITCH)
        return fail_at(error, ERROR_INVALID, "/name", "there is already a switch %s", added.name);
    return true;
}

static bool add_cable(struct fabric_builder *builder, const json_t *json, GHashTable *down,
                      GError **error)
{
    const char *a = member_text(json, "a"), *b = member_text(json, "b");
    uint32_t from = fabric_builder_find(builder, a), to = fabric_builder_find(builder, b);

    if (from == NO_SWITCH || to == NO_SWITCH)
        return fail_at(error, ERROR_INVALID, from == NO_SWITCH ? "/a" : "/b",
                       "there is no switch %s", from == NO_SWITCH ? a : b);
    if (from == to)
        return fail_at(error, ERROR_INVALID, "/b", "the link joins %s to itself", a);
    if (member_real(json, "gbps") > 0 &&
        !(down && (g_hash_table_contains(down, a) || g_hash_table_contains(down, b))))
        fabric_add_cable(builder, from, to, member_real(json, "gbps"));
    return true;
}

static bool add_topology(struct fabric_builder *builder, const json_t *topology,
                         const struct fabric_switch *defaults, GHashTable *down, GError **error)
{
    json_t *item;
    size_t i;

    if (json_array_size(json_object_get(topology, "switches")) > FABRIC_MAX_SWITCHES)
        return fail_at(error, ERROR_INVALID, "/switches", "the planner takes at most %d switches",
                       FABRIC_MAX_SWITCHES);
    json_array_foreach(json_object_get(topology, "switches"), i, item)
        if (!add_switch(builder, item, *defaults, error))
            return error_in_element(error, "switches", i);
    json_array_foreach(json_object_get(topology, "links"), i, item)
        if (!add_cable(builder, item, down, error))
            return error_in_element(error, "links", i);
    return true;
}

struct fabric *fabric_from_topology(const json_t *topology, const struct fabric_switch *defaults,
                                    GHashTable *down, GError **error)
{
    struct fabric_builder *builder = fabric_builder_new();
    bool added = add_topology(builder, topology, defaults, down, error);
    struct fabric *fabric = fabric_build(builder);

    if (!added)
        g_clear_pointer(&fabric, fabric_free);
    return fabric;
}

static const char *const fat_tree_keys[] = {"pods", "tors_per_pod", "aggs_per_pod", "cores", NULL};

static bool check_form(const json_t *json, GError **error)
{
    bool listed = json_object_get(json, "switches");

    for (const char *const *key = fat_tree_keys; *key; key++) {
        if (listed && json_object_get(json, *key))
            return fail_at(error, ERROR_INVALID, "", "give either %s or a list of switches", *key);
        if (!listed && !json_object_get(json, *key))
            return fail_at(error, ERROR_INVALID, "", "a fat-tree needs %s", *key);
    }
    if (!listed && json_object_get(json, "links"))
        return fail_at(error, ERROR_INVALID, "/links", "links go with a list of switches");
    return true;
}

static struct fabric *read_fat_tree(const json_t *json, const struct fabric_switch *defaults,
                                    GError **error)
{
    struct fat_tree shape = {.pods = member_int(json, "pods"),
                             .tors_per_pod = member_int(json, "tors_per_pod"),
                             .aggs_per_pod = member_int(json, "aggs_per_pod"),
                             .cores = member_int(json, "cores"),
                             .servers_per_tor = defaults->servers,
                             .tor_agg_gbps = member_real(json, "tor_agg_gbps"),
                             .agg_core_gbps = member_real(json, "agg_core_gbps")};
    double pods = shape.pods;
    double switches = shape.cores + pods * (shape.tors_per_pod + shape.aggs_per_pod);
    double cables = pods * (shape.cores + shape.tors_per_pod * shape.aggs_per_pod);

    if (switches > FABRIC_MAX_SWITCHES || cables > FABRIC_MAX_CABLES) {
        fail_at(error, ERROR_INVALID, "",
                "that makes %.0f switches and %.0f cables; the limits are %d and %d", switches,
                cables, FABRIC_MAX_SWITCHES, FABRIC_MAX_CABLES);
        return NULL;
    }
    memcpy(shape.entries, defaults->entries, sizeof shape.entries);
    return fabric_fat_tree(&shape);
}

static struct plan_input *read_fabric(const json_t *json, GError **error)
{
    struct fabric_switch defaults = {.servers = MAX_ENTRIES,
                                     .entries = {512, UNLIMITED, UNLIMITED}};
    struct fabric *fabric = NULL;
    struct plan_input *input;

    if (json_object_get(json, "servers_per_tor"))
        defaults.servers = member_int(json, "servers_per_tor");
    read_tables(json, defaults.entries);
    if (check_form(json, error))
        fabric = json_object_get(json, "switches")
                     ? fabric_from_topology(json, &defaults, NULL, error)
                     : read_fat_tree(json, &defaults, error);
    if (!fabric) {
        error_in_member(error, "fabric");
        return NULL;
    }
    input = plan_input_new(fabric);
    input->host_routes = member_int(json, "host_routes");
    input->link_headroom = member_real(json, "link_headroom");
    input->smux_gbps = member_real(json, "smux_gbps");
    return input;
}

/* A demand whose caller may come later in the file. */
struct pending_call {
    uint32_t service;
    char *key;
    double gbps;
};

struct reader {
    struct plan_input *input;
    GHashTable *services, *vips; /* Names to indexes plus one. */
    GArray *calls;
};

static uint32_t find_rack(const struct fabric *fabric, const char *name)
{
    uint32_t rack = fabric_find(fabric, name);

    return rack != NO_SWITCH && fabric->switches[rack].tier == TIER_TOR ? rack : NO_SWITCH;
}

static bool no_such_rack(const struct fabric *fabric, const struct plan_service *service,
                         const char *member, const char *key, GError **error)
{
    const GArray *racks = fabric->racks;

    if (!racks->len)
        fail_at(error, ERROR_INVALID, "", "service %s: the fabric has no ToR", service->name);
    else
        fail_at(error, ERROR_INVALID, "", "service %s: %s is not one of the ToRs, %s to %s%s",
                service->name, key, fabric->switches[g_array_index(racks, uint32_t, 0)].name,
                fabric->switches[g_array_index(racks, uint32_t, racks->len - 1)].name,
                g_str_equal(member, "demand") ? ", nor internet or service:NAME" : "");
    error_in_member(error, key);
    return error_in_member(error, member);
}

static bool read_backends(const struct fabric *fabric, struct plan_service *service,
                          const json_t *json, GError **error)
{
    uint64_t total = 0;
    const char *key;
    json_t *count;

    json_object_foreach(json_object_get(json, "backends"), key, count) {
        uint32_t rack = find_rack(fabric, key);

        if (rack == NO_SWITCH)
            return no_such_rack(fabric, service, "backends", key, error);
        ARRAY_ADD(struct rack_share, service->backends, rack, json_integer_value(count), 0);
        total += json_integer_value(count);
    }
    if (!total || total > PLAN_MAX_BACKENDS)
        return fail_at(error, ERROR_INVALID, "/backends",
                       "service %s must have from 1 to %d backends", service->name,
                       PLAN_MAX_BACKENDS);
    return true;
}

static bool read_demand(struct reader *reader, struct plan_service *service, const json_t *json,
                        GError **error)
{
    const struct fabric *fabric = reader->input->fabric;
    const char *key;
    json_t *value;

    json_object_foreach(json_object_get(json, "demand"), key, value) {
        uint32_t rack = find_rack(fabric, key);
        /* Less than a bit a second is nothing, and would only upset the arithmetic. */
        double gbps = json_number_value(value) < 1e-9 ? 0 : json_number_value(value);

        if (rack != NO_SWITCH)
            ARRAY_ADD(struct endpoint, service->sources, rack, gbps);
        else if (g_str_equal(key, "internet"))
            service->internet_gbps = gbps;
        else if (g_str_has_prefix(key, CALLER_PREFIX))
            ARRAY_ADD(struct pending_call, reader->calls, reader->input->services->len - 1,
                      g_strdup(key), gbps);
        else
            return no_such_rack(fabric, service, "demand", key, error);
    }
    return true;
}

static uint32_t find_vip(struct reader *reader, const char *label)
{
    uint32_t vip = GPOINTER_TO_UINT(g_hash_table_lookup(reader->vips, label));

    if (vip)
        return vip - 1;
    vip = plan_input_add_vip(reader->input);
    if (*label)
        g_hash_table_insert(reader->vips, g_strdup(label), GUINT_TO_POINTER(vip + 1));
    return vip;
}

static bool read_pin(const struct plan_input *input, struct plan_vip *vip, const char *name,
                     GError **error)
{
    uint32_t pin = fabric_find(input->fabric, name);

    if (!*name)
        return true;
    if (pin == NO_SWITCH && !g_str_equal(name, "smux"))
        return fail_at(error, ERROR_INVALID, "/pin", "%s is neither a switch nor smux", name);
    if (vip->pin != NOT_PINNED && vip->pin != pin)
        return fail_at(error, ERROR_INVALID, "/pin", "another service pins this VIP elsewhere");
    vip->pin = pin;
    return true;
}

static bool read_service(struct reader *reader, const json_t *given, GError **error)
{
    g_autoptr(json_t) json = schema_check(&service_schema, given, error);
    struct plan_input *input = reader->input;
    struct plan_service *service;

    if (!json)
        return false;
    service = plan_input_add_service(input, member_text(json, "name"),
                                     find_vip(reader, member_text(json, "vip")));
    if (!g_hash_table_insert(reader->services, service->name,
                             GUINT_TO_POINTER(input->services->len)))
        return fail_at(error, ERROR_INVALID, "/name", "there is already a service %s",
                       service->name);
    service->backend_gbps = member_real(json, "backend_gbps");
    service->failure_domains = MAX(1, member_int(json, "failure_domains"));
    service->buckets = member_int(json, "buckets");
    service->connections = member_real(json, "connections");
    return read_pin(input, input_vip(input, service->vip), member_text(json, "pin"), error) &&
           read_backends(input->fabric, service, json, error) &&
           read_demand(reader, service, json, error);
}

static bool read_services(struct reader *reader, const json_t *services, GError **error)
{
    json_t *service;
    size_t i;

    if (!json_is_array(services) || json_array_size(services) > PLAN_MAX_SERVICES)
        return fail_at(error, ERROR_INVALID, "/services", "expected a list of at most %d services",
                       PLAN_MAX_SERVICES);
    json_array_foreach(services, i, service)
        if (!read_service(reader, service, error))
            return error_in_element(error, "services", i);
    ARRAY_FOREACH(struct pending_call, call, reader->calls) {
        struct plan_service *called = input_service(reader->input, call->service);
        const char *name = call->key + strlen(CALLER_PREFIX);
        uint32_t caller = GPOINTER_TO_UINT(g_hash_table_lookup(reader->services, name));

        if (!caller) {
            fail_at(error, ERROR_INVALID, "",
                    "service %s is called by %s, which is not in the file", called->name, name);
            error_in_member(error, call->key);
            error_in_member(error, "demand");
            return error_in_element(error, "services", call->service);
        }
        if (call->gbps > 0)
            ARRAY_ADD(struct plan_call, called->calls, caller - 1, call->gbps);
    }
    return true;
}

struct plan_input *plan_input_from_json(const json_t *document, GError **error)
{
    g_autoptr(json_t) file = schema_check(&file_schema, document, error);
    g_autoptr(GHashTable) services = g_hash_table_new(g_str_hash, g_str_equal);
    g_autoptr(GHashTable) vips = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autoptr(GArray) calls = ARRAY_OF(struct pending_call);
    struct reader reader = {NULL, services, vips, calls};

    reader.input = file ? read_fabric(json_object_get(file, "fabric"), error) : NULL;
    if (reader.input && read_services(&reader, json_object_get(file, "services"), error))
        plan_input_finish(reader.input);
    else
        g_clear_pointer(&reader.input, plan_input_free);
    ARRAY_FOREACH(struct pending_call, call, calls)
        g_free(call->key);
    return reader.input;
}

static void read_previous_service(const struct plan_input *input, uint32_t index,
                                  const json_t *json)
{
    GArray *shares = g_array_set_size(input->previous->backends[index], 0);
    const char *key;
    json_t *count;

    input->previous->holders[input_service(input, index)->vip] =
        fabric_find(input->fabric, member_text(json, "residual"));
    json_object_foreach(json_object_get(json, "local"), key, count) {
        uint32_t rack = find_rack(input->fabric, key);
        uint32_t local = CLAMP(json_integer_value(count), 0, PLAN_MAX_BACKENDS);

        if (rack != NO_SWITCH)
            ARRAY_ADD(struct rack_share, shares, rack, local, local);
    }
    shares_tidy(shares);
}

bool plan_previous_from_json(struct plan_input *input, const json_t *document, GError **error)
{
    g_autoptr(GHashTable) known = g_hash_table_new(g_str_hash, g_str_equal);
    const json_t *services = json_object_get(document, "services");
    json_t *service;
    size_t i;

    if (!json_is_array(services))
        return fail_at(error, ERROR_INVALID, "", "this is no plan: it has no list of services");
    json_array_foreach(services, i, service) {
        if (!*member_text(service, "name") || !*member_text(service, "residual")) {
            fail_at(error, ERROR_INVALID, "",
                    "a plan's services have a name and a residual; make one with -o json");
            return error_in_element(error, "services", i);
        }
        g_hash_table_insert(known, (char *)member_text(service, "name"), service);
    }
    plan_free(input->previous);
    input->previous = plan_new(input);
    for (uint32_t s = 0; s < input->services->len; s++) {
        service = g_hash_table_lookup(known, input_service(input, s)->name);
        if (service)
            read_previous_service(input, s, service);
    }
    return true;
}
