/* Flows in the syntax of ovs-ofctl, and the difference between two sets of them. Only numbers and
 * parsed addresses are ever printed into a flow. */
#pragma once

#include "switch-agent/layout.h"

struct flow {
    uint64_t cookie;
    char text[];
};

/* A list of struct flow *, which owns them. */
GPtrArray *flows_new(void);

/* `format` gives the match and then " actions=...". */
void flows_add(GPtrArray *flows, enum table table, unsigned priority, const char *format, ...)
    G_GNUC_PRINTF(4, 5);

/* A set of cookies, as uint64_t *. */
GHashTable *cookies_new(void);
void cookies_add(GHashTable *cookies, uint64_t cookie);

/* Returns the input for `ovs-ofctl --bundle add-flows` that turns the flows with the `installed`
 * cookies into `wanted`, and changes `installed` to match. It is empty if nothing differs. */
GString *flows_reconcile(GHashTable *installed, const GPtrArray *wanted);

/* What the two families call things. */
struct family {
    const char *ip, *tcp, *udp, *source, *destination, *tunnel_source, *tunnel_destination;
    uint16_t ethertype;
};

extern const struct family families[2];

static inline const struct family *family_of(const struct addr *address)
{
    return &families[!addr_is_v4(address)];
}

struct actions {
    char s[256];
};

/* The actions that send a packet through the tunnel, with an enum tunnel_kind. */
struct actions tunnel_actions(const struct addr *to, unsigned kind, uint32_t backend);
