/* Which members should get new connections, and in what shares. */
#include "controller/state.h"

enum fitness {
    UNFIT,
    LAST_RESORT, /* Its node is silent, unready or cut off, but it is in use and may be serving. */
    FIT,
};

static enum fitness fitness(const struct site *site, const struct member *member)
{
    const struct node *node = member->node;

    if (member->retires_at || !member->spec.weight || !member_is_healthy(member))
        return UNFIT;
    if (member->is_server)
        return FIT;

    struct addr host = member_host(site, member);

    if (!addr_is_set(&host) || (node && (node->drained || node_is_dead(node))))
        return UNFIT;
    if (!node || node_is_up(node))
        return FIT;
    return member->chosen ? LAST_RESORT : UNFIT;
}

bool member_is_active(const struct site *site, const struct member *member)
{
    return fitness(site, member) == FIT;
}

bool pool_awaits_newcomers(const struct site *site, const struct pool *pool)
{
    bool unchecked = false;

    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];

        if (member_is_active(site, member))
            return false;
        unchecked |= member->spec.weight && member_awaits_check(site, member);
    }
    return unchecked;
}

static struct goal *goal_at(const struct goals *goals, size_t i)
{
    return &g_array_index(goals->mappings, struct goal, i);
}

static GArray *add_goal(struct goals *goals, const char *rack, GArray *sources)
{
    struct goal goal = {rack, sources, g_array_new(false, false, sizeof(struct share))};

    g_array_append_val(goals->mappings, goal);
    return goal.shares;
}

static GArray *local_shares(struct goals *goals, const struct rack *rack)
{
    for (size_t i = 1; i < goals->mappings->len; i++)
        if (goal_at(goals, i)->rack == rack->name)
            return goal_at(goals, i)->shares;
    return add_goal(goals, rack->name, rack->prefixes);
}

static void add_shares(const struct site *site, const struct pool *pool, struct goals *goals,
                       enum fitness least, bool with_local)
{
    for (size_t i = 0; i < pool->members->len; i++) {
        const struct member *member = pool->members->pdata[i];
        const struct rack *rack =
            with_local && member->local ? g_hash_table_lookup(site->racks, member->local) : NULL;

        if (fitness(site, member) >= least)
            g_array_append_vals(rack ? local_shares(goals, rack) : goal_at(goals, 0)->shares,
                                &(struct share){member->id, member->spec.weight}, 1);
    }
}

static const struct member *sharer(const struct site *site, const GArray *shares, size_t i)
{
    return g_hash_table_lookup(site->members,
                               GUINT_TO_POINTER(g_array_index(shares, struct share, i).backend));
}

/* Spotlight: with m classes, a backend's weight is floor(m * available / the most available). While
 * nobody has room, or someone has not reported yet, the configured weights stand. */
static void weigh_by_capacity(const struct site *site, GArray *shares, uint32_t classes)
{
    double most = 0;
    size_t kept = 0;

    for (size_t i = 0; i < shares->len; i++) {
        if (!sharer(site, shares, i)->has_available)
            return;
        most = MAX(most, sharer(site, shares, i)->available);
    }
    if (most <= 0)
        return;
    for (size_t i = 0; i < shares->len; i++) {
        const struct member *member = sharer(site, shares, i);
        uint32_t weight = MAX(classes, 1) * (member->available / most);

        if (weight)
            g_array_index(shares, struct share, kept++) = (struct share){member->id, weight};
    }
    g_array_set_size(shares, kept);
}

static void restart(struct goals *goals)
{
    goals_clear(goals);
    goals->mappings = g_array_new(false, false, sizeof(struct goal));
    add_goal(goals, "", NULL);
}

void goals_for_pool(const struct site *site, const struct pool *pool, struct goals *goals)
{
    /* The first of these that leaves the residual mapping a backend. The last one keeps a
     * controller that has lost sight of the hosts from emptying the table. */
    static const struct {
        enum fitness least;
        bool with_local;
    } attempts[] = {{FIT, true}, {FIT, false}, {LAST_RESORT, false}};
    const struct settings *settings = &pool->spec.settings;

    *goals = (struct goals){
        .hunt = settings->dispatch == DISPATCH_HUNT,
        .fixed_size = protocol_is_l7(settings->protocol) ? L7_BUCKETS : 0,
    };
    for (size_t i = 0; i < G_N_ELEMENTS(attempts); i++) {
        restart(goals);
        add_shares(site, pool, goals, attempts[i].least, attempts[i].with_local);
        if (goal_at(goals, 0)->shares->len)
            break;
    }
    if (settings->dispatch == DISPATCH_ADAPTIVE)
        for (size_t i = 0; i < goals->mappings->len; i++)
            weigh_by_capacity(site, goal_at(goals, i)->shares, pool->spec.weight_classes);
}

void goals_clear(struct goals *goals)
{
    for (size_t i = 0; goals->mappings && i < goals->mappings->len; i++)
        g_array_unref(goal_at(goals, i)->shares);
    g_clear_pointer(&goals->mappings, g_array_unref);
}

void pool_adapt(struct site *site, struct pool *pool)
{
    const struct settings *settings = &pool->spec.settings;

    if (settings->dispatch != DISPATCH_ADAPTIVE || site->now < pool->adapts_at)
        return;

    /* A little short of the interval, so that a report that comes early is not a whole one late. */
    pool->adapts_at = site->now + settings->adapt_interval_ms * 9 / 10;
    pool_touch(site, pool);
}
