#include "controller/planner/ilp.h"

#include <glpk.h>

#define CLOSE_ENOUGH 1e-3
#define STEPS_A_NODE 15 /* What a node costs beside its own simplex steps. */

struct coefficient {
    int row, variable;
    double value;
};

struct ilp {
    glp_prob *problem;
    GArray *coefficients;
    GArray *start; /* Of double, from index 1 like everything in GLPK. */
    double unit;   /* GLPK's tolerances are absolute, so the largest worth is scaled to 1. */
    double bound;
    uint64_t max_work;
    int nodes;
    bool offer_start;
};

struct ilp *ilp_new(void)
{
    struct ilp *ilp = g_new0(struct ilp, 1);

    glp_term_out(GLP_OFF);
    ilp->problem = glp_create_prob();
    glp_set_obj_dir(ilp->problem, GLP_MAX);
    ilp->coefficients = ARRAY_OF(struct coefficient);
    ilp->start = g_array_set_size(ARRAY_OF(double), 1);
    ilp->bound = INFINITY;
    return ilp;
}

void ilp_free(struct ilp *ilp)
{
    if (!ilp)
        return;
    glp_delete_prob(ilp->problem);
    g_array_unref(ilp->coefficients);
    g_array_unref(ilp->start);
    g_free(ilp);
}

static int bounds_type(double low, double high)
{
    if (isinf(low))
        return isinf(high) ? GLP_FR : GLP_UP;
    return isinf(high) ? GLP_LO : low == high ? GLP_FX : GLP_DB;
}

int ilp_real(struct ilp *ilp, double worth, double low, double high, double start)
{
    int variable = glp_add_cols(ilp->problem, 1);

    glp_set_obj_coef(ilp->problem, variable, worth);
    glp_set_col_bnds(ilp->problem, variable, bounds_type(low, high), low, high);
    g_array_append_val(ilp->start, start);
    ilp->unit = fmax(ilp->unit, fabs(worth));
    return variable;
}

int ilp_integer(struct ilp *ilp, double worth, double low, double high, double start)
{
    int variable = ilp_real(ilp, worth, low, high, start);

    glp_set_col_kind(ilp->problem, variable, GLP_IV);
    return variable;
}

int ilp_row(struct ilp *ilp, double low, double high)
{
    int row = glp_add_rows(ilp->problem, 1);

    glp_set_row_bnds(ilp->problem, row, bounds_type(low, high), low, high);
    return row;
}

void ilp_put(struct ilp *ilp, int row, int variable, double coefficient)
{
    if (coefficient != 0)
        ARRAY_ADD(struct coefficient, ilp->coefficients, row, variable, coefficient);
}

static int compare_places(const void *left, const void *right)
{
    const struct coefficient *a = left, *b = right;

    return a->row != b->row ? COMPARE(a->row, b->row) : COMPARE(a->variable, b->variable);
}

/* GLPK aborts on two coefficients in one place, so they are summed here. */
static void load_matrix(struct ilp *ilp)
{
    g_autofree int *rows = g_new0(int, ilp->coefficients->len + 1);
    g_autofree int *variables = g_new0(int, ilp->coefficients->len + 1);
    g_autofree double *values = g_new0(double, ilp->coefficients->len + 1);
    int n = 0;

    g_array_sort(ilp->coefficients, compare_places);
    ARRAY_FOREACH(struct coefficient, c, ilp->coefficients) {
        if (rows[n] != c->row || variables[n] != c->variable)
            n++;
        rows[n] = c->row;
        variables[n] = c->variable;
        values[n] += c->value;
    }
    glp_load_matrix(ilp->problem, n, rows, variables, values);
}

/* GLPK takes an offered solution on trust. */
static bool start_is_feasible(const struct ilp *ilp)
{
    int n_rows = glp_get_num_rows(ilp->problem);
    g_autofree double *sums = g_new0(double, n_rows + 1);

    ARRAY_FOREACH(struct coefficient, c, ilp->coefficients)
        sums[c->row] += c->value * g_array_index(ilp->start, double, c->variable);
    for (int row = 1; row <= n_rows; row++)
        if (sums[row] < glp_get_row_lb(ilp->problem, row) - 1e-7 ||
            sums[row] > glp_get_row_ub(ilp->problem, row) + 1e-7)
            return false;
    return true;
}

static void steer(glp_tree *tree, void *context)
{
    struct ilp *ilp = context;

    if (glp_ios_reason(tree) == GLP_IHEUR && ilp->offer_start) {
        glp_ios_heur_sol(tree, (double *)ilp->start->data);
        ilp->offer_start = false;
    } else if (glp_ios_reason(tree) == GLP_ISELECT) {
        ilp->bound = fmin(ilp->bound, glp_ios_node_bound(tree, glp_ios_best_node(tree)));
        glp_ios_tree_size(tree, NULL, NULL, &ilp->nodes);
        if (ilp_work(ilp) > ilp->max_work)
            glp_ios_terminate(tree);
    }
}

static bool solve_relaxation(struct ilp *ilp)
{
    glp_smcp options;

    glp_init_smcp(&options);
    options.msg_lev = GLP_MSG_OFF;
    options.it_lim = 20 * (glp_get_num_rows(ilp->problem) + glp_get_num_cols(ilp->problem));
    glp_scale_prob(ilp->problem, GLP_SF_EQ | GLP_SF_2N);
    if (glp_simplex(ilp->problem, &options) || glp_get_status(ilp->problem) != GLP_OPT)
        return false;
    ilp->bound = glp_get_obj_val(ilp->problem);
    return true;
}

/* Returns the start's objective, in the new unit. */
static double normalise(struct ilp *ilp)
{
    double start = 0;

    if (ilp->unit == 0)
        ilp->unit = 1;
    for (int v = 1; v <= glp_get_num_cols(ilp->problem); v++) {
        double worth = glp_get_obj_coef(ilp->problem, v) / ilp->unit;

        glp_set_obj_coef(ilp->problem, v, worth);
        start += worth * g_array_index(ilp->start, double, v);
    }
    return start;
}

bool ilp_solve(struct ilp *ilp, uint64_t max_work)
{
    double to_beat = normalise(ilp), found;
    glp_iocp options;
    int status;

    load_matrix(ilp);
    ilp->offer_start = start_is_feasible(ilp);
    if (!ilp->offer_start)
        to_beat = -INFINITY;
    if (!ilp->coefficients->len || !solve_relaxation(ilp) || ilp->bound <= to_beat + 1e-9)
        return false;

    ilp->max_work = max_work;
    glp_init_iocp(&options);
    options.msg_lev = GLP_MSG_OFF;
    options.br_tech = GLP_BR_PCH;
    options.mir_cuts = GLP_ON;
    options.cov_cuts = GLP_ON;
    options.mip_gap = CLOSE_ENOUGH;
    options.cb_func = steer;
    options.cb_info = ilp;
    glp_intopt(ilp->problem, &options);

    status = glp_mip_status(ilp->problem);
    if (status != GLP_OPT && status != GLP_FEAS)
        return false;
    found = glp_mip_obj_val(ilp->problem);
    ilp->bound = status == GLP_OPT ? found : fmax(found, ilp->bound);
    return found > to_beat + 1e-9;
}

double ilp_value(const struct ilp *ilp, int variable)
{
    return glp_mip_col_val(ilp->problem, variable);
}

double ilp_bound(const struct ilp *ilp)
{
    return ilp->bound * ilp->unit;
}

uint64_t ilp_work(const struct ilp *ilp)
{
    uint64_t steps = glp_get_it_cnt(ilp->problem) + STEPS_A_NODE * (ilp->nodes + 1);

    return steps * (ilp->coefficients->len + 100);
}
