#include "smux/ageing.h"

#include <bpf/bpf.h>

/* Making up for a longer stall would visit a line twice in quick succession. */
#define MAX_STEP_MS 1000
#define EXACT_BATCH 1024

struct tally {
    uint64_t last, running;
};

struct ageing {
    struct program *program;
    int64_t time;
    struct tally memos, exacts;

    /* The pass over the exact table, one in each round. */
    int64_t exact_round;
    bool exact_under_way;
    uint32_t exact_cursor;
};

struct ageing *ageing_new(struct program *program, int64_t now)
{
    struct ageing *ageing = g_new(struct ageing, 1);

    *ageing = (struct ageing){.program = program, .time = now, .exact_round = -1};
    return ageing;
}

void ageing_free(struct ageing *ageing)
{
    g_free(ageing);
}

static void close_tally(struct tally *tally)
{
    *tally = (struct tally){.last = tally->running};
}

/* A bit for each lifetime that is due in a round. */
static unsigned due_lifetimes(int64_t round)
{
    unsigned due = 0;

    for (int lifetime = 0; lifetime < N_LIFETIMES; lifetime++)
        due |= (round * (AGEING_ROUND_MS / 1000) % lifetime_seconds(lifetime) == 0) << lifetime;
    return due;
}

/* Returns how many memos are left. A memo that a packet touches meanwhile is left as it is. */
static unsigned age_line(struct line *line, unsigned due)
{
    unsigned left = 0;

    for (int i = 0; i < LINE_MEMOS; i++) {
        uint32_t memo = __atomic_load_n(&line->memos[i], __ATOMIC_RELAXED);
        const uint32_t aged = memo & MEMO_ACCESSED ? memo & ~MEMO_ACCESSED : 0;

        if (memo && due & 1 << memo_lifetime(memo) &&
            __atomic_compare_exchange_n(&line->memos[i], &memo, aged, false, __ATOMIC_RELAXED,
                                        __ATOMIC_RELAXED))
            memo = aged;
        left += memo != 0;
    }
    return left;
}

/* From one time to another in the same round. */
static void age_lines(struct ageing *ageing, int64_t from, int64_t to)
{
    const int64_t round = from / AGEING_ROUND_MS, start = round * AGEING_ROUND_MS;
    const int64_t n_lines = ageing->program->n_lines,
                  end = (to - start) * n_lines / AGEING_ROUND_MS;
    const unsigned due = due_lifetimes(round);

    for (int64_t i = (from - start) * n_lines / AGEING_ROUND_MS; i < end; i++)
        ageing->memos.running += age_line(&ageing->program->lines[i], due);
    if (end == n_lines)
        close_tally(&ageing->memos);
}

static bool has_expired(const struct exact *exact, int64_t now)
{
    return exact->seen_s + (int64_t)lifetime_seconds(exact->lifetime % N_LIFETIMES) < now / 1000;
}

static void age_exact_batch(struct ageing *ageing, int64_t now)
{
    const int fd = bpf_map__fd(ageing->program->bpf->maps.exacts);
    struct flow flows[EXACT_BATCH];
    struct exact exacts[EXACT_BATCH];
    uint32_t count = EXACT_BATCH;

    ageing->exact_under_way =
        bpf_map_lookup_batch(fd, ageing->exact_under_way ? &ageing->exact_cursor : NULL,
                             &ageing->exact_cursor, flows, exacts, &count, NULL) == 0;
    if (!ageing->exact_under_way && errno != ENOENT)
        return;
    for (uint32_t i = 0; i < count; i++) {
        /* It is read again, since a packet may have come while the batch was worked through. */
        if (has_expired(&exacts[i], now) && !bpf_map_lookup_elem(fd, &flows[i], &exacts[i]) &&
            has_expired(&exacts[i], now) && !bpf_map_delete_elem(fd, &flows[i]))
            __atomic_fetch_sub(&ageing->program->lines[exacts[i].line].n_exact, 1,
                               __ATOMIC_RELAXED);
        else
            ageing->exacts.running++;
    }
    if (!ageing->exact_under_way)
        close_tally(&ageing->exacts);
}

/* At twice the pace that would finish a full table in a round. */
static void age_exacts(struct ageing *ageing, int64_t now, int64_t elapsed)
{
    const int64_t capacity = bpf_map__max_entries(ageing->program->bpf->maps.exacts);
    int64_t batches = 1 + 2 * capacity * elapsed / AGEING_ROUND_MS / EXACT_BATCH;

    if (!ageing->exact_under_way) {
        if (ageing->exact_round == now / AGEING_ROUND_MS)
            return;
        ageing->exact_round = now / AGEING_ROUND_MS;
    }
    do
        age_exact_batch(ageing, now);
    while (ageing->exact_under_way && --batches);
}

void ageing_advance(struct ageing *ageing, int64_t now)
{
    const int64_t from = MAX(ageing->time, now - MAX_STEP_MS);
    const int64_t turn = MAX(from, now / AGEING_ROUND_MS * AGEING_ROUND_MS);

    age_lines(ageing, from, turn);
    age_lines(ageing, turn, now);
    age_exacts(ageing, now, now - from);
    ageing->time = now;
}

uint64_t ageing_memos(const struct ageing *ageing)
{
    return ageing->memos.last;
}

uint64_t ageing_exacts(const struct ageing *ageing)
{
    return ageing->exacts.last;
}
