/* OVS learns a connection in the same step in which it picks the backend for its first packet, so
 * no connection is ever pending between the two, and SilkRoad's transit table has no counterpart.
 */
#include "switch-agent/remember.h"

#include <inttypes.h>
#include <netinet/in.h>

/* A full table evicts the entry that is closest to expiry. A SYN's entry is short-lived, so a flood
 * of them pushes out only its own kind. */
#define HANDSHAKE_IDLE_S 5
#define CLOSING_IDLE_S 3

/* With delete_learned, a version's connections go when the last flow that could learn them does. */
static void add_learner(GPtrArray *flows, const struct service *service, enum mapping_kind kind,
                        unsigned version, bool established)
{
    const struct settings *settings = &service->settings;
    const struct family *family = family_of(&settings->vip);
    const uint8_t protocol = protocol_number(settings->protocol);
    const bool tcp = protocol == IPPROTO_TCP;

    flows_add(flows, TABLE_LEARN, established ? 1 : 2,
              "%s,reg2=%u,reg3=%d,reg4=%u,reg7=0%s actions=learn(table=%d,priority=%d,"
              "cookie=%#" PRIx64 ",delete_learned,idle_timeout=%u,fin_idle_timeout=%d,"
              "eth_type=%#x,nw_proto=%d,reg2,reg3,%s,%s,load:%u->reg4,load:%d->reg7)",
              tcp ? family->tcp : family->udp, service->id, kind, version,
              established ? "" : ",tcp_flags=+syn", TABLE_CONNECTION, 1 + established,
              connection_cookie(service->id, kind, version),
              established ? CLAMP(settings->idle_timeout_s, 1, UINT16_MAX) : HANDSHAKE_IDLE_S,
              tcp ? CLOSING_IDLE_S : 0, family->ethertype, protocol, family->source,
              tcp ? "tcp_src" : "udp_src", version, established);
}

void add_remember_flows(GPtrArray *flows, const struct service *service, enum mapping_kind kind,
                        const struct versions *versions)
{
    flows_add(
        flows, TABLE_VERSION, 1,
        "reg2=%u,reg3=%d actions=set_field:%u->reg4,resubmit(,%d),resubmit(,%d),goto_table:%d",
        service->id, kind, versions_current(versions)->number, TABLE_CONNECTION, TABLE_LEARN,
        TABLE_BUCKET);
    for (size_t i = 0; i < versions->n; i++) {
        add_learner(flows, service, kind, versions->list[i].number, true);
        if (protocol_number(service->settings.protocol) == IPPROTO_TCP)
            add_learner(flows, service, kind, versions->list[i].number, false);
    }
}
