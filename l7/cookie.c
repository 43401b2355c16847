#include "l7/cookie.h"

#include <sodium.h>

#define NO_SCALE 15
#define EARLY_BYTES 65536
#define SEQ_MASK 0xffffff

/* Odd, so that multiplying by it can be undone. */
#define MULTIPLIER 0x85ebca6bu
#define INVERSE 0xa5cb9243u

static const uint16_t sizes[8] = {536, 1024, 1200, 1300, 1360, 1400, 1440, 8800};

struct round_keys {
    uint32_t words[4];
};

static struct round_keys round_keys(const uint8_t key[COOKIE_KEY_BYTES], const struct tuple *tuple,
                                    int64_t period)
{
    const struct {
        struct tuple tuple;
        uint32_t period;
    } input = {*tuple, period};
    struct round_keys keys;

    crypto_shorthash_siphashx24((uint8_t *)keys.words, (const uint8_t *)&input, sizeof(input), key);
    return keys;
}

/* Adding a hash would be simpler, but in mid-connection both numbers have grown, and a linear code
 * would often take such a segment for a first one. */
static uint32_t permute(const struct round_keys *keys, uint32_t word)
{
    for (size_t i = 0; i < G_N_ELEMENTS(keys->words); i++) {
        word = (word + keys->words[i]) * MULTIPLIER;
        word ^= word >> 16;
    }
    return word;
}

static uint32_t unpermute(const struct round_keys *keys, uint32_t word)
{
    for (size_t i = G_N_ELEMENTS(keys->words); i-- > 0;) {
        word ^= word >> 16;
        word = word * INVERSE - keys->words[i];
    }
    return word;
}

/* From the top: 24 bits of the client's number, 3 of MSS, 1 for SACK and 4 of window scale. */
uint32_t cookie_make(const uint8_t key[COOKIE_KEY_BYTES], const struct segment *syn,
                     int64_t wall_ms)
{
    const struct round_keys keys = round_keys(key, &syn->tuple, wall_ms / COOKIE_PERIOD_MS);
    uint32_t size = G_N_ELEMENTS(sizes) - 1;

    while (size && sizes[size] > syn->mss)
        size--;
    return permute(&keys, syn->seq << 8 | size << 5 | (syn->options & OPTION_SACK ? 1 << 4 : 0) |
                              (syn->options & OPTION_SCALE ? syn->scale : NO_SCALE));
}

static struct terms terms_of(uint32_t word, const struct segment *segment)
{
    const bool scaled = (word & 15) != NO_SCALE;

    return (struct terms){.mss = sizes[word >> 5 & 7],
                          .scale = scaled ? word & 15 : 0,
                          .options = (scaled ? OPTION_SCALE : 0) |
                                     (word & 1 << 4 ? OPTION_SACK : 0) |
                                     (segment->options & OPTION_TIMESTAMPS)};
}

enum cookie_verdict cookie_check(const uint8_t key[COOKIE_KEY_BYTES], const struct segment *segment,
                                 int64_t wall_ms, struct terms *terms)
{
    /* The next period is for an instance whose clock is ahead of ours. */
    static const int ages[] = {0, 1, 2, -1};
    enum cookie_verdict verdict = COOKIE_FOREIGN;

    if ((segment->flags & (SEGMENT_SYN | SEGMENT_RST | SEGMENT_ACK)) != SEGMENT_ACK)
        return verdict;
    for (size_t i = 0; i < G_N_ELEMENTS(ages); i++) {
        const struct round_keys keys =
            round_keys(key, &segment->tuple, wall_ms / COOKIE_PERIOD_MS - ages[i]);
        const uint32_t word = unpermute(&keys, segment->ack - 1);
        const uint32_t offset = (segment->seq - 1 - (word >> 8)) & SEQ_MASK;

        if (!offset) {
            *terms = terms_of(word, segment);
            return COOKIE_FIRST;
        }
        if (offset < EARLY_BYTES)
            verdict = COOKIE_EARLY;
    }
    return verdict;
}
