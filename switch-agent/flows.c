#include "switch-agent/flows.h"

#include <inttypes.h>
#include <linux/if_ether.h>
#include <sodium.h>
#include <string.h>

#include "lib/tunnel.h"

const struct family families[2] = {
    {"ip", "tcp", "udp", "nw_src", "nw_dst", "tun_src", "tun_dst", ETH_P_IP},
    {"ipv6", "tcp6", "udp6", "ipv6_src", "ipv6_dst", "tun_ipv6_src", "tun_ipv6_dst", ETH_P_IPV6},
};

GPtrArray *flows_new(void)
{
    return g_ptr_array_new_with_free_func(g_free);
}

/* The key is fixed, because the next run must arrive at the same cookies. */
static uint64_t cookie_for(const GString *text)
{
    static const uint8_t key[crypto_shorthash_KEYBYTES];
    uint64_t hash;

    crypto_shorthash((uint8_t *)&hash, (const uint8_t *)text->str, text->len, key);
    return COOKIE_FLOW | (hash & ~COOKIE_MASK);
}

void flows_add(GPtrArray *flows, enum table table, unsigned priority, const char *format, ...)
{
    g_autoptr(GString) text = g_string_new(NULL);
    va_list arguments;

    g_string_printf(text, "table=%d,priority=%u,", table, priority);
    va_start(arguments, format);
    g_string_append_vprintf(text, format, arguments);
    va_end(arguments);

    struct flow *flow = g_malloc(sizeof *flow + text->len + 1);

    flow->cookie = cookie_for(text);
    memcpy(flow->text, text->str, text->len + 1);
    g_ptr_array_add(flows, flow);
}

GHashTable *cookies_new(void)
{
    return g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
}

void cookies_add(GHashTable *cookies, uint64_t cookie)
{
    g_hash_table_add(cookies, g_memdup2(&cookie, sizeof cookie));
}

GString *flows_reconcile(GHashTable *installed, const GPtrArray *wanted)
{
    g_autoptr(GHashTable) kept = g_hash_table_new(g_int64_hash, g_int64_equal);
    GString *script = g_string_new(NULL);

    /* Additions come first. One that replaces a flow with the same match thus inherits its
     * counters, and the connections that it learnt. */
    for (size_t i = 0; i < wanted->len; i++) {
        struct flow *flow = wanted->pdata[i];

        g_hash_table_add(kept, &flow->cookie);
        if (!g_hash_table_contains(installed, &flow->cookie)) {
            g_string_append_printf(script, "add cookie=%#" PRIx64 ",%s\n", flow->cookie,
                                   flow->text);
            cookies_add(installed, flow->cookie);
        }
    }
    TABLE_FOREACH(uint64_t *, cookie, installed) {
        if (!g_hash_table_contains(kept, cookie)) {
            g_string_append_printf(script, "delete cookie=%#" PRIx64 "/-1\n", *cookie);
            g_hash_table_iter_remove(&cookie_iter);
        }
    }
    return script;
}

struct actions tunnel_actions(const struct addr *to, unsigned kind, uint32_t backend)
{
    struct actions actions;

    g_snprintf(actions.s, sizeof actions.s,
               "set_field:%02x:%02x:%02x:%02x:%02x:%02x->eth_dst,"
               "set_field:%02x:00:00:00:00:00->eth_src,set_field:%s->%s,output:%d",
               TUNNEL_MAC_MARK, kind, backend >> 24, backend >> 16 & 0xff, backend >> 8 & 0xff,
               backend & 0xff, TUNNEL_MAC_MARK, addr_text(to).s, family_of(to)->tunnel_destination,
               TUNNEL_OFPORT);
    return actions;
}
