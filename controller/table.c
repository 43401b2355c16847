#include "controller/table.h"

/* Sixteen buckets a backend keep shares within about 6% of each other. Large pools make do with
 * eight, so that a full tunnel table of 512 backends fits an ECMP table of 4,096. */
#define SMALL_POOL_BUCKETS 1024

uint32_t table_size(const struct share *shares, size_t n_shares)
{
    uint64_t total = 0, lightest = UINT32_MAX;
    uint32_t size = 1;

    for (size_t i = 0; i < n_shares; i++) {
        total += shares[i].weight;
        lightest = MIN(lightest, shares[i].weight);
    }

    uint64_t fine = MIN(MAX(16 * n_shares, 2 * total / lightest), SMALL_POOL_BUCKETS);

    while (size < MAX(fine, 8 * n_shares) && size < MAX_BUCKETS)
        size *= 2;
    return size;
}

struct claim {
    uint32_t backend;
    uint32_t held, quota;
    uint64_t remainder; /* What rounding the quota down took from it. */
};

static int compare_backends(const void *a, const void *b)
{
    const struct claim *x = a, *y = b;

    return (x->backend > y->backend) - (x->backend < y->backend);
}

/* Who is rounded up: first those for whom that moves nothing, then by the largest remainder. */
static int compare_need(const void *a, const void *b)
{
    const struct claim *x = a, *y = b;
    int x_keeps = x->remainder && x->held > x->quota, y_keeps = y->remainder && y->held > y->quota;

    if (x_keeps != y_keeps)
        return y_keeps - x_keeps;
    if (x->remainder != y->remainder)
        return x->remainder < y->remainder ? 1 : -1;
    return compare_backends(a, b);
}

static struct claim *find_claim(struct claim *claims, size_t n, uint32_t backend)
{
    return bsearch(&(struct claim){.backend = backend}, claims, n, sizeof *claims,
                   compare_backends);
}

static void set_quotas(struct claim *claims, const struct share *shares, size_t n, uint32_t size)
{
    uint64_t total = 0;
    int64_t spare = size;

    for (size_t i = 0; i < n; i++)
        total += shares[i].weight;
    for (size_t i = 0; i < n; i++) {
        uint64_t exact = (uint64_t)shares[i].weight * size;

        claims[i].quota = MAX(exact / total, 1);
        claims[i].remainder = exact < total ? 0 : exact % total;
        spare -= claims[i].quota;
    }

    qsort(claims, n, sizeof *claims, compare_need);
    for (size_t i = 0; spare > 0; i++, spare--)
        claims[i].quota++;
    qsort(claims, n, sizeof *claims, compare_backends);

    /* The lightest backends were raised to one bucket, and the others pay for it in turn. */
    for (size_t i = 0; spare < 0; i = (i + 1) % n) {
        if (claims[i].quota > 1) {
            claims[i].quota--;
            spare++;
        }
    }
}

void table_balance(uint32_t *owner, uint32_t size, const struct share *shares, size_t n_shares)
{
    if (!n_shares) {
        memset(owner, 0, size * sizeof *owner);
        return;
    }

    g_autofree struct claim *claims = g_new0(struct claim, n_shares);

    for (size_t i = 0; i < n_shares; i++)
        claims[i].backend = shares[i].backend;
    for (uint32_t b = 0; b < size; b++) {
        struct claim *claim = find_claim(claims, n_shares, owner[b]);

        if (claim)
            claim->held++;
    }
    set_quotas(claims, shares, n_shares, size);

    /* Freeing and filling both go from the low end, so a weight that goes down and up again moves
     * the same buckets each time, and their candidate lists do not spread. */
    for (uint32_t b = 0; b < size; b++) {
        struct claim *claim = find_claim(claims, n_shares, owner[b]);

        if (claim && claim->held <= claim->quota)
            continue;
        if (claim)
            claim->held--;
        owner[b] = 0;
    }

    struct claim *taker = claims;

    for (uint32_t b = 0; b < size; b++) {
        if (owner[b])
            continue;
        while (taker->held == taker->quota)
            taker++;
        owner[b] = taker->backend;
        taker->held++;
    }
}

/* A permutation of the buckets that bears no likeness to their order. */
static uint32_t scatter(uint32_t bucket, uint32_t size)
{
    unsigned shift = (g_bit_storage(size) + 1) / 2;

    for (int round = 0; round < 3; round++) {
        bucket = (bucket * 0x9e3779b1u + 0x7f4a7c15u) & (size - 1);
        bucket ^= bucket >> shift;
    }
    return bucket;
}

void table_pair(const uint32_t *owner, uint32_t *second, uint32_t size)
{
    bool several = memcmp(owner, owner + 1, (size - 1) * sizeof *owner) != 0;

    for (uint32_t b = 0; b < size; b++) {
        second[b] = owner[b];
        for (uint32_t attempt = 0; several && second[b] == owner[b]; attempt++)
            second[b] = owner[scatter(b + attempt, size)];
    }
}
