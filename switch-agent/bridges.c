#include "switch-agent/bridges.h"

#include <linux/if.h>
#include <string.h>

#include "lib/tunnel.h"
#include "switch-agent/dump.h"
#include "switch-agent/ovs.h"

#define NEIGHBOUR_REFRESH_MS 60000 /* OVS forgets a neighbour after 900 s. */
#define UNKNOWN_RATE UINT32_MAX

struct bridges {
    const char *rundir;
    const struct switch_profile *profile;
    struct netlink *netlink;
    size_t n;
    struct {
        struct kernel_link link;
        struct channel *channel;
        GHashTable *cookies;
        GArray *found;
    } of[N_BRIDGES];
    GHashTable *meters; /* From id to Mbps. */
    int64_t neighbour_due;
};

static const char *name_of(enum bridge bridge)
{
    return bridge == MUX_BRIDGE ? MUX_NAME : UNDERLAY_NAME;
}

static bool create(struct bridges *bridges, GError **error)
{
    const struct switch_profile *profile = bridges->profile;
    g_autoptr(GString) words = g_string_new("--");

    for (size_t i = 0; i < bridges->n; i++)
        g_string_append_printf(words,
                               " --may-exist add-br %1$s -- set bridge %1$s fail_mode=secure"
                               " datapath_type=%2$s other_config:disable-in-band=true --",
                               name_of(i), profile->userspace ? "netdev" : "system");
    if (profile->userspace)
        g_string_append(words,
                        " set bridge " UNDERLAY_NAME " other_config:hwaddr=" UNDERLAY_MAC " --");
    g_string_append_printf(words,
                           " --id=@table create Flow_Table name=connections flow_limit=%u"
                           " overflow_policy=evict -- set bridge " MUX_NAME
                           " flow_tables:%d=@table",
                           profile->connections, TABLE_CONNECTION);
    g_string_append_printf(words,
                           " -- --may-exist add-port " MUX_NAME " " TUNNEL_NAME
                           " -- set interface " TUNNEL_NAME " type=vxlan ofport_request=%d"
                           " options:remote_ip=flow options:key=%d options:tos=inherit",
                           TUNNEL_OFPORT, TUNNEL_VNI);
    if (!profile->userspace)
        g_string_append(words, " options:local_ip=flow");
    return ovs_configure(bridges->rundir, words->str, error);
}

static bool set_sysctls(const char *interface, GError **error)
{
    static const struct {
        const char *family, *name, *value;
    } settings[] = {
        {"ipv4", "forwarding", "1"},
        /* What comes out of a bridge has the source address of the switch, or of a client. */
        {"ipv4", "accept_local", "1"},
        {"ipv4", "rp_filter", "2"},
        /* When OVS dies its ports lose carrier, and the kernel routes around them at once. */
        {"ipv4", "ignore_routes_with_linkdown", "1"},
        {"ipv6", "ignore_routes_with_linkdown", "1"},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(settings); i++) {
        g_autofree char *path = g_strdup_printf("/proc/sys/net/%s/conf/%s/%s", settings[i].family,
                                                interface, settings[i].name);

        if (g_file_test(path, G_FILE_TEST_EXISTS) &&
            !g_file_set_contents_full(path, settings[i].value, -1, G_FILE_SET_CONTENTS_NONE, 0644,
                                      error))
            return false;
    }
    return true;
}

static bool add_address(struct bridges *bridges, enum bridge bridge, const char *text,
                        GError **error)
{
    struct addr address;

    addr_parse(text, &address);
    return netlink_add_address(bridges->netlink, bridges->of[bridge].link.index, &address, error);
}

static bool raise_port(struct bridges *bridges, enum bridge bridge, GError **error)
{
    struct kernel_link *link = &bridges->of[bridge].link;

    if (!netlink_find_link(bridges->netlink, name_of(bridge), link))
        return fail(error, ERROR_FAILED, "Open vSwitch did not make the bridge %s: see its log",
                    name_of(bridge));
    return set_sysctls(link->name, error) &&
           netlink_raise_link(bridges->netlink, link->index, error) &&
           add_address(bridges, bridge, bridge == MUX_BRIDGE ? MUX_ADDRESS : UNDERLAY_ADDRESS,
                       error);
}

static bool refresh_neighbour(struct bridges *bridges, GError **error)
{
    bridges->neighbour_due = now_ms() + NEIGHBOUR_REFRESH_MS;
    return ovs_control(bridges->rundir,
                       "tnl/neigh/set " UNDERLAY_NAME " " GATEWAY_ADDRESS " " UNDERLAY_MAC, error);
}

/* Both families use the IPv4 gateway, for which the bridge can answer ARP. The bits of `source`
 * beyond the /0 tell OVS which of the bridge's addresses to send from. */
static bool add_default_routes(struct bridges *bridges, const char *source, const char *gateway,
                               GError **error)
{
    for (int mark = TUNNEL_MARK; mark <= FRAGMENT_MARK; mark++) {
        g_autofree char *words = g_strdup_printf(
            "ovs/route/add %s/0 " UNDERLAY_NAME " %s pkt_mark=%d", source, gateway, mark);

        if (!ovs_control(bridges->rundir, words, error))
            return false;
    }
    return true;
}

/* The userspace datapath routes tunnelled packets itself. This has it give them all to the kernel.
 */
static bool route_tunnel(struct bridges *bridges, GError **error)
{
    const bool v6 = addr_is_set(&bridges->profile->address6);

    /* Each command takes a turn of OVS's loop, so by the second it has seen the new addresses. */
    return (!v6 || add_address(bridges, UNDERLAY_BRIDGE, UNDERLAY_ADDRESS6, error)) &&
           refresh_neighbour(bridges, error) &&
           add_default_routes(bridges, UNDERLAY_ADDRESS, GATEWAY_ADDRESS, error) &&
           (!v6 ||
            add_default_routes(bridges, UNDERLAY_ADDRESS6, "::ffff:" GATEWAY_ADDRESS, error));
}

static bool count_flows(struct bridges *bridges, enum bridge bridge, uint32_t *count,
                        GError **error)
{
    return channel_count_flows(bridges->of[bridge].channel, ALL_TABLES, COOKIE_FLOW, COOKIE_MASK,
                               count, error);
}

static bool adopt_flows(struct bridges *bridges, enum bridge bridge, GError **error)
{
    g_autofree char *path = g_strdup_printf("%s/%s.mgmt", bridges->rundir, name_of(bridge));
    uint32_t count;

    bridges->of[bridge].channel = channel_open(path, error);
    if (!bridges->of[bridge].channel || !count_flows(bridges, bridge, &count, error))
        return false;

    GArray *found =
        count ? ovs_dump_flows(bridges->rundir, name_of(bridge), -1, error) : dump_parse("");

    bridges->of[bridge].found = found;
    for (size_t i = 0; found && i < found->len; i++)
        cookies_add(bridges->of[bridge].cookies,
                    g_array_index(found, struct dumped_flow, i).cookie);
    return found;
}

static bool adopt_meters(struct bridges *bridges, GError **error)
{
    g_autoptr(GArray) readings = channel_read_meters(bridges_channel(bridges), error);

    for (size_t i = 0; readings && i < readings->len; i++) {
        const uint32_t id = g_array_index(readings, struct meter_reading, i).id;

        if (id & METER_BASE)
            g_hash_table_insert(bridges->meters, GUINT_TO_POINTER(id),
                                GUINT_TO_POINTER(UNKNOWN_RATE));
    }
    return readings;
}

static bool set_up(struct bridges *bridges, GError **error)
{
    /* ovs-vsctl would wait for a daemon that is not there. */
    if (!ovs_control(bridges->rundir, "version", error) || !create(bridges, error))
        return false;
    for (size_t i = 0; i < bridges->n; i++)
        if (!raise_port(bridges, i, error) || !adopt_flows(bridges, i, error))
            return false;
    return adopt_meters(bridges, error) &&
           (!bridges->profile->userspace || route_tunnel(bridges, error));
}

struct bridges *bridges_open(const char *rundir, const struct switch_profile *profile,
                             struct netlink *netlink, GError **error)
{
    struct bridges *bridges = g_new(struct bridges, 1);

    *bridges = (struct bridges){
        .rundir = rundir,
        .profile = profile,
        .netlink = netlink,
        .n = profile->userspace ? N_BRIDGES : 1,
        .meters = g_hash_table_new(NULL, NULL),
        .neighbour_due = NEVER,
    };
    for (size_t i = 0; i < bridges->n; i++)
        bridges->of[i].cookies = cookies_new();
    if (set_up(bridges, error))
        return bridges;
    bridges_close(bridges);
    return NULL;
}

void bridges_close(struct bridges *bridges)
{
    if (!bridges)
        return;
    for (size_t i = 0; i < bridges->n; i++) {
        channel_close(bridges->of[i].channel);
        g_hash_table_unref(bridges->of[i].cookies);
        g_clear_pointer(&bridges->of[i].found, g_array_unref);
    }
    g_hash_table_unref(bridges->meters);
    g_free(bridges);
}

bool bridges_are_filled(const struct bridges *bridges)
{
    for (size_t i = 0; i < bridges->n; i++)
        if (!g_hash_table_size(bridges->of[i].cookies))
            return false;
    return true;
}

const GArray *bridges_found(const struct bridges *bridges)
{
    return bridges->of[MUX_BRIDGE].found;
}

uint32_t bridges_interface(const struct bridges *bridges, enum bridge bridge)
{
    return bridges->of[bridge].link.index;
}

struct channel *bridges_channel(const struct bridges *bridges)
{
    return bridges->of[MUX_BRIDGE].channel;
}

/* The mux bridge takes only what fits the tunnel. The kernel then does a router's duty by the rest:
 * it answers "too big", or makes fragments, which the bridge hands to an SMux. */
static bool set_mtu(struct bridges *bridges, enum bridge bridge, const struct site_settings *site,
                    GError **error)
{
    const uint32_t overhead = site->tunnel_v6 ? TUNNEL_OVERHEAD_V6 : TUNNEL_OVERHEAD_V4;
    const uint32_t mtu = site->mtu - (bridge == MUX_BRIDGE ? overhead : 0);

    if (bridges->of[bridge].link.mtu == mtu)
        return true;

    g_autofree char *words =
        g_strdup_printf("set interface %s mtu_request=%u", name_of(bridge), mtu);

    bridges->of[bridge].link.mtu = mtu;
    return ovs_configure(bridges->rundir, words, error);
}

static bool set_meters(struct bridges *bridges, const GArray *wanted, GError **error)
{
    for (size_t i = 0; i < wanted->len; i++) {
        const struct meter *meter = &g_array_index(wanted, struct meter, i);
        void *key = GUINT_TO_POINTER(meter->id);
        const uint32_t present = GPOINTER_TO_UINT(g_hash_table_lookup(bridges->meters, key));

        if (present != meter->mbps &&
            !channel_set_meter(bridges_channel(bridges), meter->id, meter->mbps, present, error))
            return false;
        g_hash_table_insert(bridges->meters, key, GUINT_TO_POINTER(meter->mbps));
    }
    return true;
}

static bool delete_other_meters(struct bridges *bridges, const GArray *wanted, GError **error)
{
    g_autoptr(GHashTable) kept = g_hash_table_new(NULL, NULL);
    GHashTableIter iter;

    for (size_t i = 0; i < wanted->len; i++)
        g_hash_table_add(kept, GUINT_TO_POINTER(g_array_index(wanted, struct meter, i).id));
    g_hash_table_iter_init(&iter, bridges->meters);
    for (void *id; g_hash_table_iter_next(&iter, &id, NULL);) {
        if (g_hash_table_contains(kept, id))
            continue;
        if (!channel_set_meter(bridges_channel(bridges), GPOINTER_TO_UINT(id), 0, true, error))
            return false;
        g_hash_table_iter_remove(&iter);
    }
    return true;
}

bool bridges_install(struct bridges *bridges, const struct program *program,
                     const struct site_settings *site, GError **error)
{
    if (!set_meters(bridges, program->meters, error))
        return false;
    for (size_t i = bridges->n; i-- > 0;) {
        g_autoptr(GString) script = flows_reconcile(bridges->of[i].cookies, program->flows[i]);

        if (!set_mtu(bridges, i, site, error) ||
            (script->len && !ovs_change_flows(bridges->rundir, name_of(i), script, error)))
            return false;
    }
    return delete_other_meters(bridges, program->meters, error);
}

bool bridges_audit(struct bridges *bridges, GError **error)
{
    for (size_t i = 0; i < bridges->n; i++) {
        const char *name = bridges->of[i].link.name;
        const uint32_t expected = g_hash_table_size(bridges->of[i].cookies);
        struct kernel_link link;
        uint32_t count;

        if (!count_flows(bridges, i, &count, error))
            return false;
        /* The kernel deletes the routes through a link that is taken down. */
        if (!netlink_find_link(bridges->netlink, name, &link) || !(link.flags & IFF_UP))
            return fail(error, ERROR_FAILED, "interface %s is down", name);
        if (count != expected)
            return fail(error, ERROR_FAILED, "bridge %s has %u of Tutti's flows instead of %u",
                        name, count, expected);
    }
    return now_ms() < bridges->neighbour_due || refresh_neighbour(bridges, error);
}

GArray *bridges_dump(const struct bridges *bridges, enum bridge bridge, enum table table,
                     GError **error)
{
    return bridge < bridges->n ? ovs_dump_flows(bridges->rundir, name_of(bridge), table, error)
                               : dump_parse("");
}
