/* Finds where an HTTP response ends (RFC 9112, section 6.3) while its segments go by in the kernel.
 * The daemon needs that place before it can give the next request to another server. */
#pragma once

#include "l7/segment.h"

/* A long body is passed in strides, so that `at` stays comparable with other sequence numbers. */
#define RESPONSE_STRIDE (1u << 24)
#define RESPONSE_MAX_LEAD (1u << 28)
#define RESPONSE_MAX_COUNT (1ull << 56)

enum response_phase {
    RESPONSE_LOST,     /* Bytes went by unseen, or were not HTTP. */
    RESPONSE_ENDS,     /* It ends at `at`, which the server may not have reached yet. */
    RESPONSE_ENDLESS,  /* It ends when the server closes. */
    RESPONSE_UPGRADED, /* What follows is not HTTP. */

    /* These wait for the stream to reach `at`. */
    RESPONSE_BODY,
    RESPONSE_CHUNK,

    /* These need the byte at `at`. */
    RESPONSE_STATUS,
    RESPONSE_LINE_START,
    RESPONSE_LINE_REST,
    RESPONSE_LENGTH_NAME,
    RESPONSE_LENGTH,
    RESPONSE_CODING_NAME,
    RESPONSE_CODING,
    RESPONSE_CHUNK_SIZE,
    RESPONSE_CHUNK_EXTENSION,
    RESPONSE_TRAILER,
    RESPONSE_PHASES,
};

enum response_fact {
    FACT_BODILESS = 1, /* It answers HEAD, or is a 204 or a 304. */
    FACT_INTERIM = 2,
    FACT_LENGTH = 4,
    FACT_CODED = 8,
    FACT_CHUNKED = 16,
    FACT_SWITCHING = 32,
};

struct response {
    __u64 count; /* The number being read, or the bytes left after `at`. */
    __u32 at;    /* As the client numbers the stream. */
    __u8 phase;
    __u8 column;
    __u8 facts;
    __u8 unused;
};

ALWAYS_INLINE struct response response_expect(__u32 at, bool bodiless)
{
    return (struct response){
        .at = at, .phase = RESPONSE_STATUS, .facts = bodiless ? FACT_BODILESS : 0};
}

ALWAYS_INLINE bool response_is_followed(const struct response *r)
{
    return r->phase >= RESPONSE_BODY;
}

/* Whether the client has acknowledged bytes that took another way, or came out of order. */
ALWAYS_INLINE bool response_is_overtaken(const struct response *r, __u32 client_acked)
{
    return r->at - client_acked > RESPONSE_MAX_LEAD;
}

ALWAYS_INLINE void response_enter(struct response *r, enum response_phase phase)
{
    r->phase = phase;
    r->column = 0;
}

enum response_word {
    WORD_VERSION,
    WORD_LENGTH,
    WORD_CODING,
    WORD_CHUNKED,
};

/* Whether the byte is the next one of a word. */
ALWAYS_INLINE bool response_spells(struct response *r, enum response_word word, __u8 byte)
{
    static const char words[][32] = {"http/1.", "content-length:", "transfer-encoding:", "chunked"};

    return words[word][r->column++ & 31] == (byte >= 'A' && byte <= 'Z' ? byte | 0x20 : byte);
}

ALWAYS_INLINE void response_status(struct response *r, __u8 byte)
{
    if (r->column < 7) {
        if (!response_spells(r, WORD_VERSION, byte))
            r->phase = RESPONSE_LOST;
        return;
    }
    if (++r->column > 9)
        r->count = r->count * 10 + (byte & 15);
    if (r->column < 12)
        return;
    r->facts |= r->count == 101                      ? FACT_SWITCHING
                : r->count < 200                     ? FACT_INTERIM
                : r->count == 204 || r->count == 304 ? FACT_BODILESS
                                                     : 0;
    r->count = 0;
    response_enter(r, RESPONSE_LINE_REST);
}

ALWAYS_INLINE void response_end_head(struct response *r)
{
    if (r->facts & FACT_SWITCHING) {
        r->phase = RESPONSE_UPGRADED;
    } else if (r->facts & FACT_INTERIM) {
        *r = response_expect(r->at, r->facts & FACT_BODILESS);
    } else if (r->facts & FACT_BODILESS) {
        r->phase = RESPONSE_ENDS;
    } else if (r->facts & FACT_CODED) {
        r->count = 0;
        response_enter(r, r->facts & FACT_CHUNKED ? RESPONSE_CHUNK_SIZE : RESPONSE_ENDLESS);
    } else {
        r->phase = r->facts & FACT_LENGTH ? RESPONSE_BODY : RESPONSE_ENDLESS;
    }
}

ALWAYS_INLINE void response_line_start(struct response *r, __u8 byte)
{
    r->column = 1;
    if (byte == '\n')
        response_end_head(r);
    else if ((byte | 0x20) == 'c')
        r->phase = RESPONSE_LENGTH_NAME;
    else if ((byte | 0x20) == 't')
        r->phase = RESPONSE_CODING_NAME;
    else if (byte != '\r')
        r->phase = RESPONSE_LINE_REST;
}

ALWAYS_INLINE void response_name(struct response *r, __u8 byte)
{
    const bool is_length = r->phase == RESPONSE_LENGTH_NAME;

    if (!response_spells(r, is_length ? WORD_LENGTH : WORD_CODING, byte)) {
        r->phase = byte == '\n' ? RESPONSE_LINE_START : RESPONSE_LINE_REST;
    } else if (byte == ':') {
        r->count = 0;
        r->facts |= is_length ? FACT_LENGTH : FACT_CODED;
        response_enter(r, is_length ? RESPONSE_LENGTH : RESPONSE_CODING);
    }
}

ALWAYS_INLINE bool response_is_blank(__u8 byte)
{
    return byte == ' ' || byte == '\t' || byte == '\r';
}

ALWAYS_INLINE void response_length(struct response *r, __u8 byte)
{
    if (byte >= '0' && byte <= '9' && r->count < RESPONSE_MAX_COUNT)
        r->count = r->count * 10 + (byte - '0');
    else if (!response_is_blank(byte))
        r->phase = byte == '\n' ? RESPONSE_LINE_START : RESPONSE_LOST;
}

/* Only the last coding counts. */
ALWAYS_INLINE void response_coding(struct response *r, __u8 byte)
{
    if (byte == '\n') {
        r->facts = (r->facts & ~FACT_CHUNKED) | (r->column == 7 ? FACT_CHUNKED : 0);
        r->phase = RESPONSE_LINE_START;
    } else if (!response_is_blank(byte) && !response_spells(r, WORD_CHUNKED, byte)) {
        r->column = 0;
    }
}

ALWAYS_INLINE void response_chunk_line(struct response *r, __u8 byte)
{
    const __u8 letter = byte | 0x20;
    const bool digit = byte >= '0' && byte <= '9';

    if (r->phase == RESPONSE_CHUNK_SIZE && (digit || (letter >= 'a' && letter <= 'f'))) {
        r->count = r->count * 16 + (digit ? byte - '0' : letter - 'a' + 10);
        r->column = 1;
        if (r->count >= RESPONSE_MAX_COUNT)
            r->phase = RESPONSE_LOST;
    } else if (!r->column) {
        r->phase = RESPONSE_LOST;
    } else if (byte != '\n') {
        r->phase = RESPONSE_CHUNK_EXTENSION;
    } else if (r->count) {
        r->count += 2; /* The line end after the data. */
        r->phase = RESPONSE_CHUNK;
    } else {
        response_enter(r, RESPONSE_TRAILER);
    }
}

ALWAYS_INLINE void response_trailer(struct response *r, __u8 byte)
{
    if (byte == '\n')
        response_enter(r, r->column ? RESPONSE_TRAILER : RESPONSE_ENDS);
    else if (byte != '\r')
        r->column = 1;
}

ALWAYS_INLINE void response_stride(struct response *r)
{
    const __u32 stride = r->count < RESPONSE_STRIDE ? r->count : RESPONSE_STRIDE;

    r->at += stride;
    r->count -= stride;
    if (!r->count)
        response_enter(r, r->phase == RESPONSE_BODY ? RESPONSE_ENDS : RESPONSE_CHUNK_SIZE);
}

ALWAYS_INLINE bool response_has_line_end(const __u8 *eight_bytes)
{
    typedef __u64 __attribute__((may_alias, aligned(1))) word;
    const __u64 ones = 0x0101010101010101u, bytes = *(const word *)eight_bytes ^ ones * '\n';

    return (bytes - ones) & ~bytes & ones << 7;
}

/* Takes one step through a segment, and returns false when the segment has no more to give. That
 * takes at most 2 * length + 2 steps. */
ALWAYS_INLINE bool response_step(struct response *r, __u32 seq, const __u8 *payload, __u32 length)
{
    if (!response_is_followed(r))
        return false;
    if (r->phase < RESPONSE_STATUS) {
        if (seq_after(r->at, seq + length))
            return false;
        response_stride(r);
        return true;
    }

    __u32 offset = r->at - seq;

    if (offset >= length)
        return false;
    OPAQUE(offset);
    payload += offset & MAX_PAYLOAD;
    if (r->phase == RESPONSE_LINE_REST && offset + 8 <= length && !response_has_line_end(payload)) {
        r->at += 8;
        return true;
    }
    r->at++;
    switch (r->phase) {
    case RESPONSE_STATUS:
        response_status(r, *payload);
        break;
    case RESPONSE_LINE_START:
        response_line_start(r, *payload);
        break;
    case RESPONSE_LINE_REST:
        if (*payload == '\n')
            r->phase = RESPONSE_LINE_START;
        break;
    case RESPONSE_LENGTH_NAME:
    case RESPONSE_CODING_NAME:
        response_name(r, *payload);
        break;
    case RESPONSE_LENGTH:
        response_length(r, *payload);
        break;
    case RESPONSE_CODING:
        response_coding(r, *payload);
        break;
    case RESPONSE_TRAILER:
        response_trailer(r, *payload);
        break;
    default:
        response_chunk_line(r, *payload);
    }
    return true;
}
