/* The fast path of an L7 instance, on tc ingress. It translates the segments of established flows
 * and sends them on. The daemon gets the rest through a ring: a client's segments whole, and of a
 * server's only the header. */
#include "l7/maps.bpf.h"
#include "l7/parking.bpf.h"
#include "lib/tunnel.h"

#define HEADERS_TO_PULL 384
#define READING_WINDOW 512 /* Of a response. It holds most heads. */

/* A stage returns this, or the packet's fate. */
#define CONTINUE (-2)

/* The kernel wakes the daemon only for a record at the head of the ring. Behind one that could
 * wait, an urgent one has to insist, or it too waits for the next tick. */
static bool ring_has_sleeper;

ALWAYS_INLINE __u64 wakeup_flags(bool urgent)
{
    const bool insist = ring_has_sleeper;

    if (insist == urgent)
        ring_has_sleeper = !urgent;
    return !urgent ? BPF_RB_NO_WAKEUP : insist ? BPF_RB_FORCE_WAKEUP : 0;
}

ALWAYS_INLINE bool daemon_is_serving(struct __sk_buff *skb)
{
    struct bpf_sock_tuple beacon = {
        .ipv4 = {.daddr = be32(INADDR_LOOPBACK), .dport = constants.beacon_port}};
    struct bpf_sock *socket =
        bpf_sk_lookup_udp(skb, &beacon, sizeof(beacon.ipv4), BPF_F_CURRENT_NETNS, 0);

    if (!socket)
        return false;
    bpf_sk_release(socket);
    return bpf_ktime_get_ns() < serving_until;
}

__noinline int answer_probe(struct __sk_buff *skb)
{
    const struct scratch *s = get_scratch();

    if (!s || !daemon_is_serving(skb))
        return drop(DROP_NOT_SERVING);

    const struct packet *outer = &s->outer;
    const __u16 length = outer->network + outer->length - outer->transport;
    const struct udphdr udp = {outer->destination_port, outer->source_port, be16(length), 0};
    const __u32 kind_at = outer->transport + sizeof(udp) + offsetof(struct tunnel_header, kind);
    const __u8 kind = TUNNEL_PROBE_REPLY;

    if (bpf_skb_store_bytes(skb, outer->transport, &udp, sizeof(udp), 0) ||
        bpf_skb_store_bytes(skb, kind_at, &kind, sizeof(kind), 0) ||
        !write_ip(&CURSOR_OF(skb), &outer->destination, &outer->source, IPPROTO_UDP, outer->tos,
                  length))
        return drop(DROP_REWRITE);
    return bpf_redirect_neigh(skb->ifindex, NULL, 0, 0);
}

/* Leaves the inner packet's offset in inner.network, and its family in inner.v6. */
__noinline int read_tunnel(struct __sk_buff *skb)
{
    struct scratch *s = get_scratch();
    struct cursor cursor = CURSOR_OF(skb);
    struct packet outer = {0};

    if (!s || !parse_ip(&cursor, parse_ethernet(&cursor), &outer) ||
        outer.protocol != IPPROTO_UDP || outer.fragment != FRAGMENT_NONE ||
        !parse_transport(&cursor, &outer) || outer.destination_port != be16(TUNNEL_PORT))
        return TC_ACT_UNSPEC;

    const struct tunnel_header *tunnel = cursor_take(&cursor, sizeof(*tunnel));

    if (!tunnel || tunnel->vni != be32(TUNNEL_VNI << 8))
        return TC_ACT_UNSPEC;
    s->outer = outer;
    s->inner.network = cursor.offset;
    s->inner.v6 = tunnel->ethertype == be16(ETH_P_IPV6);

    const struct prefix sender = {128, outer.source};

    if (!bpf_map_lookup_elem(&fabric, &sender))
        return drop(DROP_OUTSIDE_FABRIC);
    if (tunnel->kind == TUNNEL_PROBE)
        return answer_probe(skb);
    s->by_shortcut = tunnel->kind == TUNNEL_SHORTCUT;
    return tunnel->kind == TUNNEL_DELIVER || s->by_shortcut ? CONTINUE : drop(DROP_TUNNEL_KIND);
}

__noinline int read_inner(struct __sk_buff *skb)
{
    struct scratch *s = get_scratch();
    struct cursor cursor = CURSOR_OF(skb);
    struct packet inner = {0};

    if (!s)
        return TC_ACT_SHOT;
    cursor.offset = s->inner.network;
    if (!parse_ip(&cursor, packet_ethertype(&s->inner), &inner) ||
        !parse_transport(&cursor, &inner) || inner.network + inner.length > skb->len)
        return drop(DROP_MALFORMED);
    s->inner = inner;
    if (inner.fragment != FRAGMENT_NONE)
        return drop(DROP_FRAGMENT);
    if (inner.protocol != IPPROTO_TCP && !packet_is_icmp_error(&inner))
        return drop(DROP_NOT_TCP);
    return CONTINUE;
}

__noinline int read_icmp(struct __sk_buff *skb)
{
    struct scratch *s = get_scratch();
    struct cursor cursor = CURSOR_OF(skb);
    struct packet quoted = {0};

    if (!s)
        return TC_ACT_SHOT;
    cursor.offset = s->inner.transport;

    const struct icmp_header *icmp = cursor_take(&cursor, sizeof(*icmp));

    if (!icmp || !parse_quoted(&cursor, &s->inner, &quoted) || quoted.protocol != IPPROTO_TCP)
        return drop(DROP_NOT_TCP);

    const __be32 *seq = cursor_at(&cursor, quoted.transport + 4, sizeof(*seq));

    if (!seq)
        return drop(DROP_MALFORMED);
    s->segment =
        (struct segment){.tuple = {quoted.destination, quoted.source, be16(quoted.destination_port),
                                   be16(quoted.source_port)},
                         .seq = be32(*seq),
                         .icmp_type = icmp->type,
                         .icmp_code = icmp->code,
                         .icmp_info = be32(icmp->info)};
    return CONTINUE;
}

__noinline int read_tcp(struct __sk_buff *skb)
{
    struct scratch *s = get_scratch();

    if (!s || !tcp_read(skb, &s->inner, &s->header, &s->segment))
        return drop(DROP_MALFORMED);
    if (s->by_shortcut)
        s->segment.options |= OPTION_SHORTCUT;
    return CONTINUE;
}

/* Returns `wanted`, or 0. */
ALWAYS_INLINE __u32 load_payload(struct __sk_buff *skb, struct scratch *s, __u32 offset,
                                 __u32 wanted)
{
    const __u64 length = checked_size(wanted, MAX_PAYLOAD);

    if (!length ||
        bpf_skb_load_bytes(skb, s->inner.transport + s->header.length + offset, s->payload, length))
        return 0;
    return length;
}

/* Gives the daemon a packet that is not forwarded. It stays in the kernel if the daemon may ask for
 * it to be tried again: when it has no flow, or comes from a server. */
__noinline int hand_over(struct __sk_buff *skb, enum arrival arrival)
{
    struct scratch *s = get_scratch();

    if (!s)
        return TC_ACT_SHOT;

    struct segment *segment = &s->segment;
    const struct listener_key key = {segment->tuple.vip, segment->tuple.local_port};
    const bool from_client = bpf_map_lookup_elem(&listeners, &key);

    segment->arrival = arrival;
    if (s->by_shortcut && tcp_checksum_is_unfinished(&s->header))
        segment->sum = 0xffff; /* No wire has had it. A copy would lose the right to be finished. */
    else if (!segment_is_syn(segment) && (arrival == ARRIVAL_MISSED || !from_client))
        segment->ticket = parking_enter(skb);

    const __u32 length = from_client ? load_payload(skb, s, 0, segment->length) : 0;

    if (bpf_ringbuf_output(&ring, segment, sizeof(*segment) + length, wakeup_flags(true)))
        return drop(DROP_RING_FULL);
    return TC_ACT_STOLEN;
}

/* The link of the segment's flow, or 0. */
__noinline int find_link(void)
{
    const struct scratch *s = get_scratch();

    if (!s)
        return 0;

    const struct tuple *tuple = &s->segment.tuple;
    const __u32 chain = tuple_hash(tuple, &constants.hash_key) & constants.chain_mask;
    const __u32 pair = chain / 2;
    const struct flow_heads *head = bpf_map_lookup_elem(&heads, &pair);
    __u32 link = head ? head->link[chain & 1] : 0;

    for (int i = 0; i < MAX_CHAIN && link; i++) {
        const __u32 index = (link - 1) / 2;
        const struct flow *flow = bpf_map_lookup_elem(&flows, &index);

        if (!flow)
            break;

        const struct flow_end *end = &flow->ends[(link - 1) & 1];

        if (flow_matches(flow, end, tuple))
            return link;
        link = end->next_link;
    }
    return 0;
}

struct reading {
    struct __sk_buff *skb;
    struct response *response;
    struct scratch *scratch;
};

/* Moves the window to where the response goes on. False if that brings nothing new. */
ALWAYS_INLINE bool move_window(const struct reading *reading)
{
    struct scratch *s = reading->scratch;
    const __u32 at = reading->response->at, offset = at - s->segment.seq;

    if (!response_is_followed(reading->response) || offset > s->segment.length)
        return false;

    const __u32 left = s->segment.length - offset;
    const __u32 length = left < READING_WINDOW ? left : READING_WINDOW;

    if (at == s->window_seq && length == s->window_length)
        return false;
    s->window_seq = at;
    s->window_length = length;
    return load_payload(reading->skb, s, offset, length) == length;
}

static long read_response(__u32 step __attribute__((unused)), struct reading *reading)
{
    const struct scratch *s = reading->scratch;

    return !response_step(reading->response, s->window_seq, s->payload, s->window_length) &&
           !move_window(reading);
}

/* Returns an enum sighting. If another CPU is reading the response, this segment goes by unread,
 * like one that came out of order. */
__noinline int follow_response(struct __sk_buff *skb, __u32 index)
{
    struct flow *flow = bpf_map_lookup_elem(&flows, &index);
    struct scratch *s = get_scratch();

    if (!flow || !s)
        return SIGHTING_NONE;
    if (__sync_lock_test_and_set(&flow->response_lock, 1))
        return flow->mode & FLOW_IN_ORDER ? SIGHTING_EARLY : SIGHTING_NONE;

    const enum sighting sighting = flow_sight(flow, &s->segment);
    struct reading reading = {skb, &flow->response, s};

    s->window_seq = s->segment.seq;
    s->window_length = 0;
    if (sighting == SIGHTING_READ)
        bpf_loop(3 * s->segment.length + 4, read_response, &reading, 0);
    __sync_lock_test_and_set(&flow->response_lock, 0);
    return sighting;
}

/* Removes the tunnel, and sends the translated segment on as the VIP. */
__noinline int forward(struct __sk_buff *skb)
{
    struct scratch *s = get_scratch();

    if (!s)
        return TC_ACT_SHOT;

    const struct segment *segment = &s->segment;
    const bool v6 = s->inner.v6;
    const __s32 plain = ETH_HLEN + (v6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr));

    s->offer = offer;
    if (!(segment->options & OPTION_SHORTCUT) ||
        !shortcut_fits(&s->offer, s->header.length, segment->length))
        s->offer = (struct shortcut_offer){0};

    __s32 surplus = s->inner.transport - plain - s->offer.size;

    /* The neighbour lookup goes by the skb's protocol, which only this helper can change. */
    if (v6 != s->outer.v6) {
        if (bpf_skb_change_proto(skb, packet_ethertype(&s->inner), 0))
            return drop(DROP_REWRITE);
        surplus += v6 ? 20 : -20;
    }
    if (bpf_skb_adjust_room(skb, -surplus, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) ||
        !write_ip(&CURSOR_OF(skb), &segment->tuple.vip, &segment->tuple.remote, IPPROTO_TCP,
                  segment->tos, s->header.length + s->offer.size + segment->length) ||
        !tcp_write(skb, plain, &s->header, segment, &s->offer))
        return drop(DROP_REWRITE);
    return bpf_redirect_neigh(skb->ifindex, NULL, 0, 0);
}

/* The segment has been translated, so its tuple is that of the side that it goes to. A FIN with
 * nobody waiting only settles the accounts, and can wait for the daemon's next turn. */
ALWAYS_INLINE void tell(const struct flow *flow, struct segment *segment)
{
    const bool urgent = flow->mode & FLOW_WATCH || flow_is_overtaken(flow);

    segment->arrival = ARRIVAL_PASSED;
    bpf_ringbuf_output(&ring, segment, sizeof(*segment), wakeup_flags(urgent));
}

__noinline int from_client(struct __sk_buff *skb, __u32 index)
{
    struct flow *flow = bpf_map_lookup_elem(&flows, &index);
    struct scratch *s = get_scratch();

    if (!flow || !s)
        return TC_ACT_SHOT;

    const enum verdict verdict = flow_from_client(flow, &s->segment);

    if (verdict == VERDICT_HOLD)
        return hand_over(skb, ARRIVAL_HELD);
    flow_translate(flow, CLIENT, &s->segment);
    if (verdict == VERDICT_TELL)
        tell(flow, &s->segment);
    return forward(skb);
}

__noinline int from_server(struct __sk_buff *skb, __u32 index)
{
    struct flow *flow = bpf_map_lookup_elem(&flows, &index);
    struct scratch *s = get_scratch();

    if (!flow || !s)
        return TC_ACT_SHOT;

    enum verdict verdict = flow_from_server(flow, &s->segment);

    if (verdict == VERDICT_HOLD)
        return hand_over(skb, ARRIVAL_HELD);
    if (s->segment.length && response_is_followed(&flow->response)) {
        if (follow_response(skb, index) == SIGHTING_EARLY)
            return drop(DROP_OUT_OF_ORDER);
        if (flow->mode & FLOW_WATCH && !response_is_followed(&flow->response))
            verdict = VERDICT_TELL;
    }
    if (verdict == VERDICT_TELL)
        tell(flow, &s->segment);
    return forward(skb);
}

/* The ACK that ends a handshake asks nothing of the daemon, which keeps no state until data comes.
 */
ALWAYS_INLINE bool ends_handshake(const struct segment *segment)
{
    return segment->flags == SEGMENT_ACK && !segment->length &&
           handshakes[segment->ack % N_HANDSHAKES] == handshake_of(segment->seq, segment->ack);
}

SEC("tc")
int l7_ingress(struct __sk_buff *skb)
{
    const __u32 headers = skb->len < HEADERS_TO_PULL ? skb->len : HEADERS_TO_PULL;
    const struct scratch *s = get_scratch();

    if (!s || (skb->data_end - skb->data < headers && bpf_skb_pull_data(skb, headers)))
        return TC_ACT_UNSPEC;

    int fate = read_tunnel(skb);

    if (fate == CONTINUE)
        fate = read_inner(skb);
    if (fate == CONTINUE)
        fate = s->inner.protocol == IPPROTO_TCP ? read_tcp(skb) : read_icmp(skb);
    if (fate != CONTINUE)
        return fate;

    const __u32 link = find_link();

    if (!link && ends_handshake(&s->segment))
        return TC_ACT_STOLEN;
    if (!link || s->segment.icmp_type)
        return hand_over(skb, link ? ARRIVAL_HELD : ARRIVAL_MISSED);
    return (link - 1) % 2 == CLIENT ? from_client(skb, (link - 1) / 2)
                                    : from_server(skb, (link - 1) / 2);
}

/* Not attached: the daemon runs it with a ticket in cb[0], and the parked packet arrives again. */
SEC("tc")
int l7_replay(struct __sk_buff *skb)
{
    return parking_leave(skb, skb->cb[0]) ? TC_ACT_OK : drop(DROP_PARKING_OVERRUN);
}
