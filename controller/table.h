/* The table compiler: shares a table's buckets among backends by weight, and moves as few as it
 * can. Entries are backend ids, with 0 for nobody. Pure. */
#pragma once

#include "lib/model.h"

struct share {
    uint32_t backend;
    uint32_t weight; /* Above 0. */
};

/* How many buckets these shares need to be even: a power of two, at most MAX_BUCKETS. */
uint32_t table_size(const struct share *shares, size_t n_shares);

/* Gives each backend its share of the buckets, to within one, and at least one. A bucket changes
 * hands only if its owner has too many. `shares` ascend by backend, and number at most `size`. */
void table_balance(uint32_t *owner, uint32_t size, const struct share *shares, size_t n_shares);

/* Gives each bucket a second choice that is another backend than its owner, where there is one.
 * Second choices follow the weights, and change only with the buckets that they are drawn from. */
void table_pair(const uint32_t *owner, uint32_t *second, uint32_t size);
