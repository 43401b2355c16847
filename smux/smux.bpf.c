/* The software mux. try_common() forwards the common packet with everything inlined and one call of
 * a helper that does real work. Whatever it is not sure of goes to handle(), which can do all.
 */
#include "smux/xdp/card.h"
#include "smux/xdp/fragments.h"
#include "smux/xdp/reply.h"
#include "smux/xdp/tunnel.h"

#define METER_TICKS_PER_NS 16
#define METER_BURST_NS 50000000ull

/* One meter for all CPUs. Two of them may both find it idle, which forgives one packet. */
ALWAYS_INLINE bool within_limit(__u32 counter, __u32 rate_mbps, __u32 bytes)
{
    struct meter *meter = bpf_map_lookup_elem(&meters, &counter);
    const __u64 now = bpf_ktime_get_ns() * METER_TICKS_PER_NS;

    if (!meter)
        return true;
    if (meter->paid_until > now + METER_BURST_NS * METER_TICKS_PER_NS) {
        __sync_fetch_and_add(&meter->dropped, 1);
        return false;
    }
    if (meter->paid_until < now)
        meter->paid_until = now;
    __sync_fetch_and_add(&meter->paid_until, bytes * 8000ull * METER_TICKS_PER_NS / rate_mbps);
    return true;
}

/* The host that a SYN is to try after its target's, or NULL. */
ALWAYS_INLINE const struct addr *second_host(const void *base, const struct job *job, __u32 room)
{
    if (!(job->view & VIEW_HUNT) || !packet_is_syn(&job->packet) ||
        job->choice != bucket_at(base, job->table, job->bucket) ||
        job->packet.length + sizeof(struct segment_header) > room)
        return NULL;

    const __u32 second = bucket_at(base, job->table, view_buckets(job->view) + job->bucket);

    return second == BUCKET_EMPTY ? NULL : &target_at(base, job->view, second)->host6;
}

/* Sends the job's packet to the target of its choice. */
STAGE int deliver(struct xdp_md *context, const struct job *job)
{
    const void *base = heap_base();

    if (!job || !base)
        return XDP_ABORTED;

    const struct packet *packet = &job->packet;
    const struct target *target = target_at(base, job->view, job->choice & ~BUCKET_OWNERLESS);
    const __u32 room = target_room(target);
    const bool fits = packet->length <= room;

    /* What does not fit is paid for when it comes again, but a flood of it is stopped here too. */
    if (job->view & VIEW_LIMITED &&
        !within_limit(job->counter, record_of(base, job->view)->rate_mbps,
                      fits ? packet->length : 0))
        return drop(DROP_RATE_LIMIT);
    if (!fits)
        return packet->dont_fragment && packet->fragment == FRAGMENT_NONE
                   ? send_too_big(context, packet, room)
                   : take_detour(context, packet, DETOUR_SPLIT, room);
    count_traffic(job->counter, packet->length);

    const struct delivery delivery = {
        .link_size = packet->network,
        .length = packet->length,
        .backend = target_backend(target, job->view),
        .flow_ports = packet->fragment ? job->flow.client_port | (__u32)job->flow.port << 16 : 0,
        .hash = job->hash,
        .ethertype = packet_ethertype(packet),
        .tos = packet->tos,
    };
    const bool local = target_is_local(target);

    if (target->host4)
        return encapsulate_v4(context, &delivery, target->host4, local);

    const struct addr *second = second_host(base, job, room);

    return second ? encapsulate_v6(context, &delivery, &target->host6, second, local)
                  : encapsulate_v6(context, &delivery, &target->host6, NULL, local);
}

/* For a job whose service has been found. */
ALWAYS_INLINE int balance(struct xdp_md *context, struct job *job)
{
    const void *base = heap_base();

    if (!base)
        return XDP_ABORTED;
    find_bucket(base, job);
    if (job->view & VIEW_REMEMBER)
        recall(job);
    if (job->choice == BUCKET_EMPTY || (!has_owner(job) && packet_is_syn(&job->packet)))
        return refuse(context, &job->packet, DROP_NO_BACKEND);
    return deliver(context, job);
}

/* For every packet but a whole one to a service. Returns GO_ON if it belongs to a service after
 * all. */
STAGE int sort_out(struct xdp_md *context, struct job *job, enum parsed parsed)
{
    if (!job)
        return XDP_ABORTED;

    struct packet *packet = &job->packet;
    const bool used = bpf_map_lookup_elem(&vips, ON_STACK(&packet->destination));
    const bool later = packet->fragment == FRAGMENT_LATER;

    if (!used && !in_prefixes(&pools, &packet->destination))
        return job->handed_off ? drop(DROP_UNUSED_VIP) : XDP_PASS;
    if (parsed != PARSED_WELL)
        return drop(DROP_MALFORMED);
    if (packet_is_icmp(packet) && !later && !is_ping(packet)) {
        job->bystander = true;
        return packet_is_icmp_error(packet) && packet->fragment == FRAGMENT_NONE &&
                       parse_error(context, job) && find_service(job)
                   ? GO_ON
                   : drop(DROP_STRAY_ICMP);
    }
    if (!used)
        return refuse(context, packet, DROP_UNUSED_VIP);
    if (!has_ports(packet) && !packet_is_icmp(packet) &&
        !(packet->v6 && is_extension_header(packet->protocol)))
        return refuse(context, packet, DROP_UNSUPPORTED_PROTOCOL);
    if (packet->fragment != FRAGMENT_NONE) {
        const int verdict = track_fragment(context, packet);

        if (verdict != GO_ON)
            return verdict;
    }
    if (packet_is_icmp(packet))
        return answer_ping(context, packet);
    job->flow = flow_of(packet);
    job->bystander = later;
    return find_service(job) ? GO_ON : refuse(context, packet, DROP_UNUSED_PORT);
}

ALWAYS_INLINE int handle(struct xdp_md *context)
{
    struct job job = {0};
    const enum parsed parsed = parse_frame(context, &job.packet);
    int verdict = GO_ON;

    if (parsed == PARSED_NOT_IP)
        return XDP_PASS;

    const bool own = is_own(&job.packet);

    if (own || is_transit(&job.packet))
        verdict = receive_tunnelled(context, &job, own);
    if (verdict != GO_ON)
        return verdict;
    job.flow = flow_of(&job.packet);
    if (parsed != PARSED_WELL || job.packet.fragment != FRAGMENT_NONE || !has_ports(&job.packet) ||
        !find_service(&job))
        verdict = sort_out(context, &job, parsed);
    return verdict == GO_ON ? balance(context, &job) : verdict;
}

ALWAYS_INLINE __u16 common_hash(const struct packet *packet, __be16 source_port)
{
    return flow_hash_port(packet->v6 ? source_hash_v6(packet->source.words)
                                     : source_hash_v4(packet->source.words[3]),
                          source_port);
}

ALWAYS_INLINE int send_common(struct xdp_md *context, const struct packet *packet, __u16 hash,
                              const struct target *target, __u64 view, __u32 counter)
{
    const struct delivery delivery = {
        .link_size = ETH_HLEN,
        .length = packet->length,
        .backend = target_backend(target, view),
        .hash = hash,
        .ethertype = packet_ethertype(packet),
        .tos = packet->tos,
    };

    if (packet->length > target_room(target) || target_is_local(target))
        return GO_ON;
    count_traffic(counter, packet->length);
    return target->host4 ? encapsulate_v4(context, &delivery, target->host4, false)
                         : encapsulate_v6(context, &delivery, &target->host6, NULL, false);
}

/* The common packet: TCP or UDP in an untagged frame, whole and with no options, for a service that
 * only hashes or remembers, and for a backend on another machine. */
ALWAYS_INLINE int forward_common(struct xdp_md *context, const struct packet *packet,
                                 const void *transport, const void *end)
{
    const struct udphdr *ports = transport;
    const struct tcphdr *tcp = transport;
    __u8 flags = 0;

    if (packet->protocol == IPPROTO_TCP) {
        if ((void *)(tcp + 1) > end || packet->length < plain_header_size(packet) + sizeof(*tcp))
            return GO_ON;
        flags = ((const __u8 *)tcp)[13] & (SEGMENT_SYN | SEGMENT_ACK | SEGMENT_FIN | SEGMENT_RST);
    }
    if ((void *)(ports + 1) > end || packet->length < plain_header_size(packet) + sizeof(*ports) ||
        ETH_HLEN + packet->length > context->data_end - context->data)
        return GO_ON;

    const struct service_key key = {packet->destination, ports->dest, packet->protocol, false};
    const __u32 slot = slot_of(&key, 0);
    const __u64 tag = packet->v6 ? 0 : find_card(&key, slot);
    __u32 counter = 0;

    if (tag) {
        const __u16 hash = common_hash(packet, ports->source);
        struct target target;

        return read_card(slot, tag, hash, &target, &counter)
                   ? send_common(context, packet, hash, &target, 0, counter)
                   : GO_ON;
    }

    const __u64 view = find_in_slots(&key, &counter);
    const void *base = heap_base();

    if (!view || view_flags(view) & ~(VIEW_WIDE | VIEW_REMEMBER) || !base)
        return GO_ON;

    /* The targets come from memory while the bucket does. */
    PREFETCH(record_of(base, view));
    PREFETCH((const __u8 *)record_of(base, view) + CACHE_LINE - 1);

    const __u16 hash = common_hash(packet, ports->source);
    __u32 owner = bucket_at(base, view_table(view), hash & (view_buckets(view) - 1));

    if (view & VIEW_REMEMBER) {
        const struct flow flow = {packet->source, packet->destination, ports->source, ports->dest,
                                  packet->protocol};

        owner = flags == SEGMENT_SYN   ? recall_new(&flow, view, owner)
                : flags & ~SEGMENT_ACK ? BUCKET_EMPTY
                                       : recall_open(&flow, view);
    }
    if (owner >= BUCKET_OWNERLESS)
        return GO_ON;
    return send_common(context, packet, hash, target_at(base, view, owner), view, counter);
}

/* A stage, so that its frame does not count against the stack of handle()'s deep calls. */
STAGE int try_common(struct xdp_md *context)
{
    const struct cursor cursor = CURSOR_OF(context);
    const struct ethhdr *ethernet = cursor.data;
    const struct iphdr *ip = (void *)(ethernet + 1);
    const struct ipv6hdr *ip6 = (void *)(ethernet + 1);
    int verdict = GO_ON;

    if ((void *)(ip + 1) > cursor.end)
        return XDP_PASS;
    if (ethernet->h_proto == be16(ETH_P_IP) && *(const __u8 *)ip == 0x45 &&
        !(ip->frag_off & be16(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK))) {
        const struct packet packet = {
            .source = addr_from_v4(ip->saddr),
            .destination = addr_from_v4(ip->daddr),
            .length = be16(ip->tot_len),
            .protocol = ip->protocol,
            .tos = ip->tos,
        };

        verdict = forward_common(context, &packet, ip + 1, cursor.end);
    } else if (ethernet->h_proto == be16(ETH_P_IPV6) && (void *)(ip6 + 1) <= cursor.end &&
               ip6->version == 6) {
        const struct packet packet = {
            .source = *(const struct addr *)&ip6->saddr,
            .destination = *(const struct addr *)&ip6->daddr,
            .length = sizeof(*ip6) + be16(ip6->payload_len),
            .protocol = ip6->nexthdr,
            .v6 = true,
            .tos = ipv6_traffic_class(ip6),
        };

        if (!addr_is_v4(&packet.source) && !addr_is_v4(&packet.destination))
            verdict = forward_common(context, &packet, ip6 + 1, cursor.end);
    }
    return verdict;
}

SEC("xdp.frags")
int smux(struct xdp_md *context)
{
    const int verdict = try_common(context);

    return verdict == GO_ON ? handle(context) : verdict;
}
