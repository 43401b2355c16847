#include "api/documents.h"

#include <string.h>

#define DAY_S 86400

const struct schema backend_schema = {
    .type = SCHEMA_OBJECT,
    .title = "Backend",
    MEMBERS(MEMBER("address", ADDRESS, "Its own address.", .required = true),
            MEMBER("port", INTEGER, "By default the service's.", .min = 1, .max = 65535),
            MEMBER("weight", INTEGER, "Its share of new connections; 0 drains it.", .fallback = "1",
                   .max = MAX_WEIGHT),
            MEMBER("group", NAME, "For rules; \"default\" if left out."),
            MEMBER("capacity", INTEGER, "The load that it can carry.", .max = 1e9),
            MEMBER("agent", BOOLEAN, "False for a host with only a stock VXLAN device."),
            MEMBER("status", ANY, "Its host, state, buckets and connections.", .read_only = true)),
};

static const struct schema health_members[] = {
    MEMBER("type", CHOICE, "By default http with a path, none for udp, else tcp.",
           .choices = check_names),
    MEMBER("path", TEXT, "What an http check asks for; \"/\" by default.", .min = 1, .max = 1024),
    MEMBER("interval_ms", INTEGER, "Between checks.", .fallback = "250", .min = 10, .max = 3600000),
    MEMBER("timeout_ms", INTEGER, "For one check.", .fallback = "1000", .min = 1, .max = 60000),
    MEMBER("rise", INTEGER, "Passes that mark it up.", .fallback = "2", .min = 1, .max = 100),
    MEMBER("fall", INTEGER, "Failures that mark it down.", .fallback = "2", .min = 1, .max = 100),
    {0},
};

static const struct schema hunt_members[] = {
    MEMBER("threshold", CHOICE, "The load at which a backend passes a connection on.",
           .fallback = "dynamic", CHOICES("dynamic"), .min = 1, .max = 1e9),
    {0},
};

static const struct schema adaptive_members[] = {
    MEMBER("classes", INTEGER, "Of weights.", .fallback = "4", .min = 1, .max = 64),
    MEMBER("interval_ms", INTEGER, "Between updates.", .fallback = "200", .min = 50, .max = 60000),
    {0},
};

const struct schema service_schema = {
    .type = SCHEMA_OBJECT,
    .title = "Service",
    MEMBERS(
        MEMBER("name", NAME, "Unique in the tenant.", .required = true),
        MEMBER("tenant", NAME, "By default the token's tenant, or \"default\"."),
        MEMBER("vip", ADDRESS, "By default the one that it has, or a free one of the tenant's."),
        MEMBER("protocol", CHOICE, "http and tls are balanced by request and by server name.",
               .fallback = "tcp", .choices = protocol_names),
        MEMBER("port", INTEGER, "On the VIP.", .required = true, .min = 1, .max = 65535),
        MEMBER("dispatch", CHOICE, "How a new connection finds its backend.", .fallback = "hash",
               .choices = dispatch_names),
        MEMBER("hunt", OBJECT, "For dispatch: hunt.", .members = hunt_members),
        MEMBER("adaptive", OBJECT, "For dispatch: adaptive.", .members = adaptive_members),
        MEMBER("load", CHOICE, "Where hunt and adaptive learn a backend's load.",
               .fallback = "kernel", CHOICES("kernel", "published")),
        MEMBER("remember", BOOLEAN, "Muxes keep a connection table.", .fallback = "false"),
        MEMBER("snat", BOOLEAN, "Backends reach the outside as the VIP.", .fallback = "false"),
        MEMBER("proxy_protocol", BOOLEAN, "Send backends of http and tls a PROXY v2 header.",
               .fallback = "false"),
        MEMBER("rate_limit", OBJECT, "At each mux.",
               MEMBERS(MEMBER("mbps", INTEGER, "Megabits a second.", .required = true, .min = 1,
                              .max = 4e6))),
        MEMBER("idle_timeout_s", INTEGER, "By default 86400 for tcp, 60 for udp, else 300.",
               .min = 1, .max = 30 * DAY_S),
        MEMBER("drain_timeout_s", INTEGER, "How long a removed backend keeps its connections.",
               .fallback = "3600", .max = 30 * DAY_S),
        MEMBER("instances", INTEGER, "L7 instances to use; by default the controller chooses.",
               .max = 1024),
        MEMBER("failure_domains", INTEGER, "The planner keeps backends in at least so many racks.",
               .fallback = "1", .min = 1, .max = MAX_BACKENDS),
        MEMBER("backend_gbps", NUMBER, "What the planner may send to one backend.", .fallback = "1",
               .min = 1e-6, .max = 1e4),
        MEMBER("health", OBJECT, "How backends are checked.", .fallback = "{}",
               .members = health_members),
        MEMBER("backends", LIST, "The pool.", .fallback = "[]", .max = MAX_BACKENDS,
               .items = &backend_schema),
        MEMBER("rules", LIST, "For http and tls; the highest priority is tried first.",
               .max = MAX_RULES, .items = &rule_schema),
        MEMBER("status", ANY, "Its mux, whether it is ready, and the state of each backend.",
               .read_only = true)),
};

struct addr member_addr(const json_t *object, const char *key)
{
    struct addr addr = {0};
    addr_parse(member_text(object, key), &addr);
    return addr;
}

static enum protocol protocol_of(const json_t *service)
{
    return name_index(protocol_names, member_text(service, "protocol"));
}

static enum dispatch dispatch_of(const json_t *service)
{
    return name_index(dispatch_names, member_text(service, "dispatch"));
}

static void set_default(json_t *object, const char *key, json_t *value)
{
    if (json_object_get(object, key))
        json_decref(value);
    else
        json_object_set_new_nocheck(object, key, value);
}

/* A field that would have no effect is a mistake somewhere, so it is refused. */
static bool check_combinations(const json_t *service, GError **error)
{
    enum protocol protocol = protocol_of(service);
    enum dispatch dispatch = dispatch_of(service);
    bool l7 = protocol_is_l7(protocol);
    size_t n_backends = json_array_size(json_object_get(service, "backends"));
    const struct {
        bool wrong;
        const char *pointer, *cause;
    } checks[] = {
        {!l7 && json_array_size(json_object_get(service, "rules")), "/rules",
         "needs protocol http or tls"},
        {!l7 && member_bool(service, "proxy_protocol"), "/proxy_protocol",
         "needs protocol http or tls: with tcp and udp, backends see the client's own address"},
        {!l7 && member_int(service, "instances"), "/instances", "needs protocol http or tls"},
        {l7 && member_bool(service, "snat"), "/snat", "needs protocol tcp or udp"},
        {l7 && dispatch != DISPATCH_HASH, "/dispatch",
         "must be hash for http and tls: use a least_loaded rule"},
        {dispatch == DISPATCH_HUNT && protocol != PROTOCOL_TCP, "/dispatch",
         "hunt needs protocol tcp"},
        {dispatch != DISPATCH_HUNT && json_object_get(service, "hunt"), "/hunt",
         "needs dispatch: hunt"},
        {dispatch != DISPATCH_ADAPTIVE && json_object_get(service, "adaptive"), "/adaptive",
         "needs dispatch: adaptive"},
        {dispatch == DISPATCH_ADAPTIVE && n_backends > MAX_ADAPTIVE_BACKENDS, "/backends",
         "adaptive dispatch takes at most " G_STRINGIFY(MAX_ADAPTIVE_BACKENDS) " backends"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(checks); i++)
        if (checks[i].wrong)
            return fail_at(error, ERROR_INVALID, checks[i].pointer, "%s", checks[i].cause);
    return true;
}

static bool complete_health(json_t *health, enum protocol protocol, GError **error)
{
    bool has_path = json_object_get(health, "path");
    set_default(health, "type",
                json_string(has_path ? "http" : (protocol == PROTOCOL_UDP ? "none" : "tcp")));

    enum check_type type = name_index(check_names, member_text(health, "type"));
    if (type == CHECK_UDP && protocol != PROTOCOL_UDP)
        return fail_at(error, ERROR_INVALID, "/health/type", "udp needs protocol udp");
    if (type != CHECK_HTTP && has_path)
        return fail_at(error, ERROR_INVALID, "/health/path", "needs type: http");
    if (type == CHECK_HTTP) {
        set_default(health, "path", json_string("/"));
        const char *path = member_text(health, "path");
        if (*path != '/' || strchr(path, ' ') || !g_str_is_ascii(path))
            return fail_at(error, ERROR_INVALID, "/health/path",
                           "must start with \"/\", with spaces and other letters percent-encoded");
    }
    schema_order(&(struct schema){.members = health_members}, health);
    return true;
}

static bool is_unicast(const struct addr *addr)
{
    return addr_is_v4(addr) ? addr->bytes[12] && addr->bytes[12] < 224
                            : addr_is_set(addr) && addr->bytes[0] != 0xff;
}

static bool complete_backend(json_t *backend, const json_t *service, const struct addr *vip,
                             GError **error)
{
    bool l7 = protocol_is_l7(protocol_of(service));
    struct addr address = member_addr(backend, "address");
    if (!is_unicast(&address) || addr_equal(&address, vip))
        return fail_at(error, ERROR_INVALID, "/address", "%s is not a machine's own address",
                       addr_text(&address).s);
    if (!l7 && addr_is_v4(&address) != addr_is_v4(vip))
        return fail_at(error, ERROR_INVALID, "/address", "must be %s, like the VIP %s",
                       addr_is_v4(vip) ? "IPv4" : "IPv6", addr_text(vip).s);
    if (!l7 && json_object_get(backend, "group"))
        return fail_at(error, ERROR_INVALID, "/group", "needs protocol http or tls");

    if (!json_object_get(backend, "port")) {
        json_object_set(backend, "port", json_object_get(service, "port"));
        schema_order(&backend_schema, backend);
    }
    if (l7 || !json_is_false(json_object_get(backend, "agent")))
        return true;
    if (!member_bool(service, "remember"))
        return fail_at(error, ERROR_INVALID, "/agent",
                       "false needs remember: true, since such a host cannot relay");
    if (member_int(backend, "port") != member_int(service, "port"))
        return fail_at(error, ERROR_INVALID, "/port",
                       "must be the service's, since a host with no agent cannot translate");
    return true;
}

static bool complete_backends(json_t *service, GError **error)
{
    struct addr vip = member_addr(service, "vip");
    g_autoptr(GHashTable) seen = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    size_t i;
    json_t *backend;
    json_array_foreach(json_object_get(service, "backends"), i, backend) {
        if (i == MAX_BACKENDS)
            return fail_at(error, ERROR_INVALID, "/backends", "the limit is %d", MAX_BACKENDS);
        if (!complete_backend(backend, service, &vip, error))
            return error_in_element(error, "backends", i);
        char *name = g_strdup_printf("%s port %d", member_text(backend, "address"),
                                     (int)member_int(backend, "port"));
        if (!g_hash_table_add(seen, name)) {
            fail(error, ERROR_INVALID, "%s is listed twice: raise its weight instead", name);
            return error_in_element(error, "backends", i);
        }
    }
    return true;
}

static json_t *defaults_of(const struct schema *members)
{
    g_autoptr(json_t) empty = json_object();
    return schema_check(&(struct schema){.type = SCHEMA_OBJECT, .members = members}, empty, NULL);
}

bool service_complete(json_t *service, GError **error)
{
    static const int idle_timeouts_s[] = {
        [PROTOCOL_TCP] = DAY_S, [PROTOCOL_UDP] = 60, [PROTOCOL_HTTP] = 300, [PROTOCOL_TLS] = 300};

    enum protocol protocol = protocol_of(service);
    if (!check_combinations(service, error) ||
        !complete_health(json_object_get(service, "health"), protocol, error) ||
        !complete_backends(service, error) || !rules_complete(service, error))
        return false;

    set_default(service, "idle_timeout_s", json_integer(idle_timeouts_s[protocol]));
    if (dispatch_of(service) == DISPATCH_HUNT)
        set_default(service, "hunt", defaults_of(hunt_members));
    if (dispatch_of(service) == DISPATCH_ADAPTIVE)
        set_default(service, "adaptive", defaults_of(adaptive_members));
    schema_order(&service_schema, service);
    return true;
}

static char *optional_text(const json_t *object, const char *key)
{
    return (char *)json_string_value(json_object_get(object, key));
}

static struct settings settings_of(const json_t *service)
{
    const json_t *health = json_object_get(service, "health");
    return (struct settings){
        .tenant = optional_text(service, "tenant"),
        .name = optional_text(service, "name"),
        .vip = member_addr(service, "vip"),
        .protocol = protocol_of(service),
        .port = member_int(service, "port"),
        .dispatch = dispatch_of(service),
        .remember = member_bool(service, "remember"),
        .snat = member_bool(service, "snat"),
        .proxy_protocol = member_bool(service, "proxy_protocol"),
        .rate_mbps = member_int(json_object_get(service, "rate_limit"), "mbps"),
        .idle_timeout_s = member_int(service, "idle_timeout_s"),
        .hunt_threshold = member_int(json_object_get(service, "hunt"), "threshold"),
        .adapt_interval_ms = member_int(json_object_get(service, "adaptive"), "interval_ms"),
        .published_load = g_str_equal(member_text(service, "load"), "published"),
        .health.type = name_index(check_names, member_text(health, "type")),
        .health.path = optional_text(health, "path"),
        .health.interval_ms = member_int(health, "interval_ms"),
        .health.timeout_ms = member_int(health, "timeout_ms"),
        .health.rise = member_int(health, "rise"),
        .health.fall = member_int(health, "fall"),
        .rules = json_object_get(service, "rules"),
    };
}

void service_spec_init(struct service_spec *spec, const json_t *service)
{
    const json_t *backends = json_object_get(service, "backends");
    *spec = (struct service_spec){
        .settings = settings_of(service),
        .backends = g_new(struct backend_spec, json_array_size(backends)),
        .n_backends = json_array_size(backends),
        .drain_timeout_s = member_int(service, "drain_timeout_s"),
        .weight_classes = member_int(json_object_get(service, "adaptive"), "classes"),
        .instances = member_int(service, "instances"),
        .failure_domains = member_int(service, "failure_domains"),
        .backend_gbps = json_number_value(json_object_get(service, "backend_gbps")),
    };
    bool l7 = protocol_is_l7(spec->settings.protocol);
    for (size_t i = 0; i < spec->n_backends; i++) {
        const json_t *backend = json_array_get(backends, i);
        spec->backends[i] = (struct backend_spec){
            .address = member_addr(backend, "address"),
            .port = member_int(backend, "port"),
            .weight = member_int(backend, "weight"),
            .capacity = member_int(backend, "capacity"),
            .agentless = !l7 && json_is_false(json_object_get(backend, "agent")),
            .group = optional_text(backend, "group"),
        };
    }
}

void service_spec_clear(struct service_spec *spec)
{
    g_free(spec->backends);
}
