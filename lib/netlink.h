/* Routes, rules, addresses and links of the kernel, through rtnetlink. Calls block until the kernel
 * has answered. Adding what exists and deleting what does not both succeed. */
#pragma once

#include "lib/addr.h"

/* Marks Tutti's routes and rules, which are the only ones that the lists below return. */
#define NETLINK_OWNER 116

#define MAC_LENGTH 6

struct netlink;

struct kernel_route {
    struct prefix prefix;
    uint32_t table;
    uint32_t type;       /* RTN_UNICAST, RTN_BLACKHOLE and so on. */
    uint32_t interface;  /* An index, for RTN_UNICAST and RTN_LOCAL; else 0. */
    struct addr gateway; /* Optional; taken to be on the link. */
};

struct kernel_rule {
    struct prefix source; /* Its length may be that of the whole family. */
    char interface[16];   /* Where the packet came in; empty for anywhere. */
    uint32_t priority;
    uint32_t table; /* To consult; 0 answers "unreachable". */
};

struct kernel_link {
    char name[16];
    uint32_t index;
    uint32_t flags; /* IFF_UP and so on. */
    uint32_t mtu;
    uint8_t mac[MAC_LENGTH];
    uint64_t sent_bytes, unsent_packets;
};

struct netlink *netlink_open(GError **error);
void netlink_close(struct netlink *netlink);

/* Replaces the table's route to the same prefix. */
bool netlink_add_route(struct netlink *netlink, const struct kernel_route *route, GError **error);
bool netlink_delete_route(struct netlink *netlink, const struct kernel_route *route,
                          GError **error);

bool netlink_add_rule(struct netlink *netlink, const struct kernel_rule *rule, GError **error);
bool netlink_delete_rule(struct netlink *netlink, const struct kernel_rule *rule, GError **error);

/* New arrays of struct kernel_route, kernel_rule and kernel_link, of both families. */
GArray *netlink_routes(struct netlink *netlink, GError **error);
GArray *netlink_rules(struct netlink *netlink, GError **error);
GArray *netlink_links(struct netlink *netlink, GError **error);

/* False if there is no link of this name. */
bool netlink_find_link(struct netlink *netlink, const char *name, struct kernel_link *link);

/* Brings a link up without ARP or neighbour discovery: frames go to the link's own address. */
bool netlink_raise_link(struct netlink *netlink, uint32_t interface, GError **error);

/* Gives a link an address of link scope, which is never chosen as a source for other links. Its
 * subnet, a /24 or a /64, gets no route. */
bool netlink_add_address(struct netlink *netlink, uint32_t interface, const struct addr *address,
                         GError **error);

/* The length as the prefix's own family counts it: 8 for 10.0.0.0/8. */
static inline unsigned prefix_family_length(const struct prefix *prefix)
{
    return addr_is_v4(&prefix->addr) ? prefix->length - 96 : prefix->length;
}
