#include "controller/planner/knapsack.h"

#include <math.h>

#define SPARE_NODES 200
#define CLOSE_ENOUGH 1e-4

struct search {
    struct knapsack_item *items; /* By descending density in the limit being looked at. */
    uint32_t n;
    double *weights, *profits; /* Sums over the items before each one. */
    bool *trial;
    double best;
    int64_t nodes_left;
};

static int compare_density(const void *left, const void *right)
{
    const struct knapsack_item *a = left, *b = right;

    return a->density != b->density ? COMPARE(b->density, a->density) : COMPARE(a->id, b->id);
}

static void order_by(struct search *search, int limit)
{
    for (struct knapsack_item *item = search->items; item < search->items + search->n; item++)
        item->density = item->weight[limit] > 0 ? item->profit / item->weight[limit] : INFINITY;
    qsort(search->items, search->n, sizeof *search->items, compare_density);
    for (uint32_t i = 0; i < search->n; i++) {
        search->weights[i + 1] = search->weights[i] + search->items[i].weight[limit];
        search->profits[i + 1] = search->profits[i] + search->items[i].profit;
    }
}

/* Dantzig's bound: the items from `first` on, in order, and a fraction of the one that overflows.
 */
static double fractional_profit(const struct search *search, uint32_t first, double room)
{
    double reach = search->weights[first] + fmax(room, 0), profit;
    uint32_t low = first, high = search->n;

    while (low < high) {
        uint32_t middle = (low + high + 1) / 2;

        if (search->weights[middle] <= reach)
            low = middle;
        else
            high = middle - 1;
    }
    profit = search->profits[low] - search->profits[first];
    if (low < search->n)
        profit += (reach - search->weights[low]) * search->items[low].density;
    return profit;
}

static void explore(struct search *search, uint32_t next, double profit, const double *room)
{
    double left[KNAPSACK_LIMITS];
    bool fits = true;

    if (search->nodes_left-- <= 0)
        return;
    if (next == search->n) {
        for (uint32_t i = 0; profit > search->best && i < search->n; i++)
            search->items[i].taken = search->trial[i];
        search->best = fmax(search->best, profit);
        return;
    }
    if (profit + fractional_profit(search, next, room[0]) <= search->best * (1 + CLOSE_ENOUGH))
        return;
    for (int l = 0; l < KNAPSACK_LIMITS; l++) {
        left[l] = room[l] - search->items[next].weight[l];
        fits &= left[l] >= 0;
    }
    search->trial[next] = true;
    if (fits)
        explore(search, next + 1, profit + search->items[next].profit, left);
    search->trial[next] = false;
    explore(search, next + 1, profit, room);
}

static double search_items(GArray *items, const double *limits, const double *totals)
{
    g_autofree double *weights = g_new0(double, items->len + 1);
    g_autofree double *profits = g_new0(double, items->len + 1);
    g_autofree bool *trial = g_new(bool, items->len);
    struct search search = {.items = (struct knapsack_item *)items->data,
                            .n = items->len,
                            .weights = weights,
                            .profits = profits,
                            .trial = trial,
                            .nodes_left = 2 * items->len + SPARE_NODES};
    double bound = INFINITY;

    for (int l = KNAPSACK_LIMITS - 1; l >= 0; l--) {
        if (l == 0 || totals[l] > limits[l]) {
            order_by(&search, l);
            bound = fmin(bound, fractional_profit(&search, 0, limits[l]));
        }
    }
    explore(&search, 0, 0, limits);
    return search.nodes_left > 0 ? fmin(bound, search.best * (1 + CLOSE_ENOUGH)) : bound;
}

double knapsack_solve(GArray *items, const double limits[KNAPSACK_LIMITS])
{
    double totals[KNAPSACK_LIMITS] = {0}, profit = 0;
    bool all_fit = true;

    ARRAY_FOREACH(struct knapsack_item, item, items) {
        profit += item->profit;
        for (int l = 0; l < KNAPSACK_LIMITS; l++)
            totals[l] += item->weight[l];
    }
    for (int l = 0; l < KNAPSACK_LIMITS; l++)
        all_fit &= totals[l] <= limits[l];
    ARRAY_FOREACH(struct knapsack_item, item, items)
        item->taken = all_fit;
    return all_fit || !items->data ? profit : search_items(items, limits, totals);
}
