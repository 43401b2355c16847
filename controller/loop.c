#include "controller/loop.h"

#include "controller/loop_changes.h"
#include "controller/loop_l7.h"
#include "controller/loop_report.h"
#include "lib/log.h"

#define TICK_MS 100
#define SAMPLE_MS 1000
#define MAX_MEMORY_MS 30000
#define MIN_GAP_MS 200 /* Between plans, however often the loop is nudged. */

/* Agents take a moment to return to a new controller, which must not take that for idleness. */
#define WARM_UP_MS 3000

/* Sampling and planning also work in the controller's own thread. In a large site each rests this
 * many times as long as it worked, so that the API stays responsive. */
#define REST_FACTOR 20

#define MIN_TIME_LIMIT_S 10
#define MAX_PREVIEWS 4

/* A solver and what it is solving. */
struct attempt {
    struct loop *loop;
    struct snapshot *snapshot;
    struct solver *solver;
    loop_preview_done *done; /* NULL unless it is a preview. */
    void *context;
};

struct loop {
    uv_loop_t *events;
    uv_timer_t tick;
    struct site *site;
    struct meter *meter;
    struct changes *changes;
    struct l7_loop *l7;

    int64_t sample_at, rested_at, began_at;
    bool nudged, l7_due;
    struct attempt attempt;
    GPtrArray *previews;

    /* The last plan. */
    int64_t planned_at; /* Microseconds since 1970, or 0. */
    double seconds;
    json_t *recommendations;
    char *error;
    uint64_t plans, failures;
};

static int64_t cpu_ms(void)
{
    struct timespec spent;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &spent);
    return spent.tv_sec * 1000 + spent.tv_nsec / 1000000;
}

static const json_t *planner_settings(const struct loop *loop)
{
    return json_object_get(loop->site->settings, "planner");
}

static double interval_s(const struct loop *loop)
{
    return site_setting(loop->site, "planner", "interval_s", 60);
}

static struct plan_options site_options(const struct loop *loop)
{
    struct plan_options options = PLAN_DEFAULT_OPTIONS;
    int mode = name_index(plan_mode_names, member_text(planner_settings(loop), "mode"));

    if (mode >= 0)
        options.mode = mode;
    options.max_moves = site_setting(loop->site, "planner", "max_moves", options.max_moves);
    options.time_limit_s = CLAMP(interval_s(loop), MIN_TIME_LIMIT_S, options.time_limit_s);
    return options;
}

static void attempt_clear(struct attempt *attempt)
{
    g_clear_pointer(&attempt->solver, solver_cancel);
    g_clear_pointer(&attempt->snapshot, snapshot_free);
}

static bool attempt_solve(struct attempt *attempt, const struct plan_options *options,
                          solver_done *done, GError **error)
{
    struct loop *loop = attempt->loop;

    if (!attempt->snapshot)
        attempt->snapshot = snapshot_take(loop->site, loop->meter, error);
    if (attempt->snapshot)
        attempt->solver = solver_start(loop->events, attempt->snapshot->input, options, NULL, done,
                                       attempt, error);
    return attempt->solver;
}

/* The site keeps its last good plan. */
static void give_up(struct loop *loop, const GError *error)
{
    if (g_strcmp0(loop->error, error->message)) {
        log_warning("no new plan: %s", error->message);
        site_event(loop->site, NULL, "plan-failed", "planner", "no new plan: %s", error->message);
    }
    g_free(loop->error);
    loop->error = g_strdup(error->message);
    loop->failures++;
    attempt_clear(&loop->attempt);
}

/* A plan is counted only now, so that a scheduler can tell fresh recommendations from old ones. */
static void conclude(struct loop *loop, json_t *recommendations)
{
    json_decref(loop->recommendations);
    loop->recommendations = recommendations;
    loop->plans++;
    attempt_clear(&loop->attempt);
}

static void on_moves_planned(void *context, struct solution *solution, const GError *error)
{
    struct attempt *attempt = context;

    attempt->solver = NULL;
    if (!solution) {
        give_up(attempt->loop, error);
        return;
    }
    conclude(attempt->loop, report_moves(attempt->loop->site, attempt->snapshot, solution->plan));
    solution_free(solution);
}

/* In the mode rubik a second plan follows, which only recommends: what is installed must suit the
 * backends where they are. */
static void on_planned(void *context, struct solution *solution, const GError *failure)
{
    struct attempt *attempt = context;
    struct loop *loop = attempt->loop;
    struct plan_options options = site_options(loop);
    g_autoptr(GError) error = NULL;

    attempt->solver = NULL;
    if (!solution) {
        give_up(loop, failure);
        return;
    }
    changes_plan(loop->changes, attempt->snapshot, solution->plan);
    loop->planned_at = g_get_real_time();
    loop->seconds = solution->seconds;
    g_free(loop->error);
    loop->error = g_steal_pointer(&solution->interruption);
    solution_free(solution);

    if (options.mode != PLAN_RUBIK)
        conclude(loop, json_array());
    else if (!attempt_solve(attempt, &options, on_moves_planned, &error))
        give_up(loop, error);
}

/* Silence from most switches is more likely the controller's deafness than their death. */
static bool hears_switches(const struct site *site, GError **error)
{
    unsigned switches = 0, silent = 0;

    TABLE_FOREACH(struct node *, node, site->nodes) {
        switches += node->role == ROLE_SWITCH;
        silent += node->role == ROLE_SWITCH && node->silent;
    }
    return silent <= MAX(1, switches / 2) ||
           fail(error, ERROR_UNAVAILABLE, "most switches are silent, so everything stays as it is");
}

/* With no topology there is nowhere to place a VIP, and no need to read the site and fork. */
static void plan_nothing(struct loop *loop)
{
    changes_cancel(loop->changes);
    loop->planned_at = g_get_real_time();
    loop->seconds = 0;
    g_clear_pointer(&loop->error, g_free);
    conclude(loop, json_array());
}

static void begin_plan(struct loop *loop, int64_t now)
{
    struct plan_options options = site_options(loop);
    g_autoptr(GError) error = NULL;
    int64_t spent = cpu_ms();

    loop->nudged = false;
    loop->l7_due = true;
    loop->began_at = now;
    if (options.mode == PLAN_RUBIK)
        options.mode = PLAN_RUBIK_LO;
    if (!json_array_size(json_object_get(loop->site->topology, "switches")))
        plan_nothing(loop);
    else if (!hears_switches(loop->site, &error) ||
             !attempt_solve(&loop->attempt, &options, on_planned, &error))
        give_up(loop, error);
    loop->rested_at = now + MAX(MIN_GAP_MS, REST_FACTOR * (cpu_ms() - spent));
}

static void sample(struct loop *loop, int64_t now)
{
    int64_t spent = cpu_ms();

    meter_sample(loop->meter, loop->site, now, fmin(interval_s(loop) * 1000 / 2, MAX_MEMORY_MS));
    loop->sample_at = now + MAX(SAMPLE_MS, REST_FACTOR * (cpu_ms() - spent));
}

static void pause_work(struct loop *loop)
{
    attempt_clear(&loop->attempt);
    l7_loop_cancel(loop->l7);
    changes_cancel(loop->changes);
    json_array_clear(loop->recommendations);
    g_clear_pointer(&loop->error, g_free);
    loop->l7_due = false;
    loop->nudged = true;
}

static void on_tick(uv_timer_t *timer)
{
    struct loop *loop = timer->data;
    int64_t now = now_ms();

    if (now >= loop->sample_at)
        sample(loop, now);
    if (member_bool(planner_settings(loop), "paused"))
        pause_work(loop);
    else if (!loop->attempt.solver && now >= loop->rested_at &&
             (loop->nudged || now - loop->began_at >= interval_s(loop) * 1000))
        begin_plan(loop, now);
    if (loop->l7_due)
        loop->l7_due = !l7_loop_plan(loop->l7);
    changes_advance(loop->changes, site_setting(loop->site, "planner", "max_in_flight_gbps", 10));
}

struct loop *loop_new(uv_loop_t *events, struct site *site)
{
    struct loop *loop = g_new0(struct loop, 1);

    loop->events = events;
    loop->site = site;
    loop->meter = meter_new();
    loop->changes = changes_new(site);
    loop->l7 = l7_loop_new(events, site, loop->meter);
    loop->attempt.loop = loop;
    loop->previews = g_ptr_array_new();
    loop->recommendations = json_array();
    loop->tick.data = loop;
    uv_timer_init(events, &loop->tick);
    return loop;
}

void loop_nudge(struct loop *loop)
{
    loop->nudged = true;
    if (uv_is_active((uv_handle_t *)&loop->tick))
        return;
    uv_update_time(loop->events); /* A large site's first step takes seconds. */
    uv_timer_start(&loop->tick, on_tick, WARM_UP_MS, TICK_MS);
}

static void end_preview(struct attempt *preview, json_t *plan, const GError *error)
{
    g_ptr_array_remove(preview->loop->previews, preview);
    attempt_clear(preview);
    preview->done(preview->context, plan, error);
    g_free(preview);
}

static void on_previewed(void *context, struct solution *solution, const GError *error)
{
    struct attempt *preview = context;
    g_autoptr(json_t) plan = solution ? solution_to_json(preview->snapshot->input, solution) : NULL;

    preview->solver = NULL;
    solution_free(solution);
    end_preview(preview, plan, error);
}

bool loop_preview(struct loop *loop, const json_t *wishes, loop_preview_done *done, void *context,
                  GError **error)
{
    struct plan_options options = site_options(loop);
    int mode = name_index(plan_mode_names, member_text(wishes, "mode"));
    struct attempt *preview;

    if (loop->previews->len >= MAX_PREVIEWS)
        return fail(error, ERROR_UNAVAILABLE, "%d previews are running already", MAX_PREVIEWS);
    if (mode >= 0)
        options.mode = mode;
    if (json_object_get(wishes, "max_moves"))
        options.max_moves = json_number_value(json_object_get(wishes, "max_moves"));
    if (json_object_get(wishes, "time_limit_s"))
        options.time_limit_s = json_number_value(json_object_get(wishes, "time_limit_s"));

    preview = g_new(struct attempt, 1);
    *preview = (struct attempt){.loop = loop, .done = done, .context = context};
    if (!attempt_solve(preview, &options, on_previewed, error)) {
        attempt_clear(preview);
        g_free(preview);
        return false;
    }
    g_ptr_array_add(loop->previews, preview);
    return true;
}

static void on_closed(uv_handle_t *tick)
{
    g_free(tick->data);
}

void loop_free(struct loop *loop)
{
    g_autoptr(GError) stopping = NULL;

    if (!loop)
        return;
    fail(&stopping, ERROR_UNAVAILABLE, "the controller is stopping");
    while (loop->previews->len)
        end_preview(loop->previews->pdata[0], NULL, stopping);
    g_ptr_array_unref(loop->previews);
    attempt_clear(&loop->attempt);
    l7_loop_free(loop->l7);
    changes_free(loop->changes);
    meter_free(loop->meter);
    json_decref(loop->recommendations);
    g_free(loop->error);
    uv_close((uv_handle_t *)&loop->tick, on_closed);
}

static char *time_text(int64_t microseconds)
{
    g_autoptr(GDateTime) time = g_date_time_new_from_unix_utc(microseconds / G_USEC_PER_SEC);

    return g_date_time_format_iso8601(time);
}

json_t *loop_placement(const struct loop *loop)
{
    g_autofree char *planned_at = loop->planned_at ? time_text(loop->planned_at) : NULL;
    json_t *placement = json_pack(
        "{ss sb sI ss? ss? so so so}", "mode", plan_mode_names[site_options(loop).mode], "paused",
        member_bool(planner_settings(loop), "paused"), "plans", (json_int_t)loop->plans,
        "planned_at", planned_at, "error", loop->error, "pending", changes_json(loop->changes),
        "recommendations", json_deep_copy(loop->recommendations), "l7", l7_loop_json(loop->l7));

    json_object_update_new(placement, report_placement(loop->site, loop->meter));
    return placement;
}

void loop_metrics(const struct loop *loop, struct metrics *metrics)
{
    metrics_add(metrics, "tutti_planner_plans_total", "Plans made.", loop->plans, NULL);
    metrics_add(metrics, "tutti_planner_failures_total", "Attempts that gave no plan.",
                loop->failures, NULL);
    metrics_add(metrics, "tutti_planner_seconds", "How long the last plan took.", loop->seconds,
                NULL);
    metrics_add(metrics, "tutti_planner_changes_waiting", "VIPs that wait their turn to change.",
                changes_waiting(loop->changes), NULL);
    metrics_add(metrics, "tutti_planner_in_flight_bytes_per_second",
                "Traffic that is changing mux now.",
                changes_gbps_in_flight(loop->changes) * 1e9 / 8, NULL);
    l7_loop_metrics(loop->l7, metrics);
}
