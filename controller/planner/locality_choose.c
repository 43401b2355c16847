/* From prices to a choice: each service takes what pays at the master's prices, then mappings are
 * admitted, best value first, for as long as the racks and the move budget hold. */
#include "controller/planner/locality.h"
#include "controller/planner/master.h"

#define MAX_BLOCKS 64
#define MAX_TRIMS 10

struct market {
    struct locality *locality;
    uint32_t n_blocks;
    uint32_t moves; /* The last resource. The others are numbered like locality.entries. */
    double *limits; /* By resource. */
    double *prices;
    GArray *items; /* Scratch. */
};

struct bid {
    double value; /* Worth for what it costs. */
    uint32_t service, spot;
    bool wanted;
};

static uint32_t moves_for(const struct spot *spot)
{
    return MAX(spot->need, spot->origin) - spot->origin;
}

static double price_of(const struct market *market, const double *prices,
                       const struct local_service *owner, const struct spot *spot)
{
    double price = prices[market->moves] * moves_for(spot);

    for (enum switch_table t = 0; t < N_TABLES; t++)
        if (prices[spot->rack * N_TABLES + t] > 0)
            price += prices[spot->rack * N_TABLES + t] * spot_entries(owner, spot, t);
    return price;
}

/* Sets `chosen` to the service's best choice at these prices; returns the bound on its profit. */
static double shop(struct market *market, const double *prices, struct local_service *owner)
{
    struct spot *spots = (struct spot *)owner->spots->data;
    double limits[KNAPSACK_LIMITS], profit;

    g_array_set_size(market->items, 0);
    ARRAY_FOREACH(struct spot, spot, owner->spots) {
        struct knapsack_item item = {.id = spot - spots};

        spot->chosen = false;
        item.profit = spot->need ? spot->worth - price_of(market, prices, owner, spot) : 0;
        if (item.profit > 0) {
            spot_weights(owner, spot, item.weight);
            g_array_append_val(market->items, item);
        }
    }
    local_service_limits(owner, limits);
    profit = knapsack_solve(market->items, limits);
    ARRAY_FOREACH(struct knapsack_item, item, market->items)
        spots[item->id].chosen = item->taken;
    return profit;
}

static void propose(void *context, uint32_t block, const double *prices, struct proposal *out)
{
    struct market *market = context;
    GArray *services = market->locality->services;

    for (uint32_t s = block; s < services->len; s += market->n_blocks) {
        struct local_service *owner = &g_array_index(services, struct local_service, s);

        out->profit += shop(market, prices, owner);
        ARRAY_FOREACH(struct spot, spot, owner->spots) {
            if (!spot->chosen)
                continue;
            out->worth += spot->worth;
            out->use[market->moves] += moves_for(spot);
            for (enum switch_table t = 0; t < N_TABLES; t++)
                out->use[spot->rack * N_TABLES + t] += spot_entries(owner, spot, t);
        }
    }
}

/* A local backend takes a server as well as a tunnel entry, so one resource stands for both. */
static void market_init(struct market *market, struct locality *locality)
{
    uint32_t n_switches = locality->input->fabric->n_switches, moves = n_switches * N_TABLES;

    *market = (struct market){.locality = locality,
                              .n_blocks = CLAMP(locality->services->len, 1, MAX_BLOCKS),
                              .moves = moves,
                              .limits = g_new0(double, moves + 1),
                              .prices = g_new0(double, moves + 1),
                              .items = ARRAY_OF(struct knapsack_item)};
    for (uint32_t r = 0; r < moves; r++)
        market->limits[r] = fmax(0, locality->entries[r]);
    for (uint32_t s = 0; s < n_switches; s++) {
        double *tunnels = &market->limits[s * N_TABLES + TABLE_TUNNEL];

        *tunnels = fmin(*tunnels, MAX(0, locality->servers[s]));
    }
    market->limits[moves] = locality->max_moves;
}

static void market_clear(struct market *market)
{
    g_free(market->limits);
    g_free(market->prices);
    g_array_unref(market->items);
}

static double find_prices(struct market *market)
{
    const struct master master = {.n_resources = market->moves + 1,
                                  .n_blocks = market->n_blocks,
                                  .limits = market->limits,
                                  .propose = propose,
                                  .context = market};

    return master_solve(&master, market->prices);
}

double locality_bound(struct locality *locality)
{
    struct market market;
    double bound;

    market_init(&market, locality);
    bound = find_prices(&market);
    market_clear(&market);
    return bound;
}

static int compare_bids(const void *left, const void *right)
{
    const struct bid *a = left, *b = right;

    return a->wanted != b->wanted ? COMPARE(b->wanted, a->wanted) : COMPARE(b->value, a->value);
}

static GArray *collect_bids(struct market *market)
{
    GArray *services = market->locality->services, *bids = ARRAY_OF(struct bid);

    for (uint32_t s = 0; s < services->len; s++) {
        struct local_service *owner = &g_array_index(services, struct local_service, s);

        shop(market, market->prices, owner);
        for (uint32_t i = 0; i < owner->spots->len; i++) {
            const struct spot *spot = &g_array_index(owner->spots, struct spot, i);
            /* Where nothing has a price, moves are still dearer than entries. */
            double cost = 1e-9 * moves_for(spot) + 1e-12 * spot->need;

            if (spot->need)
                ARRAY_ADD(struct bid, bids,
                          spot->worth / (cost + price_of(market, market->prices, owner, spot)), s,
                          i, spot->chosen);
        }
    }
    g_array_sort(bids, compare_bids); /* Stable, so ties keep the order above. */
    return bids;
}

static bool take_room(const struct local_service *owner, const struct spot *spot, double *own_room,
                      double *rack_room)
{
    double weights[KNAPSACK_LIMITS];

    spot_weights(owner, spot, weights);
    for (int l = 0; l < KNAPSACK_LIMITS; l++)
        if (weights[l] > own_room[l])
            return false;
    for (enum switch_table t = 0; t < N_TABLES; t++)
        if (spot_entries(owner, spot, t) > rack_room[t])
            return false;
    for (int l = 0; l < KNAPSACK_LIMITS; l++)
        own_room[l] -= weights[l];
    for (enum switch_table t = 0; t < N_TABLES; t++)
        rack_room[t] -= spot_entries(owner, spot, t);
    return true;
}

/* Admits bids that bring in up to `arrivals` backends. Returns how many they do bring in. */
static int64_t admit(const struct market *market, const GArray *bids, int64_t arrivals)
{
    GArray *services = market->locality->services;
    g_autofree double *room = g_memdup2(market->limits, (market->moves + 1) * sizeof *room);
    g_autofree double *own_room = g_new(double, services->len *KNAPSACK_LIMITS);
    int64_t used = 0;

    for (uint32_t s = 0; s < services->len; s++)
        local_service_limits(&g_array_index(services, struct local_service, s),
                             &own_room[s * KNAPSACK_LIMITS]);
    ARRAY_FOREACH(struct bid, bid, bids) {
        struct local_service *owner = &g_array_index(services, struct local_service, bid->service);
        struct spot *spot = &g_array_index(owner->spots, struct spot, bid->spot);

        spot->chosen = used + moves_for(spot) <= arrivals &&
                       take_room(owner, spot, &own_room[bid->service * KNAPSACK_LIMITS],
                                 &room[spot->rack * N_TABLES]);
        used += spot->chosen ? moves_for(spot) : 0;
    }
    return used;
}

static bool moves_fit(struct locality *locality)
{
    int64_t moves = locality_move_backends(locality);

    return moves >= 0 && moves <= locality->max_moves;
}

/* Making room in a full rack costs moves that no bid counts. If they overrun the budget, this
 * searches for the most arrivals that leave enough for them. */
static bool admit_within_budget(const struct market *market, const GArray *bids)
{
    int64_t fits = 0, overruns = admit(market, bids, market->locality->max_moves);

    if (moves_fit(market->locality))
        return true;
    for (int trim = 0; trim < MAX_TRIMS && overruns - fits > 1; trim++) {
        int64_t middle = (fits + overruns) / 2;

        admit(market, bids, middle);
        if (moves_fit(market->locality))
            fits = middle;
        else
            overruns = middle;
    }
    admit(market, bids, fits);
    return moves_fit(market->locality);
}

bool locality_choose(struct locality *locality, double *bound)
{
    g_autoptr(GArray) bids = NULL;
    struct market market;
    bool valid;

    market_init(&market, locality);
    if (bound)
        *bound = find_prices(&market);
    bids = collect_bids(&market);
    valid = admit_within_budget(&market, bids);
    market_clear(&market);
    return valid;
}
