/* Between a TCP header in a packet and a struct segment. */
#pragma once

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#include "l7/segment.h"
#include "lib/shortcut.h"

#define TCP_MAX_HEADER 60
#define TCP_USUAL_OPTIONS 0x0101080a /* Two NOPs and a timestamp. */

typedef __be32 __attribute__((may_alias, aligned(1))) loose_be32;

/* A copy of the header, padded with zeros. The padding lets any offset below 64 be read. */
struct tcp_header {
    union {
        struct tcphdr fixed;
        __u8 bytes[64 + 8 * MAX_SACK_BLOCKS];
    };
    __u64 pseudo_sum, sum; /* Of the pseudo-header and the header, as they came. */
    __u8 length;
    __u8 at; /* The next option to read. */
    __u8 timestamps_at, sack_at;
};

struct tcp_reading {
    struct tcp_header *header;
    struct segment *segment;
};

ALWAYS_INLINE loose_be32 *tcp_words(struct tcp_header *header, __u8 offset)
{
    return (loose_be32 *)&header->bytes[offset & 63];
}

static long tcp_read_option(__u32 step __attribute__((unused)), struct tcp_reading *reading)
{
    struct tcp_header *header = reading->header;
    struct segment *segment = reading->segment;
    const __u8 at = header->at, *option = &header->bytes[at & 63];
    const __u8 kind = option[0], size = kind == TCP_KIND_NOP ? 1 : option[1];

    if (kind == TCP_KIND_END || !size || at + size > header->length)
        return 1;
    header->at += size;
    if (kind == TCP_KIND_MSS && size == 4) {
        segment->mss = option[2] << 8 | option[3];
    } else if (kind == TCP_KIND_SCALE && size == 3) {
        segment->options |= OPTION_SCALE;
        segment->scale = option[2] < MAX_WINDOW_SCALE ? option[2] : MAX_WINDOW_SCALE;
    } else if (kind == TCP_KIND_SACK_PERMITTED) {
        segment->options |= OPTION_SACK;
    } else if (kind == TCP_KIND_SACK && size % 8 == 2) {
        header->sack_at = at + 2;
        segment->n_sack = size / 8;
    } else if (kind == TCP_KIND_TIMESTAMPS && size == 10) {
        header->timestamps_at = at + 2;
    }
    return 0;
}

ALWAYS_INLINE void tcp_read_options(struct tcp_header *header, struct segment *segment)
{
    struct tcp_reading reading = {header, segment};

    header->at = sizeof(header->fixed);
    if (*tcp_words(header, sizeof(header->fixed)) == be32(TCP_USUAL_OPTIONS) &&
        header->length >= 32) {
        header->timestamps_at = 24;
        header->at = 32;
    }
    if (header->at < header->length)
        bpf_loop(TCP_MAX_HEADER, tcp_read_option, &reading, 0);
    if (header->timestamps_at) {
        const loose_be32 *words = tcp_words(header, header->timestamps_at);

        segment->options |= OPTION_TIMESTAMPS;
        segment->tsval = be32(words[0]);
        segment->tsecr = be32(words[1]);
    }
    if (segment->n_sack) {
        const loose_be32 *words = tcp_words(header, header->sack_at);

        for (int i = 0; i < 2 * MAX_SACK_BLOCKS; i++)
            segment->sack[i] = be32(words[i]);
    }
}

ALWAYS_INLINE __u64 tcp_pseudo_sum(const struct segment *segment, __u32 header_length)
{
    return checksum_pseudo(&segment->tuple.remote, &segment->tuple.vip, IPPROTO_TCP,
                           header_length + segment->length);
}

ALWAYS_INLINE bool tcp_read(struct __sk_buff *skb, const struct packet *packet,
                            struct tcp_header *header, struct segment *segment)
{
    const struct cursor cursor = CURSOR_OF(skb);
    const struct tcphdr *tcp = cursor_at(&cursor, packet->transport, sizeof(*tcp));

    if (!tcp)
        return false;

    const __u64 length = checked_size(tcp->doff * 4, TCP_MAX_HEADER);
    const __u32 payload = packet->network + packet->length - packet->transport - length;

    *header = (struct tcp_header){.length = length};
    if (length < sizeof(*tcp) || bpf_skb_load_bytes(skb, packet->transport, header->bytes, length))
        return false;
    tcp = &header->fixed;
    *segment = (struct segment){
        .tuple = {packet->source, packet->destination, be16(tcp->source), be16(tcp->dest)},
        .seq = be32(tcp->seq),
        .ack = be32(tcp->ack_seq),
        .length = payload,
        .window = be16(tcp->window),
        .flags = packet->tcp_flags,
        .tos = packet->tos};
    tcp_read_options(header, segment);
    header->pseudo_sum = tcp_pseudo_sum(segment, length);
    header->sum = checksum_words(header->bytes, TCP_MAX_HEADER);
    segment->sum = ~checksum_finish(header->pseudo_sum + header->sum);

    /* Only we may tell a server's host where to send. */
    return !shortcut_is_offer((struct shortcut_offer *)&header->bytes[sizeof(*tcp)]);
}

/* Over virtual links, the sender's kernel may have left the checksum for a network card to finish.
 */
ALWAYS_INLINE bool tcp_checksum_is_unfinished(const struct tcp_header *header)
{
    return header->fixed.check == (__u16)~checksum_finish(header->pseudo_sum);
}

/* Gives the copy of the header the segment's values. */
ALWAYS_INLINE void tcp_update(struct tcp_header *header, const struct segment *segment)
{
    struct tcphdr *tcp = &header->fixed;

    tcp->source = be16(segment->tuple.local_port);
    tcp->dest = be16(segment->tuple.remote_port);
    tcp->seq = be32(segment->seq);
    tcp->ack_seq = segment->flags & SEGMENT_ACK ? be32(segment->ack) : 0;
    tcp->window = be16(segment->window);
    header->bytes[13] = segment->flags;
    if (header->timestamps_at) {
        loose_be32 *words = tcp_words(header, header->timestamps_at);

        words[0] = be32(segment->tsval);
        words[1] = be32(segment->tsecr);
    }

    loose_be32 *edges = tcp_words(header, header->sack_at);

    for (int i = 0; i < MAX_SACK_BLOCKS && i < segment->n_sack; i++) {
        edges[2 * i] = be32(segment->sack[2 * i]);
        edges[2 * i + 1] = be32(segment->sack[2 * i + 1]);
    }
}

/* Stores the header with the offer, if there is one, ahead of its other options. */
ALWAYS_INLINE bool tcp_store(struct __sk_buff *skb, __u32 offset, const struct tcp_header *header,
                             const struct shortcut_offer *offer)
{
    const __u32 fixed = sizeof(header->fixed);
    const __u64 length = checked_size(header->length, TCP_MAX_HEADER);
    const __u64 size = checked_size(offer->size, sizeof(*offer));

    if (!length || bpf_skb_store_bytes(skb, offset + size, header->bytes, length, 0))
        return false;
    return !size || (!bpf_skb_store_bytes(skb, offset, header->bytes, fixed, 0) &&
                     !bpf_skb_store_bytes(skb, offset + fixed, offer, size, 0));
}

/* Writes the header back with the segment's values, and the offer, which is all zeros for none. The
 * checksum is adjusted, not computed, so the receiver still notices damage to the payload. The
 * kernel does that, since only it knows for certain whether the checksum is finished. */
ALWAYS_INLINE bool tcp_write(struct __sk_buff *skb, __u32 offset, struct tcp_header *header,
                             const struct segment *segment, const struct shortcut_offer *offer)
{
    const __u32 length = header->length + offer->size;
    const __u32 check = offset + offsetof(struct tcphdr, check);

    tcp_update(header, segment);
    header->fixed.doff = length / 4;

    const __u64 sum =
        checksum_words(header->bytes, TCP_MAX_HEADER) + checksum_words(offer, sizeof(*offer));

    return tcp_store(skb, offset, header, offer) &&
           !bpf_l4_csum_replace(skb, check, 0,
                                sum_change(header->pseudo_sum, tcp_pseudo_sum(segment, length)),
                                BPF_F_PSEUDO_HDR) &&
           !bpf_l4_csum_replace(skb, check, 0, sum_change(header->sum, sum), 0);
}
