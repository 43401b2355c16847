/* The parsers of lib/packet.h as stages. */
#pragma once

#include "smux/xdp/maps.h"

enum parsed {
    PARSED_NOT_IP,
    PARSED_MALFORMED, /* The addresses are good. */
    PARSED_WELL,
};

/* Reads the IP packet at an offset, or with offset 0 the one in the frame. It may be cut short. */
STAGE int parse_headers(struct xdp_md *context, struct packet *packet, __u32 offset,
                        __u32 ethertype)
{
    struct cursor cursor = CURSOR_OF(context);

    if (!packet)
        return PARSED_NOT_IP;
    *packet = (struct packet){0};
    if (offset)
        cursor.offset = offset;
    else
        ethertype = parse_ethernet(&cursor);
    if (!parse_ip(&cursor, ethertype, packet))
        return PARSED_NOT_IP;
    if (!parse_transport(&cursor, packet) || cursor.offset > packet->network + packet->length)
        return PARSED_MALFORMED;
    return PARSED_WELL;
}

ALWAYS_INLINE enum parsed parse_frame(struct xdp_md *context, struct packet *packet)
{
    const enum parsed parsed = parse_headers(context, packet, 0, 0);
    const __u32 end = packet->network + packet->length;

    if (parsed == PARSED_WELL && end > context->data_end - context->data &&
        end > bpf_xdp_get_buff_len(context))
        return PARSED_MALFORMED;
    return parsed;
}

ALWAYS_INLINE bool has_ports(const struct packet *packet)
{
    return packet->protocol == IPPROTO_TCP || packet->protocol == IPPROTO_UDP;
}

ALWAYS_INLINE struct flow flow_of(const struct packet *packet)
{
    return (struct flow){packet->source, packet->destination, packet->source_port,
                         packet->destination_port, packet->protocol};
}

/* Sets the job's flow to the one whose reply its ICMP error quotes. */
STAGE int parse_error(struct xdp_md *context, struct job *job)
{
    struct cursor cursor = CURSOR_OF(context);
    struct packet quoted = {0};

    if (!job)
        return false;
    cursor.offset = job->packet.transport + sizeof(struct icmp_header);
    if (!parse_quoted(&cursor, &job->packet, &quoted) ||
        cursor.offset > job->packet.network + job->packet.length)
        return false;
    job->flow = (struct flow){quoted.destination, quoted.source, quoted.destination_port,
                              quoted.source_port, quoted.protocol};
    return true;
}
