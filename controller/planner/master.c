#include "controller/planner/master.h"

#include <glpk.h>
#include <math.h>

#define MAX_ROUNDS 50
#define CONVERGED 5e-4

/* The master's columns are dense, which GLPK is slow at beyond this many rows. */
#define MAX_ROWS 96

struct usage {
    uint32_t resource;
    double amount;
};

struct column {
    uint32_t block;
    double worth;
    GArray *usage;
};

struct search {
    const struct master *master;
    double *prices;
    double *total; /* What the latest proposals use together. */
    double worth;  /* And what they are worth. */
    GArray *columns;

    /* Most resources never run short. One gets a row, from 1, when it first does. */
    int *row_of;
    int n_rows;

    double bound;
    double *best_prices;
};

static void keep_column(struct search *search, uint32_t block, const struct proposal *proposal)
{
    struct column column = {block, proposal->worth, ARRAY_OF(struct usage)};

    for (uint32_t r = 0; r < search->master->n_resources; r++) {
        if (proposal->use[r] > 0)
            ARRAY_ADD(struct usage, column.usage, r, proposal->use[r]);
        search->total[r] += proposal->use[r];
    }
    g_array_append_val(search->columns, column);
    search->worth += proposal->worth;
}

/* Any prices give a bound: what the resources would sell for, plus every block's profit. */
static void collect_proposals(struct search *search)
{
    const struct master *master = search->master;
    size_t size = master->n_resources * sizeof(double);
    g_autofree double *use = g_malloc(size);
    double bound = 0;

    memset(search->total, 0, size);
    search->worth = 0;
    for (uint32_t block = 0; block < master->n_blocks; block++) {
        struct proposal proposal = {.use = memset(use, 0, size)};

        master->propose(master->context, block, search->prices, &proposal);
        keep_column(search, block, &proposal);
        bound += proposal.profit;
    }
    for (uint32_t r = 0; r < master->n_resources; r++) {
        bound += search->prices[r] * master->limits[r];
        if (search->total[r] > master->limits[r] && !search->row_of[r])
            search->row_of[r] = ++search->n_rows;
    }
    if (bound < search->bound) {
        search->bound = bound;
        memcpy(search->best_prices, search->prices, size);
    }
}

static void add_column(glp_prob *lp, const struct search *search, const struct column *column)
{
    int rows[MAX_ROWS + 2], n = 0, variable = glp_add_cols(lp, 1);
    double values[MAX_ROWS + 2];

    ARRAY_FOREACH(struct usage, usage, column->usage) {
        if (search->row_of[usage->resource]) {
            rows[++n] = search->row_of[usage->resource];
            values[n] = usage->amount;
        }
    }
    rows[++n] = search->n_rows + 1 + column->block;
    values[n] = 1;
    glp_set_mat_col(lp, variable, n, rows, values);
    glp_set_col_bnds(lp, variable, GLP_LO, 0, 0);
    glp_set_obj_coef(lp, variable, column->worth);
}

/* Finds the best mix of the proposals so far; its duals are the next prices. False when that mix
 * has met the bound. */
static bool price_by_mixing(struct search *search)
{
    const struct master *master = search->master;
    glp_prob *lp = glp_create_prob();
    glp_smcp options;
    bool go_on;

    glp_term_out(GLP_OFF);
    glp_set_obj_dir(lp, GLP_MAX);
    glp_add_rows(lp, search->n_rows + master->n_blocks);
    for (uint32_t r = 0; r < master->n_resources; r++)
        if (search->row_of[r])
            glp_set_row_bnds(lp, search->row_of[r], GLP_UP, 0, master->limits[r]);
    for (uint32_t block = 0; block < master->n_blocks; block++)
        glp_set_row_bnds(lp, search->n_rows + 1 + block, GLP_UP, 0, 1);
    ARRAY_FOREACH(struct column, column, search->columns)
        add_column(lp, search, column);

    glp_init_smcp(&options);
    options.msg_lev = GLP_MSG_OFF;
    options.it_lim = 20000;
    glp_scale_prob(lp, GLP_SF_EQ | GLP_SF_2N);
    go_on = !glp_simplex(lp, &options) && glp_get_status(lp) == GLP_OPT &&
            glp_get_obj_val(lp) < search->bound * (1 - CONVERGED);
    for (uint32_t r = 0; go_on && r < master->n_resources; r++)
        if (search->row_of[r])
            search->prices[r] = fmax(0, glp_get_row_dual(lp, search->row_of[r]));
    glp_delete_prob(lp);
    return go_on;
}

/* For many scarce resources: each price walks toward its market's balance, with a signed step that
 * grows while the direction holds and halves when it turns. */
static void price_by_stepping(struct search *search, double *steps)
{
    const struct master *master = search->master;

    for (uint32_t r = 0; r < master->n_resources; r++) {
        double direction = search->total[r] > master->limits[r] ? 1 : -1;

        if (direction < 0 && search->prices[r] == 0)
            continue;
        if (steps[r] == 0)
            steps[r] = direction * 0.1 * search->worth / search->n_rows / (search->total[r] + 1);
        else
            steps[r] *= steps[r] * direction > 0 ? 1.25 : -0.5;
        search->prices[r] = fmax(0, search->prices[r] + steps[r]);
    }
}

double master_solve(const struct master *master, double *prices)
{
    g_autofree double *trial = g_new0(double, master->n_resources);
    g_autofree double *total = g_new0(double, master->n_resources);
    g_autofree double *steps = g_new0(double, master->n_resources);
    g_autofree int *row_of = g_new0(int, master->n_resources);
    g_autoptr(GArray) columns = ARRAY_OF(struct column);
    struct search search = {.master = master,
                            .prices = trial,
                            .total = total,
                            .columns = columns,
                            .row_of = row_of,
                            .bound = INFINITY,
                            .best_prices = prices};

    for (int round = 0; round < MAX_ROUNDS; round++) {
        collect_proposals(&search);
        if (search.n_rows > MAX_ROWS)
            price_by_stepping(&search, steps);
        else if (!search.n_rows || !price_by_mixing(&search))
            break;
    }
    ARRAY_FOREACH(struct column, column, columns)
        g_array_unref(column->usage);
    return search.bound;
}
