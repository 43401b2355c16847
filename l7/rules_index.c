/* The index is a tree of hash lookups. A *clue* is a literal that a request must have in a certain
 * place if a rule is to match: the start, the end or a part of a value, or a source prefix. Each
 * rule is filed under the clue that the fewest other rules share, and where many rules still land
 * together, they are filed again by their other clues. A search looks at each *place* that the
 * rules use, so its cost grows with the variety of their shapes and not with their number.
 *
 * Only hashes are kept. A collision merely offers a rule that does not match. */
#include "l7/rules_index.h"

#include "l7/http_syntax.h"
#include "lib/mix.h"

#define MAX_UNSORTED 2 /* So few rules are quicker to try than to look up. */
#define MAX_DEPTH 6
#define MAX_PART 8 /* The middle of a pattern is looked for by so many of its bytes. */

enum anchor {
    ANCHOR_WHOLE,
    ANCHOR_START,
    ANCHOR_END,
    ANCHOR_PART,
    ANCHOR_SOURCE,
};

struct place {
    uint8_t subject, anchor;
    uint16_t length; /* In bytes; in bits for a source; 0 for a whole value. */
};

struct clue {
    struct place place;
    uint64_t hash;
};

struct slot {
    uint64_t hash;
    struct rule_index *child; /* NULL if the slot is free. */
};

struct branches {
    GArray *places; /* Of struct place, in order of subject. */
    size_t mask;
    struct slot slots[];
};

struct rule_index {
    struct branches *branches; /* NULL in a leaf. */
    uint64_t visited;          /* The stamp of the last search that came here. */
    uint32_t lowest;           /* Of all the rules here and below. */
    uint32_t n_rules;
    uint32_t rules[]; /* Those that are filed no further, ascending. */
};

/* Case is ignored throughout, at the price of a few more collisions. */
static uint64_t hash_text(uint64_t seed, struct span text)
{
    const uint64_t lower = 0x2020202020202020;
    uint64_t word = 0;

    if (text.length >= sizeof word) {
        for (size_t at = 0; at + sizeof word < text.length; at += sizeof word) {
            memcpy(&word, text.data + at, sizeof word);
            seed = mix64(seed ^ (word | lower));
        }
        memcpy(&word, text.data + text.length - sizeof word, sizeof word);
    } else {
        for (size_t at = 0; at < text.length; at++)
            word = word << 8 | (uint8_t)text.data[at];
    }
    return mix64((seed + text.length) ^ (word | lower));
}

static uint32_t place_number(struct place place)
{
    return (uint32_t)place.subject << 24 | place.anchor << 16 | place.length;
}

static uint64_t hash_name(struct span name)
{
    return name.length ? hash_text(0, name) : 0;
}

static uint64_t hash_literal(struct place place, uint64_t name_hash, struct span literal)
{
    return hash_text(name_hash + place_number(place) * 0x9e3779b97f4a7c15, literal);
}

static uint64_t hash_source(const struct addr *address, unsigned bits)
{
    uint64_t half[2];

    memcpy(half, address->bytes, sizeof half);
    half[0] = bits ? GUINT64_FROM_BE(half[0]) >> (64 - MIN(bits, 64)) : 0;
    half[1] = bits > 64 ? GUINT64_FROM_BE(half[1]) >> (128 - bits) : 0;
    return mix64(mix64(mix64(bits) ^ half[0]) ^ half[1]);
}

/* Building. */

struct entry {
    uint32_t rule;
    GArray *clues;         /* Any one of these will do. */
    const GArray *sources; /* So will all of these together. */
};

static void add_clue(GArray *clues, const struct condition *condition, enum anchor anchor,
                     const char *literal, size_t length)
{
    struct clue clue = {.place = {condition->subject, anchor, anchor == ANCHOR_WHOLE ? 0 : length}};

    clue.hash =
        hash_literal(clue.place, hash_name(condition->name), (struct span){literal, length});
    g_array_append_val(clues, clue);
}

static void add_parts(GArray *clues, const struct condition *condition, const char *from,
                      const char *to)
{
    size_t length = MIN(to - from, MAX_PART);

    for (const char *at = from; length && at < to; at += length)
        add_clue(clues, condition, ANCHOR_PART, MIN(at, to - length), length);
}

static void add_clues(GArray *clues, const struct condition *condition)
{
    const char *start = condition->pattern.data, *end = start + condition->pattern.length;
    const char *first = memchr(start, '*', end - start), *last = memrchr(start, '*', end - start);

    if (!first) {
        add_clue(clues, condition, ANCHOR_WHOLE, start, end - start);
        return;
    }
    /* With an empty start, the clue is that the header or cookie is there at all. */
    if (first > start || condition->name.length)
        add_clue(clues, condition, ANCHOR_START, start, first - start);
    if (last + 1 < end)
        add_clue(clues, condition, ANCHOR_END, last + 1, end - last - 1);
    for (const char *star = first, *next; star < last; star = next) {
        next = memchr(star + 1, '*', last - star);
        add_parts(clues, condition, star + 1, next);
    }
}

static struct clue source_clue(const GArray *sources, guint i)
{
    const struct prefix *prefix = &g_array_index(sources, struct prefix, i);

    return (struct clue){{UINT8_MAX, ANCHOR_SOURCE, prefix->length},
                         hash_source(&prefix->addr, prefix->length)};
}

static guint sharers(GHashTable *counts, struct clue clue)
{
    return GPOINTER_TO_UINT(g_hash_table_lookup(counts, GSIZE_TO_POINTER(clue.hash)));
}

static void count_clue(GHashTable *counts, struct clue clue)
{
    g_hash_table_insert(counts, GSIZE_TO_POINTER(clue.hash),
                        GUINT_TO_POINTER(sharers(counts, clue) + 1));
}

static GHashTable *count_clues(const GArray *entries)
{
    GHashTable *counts = g_hash_table_new(NULL, NULL);

    for (guint e = 0; e < entries->len; e++) {
        const struct entry *entry = &g_array_index(entries, struct entry, e);

        for (guint i = 0; i < entry->clues->len; i++)
            count_clue(counts, g_array_index(entry->clues, struct clue, i));
        for (guint i = 0; entry->sources && i < entry->sources->len; i++)
            count_clue(counts, source_clue(entry->sources, i));
    }
    return counts;
}

/* The entries of one node, sorted by the clue that each was filed under. */
struct filing {
    GHashTable *counts;
    GHashTable *piles; /* From a clue's hash to a GArray of struct entry. */
    GArray *places;
};

static void entry_clear(void *entry)
{
    g_array_unref(((struct entry *)entry)->clues);
}

static GArray *entries_new(void)
{
    GArray *entries = g_array_new(false, false, sizeof(struct entry));

    g_array_set_clear_func(entries, entry_clear);
    return entries;
}

static void file_under(struct filing *filing, struct clue clue, const struct entry *entry)
{
    GArray *pile = g_hash_table_lookup(filing->piles, GSIZE_TO_POINTER(clue.hash));
    struct entry rest = {entry->rule, g_array_new(false, false, sizeof clue),
                         clue.place.anchor == ANCHOR_SOURCE ? NULL : entry->sources};

    for (guint i = 0; i < entry->clues->len; i++)
        if (g_array_index(entry->clues, struct clue, i).hash != clue.hash)
            g_array_append_val(rest.clues, g_array_index(entry->clues, struct clue, i));
    if (!pile) {
        pile = entries_new();
        g_hash_table_insert(filing->piles, GSIZE_TO_POINTER(clue.hash), pile);
    }
    g_array_append_val(pile, rest);
    g_array_append_val(filing->places, clue.place);
}

/* Lower is better. A part costs a lookup for each byte of the value, so it has to be much rarer. */
static guint clue_cost(const struct filing *filing, struct clue clue)
{
    guint count = sharers(filing->counts, clue);

    return clue.place.anchor == ANCHOR_PART ? 4 * count : count;
}

/* False if the entry has no clue left. */
static bool file_entry(struct filing *filing, const struct entry *entry)
{
    const struct clue *best = NULL;
    guint source_cost = 0;

    for (guint i = 0; i < entry->clues->len; i++) {
        const struct clue *clue = &g_array_index(entry->clues, struct clue, i);

        if (!best || clue_cost(filing, *clue) < clue_cost(filing, *best))
            best = clue;
    }
    for (guint i = 0; entry->sources && i < entry->sources->len; i++)
        source_cost = MAX(source_cost, clue_cost(filing, source_clue(entry->sources, i)));

    if (entry->sources && (!best || source_cost < clue_cost(filing, *best))) {
        for (guint i = 0; i < entry->sources->len; i++)
            file_under(filing, source_clue(entry->sources, i), entry);
        return true;
    }
    if (best)
        file_under(filing, *best, entry);
    return best;
}

static int compare_places(gconstpointer a, gconstpointer b)
{
    uint32_t x = place_number(*(const struct place *)a), y = place_number(*(const struct place *)b);

    return (x > y) - (x < y);
}

static GArray *distinct_places(GArray *places)
{
    GArray *distinct = g_array_new(false, false, sizeof(struct place));
    const struct place *all = (struct place *)places->data;

    g_array_sort(places, compare_places);
    for (guint i = 0; i < places->len; i++)
        if (!i || compare_places(&all[i - 1], &all[i]))
            g_array_append_val(distinct, all[i]);
    return distinct;
}

/* The slot that has this hash, or the free one where it belongs. */
static size_t find_slot(const struct branches *branches, uint64_t hash)
{
    size_t at = hash & branches->mask;

    while (branches->slots[at].child && branches->slots[at].hash != hash)
        at = (at + 1) & branches->mask;
    return at;
}

static struct rule_index *build(const GArray *entries, unsigned depth);

static struct branches *build_branches(struct filing *filing, unsigned depth)
{
    size_t size = (size_t)2 << g_bit_storage(g_hash_table_size(filing->piles));
    struct branches *branches = g_malloc0(sizeof *branches + size * sizeof(struct slot));
    GHashTableIter piles;
    void *key, *pile;

    branches->places = distinct_places(filing->places);
    branches->mask = size - 1;
    g_hash_table_iter_init(&piles, filing->piles);
    while (g_hash_table_iter_next(&piles, &key, &pile)) {
        uint64_t hash = GPOINTER_TO_SIZE(key);

        branches->slots[find_slot(branches, hash)] = (struct slot){hash, build(pile, depth + 1)};
    }
    return branches;
}

static struct rule_index *build(const GArray *entries, unsigned depth)
{
    struct rule_index *node = g_malloc0(sizeof *node + entries->len * sizeof(uint32_t));
    const struct entry *all = (struct entry *)entries->data;

    node->lowest = entries->len ? all[0].rule : UINT32_MAX;
    if (entries->len <= MAX_UNSORTED || depth == MAX_DEPTH) {
        for (; node->n_rules < entries->len; node->n_rules++)
            node->rules[node->n_rules] = all[node->n_rules].rule;
        return node;
    }

    g_autoptr(GHashTable) counts = count_clues(entries);
    g_autoptr(GHashTable) piles =
        g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)g_array_unref);
    g_autoptr(GArray) places = g_array_new(false, false, sizeof(struct place));
    struct filing filing = {counts, piles, places};

    for (guint i = 0; i < entries->len; i++)
        if (!file_entry(&filing, &all[i]))
            node->rules[node->n_rules++] = all[i].rule;
    if (places->len)
        node->branches = build_branches(&filing, depth);
    return node;
}

struct rule_index *rule_index_new(const struct match *matches, size_t n)
{
    g_autoptr(GArray) entries = entries_new();

    for (size_t i = 0; i < n; i++) {
        struct entry entry = {i, g_array_new(false, false, sizeof(struct clue)),
                              matches[i].sources};

        for (size_t c = 0; c < matches[i].n_conditions; c++)
            add_clues(entry.clues, &matches[i].conditions[c]);
        g_array_append_val(entries, entry);
    }
    return build(entries, 0);
}

void rule_index_free(struct rule_index *index)
{
    if (!index)
        return;
    if (index->branches) {
        for (size_t i = 0; i <= index->branches->mask; i++)
            rule_index_free(index->branches->slots[i].child);
        g_array_unref(index->branches->places);
        g_free(index->branches);
    }
    g_free(index);
}

/* Searching. */

struct search {
    const struct rules_query *query;
    bool (*accept)(void *context, uint32_t rule);
    void *context;
    uint32_t best;
    uint64_t stamp;
};

static void visit(struct search *search, struct rule_index *node);

static void follow(struct search *search, const struct branches *branches, uint64_t hash)
{
    struct rule_index *child = branches->slots[find_slot(branches, hash)].child;

    if (child)
        visit(search, child);
}

static void follow_value(struct search *search, const struct branches *branches, struct place place,
                         uint64_t name_hash, struct span value)
{
    size_t length = place.anchor == ANCHOR_WHOLE ? value.length : place.length;

    if (length > value.length)
        return;

    size_t first = place.anchor == ANCHOR_END ? value.length - length : 0;
    size_t last = place.anchor == ANCHOR_PART ? value.length - length : first;

    for (size_t at = first; at <= last; at++)
        follow(search, branches,
               hash_literal(place, name_hash, (struct span){value.data + at, length}));
}

/* `places` all have the same subject. */
static void follow_subject(struct search *search, const struct branches *branches,
                           const struct place *places, size_t n)
{
    if (places->anchor == ANCHOR_SOURCE) {
        for (size_t i = 0; i < n; i++)
            follow(search, branches, hash_source(&search->query->source, places[i].length));
        return;
    }
    for (struct values values = values_of(places->subject, search->query); values_next(&values);) {
        uint64_t name_hash = hash_name(values.name);

        for (size_t i = 0; i < n; i++)
            follow_value(search, branches, places[i], name_hash, values.value);
    }
}

static void visit(struct search *search, struct rule_index *node)
{
    /* A request that repeats a clue must not multiply the work at every level. */
    if (node->lowest >= search->best || node->visited == search->stamp)
        return;
    node->visited = search->stamp;

    if (node->branches) {
        const GArray *list = node->branches->places;
        const struct place *places = (struct place *)list->data;

        for (size_t from = 0, to = 0; from < list->len; from = to) {
            while (to < list->len && places[to].subject == places[from].subject)
                to++;
            follow_subject(search, node->branches, places + from, to - from);
        }
    }
    for (uint32_t i = 0; i < node->n_rules && node->rules[i] < search->best; i++)
        if (search->accept(search->context, node->rules[i]))
            search->best = node->rules[i];
}

uint32_t rule_index_search(struct rule_index *index, const struct rules_query *query,
                           bool (*accept)(void *context, uint32_t rule), void *context)
{
    struct search search = {query, accept, context, UINT32_MAX, index->visited + 1};

    visit(&search, index);
    return search.best;
}
