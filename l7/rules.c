#include "l7/rules.h"

#include <math.h>

#include "l7/rules_index.h"
#include "lib/mix.h"

#define DEFAULT_GROUP "default"
#define MAX_SHARE 1000

struct member {
    const struct backend *server;
    uint64_t seed;    /* From its address and port, which outlive its id. */
    uint64_t through; /* The sum of the weights up to and with its own. */
};

/* Groups are GArrays of struct member: the servers that may take requests, by ascending id. */

struct share {
    GArray *group;
    uint32_t weight;
};

enum method {
    METHOD_SPLIT,
    METHOD_STICKY,
    METHOD_LEAST_LOADED,
};

struct action {
    enum method method;
    uint32_t n_shares;
    struct share *shares; /* Just one, unless it is a split. */
    GArray *backup;       /* Or NULL. */
};

struct rules {
    json_t *json;
    size_t n;
    struct match *matches;
    struct action *actions;
    struct rule_index *index;
    GHashTable *groups; /* By name. */
    GArray *everyone;
};

static uint64_t hash_bytes(const void *data, size_t length)
{
    uint64_t hash = length;

    for (size_t at = 0; at < length; at += sizeof hash) {
        uint64_t word = 0;

        memcpy(&word, (const char *)data + at, MIN(sizeof word, length - at));
        hash = mix64(hash ^ word);
    }
    return hash;
}

static const struct member *member(const GArray *group, guint i)
{
    return &g_array_index(group, struct member, i);
}

static bool is_untried(const struct member *member, const struct rules_query *query)
{
    for (size_t i = 0; i < query->n_tried; i++)
        if (query->tried[i] == member->server->id)
            return false;
    return true;
}

static bool can_serve(const GArray *group, const struct rules_query *query)
{
    for (guint i = 0; i < group->len; i++)
        if (is_untried(member(group, i), query))
            return true;
    return false;
}

/* Weighted rendezvous hashing: a server that comes or goes moves only the keys that are its own. */
static const struct backend *pick_by_key(const GArray *group, const struct rules_query *query,
                                         uint64_t key)
{
    const struct backend *best = NULL;
    double best_score = 0;

    for (guint i = 0; i < group->len; i++) {
        const struct member *candidate = member(group, i);
        double uniform = ((mix64(key ^ candidate->seed) >> 12) + 0.5) / 0x1p52;
        double score = candidate->server->weight / -log(uniform);

        if (score > best_score && is_untried(candidate, query)) {
            best = candidate->server;
            best_score = score;
        }
    }
    return best;
}

static const struct backend *pick_by_weight(const GArray *group, const struct rules_query *query)
{
    uint64_t dice = mix64(query->dice + 1);

    if (query->n_tried || !group->len)
        return pick_by_key(group, query, dice);

    uint64_t ticket = dice % member(group, group->len - 1)->through;
    guint low = 0;

    for (guint high = group->len - 1; low < high;) {
        guint middle = (low + high) / 2;

        if (member(group, middle)->through > ticket)
            high = middle;
        else
            low = middle + 1;
    }
    return member(group, low)->server;
}

/* The fewest connections for its weight. Among idle servers the weights still decide. */
static const struct backend *pick_by_load(const GArray *group, const struct rules_query *query)
{
    const struct backend *best = pick_by_weight(group, query);

    if (!best || !query->load)
        return best;

    uint64_t best_load = query->load(query->context, best);
    guint start = mix64(query->dice + 2) % group->len;

    for (guint i = 0; i < group->len && best_load; i++) {
        const struct member *candidate = member(group, (start + i) % group->len);
        uint64_t load = query->load(query->context, candidate->server);

        if (load * best->weight < best_load * candidate->server->weight &&
            is_untried(candidate, query)) {
            best = candidate->server;
            best_load = load;
        }
    }
    return best;
}

static const struct backend *find_current(const GArray *group, const struct rules_query *query)
{
    for (guint i = 0; query->current && i < group->len; i++)
        if (member(group, i)->server->id == query->current && is_untried(member(group, i), query))
            return member(group, i)->server;
    return NULL;
}

/* The groups that have a server to give share the traffic of those that have none. */
static const GArray *pick_group(const struct action *action, const struct rules_query *query)
{
    const struct share *shares = action->shares;
    uint64_t total = 0;

    for (uint32_t i = 0; i < action->n_shares; i++)
        if (can_serve(shares[i].group, query))
            total += shares[i].weight;
    if (!total)
        return action->backup;

    uint64_t ticket = mix64(query->dice) % total;
    for (;; shares++) {
        if (!can_serve(shares->group, query))
            continue;
        if (ticket < shares->weight)
            return shares->group;
        ticket -= shares->weight;
    }
}

static uint64_t sticky_key(const struct match *match, const struct rules_query *query)
{
    struct span cookie;

    return match_cookie(match, query, &cookie) ? hash_bytes(cookie.data, cookie.length)
                                               : hash_bytes(&query->source, sizeof query->source);
}

struct choice {
    const struct rules *rules;
    const struct rules_query *query;
    const GArray *group;
};

static bool try_rule(void *context, uint32_t rule)
{
    struct choice *choice = context;

    __builtin_prefetch(choice->rules->actions[rule].shares);
    if (!match_holds(&choice->rules->matches[rule], choice->query))
        return false;

    const GArray *group = pick_group(&choice->rules->actions[rule], choice->query);
    if (!group || !can_serve(group, choice->query))
        return false;
    choice->group = group;
    return true;
}

const struct backend *rules_pick(const struct rules *rules, const struct rules_query *query)
{
    if (!rules->n)
        return find_current(rules->everyone, query) ?: pick_by_weight(rules->everyone, query);

    struct choice choice = {rules, query, NULL};
    uint32_t rule = rule_index_search(rules->index, query, try_rule, &choice);

    if (!choice.group)
        return NULL;

    enum method method = rules->actions[rule].method;
    if (method == METHOD_STICKY)
        return pick_by_key(choice.group, query, sticky_key(&rules->matches[rule], query));
    return find_current(choice.group, query)
               ?: (method == METHOD_SPLIT ? pick_by_weight : pick_by_load)(choice.group, query);
}

static void join(GArray *group, const struct backend *server)
{
    struct member joiner = {
        .server = server,
        .seed = mix64(hash_bytes(&server->address, sizeof server->address) ^ server->port),
        .through = server->weight + (group->len ? member(group, group->len - 1)->through : 0),
    };

    g_array_append_val(group, joiner);
}

void rules_set_servers(struct rules *rules, const struct backend *servers, size_t n_servers)
{
    TABLE_FOREACH(GArray *, group, rules->groups)
        g_array_set_size(group, 0);
    g_array_set_size(rules->everyone, 0);

    for (size_t i = 0; i < n_servers; i++) {
        const struct backend *server = &servers[i];
        const char *name = server->group && *server->group ? server->group : DEFAULT_GROUP;
        GArray *group = g_hash_table_lookup(rules->groups, name);

        if (!server->healthy || !server->weight)
            continue;
        join(rules->everyone, server);
        if (group)
            join(group, server);
    }
}

static GArray *group_named(struct rules *rules, const char *name)
{
    GArray *group = g_hash_table_lookup(rules->groups, name);

    if (!group) {
        group = g_array_new(false, false, sizeof(struct member));
        g_hash_table_insert(rules->groups, (char *)name, group);
    }
    return group;
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(*(const char *const *)a, *(const char *const *)b);
}

/* Shares go by name, so that the choice does not depend on the order of an object's members. */
static bool parse_split(struct rules *rules, struct action *action, json_t *split, GError **error)
{
    g_autoptr(GPtrArray) names = g_ptr_array_new();
    const char *name;
    json_t *weight;

    json_object_foreach(split, name, weight) {
        if (!json_is_integer(weight) || json_integer_value(weight) < 0 ||
            json_integer_value(weight) > MAX_SHARE)
            return fail(error, ERROR_INVALID, "split.%s is not from 0 to %d", name, MAX_SHARE);
        g_ptr_array_add(names, (char *)name);
    }
    g_ptr_array_sort(names, compare_names);
    action->shares = g_new(struct share, names->len);
    for (; action->n_shares < names->len; action->n_shares++) {
        name = names->pdata[action->n_shares];
        action->shares[action->n_shares] =
            (struct share){group_named(rules, name), member_int(split, name)};
    }
    return true;
}

static bool parse_action(struct rules *rules, struct action *action, const json_t *json,
                         GError **error)
{
    json_t *split = json_object_get(json, "split");
    const char *sticky = member_text(json, "sticky"), *least = member_text(json, "least_loaded");

    if (json_is_object(split) + !!*sticky + !!*least != 1)
        return fail(error, ERROR_INVALID, "it needs one of split, sticky and least_loaded");
    if (*member_text(json, "backup"))
        action->backup = group_named(rules, member_text(json, "backup"));
    if (json_is_object(split))
        return parse_split(rules, action, split, error);

    action->method = *sticky ? METHOD_STICKY : METHOD_LEAST_LOADED;
    action->n_shares = 1;
    action->shares = g_new(struct share, 1);
    *action->shares = (struct share){group_named(rules, *sticky ? sticky : least), 1};
    return true;
}

struct rules *rules_compile(json_t *json, GError **error)
{
    if (json && !json_is_array(json)) {
        fail(error, ERROR_INVALID, "rules: not an array");
        return NULL;
    }

    struct rules *rules = g_new0(struct rules, 1);

    rules->json = json_incref(json);
    rules->n = json_array_size(json);
    rules->matches = g_new0(struct match, rules->n);
    rules->actions = g_new0(struct action, rules->n);
    rules->groups =
        g_hash_table_new_full(g_str_hash, g_str_equal, NULL, (GDestroyNotify)g_array_unref);
    rules->everyone = g_array_new(false, false, sizeof(struct member));

    for (size_t i = 0; i < rules->n; i++) {
        const json_t *rule = json_array_get(json, i);

        if (!match_parse(&rules->matches[i], json_object_get(rule, "match"), error) ||
            !parse_action(rules, &rules->actions[i], rule, error)) {
            g_prefix_error(error, "rules[%zu]: ", i);
            rules_free(rules);
            return NULL;
        }
    }
    rules->index = rule_index_new(rules->matches, rules->n);
    return rules;
}

bool rules_same(const struct rules *rules, const json_t *json)
{
    return rules->json == json || json_equal(rules->json, json);
}

void rules_free(struct rules *rules)
{
    if (!rules)
        return;
    for (size_t i = 0; i < rules->n; i++) {
        match_clear(&rules->matches[i]);
        g_free(rules->actions[i].shares);
    }
    rule_index_free(rules->index);
    g_hash_table_unref(rules->groups);
    g_array_unref(rules->everyone);
    g_free(rules->matches);
    g_free(rules->actions);
    json_decref(rules->json);
    g_free(rules);
}
