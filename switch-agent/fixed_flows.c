#include "switch-agent/fixed_flows.h"

#include "lib/tunnel.h"

#define FRAGMENT_SOURCE_PORT TUNNEL_FIRST_SOURCE_PORT

static void add_drops(GPtrArray *flows)
{
    for (int reason = 0; reason < N_DROP_REASONS; reason++)
        flows_add(flows, TABLE_DROP, 1, "reg6=%d actions=drop", reason);

    /* The kernel's own chatter on the link is nobody's lost packet. */
    flows_add(flows, TABLE_ENTRY, 4, "in_port=LOCAL,ipv6,ipv6_dst=ff00::/8 actions=drop");
}

static void drop_rest(GPtrArray *flows, const char *port, enum drop_reason reason)
{
    flows_add(flows, TABLE_ENTRY, 1, "in_port=%s actions=set_field:%d->reg6,goto_table:%d", port,
              reason, TABLE_DROP);
}

static void add_entry(GPtrArray *flows, const struct switch_profile *profile,
                      const struct site_settings *site)
{
    const struct addr *own = site->tunnel_v6 ? &profile->address6 : &profile->address;
    g_autofree char *source = profile->userspace
                                  ? g_strdup_printf("set_field:%#x->pkt_mark,", TUNNEL_MARK)
                                  : g_strdup_printf("set_field:%s->%s,", addr_text(own).s,
                                                    families[site->tunnel_v6].tunnel_source);

    for (size_t i = 0; i < G_N_ELEMENTS(families); i++)
        flows_add(flows, TABLE_ENTRY, 2, "in_port=LOCAL,%s actions=%sgoto_table:%d", families[i].ip,
                  source, TABLE_SERVICE);

    /* OVS sends nothing out of the port that it came in by, so a handoff forgets that port. Later
     * tables know it by not having in_port=LOCAL. */
    for (size_t i = 0; i < site->fabric->len; i++) {
        const struct prefix *sender = &g_array_index(site->fabric, struct prefix, i);

        if (addr_is_v4(&sender->addr) == site->tunnel_v6)
            continue;
        flows_add(flows, TABLE_ENTRY, 2,
                  "in_port=%d,%s=%s,eth_dst=%02x:%02x:00:00:00:00/ff:ff:00:00:00:00 "
                  "actions=set_field:0->in_port,%sgoto_table:%d",
                  TUNNEL_OFPORT, family_of(&sender->addr)->tunnel_source, prefix_text(sender).s,
                  TUNNEL_MAC_MARK, TUNNEL_HANDOFF, source, TABLE_SERVICE);
    }
    drop_rest(flows, "LOCAL", DROP_NOT_IP);
    drop_rest(flows, G_STRINGIFY(TUNNEL_OFPORT), DROP_FOREIGN_TUNNEL);
}

static void add_unbalanced(GPtrArray *flows, const struct switch_profile *profile,
                           const struct site_settings *site)
{
    flows_add(flows, TABLE_SERVICE, 0, " actions=goto_table:%d", TABLE_PASS);
    for (size_t i = 0; i < G_N_ELEMENTS(families); i++)
        flows_add(flows, TABLE_SERVICE, 1,
                  "%s,ip_frag=yes actions=set_field:%d->reg6,goto_table:%d", families[i].ip,
                  HANDOFF_FRAGMENT, TABLE_PASS);
    flows_add(flows, TABLE_BUCKET, 0, " actions=set_field:%d->reg6,goto_table:%d", HANDOFF_NO_OWNER,
              TABLE_HANDOFF);
    flows_add(flows, TABLE_PART, 0, " actions=set_field:%d->reg6,goto_table:%d", HANDOFF_NO_OWNER,
              TABLE_HANDOFF);

    flows_add(flows, TABLE_PASS, 0, " actions=goto_table:%d", TABLE_HANDOFF);
    for (int reason = 0; reason < N_HANDOFF_REASONS; reason++)
        flows_add(flows, TABLE_HANDOFF, 1, "reg6=%d actions=%s%s", reason,
                  reason == HANDOFF_FRAGMENT && profile->userspace
                      ? "set_field:" G_STRINGIFY(FRAGMENT_MARK) "->pkt_mark,"
                      : "",
                  tunnel_actions(&site->handoff, TUNNEL_HANDOFF, 0).s);
}

/* The hash of lib/hash.h, all 16 bits of it: the bucket table masks off what it needs. */
static void add_hash(GPtrArray *flows, const char *protocol, const char *port_field)
{
    flows_add(flows, TABLE_HASH, 1,
              "%s actions=multipath(nw_src,0,modulo_n,65536,0,reg1[0..15]),"
              "set_field:02:00:00:00:00:00->eth_src,move:reg1[0..15]->eth_src[16..31],"
              "move:%s[]->eth_src[0..15],multipath(eth_src,0,modulo_n,65536,0,reg0[0..15]),"
              "goto_table:%d",
              protocol, port_field, TABLE_VERSION);
}

void add_mux_flows(GPtrArray *flows, const struct switch_profile *profile,
                   const struct site_settings *site)
{
    add_entry(flows, profile, site);
    add_unbalanced(flows, profile, site);
    add_drops(flows);
    for (size_t i = 0; i < G_N_ELEMENTS(families); i++) {
        add_hash(flows, families[i].tcp, "tcp_src");
        add_hash(flows, families[i].udp, "udp_src");
    }
    flows_add(flows, TABLE_METER, 0, " actions=goto_table:%d", TABLE_HASH);
    flows_add(flows, TABLE_VERSION, 0, " actions=goto_table:%d", TABLE_BUCKET);
}

static void add_underlay_family(GPtrArray *flows, const struct addr *own, const char *stand_in)
{
    const struct family *family = family_of(own);

    if (!addr_is_set(own))
        return;
    flows_add(flows, TABLE_ENTRY, 3,
              "in_port=LOCAL,pkt_mark=%#x,%s actions=set_field:%s->%s,in_port", TUNNEL_MARK,
              family->ip, addr_text(own).s, family->source);

    /* OVS would derive the outer port from a first fragment's inner ports, and ECMP would then take
     * the fragments of one datagram to different SMuxes. */
    flows_add(
        flows, TABLE_ENTRY, 3,
        "in_port=LOCAL,pkt_mark=%#x,%s actions=set_field:%s->%s,set_field:%d->udp_src,in_port",
        FRAGMENT_MARK, family->udp, addr_text(own).s, family->source, FRAGMENT_SOURCE_PORT);

    /* For a transient address. OVS ends a tunnel only at an address of the bridge itself. */
    flows_add(flows, TABLE_ENTRY, 2, "in_port=LOCAL,%s,tp_dst=%d actions=set_field:%s->%s,in_port",
              family->udp, TUNNEL_PORT, stand_in, family->destination);
}

void add_underlay_flows(GPtrArray *flows, const struct switch_profile *profile)
{
    add_underlay_family(flows, &profile->address, UNDERLAY_ADDRESS);
    add_underlay_family(flows, &profile->address6, UNDERLAY_ADDRESS6);
    drop_rest(flows, "LOCAL", DROP_NOT_TUNNELLED);
    add_drops(flows);

    /* Answers for the gateway, should its entry age out while the agent is away. */
    flows_add(flows, TABLE_ENTRY, 2,
              "in_port=LOCAL,arp,arp_op=1,arp_tpa=" GATEWAY_ADDRESS " actions=set_field:2->arp_op,"
              "set_field:" GATEWAY_ADDRESS "->arp_spa,set_field:" UNDERLAY_ADDRESS "->arp_tpa,"
              "set_field:" UNDERLAY_MAC "->arp_tha,set_field:" UNDERLAY_MAC "->eth_dst,in_port");
}
