#include "tcpstore/ledger.h"

#include <string.h>

#define MIN_BITS 6
#define LAP (UINT64_C(1) << 32)
#define LAPS_PER_TTL 6
#define SECONDS_MASK ((1u << 30) - 1)

G_STATIC_ASSERT(sizeof(struct held) == 32 && TCPSTORE_MAX_VALUE < 1 << 19);

/* A chain is chosen by the top bits of the hash, so a place in the sweep, counted in hashes, means
 * the same after the table has been resized. */
struct ledger {
    struct held **chains;
    unsigned bits;
    size_t size;

    uint32_t shortest_ttl_s;
    uint64_t swept_at;
    uint32_t cursor;
    uint64_t owed, owed_to_repair; /* How far the cursor has still to go. */
};

static struct held **chain_of(const struct ledger *ledger, uint32_t hash)
{
    return &ledger->chains[hash >> (32 - ledger->bits)];
}

static void push(struct ledger *ledger, struct held *held)
{
    struct held **chain = chain_of(ledger, held->hash);

    held->next = *chain;
    *chain = held;
}

static void resize(struct ledger *ledger, unsigned bits)
{
    g_autofree struct held **old = ledger->chains;
    size_t n = old ? (size_t)1 << ledger->bits : 0;

    ledger->bits = bits;
    ledger->chains = g_new0(struct held *, (size_t)1 << bits);
    for (size_t i = 0; i < n; i++)
        for (struct held *held = old[i], *next; held; held = next) {
            next = held->next;
            push(ledger, held);
        }
}

struct ledger *ledger_new(uint64_t now)
{
    struct ledger *ledger = g_new0(struct ledger, 1);

    ledger->shortest_ttl_s = UINT32_MAX;
    ledger->swept_at = now;
    resize(ledger, MIN_BITS);
    return ledger;
}

void ledger_free(struct ledger *ledger)
{
    for (size_t i = 0; i < (size_t)1 << ledger->bits; i++)
        for (struct held *held = ledger->chains[i], *next; held; held = next) {
            next = held->next;
            g_free(held);
        }
    g_free(ledger->chains);
    g_free(ledger);
}

size_t ledger_size(const struct ledger *ledger)
{
    return ledger->size;
}

/* The link to the key's record, or the end of its chain. */
static struct held **link_to(const struct ledger *ledger, const struct item *item)
{
    uint32_t hash = item_key_hash(item);
    struct held **link = chain_of(ledger, hash);

    while (*link && ((*link)->hash != hash || (*link)->key_length != item->key_length ||
                     memcmp((*link)->bytes, item->key, item->key_length)))
        link = &(*link)->next;
    return link;
}

struct held *ledger_find(const struct ledger *ledger, const struct item *item)
{
    return *link_to(ledger, item);
}

struct held *ledger_put(struct ledger *ledger, const struct item *item, uint64_t now)
{
    const struct tcpstore_record *record = &item->record;
    struct held **link = link_to(ledger, item), *old = *link;
    struct held *held = g_malloc(sizeof *held + item->key_length + record->length);

    *held = (struct held){
        .next = old ? old->next : NULL,
        .version = record->version,
        .length = record->length,
        .key_length = item->key_length,
        .ttl_s = record->ttl_s,
        .format = record->format,
        .hash = item_key_hash(item),
        .written_s = now / 1000 & SECONDS_MASK,
        .strayed = old && old->strayed,
    };
    memcpy(mempcpy(held->bytes, item->key, item->key_length), record->value, record->length);
    *link = held;
    ledger->size += !old;
    g_free(old);

    ledger->shortest_ttl_s = MIN(ledger->shortest_ttl_s, record->ttl_s);
    if (ledger->size >> ledger->bits >= 2)
        resize(ledger, ledger->bits + 1);
    return held;
}

void ledger_remove(struct ledger *ledger, const struct item *item)
{
    struct held **link = link_to(ledger, item), *held = *link;

    if (!held)
        return;
    *link = held->next;
    g_free(held);
    if (!(--ledger->size >> (ledger->bits - 3)) && ledger->bits > MIN_BITS)
        resize(ledger, ledger->bits - 1);
}

bool held_is(const struct held *held, const struct item *item)
{
    const struct tcpstore_record *record = &item->record;

    return item->readable && held->version == record->version && held->format == record->format &&
           held->ttl_s == record->ttl_s && held->length == record->length &&
           !memcmp(held->bytes + held->key_length, record->value, record->length);
}

struct item *held_item(const struct held *held)
{
    return item_new((struct tcpstore_key){held->bytes, held->key_length},
                    &(struct tcpstore_record){held->format, held->version, held->ttl_s,
                                              held->bytes + held->key_length, held->length});
}

void ledger_sweep(struct ledger *ledger, uint64_t now, size_t limit,
                  void (*renew)(void *context, struct held *held), void *context)
{
    uint64_t lap_ms = ledger->shortest_ttl_s * UINT64_C(1000) / LAPS_PER_TTL;
    uint64_t width = LAP >> ledger->bits;
    uint32_t seconds = now / 1000 & SECONDS_MASK;

    ledger->owed = MIN(LAP, ledger->owed + MIN(now - ledger->swept_at, INT32_MAX) * LAP / lap_ms);
    ledger->swept_at = now;

    for (size_t renewed = 0;
         renewed < limit && (ledger->owed >= width || ledger->owed_to_repair);) {
        uint64_t step = width - ledger->cursor % width;

        for (struct held *held = *chain_of(ledger, ledger->cursor); held; held = held->next) {
            uint32_t age_s = (seconds - held->written_s) & SECONDS_MASK;

            if (held->claiming || (age_s < held->ttl_s / 3u && !ledger->owed_to_repair))
                continue;
            held->written_s = seconds;
            /* The repair may be for a new list of servers, with other homes. */
            held->strayed |= ledger->owed_to_repair > 0;
            renew(context, held);
            renewed++;
        }
        ledger->cursor += step;
        ledger->owed -= MIN(ledger->owed, step);
        ledger->owed_to_repair -= MIN(ledger->owed_to_repair, step);
    }
}

void ledger_repair(struct ledger *ledger)
{
    ledger->owed_to_repair = LAP;
}

bool ledger_repairing(const struct ledger *ledger)
{
    return ledger->owed_to_repair;
}
