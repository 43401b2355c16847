#include "controller/planner/solver.h"

#include "controller/planner/job.h"
#include "controller/planner/search.h"

enum message_kind {
    MESSAGE_STAGE,
    MESSAGE_PLAN, /* This header, the holders, then each service's number of shares and the shares.
                   */
};

struct plan_header {
    double local_bound, hmux_bound;
    uint64_t finished;
};

struct solver {
    const struct plan_input *input;
    struct plan_options options;
    solver_stage *stage;
    solver_done *done;
    void *context;
    struct job *job;
    GBytes *latest;
    int64_t started_at;
};

void solution_free(struct solution *solution)
{
    if (!solution)
        return;
    plan_free(solution->plan);
    plan_figures_free(solution->figures);
    g_free(solution->interruption);
    g_free(solution);
}

static void send_stage(void *channel, const char *name)
{
    job_send(*(int *)channel, MESSAGE_STAGE, name, strlen(name) + 1);
}

static void send_plan(void *channel, const struct plan *plan)
{
    const struct plan_header header = {plan->local_bound, plan->hmux_bound, plan->finished};
    g_autoptr(GByteArray) out = g_byte_array_new();

    g_byte_array_append(out, (const guint8 *)&header, sizeof header);
    g_byte_array_append(out, (guint8 *)plan->holders, plan->n_vips * sizeof *plan->holders);
    for (uint32_t s = 0; s < plan->n_services; s++) {
        const GArray *shares = plan->backends[s];

        g_byte_array_append(out, (const guint8 *)&shares->len, sizeof shares->len);
        g_byte_array_append(out, (guint8 *)shares->data, shares->len * sizeof(struct rack_share));
    }
    job_send(*(int *)channel, MESSAGE_PLAN, out->data, out->len);
}

/* The message is whole, and from this same program. */
static struct plan *receive_plan(const struct plan_input *input, GBytes *message)
{
    const struct plan_header *header = g_bytes_get_data(message, NULL);
    const uint32_t *next = (const uint32_t *)(header + 1);
    struct plan *plan = plan_new(input);

    plan->local_bound = header->local_bound;
    plan->hmux_bound = header->hmux_bound;
    plan->finished = header->finished;
    for (uint32_t v = 0; v < plan->n_vips; v++)
        plan->holders[v] = *next++;
    for (uint32_t s = 0; s < plan->n_services; s++) {
        uint32_t n_shares = *next++;

        g_array_append_vals(g_array_set_size(plan->backends[s], 0), next, n_shares);
        next += n_shares * sizeof(struct rack_share) / sizeof *next;
    }
    return plan;
}

static bool search(void *context, int channel, GError **error)
{
    const struct solver *solver = context;
    const struct search_observer observer = {&channel, send_stage, send_plan};

    return plan_search(solver->input, &solver->options, &observer, error);
}

static void on_message(void *context, uint8_t kind, GBytes *message)
{
    struct solver *solver = context;

    if (kind == MESSAGE_PLAN) {
        g_bytes_unref(solver->latest);
        solver->latest = g_bytes_ref(message);
    } else if (solver->stage) {
        solver->stage(solver->context, g_bytes_get_data(message, NULL));
    }
}

static struct solution *conclude(const struct solver *solver, const GError *ending, GError **error)
{
    struct solution *solution;

    if (ending && (ending->code == ERROR_INVALID || !solver->latest)) {
        fail(error, ending->code, "%s%s", ending->message,
             ending->code == ERROR_UNAVAILABLE ? " before it had any plan" : "");
        return NULL;
    }
    solution = g_new0(struct solution, 1);
    solution->options = solver->options;
    solution->plan = receive_plan(solver->input, solver->latest);
    if (ending && !solution->plan->finished)
        solution->interruption = g_strdup(ending->message);
    solution->figures = plan_check(solver->input, &solver->options, solution->plan, error);
    solution->seconds = (now_ms() - solver->started_at) / 1000.0;
    if (!solution->figures)
        g_clear_pointer(&solution, solution_free);
    return solution;
}

static void on_done(void *context, const GError *ending)
{
    struct solver solver = *(struct solver *)context;
    g_autoptr(GError) error = NULL;
    struct solution *solution = conclude(&solver, ending, &error);

    g_bytes_unref(solver.latest);
    g_free(context);
    solver.done(solver.context, solution, error);
}

struct solver *solver_start(uv_loop_t *events, const struct plan_input *input,
                            const struct plan_options *options, solver_stage *stage,
                            solver_done *done, void *context, GError **error)
{
    static const struct job_ops ops = {search, on_message, on_done};
    struct solver *solver = g_new(struct solver, 1);

    *solver = (struct solver){input, *options, stage, done, context, .started_at = now_ms()};
    solver->job = job_start(events, &ops, solver, options->time_limit_s, error);
    if (!solver->job)
        g_clear_pointer(&solver, g_free);
    return solver;
}

void solver_cancel(struct solver *solver)
{
    if (!solver)
        return;
    job_cancel(solver->job);
    g_bytes_unref(solver->latest);
    g_free(solver);
}

struct wait {
    solver_stage *stage;
    void *context;
    struct solution *solution;
    GError **error;
};

static void pass_stage(void *context, const char *name)
{
    const struct wait *wait = context;

    wait->stage(wait->context, name);
}

static void keep_result(void *context, struct solution *solution, const GError *error)
{
    struct wait *wait = context;

    wait->solution = solution;
    if (error)
        g_propagate_error(wait->error, g_error_copy(error));
}

struct solution *solver_run(const struct plan_input *input, const struct plan_options *options,
                            solver_stage *stage, void *context, GError **error)
{
    struct wait wait = {stage, context, NULL, error};
    uv_loop_t events;
    int status = uv_loop_init(&events);

    if (status) {
        fail(error, ERROR_FAILED, "cannot start the solver: %s", uv_strerror(status));
        return NULL;
    }
    solver_start(&events, input, options, stage ? pass_stage : NULL, keep_result, &wait, error);
    uv_run(&events, UV_RUN_DEFAULT);
    uv_loop_close(&events);
    return wait.solution;
}
