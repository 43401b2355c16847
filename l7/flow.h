/* A flow joins a client's connection to a server's. Flows lie in memory that the daemon and the BPF
 * program share, so neither needs a system call to see what the other has done. The code here runs
 * on both sides.
 *
 * Every sequence number, timestamp and window in a flow is as the client sees it. */
#pragma once

#include "l7/response.h"

#define MAX_CHAIN 24

enum side {
    CLIENT,
    SERVER,
};

enum flow_mode {
    FLOW_LINKED = 1,    /* There is a server. */
    FLOW_TUNNEL = 2,    /* No more requests will be read: everything passes. */
    FLOW_INSPECT = 4,   /* The daemon wants every segment of the client. */
    FLOW_WATCH = 8,     /* The daemon waits for an acknowledgement, or for a response to end. */
    FLOW_IN_ORDER = 16, /* Rather drop a segment than lose track of the response. */
    FLOW_FENCED = 32,   /* The daemon has closed the server's side; the client must not notice. */
    FLOW_MAY_END = 64,  /* The store says that this is still the connection's server. */
};

enum seen_flag {
    SEEN_ANY = 1,
    SEEN_FIN = 2,
    SEEN_FENCE_FIN = 4, /* The server's FIN, which was kept from the client. */
    SEEN_RESET = 8,
};

/* The latest that one side has sent. Until it is heard, the other side's view stands in. */
struct seen {
    __u32 next, acked, tsval;
    __u16 window;
    __u8 flags;
    __u8 active; /* Set by each segment, and cleared by the daemon once a second. */
};

/* An entry of the hash table. A link is 1 + 2 * the flow's index + the side, and 0 ends a chain. */
struct flow_end {
    struct addr remote;
    __u16 remote_port, local_port;
    __u32 next_link;
};

/* Two chains start in each element, since BPF gives an element eight bytes in any case. */
struct flow_heads {
    __u32 link[2];
};

/* What is added to a segment, by the side that it comes from. */
struct shifts {
    __u32 seq[2], timestamp[2];
    __s8 window[2];     /* Bits to the left. */
    __u16 mss : 15;     /* The most that the daemon itself sends to the server at once. */
    __u16 shortcut : 1; /* The server's host takes the shortcut. */
};

struct flow {
    /* The daemon writes these. */
    struct flow_end ends[2];
    struct addr vip;
    struct shifts shifts;
    __u32 approved; /* The client's bytes before this have been routed to the server. */
    __u32 saved;    /* `approved` as the store has it. */
    __u8 mode;

    /* Whoever handles a segment writes these. */
    struct seen seen[2];
    struct response response;
    __u32 response_lock;
};

enum verdict {
    VERDICT_PASS,
    VERDICT_TELL, /* Pass, and let the daemon know. */
    VERDICT_HOLD,
};

ALWAYS_INLINE bool flow_matches(const struct flow *flow, const struct flow_end *end,
                                const struct tuple *tuple)
{
    return end->remote_port == tuple->remote_port && end->local_port == tuple->local_port &&
           addr_equal(&end->remote, &tuple->remote) && addr_equal(&flow->vip, &tuple->vip);
}

ALWAYS_INLINE struct tuple flow_tuple(const struct flow *flow, enum side side)
{
    const struct flow_end *end = &flow->ends[side];

    return (struct tuple){end->remote, flow->vip, end->remote_port, end->local_port};
}

ALWAYS_INLINE __u16 window_shift(__u16 window, __s8 bits)
{
    const __u32 shifted = bits < 0 ? (__u32)window >> (-bits & 15) : (__u32)window << (bits & 15);

    return shifted < 0xffff ? shifted : 0xffff;
}

/* Turns a segment from one side into the segment for the other. */
ALWAYS_INLINE void flow_translate(const struct flow *flow, enum side from, struct segment *segment)
{
    const struct shifts *shifts = &flow->shifts;

    segment->tuple = flow_tuple(flow, !from);
    segment->seq += shifts->seq[from];
    segment->ack -= shifts->seq[!from];
    segment->tsval += shifts->timestamp[from];
    segment->tsecr -= shifts->timestamp[!from];
    segment->options &= ~OPTION_SHORTCUT;
    if (from == CLIENT && shifts->shortcut)
        segment->options |= OPTION_SHORTCUT;
    segment->window = window_shift(segment->window, shifts->window[from]);
    for (int i = 0; i < 2 * MAX_SACK_BLOCKS; i++)
        segment->sack[i] -= shifts->seq[!from];
}

ALWAYS_INLINE void flow_note(struct flow *flow, enum side from, const struct segment *segment)
{
    struct seen *own = &flow->seen[from], *other = &flow->seen[!from];
    const __u32 end = segment->seq + segment->length + (segment->flags & SEGMENT_FIN);
    const bool stamped = segment->options & OPTION_TIMESTAMPS;

    if (segment->flags & SEGMENT_RST) {
        /* Only an exact reset counts (RFC 5961). The other side challenges the rest. */
        if (segment->seq == own->next || segment->seq == other->acked)
            own->flags |= SEEN_RESET;
        return;
    }
    if (!(segment->flags & SEGMENT_ACK))
        return;

    /* Anybody can forge a client's segment, so its next data may set its numbers back. */
    const bool known = own->flags & SEEN_ANY, only_ahead = known && from == SERVER;

    if (!(own->flags & SEEN_FENCE_FIN))
        own->next = known ? seq_max(own->next, end) : end;
    own->acked = only_ahead || (known && !segment->length) ? seq_max(own->acked, segment->ack)
                                                           : segment->ack;
    if (stamped)
        own->tsval = only_ahead ? seq_max(own->tsval, segment->tsval) : segment->tsval;
    own->window = segment->window;
    own->flags |= SEEN_ANY;
    own->active = true;
    if (!(other->flags & (SEEN_ANY | SEEN_FENCE_FIN))) {
        other->next = segment->ack;
        other->tsval = segment->tsecr;
    }
}

/* Judges a client's segment. Unless it is to be held, the caller then translates it. */
ALWAYS_INLINE enum verdict flow_from_client(struct flow *flow, const struct segment *segment)
{
    const __u8 mode = flow->mode;
    const bool fin = segment->flags & SEGMENT_FIN;

    if (segment->flags & SEGMENT_SYN)
        return VERDICT_HOLD;
    flow_note(flow, CLIENT, segment);
    if ((mode & (FLOW_LINKED | FLOW_INSPECT)) != FLOW_LINKED)
        return VERDICT_HOLD;
    if (segment->flags & SEGMENT_RST)
        return VERDICT_TELL;
    if (!(mode & FLOW_TUNNEL) &&
        (segment->length ? seq_after(segment->seq + segment->length, flow->saved)
                         : fin && seq_after(segment->seq, flow->approved)))
        return VERDICT_HOLD;
    if (fin)
        flow->seen[CLIENT].flags |= SEEN_FIN;
    return fin || (mode & FLOW_WATCH && segment->ack == flow->seen[SERVER].next) ? VERDICT_TELL
                                                                                 : VERDICT_PASS;
}

/* Whether the server may be acknowledging a FIN that an instance sent in the client's name. To the
 * client, that would be the first byte of its next request. */
ALWAYS_INLINE bool flow_may_be_fenced(const struct flow *flow, __u32 ack)
{
    return !(flow->mode & FLOW_TUNNEL) && !(flow->seen[CLIENT].flags & SEEN_FIN) &&
           seq_after(ack, flow->approved);
}

/* Another instance may have closed or reset this server's connection, to move on to another. */
ALWAYS_INLINE bool flow_doubts_end(const struct flow *flow, const struct segment *segment)
{
    if (flow->mode & FLOW_MAY_END)
        return false;
    if (segment->flags & SEGMENT_RST)
        return true;
    return segment->flags & SEGMENT_FIN && !(flow->mode & FLOW_FENCED) &&
           flow_may_be_fenced(flow, segment->ack - flow->shifts.seq[CLIENT]);
}

/* Whether the server has bytes that this instance has not routed. One more may be a FIN. */
ALWAYS_INLINE bool flow_is_overtaken(const struct flow *flow)
{
    return !(flow->mode & FLOW_TUNNEL) && flow->seen[SERVER].flags & SEEN_ANY &&
           seq_after(flow->seen[SERVER].acked, flow->approved + 1);
}

/* Judges a server's segment, and translates it unless it is to be held. */
ALWAYS_INLINE enum verdict flow_from_server(struct flow *flow, struct segment *segment)
{
    struct seen *seen = &flow->seen[SERVER];
    const __u8 mode = flow->mode;

    if (!(mode & FLOW_LINKED) || segment->flags & SEGMENT_SYN || flow_doubts_end(flow, segment))
        return VERDICT_HOLD;
    flow_translate(flow, SERVER, segment);

    const bool fin = segment->flags & SEGMENT_FIN;
    const bool news = segment->ack != seen->acked || !(seen->flags & SEEN_ANY);

    if (mode & FLOW_FENCED)
        segment->flags &= ~SEGMENT_FIN;
    flow_note(flow, SERVER, segment);
    if (flow_may_be_fenced(flow, segment->ack))
        segment->ack--;
    if (fin && mode & FLOW_FENCED)
        seen->next = segment->seq + segment->length; /* Later ACKs count the FIN too. */
    if (fin)
        seen->flags |= mode & FLOW_FENCED ? SEEN_FENCE_FIN : SEEN_FIN;
    return fin || segment->flags & SEGMENT_RST || (mode & FLOW_WATCH && news) ||
                   flow_is_overtaken(flow)
               ? VERDICT_TELL
               : VERDICT_PASS;
}

enum sighting {
    SIGHTING_NONE,  /* The segment says nothing about where the response ends. */
    SIGHTING_READ,  /* Run response_step() over it. */
    SIGHTING_EARLY, /* Drop it: the server will send it again after the bytes that are missing. */
};

/* For a server's segment that has been translated, with the response locked. */
ALWAYS_INLINE enum sighting flow_sight(struct flow *flow, const struct segment *segment)
{
    struct response *response = &flow->response;
    const struct seen *client = &flow->seen[CLIENT];

    if (client->flags & SEEN_ANY && response_is_overtaken(response, client->acked))
        response->phase = RESPONSE_LOST;
    if (!response_is_followed(response) || seq_after(response->at, segment->seq + segment->length))
        return SIGHTING_NONE;
    if (response->phase < RESPONSE_STATUS || !seq_after(segment->seq, response->at))
        return SIGHTING_READ;
    return flow->mode & FLOW_IN_ORDER ? SIGHTING_EARLY : SIGHTING_NONE;
}
