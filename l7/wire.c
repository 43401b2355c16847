#include "l7/wire.h"

#define TTL 64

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

/* A word that holds an option's kind and size after two NOPs. */
static uint32_t padded(enum tcp_option_kind kind, uint8_t size)
{
    return TCP_KIND_NOP << 24 | TCP_KIND_NOP << 16 | kind << 8 | size;
}

static uint8_t *put_options(uint8_t *at, const struct segment *segment)
{
    if (segment->options & OPTION_TIMESTAMPS)
        at = put(put(put(at, padded(TCP_KIND_TIMESTAMPS, 10)), segment->tsval), segment->tsecr);
    if (segment->flags & SEGMENT_SYN) {
        at = put(at, TCP_KIND_MSS << 24 | 4 << 16 | segment->mss);
        if (segment->options & OPTION_SACK)
            at = put(at, padded(TCP_KIND_SACK_PERMITTED, 2));
        if (segment->options & OPTION_SCALE)
            at = put(at, TCP_KIND_NOP << 24 | TCP_KIND_SCALE << 16 | 3 << 8 | segment->scale);
        return at;
    }

    const unsigned room = MAX_SACK_BLOCKS - (segment->options & OPTION_TIMESTAMPS ? 1 : 0);
    const unsigned n_sack = MIN(segment->n_sack, room);

    if (n_sack)
        at = put(at, padded(TCP_KIND_SACK, 2 + 8 * n_sack));
    for (unsigned i = 0; i < 2 * n_sack; i++)
        at = put(at, segment->sack[i]);
    return at;
}

static size_t put_tcp(uint8_t *out, const struct segment *segment, const uint8_t *payload)
{
    const size_t header = put_options(out + sizeof(struct tcphdr), segment) - out;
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
        out = put(put(out, 6 << 28 | tos << 20), (uint32_t)length << 16 | protocol << 8 | TTL);
        return mempcpy(mempcpy(out, source, sizeof(*source)), destination, sizeof(*destination));
    }

    uint8_t *at = put(out, 0x45 << 24 | tos << 16 | (sizeof(struct iphdr) + length));

    at = put(put(at, IPV4_DONT_FRAGMENT), TTL << 24 | protocol << 16);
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
    return at + put_tcp(at, &quoted, NULL) - out;
}

size_t wire_build(uint8_t *out, const struct segment *segment, const uint8_t *payload)
{
    const struct tuple *tuple = &segment->tuple;
    const bool tcp = !segment->icmp_type;
    const uint8_t protocol = tcp                       ? IPPROTO_TCP
                             : addr_is_v4(&tuple->vip) ? IPPROTO_ICMP
                                                       : IPPROTO_ICMPV6;
    uint8_t *transport = out + ip_size(&tuple->vip);
    const size_t length = tcp ? put_tcp(transport, segment, payload) : put_icmp(transport, segment);
    const uint64_t pseudo = protocol == IPPROTO_ICMP
                                ? 0
                                : checksum_pseudo(&tuple->vip, &tuple->remote, protocol, length);
    const size_t check_at =
        tcp ? offsetof(struct tcphdr, check) : offsetof(struct icmp_header, check);

    put_checksum(transport + check_at, pseudo + sum_bytes(transport, length));
    put_ip(out, &tuple->vip, &tuple->remote, protocol, segment->tos, length);
    return transport + length - out;
}
