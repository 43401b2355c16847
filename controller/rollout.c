#include "controller/rollout.h"

#define MIN_BUCKETS 64

/* A dissolved mapping's candidates join the residual lists, which must stay within the hop limit.
 * So mappings are dissolved a few at a time, and not at all while those lists are long. */
#define MAX_DISSOLVED_LIST 128

#define UNTIL_FLIP UINT64_MAX

enum choice {
    OWNER,
    SECOND,
    N_CHOICES
};

/* A candidate that is neither the owner nor the second of its bucket. */
struct other {
    uint32_t bucket, backend;
    uint64_t until; /* The first generation in which it gets no new connection here. */
};

struct table {
    char *rack;
    GArray *sources;
    uint32_t *now[N_CHOICES];
    uint32_t *next[N_CHOICES]; /* NULL unless staged. */
    GArray *others;            /* By bucket, then backend. */
    bool fresh;                /* It is still a copy of the residual mapping. */
    bool dissolving;
};

struct rollout {
    uint32_t n_buckets;
    GPtrArray *tables; /* The residual one first. */
    uint64_t staged;
};

static void table_free(void *pointer)
{
    struct table *table = pointer;

    for (int c = 0; c < N_CHOICES; c++) {
        g_free(table->now[c]);
        g_free(table->next[c]);
    }
    g_clear_pointer(&table->sources, g_array_unref);
    g_array_unref(table->others);
    g_free(table->rack);
    g_free(table);
}

static struct table *add_table(struct rollout *rollout, const char *rack, GArray *sources)
{
    struct table *table = g_new0(struct table, 1);

    table->rack = g_strdup(rack);
    table->sources = sources && sources->len ? g_array_ref(sources) : NULL;
    table->others = g_array_new(false, false, sizeof(struct other));
    for (int c = 0; c < N_CHOICES; c++)
        table->now[c] = g_new0(uint32_t, rollout->n_buckets);
    g_ptr_array_add(rollout->tables, table);
    return table;
}

static struct rollout *rollout_sized(uint32_t n_buckets)
{
    struct rollout *rollout = g_new0(struct rollout, 1);

    rollout->n_buckets = n_buckets;
    rollout->tables = g_ptr_array_new_with_free_func(table_free);
    return rollout;
}

struct rollout *rollout_new(void)
{
    struct rollout *rollout = rollout_sized(MIN_BUCKETS);

    add_table(rollout, "", NULL);
    return rollout;
}

void rollout_free(struct rollout *rollout)
{
    if (rollout)
        g_ptr_array_unref(rollout->tables);
    g_free(rollout);
}

uint64_t rollout_staged(const struct rollout *rollout)
{
    return rollout->staged;
}

bool rollout_is_ownerless(const struct rollout *rollout)
{
    return !((const struct table *)rollout->tables->pdata[0])->now[OWNER][0];
}

static struct other *other_at(const struct table *table, size_t i)
{
    return &g_array_index(table->others, struct other, i);
}

/* Call tidy() after the last of these. */
static void list(struct table *table, uint32_t bucket, uint32_t backend, uint64_t until)
{
    if (backend)
        g_array_append_vals(table->others, &(struct other){bucket, backend, until}, 1);
}

static int compare_others(const void *a, const void *b)
{
    const struct other *x = a, *y = b;

    if (x->bucket != y->bucket)
        return x->bucket < y->bucket ? -1 : 1;
    if (x->backend != y->backend)
        return x->backend < y->backend ? -1 : 1;
    return (x->until < y->until) - (x->until > y->until);
}

/* Sorts, keeps the latest of repeated entries, and drops those of owners and seconds. */
static void tidy(struct table *table)
{
    size_t kept = 0;

    g_array_sort(table->others, compare_others);
    for (size_t i = 0; i < table->others->len; i++) {
        struct other other = *other_at(table, i);
        const struct other *last = kept ? other_at(table, kept - 1) : NULL;

        if (other.backend != table->now[OWNER][other.bucket] &&
            other.backend != table->now[SECOND][other.bucket] &&
            !(last && last->bucket == other.bucket && last->backend == other.backend))
            *other_at(table, kept++) = other;
    }
    g_array_set_size(table->others, kept);
}

/* Makes every candidate of `from` one of `to`. */
static void list_all(struct table *to, const struct table *from, uint32_t n_buckets)
{
    for (uint32_t b = 0; b < n_buckets; b++)
        for (int c = 0; c < N_CHOICES; c++)
            list(to, b, from->now[c][b], UNTIL_FLIP);
    for (size_t i = 0; i < from->others->len; i++)
        list(to, other_at(from, i)->bucket, other_at(from, i)->backend, UNTIL_FLIP);
    tidy(to);
}

static uint32_t longest_list(const struct table *table)
{
    uint32_t longest = 0, run = 0;

    for (size_t i = 0; i < table->others->len; i++) {
        run = i && other_at(table, i)->bucket == other_at(table, i - 1)->bucket ? run + 1 : 1;
        longest = MAX(longest, run);
    }
    return longest;
}

/* Fills a table of `size` with its first `period` entries. */
static void repeat(uint32_t *entries, uint32_t period, uint32_t size)
{
    for (uint32_t b = period; b < size; b++)
        entries[b] = entries[b - period];
}

static void double_tables(struct rollout *rollout)
{
    uint32_t half = rollout->n_buckets;

    rollout->n_buckets *= 2;
    for (size_t t = 0; t < rollout->tables->len; t++) {
        struct table *table = rollout->tables->pdata[t];

        for (int c = 0; c < N_CHOICES; c++) {
            table->now[c] = g_renew(uint32_t, table->now[c], 2 * half);
            repeat(table->now[c], half, 2 * half);
        }
        for (size_t i = 0, n = table->others->len; i < n; i++) {
            struct other other = *other_at(table, i);

            list(table, other.bucket + half, other.backend, other.until);
        }
    }
}

static uint32_t goal_size(const struct goals *goals, const struct goal *goal)
{
    return goals->fixed_size ? goals->fixed_size
                             : table_size((struct share *)goal->shares->data, goal->shares->len);
}

/* Stages the table's next choices, if they differ. It works on the shortest period that serves, as
 * that is what a switch pays for. */
static bool stage_table(struct table *table, const struct goals *goals, const struct goal *goal,
                        uint32_t n_buckets)
{
    size_t bytes = n_buckets * sizeof(uint32_t);
    g_autofree uint32_t *owner =
        table->fresh ? g_malloc0(bytes) : g_memdup2(table->now[OWNER], bytes);
    g_autofree uint32_t *second = g_malloc0(bytes);
    uint32_t size = n_buckets, least = goal_size(goals, goal);

    while (size > least && !memcmp(owner, owner + size / 2, size / 2 * sizeof *owner))
        size /= 2;
    table_balance(owner, size, (struct share *)goal->shares->data, goal->shares->len);
    repeat(owner, size, n_buckets);
    if (goals->hunt)
        table_pair(owner, second, n_buckets);
    if (!table->fresh && !memcmp(owner, table->now[OWNER], bytes) &&
        !memcmp(second, table->now[SECOND], bytes))
        return false;

    table->next[OWNER] = g_steal_pointer(&owner);
    table->next[SECOND] = g_steal_pointer(&second);
    for (uint32_t b = 0; b < n_buckets; b++)
        for (int c = 0; c < N_CHOICES; c++)
            if (table->next[c][b] != table->now[c][b])
                list(table, b, table->next[c][b], UNTIL_FLIP);
    tidy(table);
    return true;
}

static bool same_sources(const GArray *a, const GArray *b)
{
    return a->len == b->len && !memcmp(a->data, b->data, a->len * sizeof(struct prefix));
}

static const struct goal *goal_for(const struct goals *goals, const struct table *table)
{
    for (size_t i = 1; i < goals->mappings->len; i++) {
        const struct goal *goal = &g_array_index(goals->mappings, struct goal, i);

        if (!strcmp(goal->rack, table->rack) && same_sources(goal->sources, table->sources))
            return goal;
    }
    return NULL;
}

/* Whether a table has the goal's rack or any of its clients. A new mapping starts as a copy of the
 * residual one, so it must wait until those clients are the residual's. */
static bool is_taken(const struct rollout *rollout, const struct goal *goal)
{
    for (size_t t = 1; t < rollout->tables->len; t++) {
        const struct table *table = rollout->tables->pdata[t];

        if (!strcmp(table->rack, goal->rack))
            return true;
        for (size_t i = 0; i < goal->sources->len; i++)
            if (prefixes_contain(table->sources,
                                 &g_array_index(goal->sources, struct prefix, i).addr))
                return true;
        for (size_t i = 0; i < table->sources->len; i++)
            if (prefixes_contain(goal->sources,
                                 &g_array_index(table->sources, struct prefix, i).addr))
                return true;
    }
    return false;
}

static void add_local_tables(struct rollout *rollout, const struct goals *goals)
{
    const struct table *residual = rollout->tables->pdata[0];

    for (size_t i = 1; i < goals->mappings->len; i++) {
        const struct goal *goal = &g_array_index(goals->mappings, struct goal, i);

        if (is_taken(rollout, goal))
            continue;

        struct table *table = add_table(rollout, goal->rack, goal->sources);

        table->fresh = true;
        for (int c = 0; c < N_CHOICES; c++)
            memcpy(table->now[c], residual->now[c], rollout->n_buckets * sizeof(uint32_t));
        list_all(table, residual, rollout->n_buckets);
    }
}

/* Until the flip removes it, the table and the residual one each list the other's candidates. */
static void stage_dissolution(struct table *table, struct table *residual, uint32_t n_buckets)
{
    table->dissolving = true;
    list_all(residual, table, n_buckets);
    list_all(table, residual, n_buckets);
}

bool rollout_stage(struct rollout *rollout, const struct goals *goals, uint64_t generation)
{
    const struct goal *residual_goal = &g_array_index(goals->mappings, struct goal, 0);
    struct table *residual = rollout->tables->pdata[0];

    g_assert(!rollout->staged);
    for (size_t i = 0; i < goals->mappings->len; i++)
        while (rollout->n_buckets < goal_size(goals, residual_goal + i))
            double_tables(rollout);
    add_local_tables(rollout, goals);

    bool changed = stage_table(residual, goals, residual_goal, rollout->n_buckets);

    for (size_t t = 1; t < rollout->tables->len; t++) {
        struct table *table = rollout->tables->pdata[t];
        const struct goal *goal = goal_for(goals, table);

        if (!goal && longest_list(residual) < MAX_DISSOLVED_LIST)
            stage_dissolution(table, residual, rollout->n_buckets);
        else
            changed |= stage_table(table, goals, goal ? goal : residual_goal, rollout->n_buckets);
        changed |= table->dissolving;
    }
    rollout->staged = changed ? generation : 0;
    return changed;
}

static void flip_table(struct table *table, uint32_t n_buckets, uint64_t generation)
{
    for (int c = 0; c < N_CHOICES && table->next[c]; c++) {
        for (uint32_t b = 0; b < n_buckets; b++)
            if (table->now[c][b] != table->next[c][b])
                list(table, b, table->now[c][b], generation);
        g_free(table->now[c]);
        table->now[c] = g_steal_pointer(&table->next[c]);
    }
    for (size_t i = 0; i < table->others->len; i++)
        if (other_at(table, i)->until == UNTIL_FLIP)
            other_at(table, i)->until = generation;
    table->fresh = false;
    tidy(table);
}

void rollout_flip(struct rollout *rollout, uint64_t generation)
{
    for (size_t t = rollout->tables->len; t-- > 0;) {
        struct table *table = rollout->tables->pdata[t];

        if (table->dissolving)
            g_ptr_array_remove_index(rollout->tables, t);
        else
            flip_table(table, rollout->n_buckets, generation);
    }
    rollout->staged = 0;
}

bool rollout_prune(struct rollout *rollout, const struct holding *holding, uint64_t settled)
{
    bool pruned = false;

    for (size_t t = 0; t < rollout->tables->len; t++) {
        struct table *table = rollout->tables->pdata[t];
        const bool *held = holding->racks ? g_hash_table_lookup(holding->racks, table->rack) : NULL;
        size_t kept = 0;

        for (size_t i = 0; i < table->others->len; i++) {
            struct other other = *other_at(table, i);

            if (other.backend != holding->backend || other.until > settled ||
                (held && held[other.bucket & (holding->n_buckets - 1)]))
                *other_at(table, kept++) = other;
        }
        pruned |= kept < table->others->len;
        g_array_set_size(table->others, kept);
    }
    return pruned;
}

void rollout_suspect(struct rollout *rollout, uint32_t backend, uint64_t generation)
{
    for (size_t t = 0; t < rollout->tables->len; t++) {
        for (uint32_t b = 0; b < rollout->n_buckets; b++)
            list(rollout->tables->pdata[t], b, backend, generation);
        tidy(rollout->tables->pdata[t]);
    }
}

static uint16_t index_of(const struct service *record, uint32_t id)
{
    return id ? service_backend(record, id) - record->backends : NO_BACKEND;
}

/* Adds a candidate to the bucket whose list begins at `first` and ends at *end. */
static void insert_candidate(uint16_t *candidates, uint32_t first, uint32_t *end, uint16_t index)
{
    uint32_t at = (*end)++;

    for (; at > first && candidates[at - 1] > index; at--)
        candidates[at] = candidates[at - 1];
    candidates[at] = index;
}

static void compile_table(const struct table *table, const struct service *record,
                          struct mapping *mapping)
{
    uint32_t n = record->n_buckets, end = 0;
    size_t next = 0;

    *mapping = (struct mapping){
        .rack = g_strdup(table->rack),
        .sources = table->sources ? g_array_ref(table->sources) : NULL,
        .on_tor = table->sources && !table->fresh,
        .owner = g_new(uint16_t, n),
        .second = record->settings.dispatch == DISPATCH_HUNT ? g_new(uint16_t, n) : NULL,
        .first = g_new(uint32_t, n + 1),
        .candidates = g_new(uint16_t, N_CHOICES * n + table->others->len),
    };
    for (uint32_t b = 0; b < n; b++) {
        uint16_t owner = index_of(record, table->now[OWNER][b]);
        uint16_t second = table->now[SECOND][b] ? index_of(record, table->now[SECOND][b]) : owner;

        mapping->owner[b] = owner;
        if (mapping->second)
            mapping->second[b] = second;
        mapping->first[b] = end;
        for (; next < table->others->len && other_at(table, next)->bucket == b; next++)
            mapping->candidates[end++] = index_of(record, other_at(table, next)->backend);
        if (owner != NO_BACKEND)
            insert_candidate(mapping->candidates, mapping->first[b], &end, owner);
        if (second != owner)
            insert_candidate(mapping->candidates, mapping->first[b], &end, second);
    }
    mapping->first[n] = end;
}

void rollout_compile(const struct rollout *rollout, struct service *record)
{
    record->n_buckets = rollout->n_buckets;
    record->n_mappings = rollout->tables->len;
    record->mappings = g_new(struct mapping, record->n_mappings);
    for (size_t t = 0; t < record->n_mappings; t++)
        compile_table(rollout->tables->pdata[t], record, &record->mappings[t]);
}

static uint32_t id_at(const struct service *record, uint16_t index)
{
    return index == NO_BACKEND ? 0 : record->backends[index].id;
}

struct rollout *rollout_resume(const struct service *record, uint64_t generation)
{
    struct rollout *rollout = rollout_sized(record->n_buckets);

    for (size_t m = 0; m < record->n_mappings; m++) {
        const struct mapping *mapping = &record->mappings[m];
        struct table *table = add_table(rollout, mapping->rack, mapping->sources);

        table->fresh = m && !mapping->on_tor;
        for (uint32_t b = 0; b < record->n_buckets; b++) {
            table->now[OWNER][b] = id_at(record, mapping->owner[b]);
            table->now[SECOND][b] = mapping->second ? id_at(record, mapping->second[b]) : 0;
            for (uint32_t i = mapping->first[b]; i < mapping->first[b + 1]; i++)
                if (mapping->candidates[i] != mapping->owner[b])
                    list(table, b, id_at(record, mapping->candidates[i]), generation);
        }
        tidy(table);
    }
    return rollout;
}
