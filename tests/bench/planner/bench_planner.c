/* The planner on a synthetic workload of the thesis's size, and at a tenth and ten times its
 * services. Each plan is made as `tutti plan` makes it, and timed from the fork to the checker's
 * end. */
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include "controller/planner/solver.h"
#include "controller/planner/workload.h"

#define REPLANS 4
#define HOURS_BETWEEN_PLANS (1.0 / 6)

/* `details` has the target, the peer or a note. */
static void figure(const char *name, json_t *samples, const char *unit, json_t *details)
{
    g_autoptr(json_t) row = json_pack("{ss so ss}", "name", name, "samples", samples, "unit", unit);

    json_object_update_new(row, details);
    json_dumpf(row, stdout, JSON_REAL_PRECISION(4));
    puts("");
    fflush(stdout);
}

static json_t *one(double value)
{
    return json_pack("[f]", value);
}

static json_t *at_most(double limit)
{
    return json_pack("{sf}", "at_most", limit);
}

static struct solution *solve(const struct plan_input *input, enum plan_mode mode, double max_moves)
{
    g_autoptr(GError) error = NULL;
    struct solution *solution =
        solver_run(input, &(struct plan_options){mode, max_moves, 600}, NULL, NULL, &error);

    g_assert_no_error(error);
    g_assert(solution->plan->finished);
    return solution;
}

/* The caller's peak and its largest solver's, which counts shared pages twice. */
static double peak_megabytes(void)
{
    struct rusage own, solver;

    getrusage(RUSAGE_SELF, &own);
    getrusage(RUSAGE_CHILDREN, &solver);
    return (own.ru_maxrss + solver.ru_maxrss) / 1024.0;
}

static double link_traffic(const struct solution *solution)
{
    return solution->figures->edge_traffic + solution->figures->core_traffic;
}

static double local_gap(const struct solution *solution)
{
    return 100 * fmax(0, 1 - solution->figures->local / solution->plan->local_bound);
}

static void report_duet(const struct solution *duet, const struct solution *software)
{
    figure("Duet plan for 30,000 services", one(duet->seconds), "s", at_most(10));
    figure("Traffic on switches under Duet",
           one(100 * duet->figures->on_switches / duet->figures->total), "%",
           json_pack("{sf ss}", "at_least", 99.0, "note",
                     "Workloads are synthetic. The thesis has 95 to 97% on switches."));
    figure("SMuxes needed with no switches", one(software->figures->smuxes), "SMuxes",
           json_pack("{ss so sf}", "peer", "Duet", "peer_samples", one(duet->figures->smuxes),
                     "at_least", 12.0));
}

static void report_rubik(const struct plan_input *input, const struct solution *duet)
{
    static const struct {
        const char *name;
        enum plan_mode mode;
        double max_moves;
    } runs[] = {{"Rubik-LO", PLAN_RUBIK_LO, 0},
                {"Rubik with 1% of moves", PLAN_RUBIK, 0.01},
                {"Rubik with free moves", PLAN_RUBIK, 1}};
    struct solution *rubik = NULL;

    for (size_t i = 0; i < G_N_ELEMENTS(runs); i++) {
        g_autofree char *time = g_strdup_printf("%s: plan for 30,000 services", runs[i].name);
        g_autofree char *local = g_strdup_printf("%s: traffic kept in its rack", runs[i].name);
        g_autofree char *gap = g_strdup_printf("%s: locality below its bound", runs[i].name);

        solution_free(rubik);
        rubik = solve(input, runs[i].mode, runs[i].max_moves);
        figure(time, one(rubik->seconds), "s", at_most(30));
        figure(local, one(100 * rubik->figures->local / rubik->figures->total), "%", json_object());
        figure(gap, one(local_gap(rubik)), "%", at_most(1));
    }
    figure("Traffic on links under Duet", one(link_traffic(duet)), "Gbps",
           json_pack("{ss so sf}", "peer", "Rubik with free moves", "peer_samples",
                     one(link_traffic(rubik)), "at_least", 3.5));
    figure("Peak link utilisation under Duet", one(100 * duet->figures->full_peak_utilisation), "%",
           json_pack("{ss so ss}", "peer", "Rubik with free moves", "peer_samples",
                     one(100 * rubik->figures->full_peak_utilisation), "note",
                     "The thesis has Duet's peak link utilisation at 4.3 times Rubik's."));
    solution_free(rubik);
}

static void report_replans(enum plan_mode mode, const char *title)
{
    g_autofree char *time = g_strdup_printf("%s: sticky replan", title);
    g_autofree char *moved = g_strdup_printf("%s: traffic moved by ten minutes of drift", title);
    json_t *seconds = json_array(), *shares = json_array();
    struct plan *previous = NULL;

    for (int round = 0; round <= REPLANS; round++) {
        struct workload workload = workload_of_thesis();
        struct plan_input *input;
        struct solution *solution;

        workload.hour = round * HOURS_BETWEEN_PLANS;
        input = workload_generate(&workload);
        input->previous = previous;
        solution = solve(input, mode, 0);
        if (previous) {
            json_array_append_new(seconds, json_real(solution->seconds));
            json_array_append_new(
                shares, json_real(100 * solution->figures->moved / solution->figures->total));
        }
        previous = g_steal_pointer(&solution->plan);
        solution_free(solution);
        plan_input_free(input);
    }
    plan_free(previous);
    figure(time, seconds, "s", at_most(3));
    figure(moved, shares, "%", json_pack("{sf ss}", "at_most", 3.0, "statistic", "max"));
}

static void at_full_size(UNUSED const char *label, struct workload *workload)
{
    struct plan_input *input = workload_generate(workload);
    struct solution *software = solve(input, PLAN_SOFTWARE, 0), *duet = solve(input, PLAN_DUET, 0);

    report_duet(duet, software);
    report_rubik(input, duet);
    figure("Planner's memory for 30,000 services", one(peak_megabytes()), "MB", at_most(2000));
    report_replans(PLAN_DUET, "Duet");
    report_replans(PLAN_RUBIK_LO, "Rubik-LO");
}

static void at_another_size(const char *label, struct workload *workload)
{
    g_autofree char *duet = g_strdup_printf("Duet plan for %s services", label);
    g_autofree char *rubik =
        g_strdup_printf("Rubik with 1%% of moves: plan for %s services", label);
    g_autofree char *memory = g_strdup_printf("Planner's memory for %s services", label);
    struct plan_input *input = workload_generate(workload);

    figure(duet, one(solve(input, PLAN_DUET, 0)->seconds), "s", json_object());
    figure(rubik, one(solve(input, PLAN_RUBIK, 0.01)->seconds), "s", json_object());
    figure(memory, one(peak_megabytes()), "MB", json_object());
}

/* Each size has a process of its own, for the sake of the peak memory. */
static void measure(void (*benchmark)(const char *, struct workload *), const char *label,
                    double scale)
{
    struct workload workload = workload_of_thesis();
    pid_t child = fork();
    int status;

    if (!child) {
        workload.services *= scale;
        workload.gbps *= fmin(1, scale);
        benchmark(label, &workload);
        _exit(0);
    }
    if (waitpid(child, &status, 0) < 0 || status)
        exit(1);
}

int main(void)
{
    measure(at_full_size, "30,000", 1);
    measure(at_another_size, "3,000", 0.1);
    measure(at_another_size, "300,000", 10);
    return 0;
}
