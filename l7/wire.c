#include "l7/wire.h"

static uint64_t sum_bytes(const uint8_t *bytes, size_t length)
{
    uint32_t tail = 0;

    if (length % 4)
        memcpy(&tail, bytes + length - length % 4, length % 4);
    return checksum_words(bytes, length) + tail;
}

bool wire_is_intact(const struct segment *segment, const uint8_t *payload)
{
    return !checksum_finish(segment->sum + sum_bytes(payload, segment->length));
}

static uint8_t *put(uint8_t *at, uint32_t word)
{
    word = be32(word);
    return mempcpy(at, &word, sizeof(word));
}

static void put_checksum(uint8_t *at, uint64_t sum)
{
    const uint16_t check = checksum_finish(sum);

    memcpy(at, &check, sizeof(check));
}

static uint16_t option(enum tcp_option_kind kind, uint8_t size)
{
    return kind << 8 | size;
}

static uint8_t *put_options(uint8_t *at, const struct segment *segment)
{
    const bool syn = segment->flags & SEGMENT_SYN, stamped = segment->options & OPTION_TIMESTAMPS;
    const uint32_t nops = (uint32_t)option(TCP_KIND_NOP, TCP_KIND_NOP) << 16;
    const uint16_t permit =
        syn && segment->options & OPTION_SACK ? option(TCP_KIND_SACK_PERMITTED, 2) : 0;

    if (stamped) {
        at = put(at, (permit ? (uint32_t)permit << 16 : nops) | option(TCP_KIND_TIMESTAMPS, 10));
        at = put(put(at, segment->tsval), segment->tsecr);
    } else if (permit) {
        at = put(at, nops | permit);
    }
    if (syn) {
        at = put(at, option(TCP_KIND_MSS, 4) << 16 | segment->mss);
        if (segment->options & OPTION_SCALE)
            at = put(at, TCP_KIND_NOP << 24 | option(TCP_KIND_SCALE, 3) << 8 | segment->scale);
        return at;
    }

    const unsigned n_sack = MIN(segment->n_sack, MAX_SACK_BLOCKS - stamped);

    if (n_sack)
        at = put(at, nops | option(TCP_KIND_SACK, 2 + 8 * n_sack));
    for (unsigned i = 0; i < 2 * n_sack; i++)
        at = put(at, segment->sack[i]);
    return at;
}

static size_t put_tcp(uint8_t *out, const struct segment *segment, const uint8_t *payload,
                      const struct shortcut_offer *offer)
{
    uint8_t *options = out + sizeof(struct tcphdr);
    size_t header = put_options(options, segment) - out;

    if (segment->options & OPTION_SHORTCUT && shortcut_fits(offer, header, segment->length))
        header = put_options(mempcpy(options, offer, offer->size), segment) - out;

    uint8_t *at = put(out, (uint32_t)segment->tuple.local_port << 16 | segment->tuple.remote_port);

    at = put(put(at, segment->seq), segment->flags & SEGMENT_ACK ? segment->ack : 0);
    put(put(at, header / 4 << 28 | segment->flags << 16 | segment->window), 0);
    if (segment->length)
        memcpy(out + header, payload, segment->length);
    return header + segment->length;
}

static size_t ip_size(const struct addr *addr)
{
    return addr_is_v4(addr) ? sizeof(struct iphdr) : sizeof(struct ipv6hdr);
}

static uint8_t *put_ip(uint8_t *out, const struct addr *source, const struct addr *destination,
                       uint8_t protocol, uint8_t tos, uint16_t length)
{
    if (!addr_is_v4(source)) {
        out = put(put(out, 6 << 28 | tos << 20),
                  (uint32_t)length << 16 | protocol << 8 | DEFAULT_TTL);
        return mempcpy(mempcpy(out, source, sizeof(*source)), destination, sizeof(*destination));
    }

    uint8_t *at = put(out, 0x45 << 24 | tos << 16 | (sizeof(struct iphdr) + length));

    at = put(put(at, IPV4_DONT_FRAGMENT), DEFAULT_TTL << 24 | protocol << 16);
    at = put(put(at, be32(source->words[3])), be32(destination->words[3]));
    put_checksum(out + offsetof(struct iphdr, check), sum_bytes(out, at - out));
    return at;
}

/* The error quotes a bare TCP header that the remote end might have sent. */
static size_t put_icmp(uint8_t *out, const struct segment *error)
{
    const struct tuple *tuple = &error->tuple;
    const struct segment quoted = {
        .tuple = {.local_port = tuple->remote_port, .remote_port = tuple->local_port},
        .seq = error->seq,
        .flags = SEGMENT_ACK};
    uint8_t *at = put(out, (uint32_t)error->icmp_type << 24 | error->icmp_code << 16);

    at = put_ip(put(at, error->icmp_info), &tuple->remote, &tuple->vip, IPPROTO_TCP, 0,
                sizeof(struct tcphdr));
    return at + put_tcp(at, &quoted, NULL, NULL) - out;
}

size_t wire_build(uint8_t *out, const struct segment *segment, const uint8_t *payload,
                  const struct shortcut_offer *offer)
{
    const struct tuple *tuple = &segment->tuple;
    const bool tcp = !segment->icmp_type;
    const uint8_t protocol = tcp                       ? IPPROTO_TCP
                             : addr_is_v4(&tuple->vip) ? IPPROTO_ICMP
                                                       : IPPROTO_ICMPV6;
    uint8_t *transport = out + ip_size(&tuple->vip);
    const size_t length =
        tcp ? put_tcp(transport, segment, payload, offer) : put_icmp(transport, segment);
    const uint64_t pseudo = protocol == IPPROTO_ICMP
                                ? 0
                                : checksum_pseudo(&tuple->vip, &tuple->remote, protocol, length);
    const size_t check_at =
        tcp ? offsetof(struct tcphdr, check) : offsetof(struct icmp_header, check);

    put_checksum(transport + check_at, pseudo + sum_bytes(transport, length));
    put_ip(out, &tuple->vip, &tuple->remote, protocol, segment->tos, length);
    return transport + length - out;
}
