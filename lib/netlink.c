#include "lib/netlink.h"

#include <errno.h>
#include <libmnl/libmnl.h>
#include <linux/fib_rules.h>
#include <linux/if.h>
#include <linux/rtnetlink.h>
#include <string.h>

#define BUFFER_SIZE 32768 /* The most that the kernel puts in one part of a dump. */
#define MAX_ATTRIBUTE 63

struct netlink {
    struct mnl_socket *socket;
    uint32_t sequence;
    _Alignas(struct nlmsghdr) char buffer[BUFFER_SIZE];
};

struct attributes {
    const struct nlattr *of[MAX_ATTRIBUTE + 1];
};

struct netlink *netlink_open(GError **error)
{
    struct netlink *netlink = g_new0(struct netlink, 1);

    netlink->socket = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC);
    if (!netlink->socket || mnl_socket_bind(netlink->socket, 0, MNL_SOCKET_AUTOPID) < 0) {
        fail_errno(error, "cannot open a netlink socket");
        netlink_close(netlink);
        return NULL;
    }
    return netlink;
}

void netlink_close(struct netlink *netlink)
{
    if (netlink && netlink->socket)
        mnl_socket_close(netlink->socket);
    g_free(netlink);
}

static struct nlmsghdr *begin(struct netlink *netlink, uint16_t type, uint16_t flags)
{
    struct nlmsghdr *message = mnl_nlmsg_put_header(netlink->buffer);

    message->nlmsg_type = type;
    message->nlmsg_flags = NLM_F_REQUEST | NLM_F_ACK | flags;
    message->nlmsg_seq = ++netlink->sequence;
    return message;
}

/* Sends the request in the buffer and reads all of the answer. Sets errno on failure. */
static bool exchange(struct netlink *netlink, mnl_cb_t each, void *context)
{
    const struct nlmsghdr *request = (struct nlmsghdr *)netlink->buffer;
    int result = MNL_CB_OK;

    if (mnl_socket_sendto(netlink->socket, request, request->nlmsg_len) < 0)
        return false;
    while (result == MNL_CB_OK) {
        int left = mnl_socket_recvfrom(netlink->socket, netlink->buffer, BUFFER_SIZE);

        if (left < 0)
            return false;
        /* Other programs change routes all the time, which marks a dump as interrupted. Giving up
         * would leave the rest of it in the socket, and Tutti's own entries have not changed. */
        int size = left;
        for (struct nlmsghdr *part = (struct nlmsghdr *)netlink->buffer; mnl_nlmsg_ok(part, left);
             part = mnl_nlmsg_next(part, &left))
            part->nlmsg_flags &= ~NLM_F_DUMP_INTR;
        result = mnl_cb_run(netlink->buffer, size, netlink->sequence, 0, each, context);
    }
    return result == MNL_CB_STOP;
}

static GArray *dump(struct netlink *netlink, uint16_t type, size_t header_size, mnl_cb_t each,
                    size_t element_size, GError **error)
{
    g_autoptr(GArray) list = g_array_new(false, false, element_size);

    mnl_nlmsg_put_extra_header(begin(netlink, type, NLM_F_DUMP), header_size);
    if (!exchange(netlink, each, list)) {
        fail_errno(error, "cannot read the kernel's network configuration");
        return NULL;
    }
    return g_steal_pointer(&list);
}

static int keep_attribute(const struct nlattr *attribute, void *context)
{
    struct attributes *attributes = context;

    if (mnl_attr_get_type(attribute) <= MAX_ATTRIBUTE)
        attributes->of[mnl_attr_get_type(attribute)] = attribute;
    return MNL_CB_OK;
}

static struct attributes parse(const struct nlmsghdr *message, size_t header_size)
{
    struct attributes attributes = {0};

    mnl_attr_parse(message, header_size, keep_attribute, &attributes);
    return attributes;
}

static void get_bytes(const struct nlattr *attribute, void *out, size_t size)
{
    if (attribute)
        memcpy(out, mnl_attr_get_payload(attribute),
               MIN(size, mnl_attr_get_payload_len(attribute)));
}

static uint32_t get_number(const struct nlattr *attribute)
{
    uint32_t number = 0;

    get_bytes(attribute, &number, sizeof number);
    return number;
}

static struct prefix get_prefix(const struct nlattr *attribute, int family, unsigned length)
{
    struct prefix prefix = {.length = length};

    if (family == AF_INET)
        return (struct prefix){96 + length, addr_from_v4(get_number(attribute))};
    get_bytes(attribute, &prefix.addr, sizeof prefix.addr);
    return prefix;
}

static int family_of(const struct addr *address)
{
    return addr_is_v4(address) ? AF_INET : AF_INET6;
}

static bool is_ip(int family)
{
    return family == AF_INET || family == AF_INET6;
}

static void put_address(struct nlmsghdr *message, uint16_t type, const struct addr *address)
{
    if (addr_is_v4(address))
        mnl_attr_put_u32(message, type, address->words[3]);
    else
        mnl_attr_put(message, type, sizeof *address, address);
}

static bool change_route(struct netlink *netlink, uint16_t type, uint16_t flags,
                         const struct kernel_route *route)
{
    struct nlmsghdr *message = begin(netlink, type, flags);
    struct rtmsg *header = mnl_nlmsg_put_extra_header(message, sizeof *header);

    header->rtm_family = family_of(&route->prefix.addr);
    header->rtm_dst_len = prefix_family_length(&route->prefix);
    header->rtm_protocol = NETLINK_OWNER;
    header->rtm_type = route->type;
    if (type == RTM_DELROUTE)
        header->rtm_scope = RT_SCOPE_NOWHERE;
    else if (route->type == RTN_LOCAL)
        header->rtm_scope = RT_SCOPE_HOST;
    put_address(message, RTA_DST, &route->prefix.addr);
    mnl_attr_put_u32(message, RTA_TABLE, route->table);
    if (route->interface)
        mnl_attr_put_u32(message, RTA_OIF, route->interface);
    if (addr_is_set(&route->gateway)) {
        header->rtm_flags = addr_is_v4(&route->gateway) ? RTNH_F_ONLINK : 0;
        put_address(message, RTA_GATEWAY, &route->gateway);
    }
    return exchange(netlink, NULL, NULL);
}

bool netlink_add_route(struct netlink *netlink, const struct kernel_route *route, GError **error)
{
    return change_route(netlink, RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, route) ||
           fail_errno(error, "cannot add a route to %s", prefix_text(&route->prefix).s);
}

bool netlink_delete_route(struct netlink *netlink, const struct kernel_route *route, GError **error)
{
    const struct kernel_route any = {.prefix = route->prefix, .table = route->table};

    return change_route(netlink, RTM_DELROUTE, 0, &any) || errno == ESRCH ||
           fail_errno(error, "cannot delete the route to %s", prefix_text(&route->prefix).s);
}

static int collect_route(const struct nlmsghdr *message, void *list)
{
    const struct rtmsg *header = mnl_nlmsg_get_payload(message);

    if (header->rtm_protocol != NETLINK_OWNER || !is_ip(header->rtm_family))
        return MNL_CB_OK;

    struct attributes found = parse(message, sizeof *header);
    struct kernel_route route = {
        .prefix = get_prefix(found.of[RTA_DST], header->rtm_family, header->rtm_dst_len),
        .table = get_number(found.of[RTA_TABLE]),
        .type = header->rtm_type,
    };

    if (route.type == RTN_UNICAST || route.type == RTN_LOCAL)
        route.interface = get_number(found.of[RTA_OIF]);
    if (found.of[RTA_GATEWAY])
        route.gateway = get_prefix(found.of[RTA_GATEWAY], header->rtm_family, 0).addr;
    g_array_append_val(list, route);
    return MNL_CB_OK;
}

GArray *netlink_routes(struct netlink *netlink, GError **error)
{
    return dump(netlink, RTM_GETROUTE, sizeof(struct rtmsg), collect_route,
                sizeof(struct kernel_route), error);
}

static bool change_rule(struct netlink *netlink, uint16_t type, uint16_t flags,
                        const struct kernel_rule *rule)
{
    struct nlmsghdr *message = begin(netlink, type, flags);
    struct fib_rule_hdr *header = mnl_nlmsg_put_extra_header(message, sizeof *header);

    header->family = family_of(&rule->source.addr);
    header->src_len = prefix_family_length(&rule->source);
    header->action = rule->table ? FR_ACT_TO_TBL : FR_ACT_UNREACHABLE;
    if (rule->interface[0])
        mnl_attr_put_strz(message, FRA_IIFNAME, rule->interface);
    if (header->src_len)
        put_address(message, FRA_SRC, &rule->source.addr);
    mnl_attr_put_u32(message, FRA_PRIORITY, rule->priority);
    mnl_attr_put_u32(message, FRA_TABLE, rule->table);
    mnl_attr_put_u8(message, FRA_PROTOCOL, NETLINK_OWNER);
    return exchange(netlink, NULL, NULL);
}

bool netlink_add_rule(struct netlink *netlink, const struct kernel_rule *rule, GError **error)
{
    return change_rule(netlink, RTM_NEWRULE, NLM_F_CREATE | NLM_F_EXCL, rule) || errno == EEXIST ||
           fail_errno(error, "cannot add a routing rule for %s", prefix_text(&rule->source).s);
}

bool netlink_delete_rule(struct netlink *netlink, const struct kernel_rule *rule, GError **error)
{
    return change_rule(netlink, RTM_DELRULE, 0, rule) || errno == ENOENT ||
           fail_errno(error, "cannot delete the routing rule for %s", prefix_text(&rule->source).s);
}

static int collect_rule(const struct nlmsghdr *message, void *list)
{
    const struct fib_rule_hdr *header = mnl_nlmsg_get_payload(message);
    struct attributes found = parse(message, sizeof *header);
    struct kernel_rule rule = {
        .source = get_prefix(found.of[FRA_SRC], header->family, header->src_len),
        .priority = get_number(found.of[FRA_PRIORITY]),
        .table = get_number(found.of[FRA_TABLE]),
    };

    get_bytes(found.of[FRA_IIFNAME], rule.interface, sizeof rule.interface - 1);
    if (get_number(found.of[FRA_PROTOCOL]) == NETLINK_OWNER && is_ip(header->family))
        g_array_append_val(list, rule);
    return MNL_CB_OK;
}

GArray *netlink_rules(struct netlink *netlink, GError **error)
{
    return dump(netlink, RTM_GETRULE, sizeof(struct fib_rule_hdr), collect_rule,
                sizeof(struct kernel_rule), error);
}

static int collect_link(const struct nlmsghdr *message, void *list)
{
    const struct ifinfomsg *header = mnl_nlmsg_get_payload(message);
    struct attributes found = parse(message, sizeof *header);
    struct rtnl_link_stats64 counters = {0};
    struct kernel_link link = {
        .index = header->ifi_index,
        .flags = header->ifi_flags,
        .mtu = get_number(found.of[IFLA_MTU]),
    };

    get_bytes(found.of[IFLA_IFNAME], link.name, sizeof link.name - 1);
    get_bytes(found.of[IFLA_ADDRESS], link.mac, sizeof link.mac);
    get_bytes(found.of[IFLA_STATS64], &counters, sizeof counters);
    link.sent_bytes = counters.tx_bytes;
    link.unsent_packets = counters.tx_dropped;
    g_array_append_val(list, link);
    return MNL_CB_OK;
}

GArray *netlink_links(struct netlink *netlink, GError **error)
{
    return dump(netlink, RTM_GETLINK, sizeof(struct ifinfomsg), collect_link,
                sizeof(struct kernel_link), error);
}

bool netlink_find_link(struct netlink *netlink, const char *name, struct kernel_link *link)
{
    g_autoptr(GArray) links = netlink_links(netlink, NULL);

    for (size_t i = 0; links && i < links->len; i++) {
        *link = g_array_index(links, struct kernel_link, i);
        if (!strcmp(link->name, name))
            return true;
    }
    return false;
}

bool netlink_raise_link(struct netlink *netlink, uint32_t interface, GError **error)
{
    struct ifinfomsg *header =
        mnl_nlmsg_put_extra_header(begin(netlink, RTM_NEWLINK, 0), sizeof *header);

    header->ifi_index = interface;
    header->ifi_flags = header->ifi_change = IFF_UP | IFF_NOARP;
    return exchange(netlink, NULL, NULL) ||
           fail_errno(error, "cannot bring up interface %u", interface);
}

bool netlink_add_address(struct netlink *netlink, uint32_t interface, const struct addr *address,
                         GError **error)
{
    struct nlmsghdr *message = begin(netlink, RTM_NEWADDR, NLM_F_CREATE | NLM_F_EXCL);
    struct ifaddrmsg *header = mnl_nlmsg_put_extra_header(message, sizeof *header);

    header->ifa_family = family_of(address);
    header->ifa_prefixlen = addr_is_v4(address) ? 24 : 64;
    header->ifa_scope = RT_SCOPE_LINK;
    header->ifa_index = interface;
    put_address(message, IFA_LOCAL, address);
    mnl_attr_put_u32(message, IFA_FLAGS, IFA_F_NODAD | IFA_F_NOPREFIXROUTE);
    return exchange(netlink, NULL, NULL) || errno == EEXIST ||
           fail_errno(error, "cannot give interface %u the address %s", interface,
                      addr_text(address).s);
}
