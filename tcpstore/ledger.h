/* The records that an instance holds. There is one or more for every connection, so each is a
 * single small allocation, with no timer: a sweep goes round the table and finds those that are
 * due. Time is passed in, in milliseconds. */
#pragma once

#include "tcpstore/item.h"

struct held {
    struct held *next;
    uint64_t version;
    uint64_t length : 19, key_length : 7, ttl_s : 22, format : 16;
    uint32_t hash;
    uint32_t written_s : 30;
    uint32_t claiming : 1; /* Its add or update has not finished. */
    uint32_t strayed : 1;  /* It may have copies away from its home servers. */
    uint8_t bytes[];       /* The key, then the value. */
};

struct ledger;

struct ledger *ledger_new(uint64_t now);
void ledger_free(struct ledger *ledger);
size_t ledger_size(const struct ledger *ledger);

/* These go by the item's key. A result lasts until that key is put or removed. */
struct held *ledger_find(const struct ledger *ledger, const struct item *item);
struct held *ledger_put(struct ledger *ledger, const struct item *item, uint64_t now);
void ledger_remove(struct ledger *ledger, const struct item *item);

bool held_is(const struct held *held, const struct item *item);
struct item *held_item(const struct held *held);

/* Calls `renew`, which must leave the ledger alone, for about `limit` records at most: those of
 * which a third of the TTL has passed, and during a repair all of them. */
void ledger_sweep(struct ledger *ledger, uint64_t now, size_t limit,
                  void (*renew)(void *context, struct held *held), void *context);

/* Makes every record due once. */
void ledger_repair(struct ledger *ledger);
bool ledger_repairing(const struct ledger *ledger);
