/* `tutti plan`: for a file, for the live site, or to make a synthetic file. */
#include "cli/plan.h"

#include "cli/client.h"
#include "cli/commands.h"
#include "cli/output.h"
#include "lib/document.h"

#define MAX_TIME_LIMIT_S 86400
#define QUIET_MS 1000 /* A plan that is quicker shows no progress. */

struct request {
    char *file, *mode, *previous, *report;
    char *max_moves, *time_limit, *generate, *seed, *hour;

    struct plan_options options;
    struct plan_input *input; /* NULL for the live site. */
    int64_t started_at;
};

static void request_clear(struct request *request)
{
    char *texts[] = {request->file,     request->mode,      request->previous,
                     request->report,   request->max_moves, request->time_limit,
                     request->generate, request->seed,      request->hour};

    for (size_t i = 0; i < G_N_ELEMENTS(texts); i++)
        g_free(texts[i]);
    plan_input_free(request->input);
}

/* Leaves `*value` as it is if `text` is NULL. */
static bool read_number(const char *option, const char *text, double least, double most, bool whole,
                        double *value, GError **error)
{
    char *end;

    if (!text)
        return true;
    *value = g_ascii_strtod(text, &end);
    if (end == text || *end || !(*value >= least && *value <= most) ||
        (whole && *value != floor(*value)))
        return fail(error, ERROR_INVALID, "--%s takes a %snumber from %.10g to %.10g, not \"%s\"",
                    option, whole ? "whole " : "", least, most, text);
    return true;
}

static bool read_options(struct request *request, GError **error)
{
    struct plan_options *options = &request->options;
    int mode = request->mode ? name_index(plan_mode_names, request->mode) : (int)options->mode;

    if (mode < 0)
        return fail(error, ERROR_INVALID, "--mode is duet, rubik-lo, rubik or software, not \"%s\"",
                    request->mode);
    options->mode = mode;
    if (request->previous && !request->file)
        return fail(error, ERROR_INVALID, "--previous goes with -f; a live site has its own");
    if ((request->seed || request->hour) && !request->generate)
        return fail(error, ERROR_INVALID, "--seed and --hour go with --generate");
    if (request->generate && (request->file || request->report))
        return fail(error, ERROR_INVALID, "--generate only prints a workload; plan it with -f");
    return read_number("max-moves", request->max_moves, 0, 1, false, &options->max_moves, error) &&
           read_number("time-limit", request->time_limit, 0.001, MAX_TIME_LIMIT_S, false,
                       &options->time_limit_s, error);
}

static bool generate(const struct request *request, GError **error)
{
    double services = 0, seed = 1, hour = 0;
    g_autoptr(json_t) json = NULL;
    struct workload workload;
    struct plan_input *input;

    if (!read_number("generate", request->generate, 1, PLAN_MAX_SERVICES, true, &services, error) ||
        !read_number("seed", request->seed, 0, UINT32_MAX, true, &seed, error) ||
        !read_number("hour", request->hour, 0, 24, false, &hour, error))
        return false;
    workload = workload_scaled(services);
    workload.seed = seed;
    workload.hour = hour;
    input = workload_generate(&workload);
    json = workload_to_json(&workload, input);
    plan_input_free(input);
    output_json(json);
    return true;
}

static bool read_input(struct request *request, struct comparison *comparison, GError **error)
{
    g_autoptr(Document) document = document_read_large(request->file, error);

    if (!document)
        return false;
    comparison->source = g_str_equal(request->file, "-") ? "standard input" : request->file;
    comparison->synthetic = json_object_get(document_root(document), "synthetic");
    request->input = plan_input_from_json(document_root(document), error);
    return request->input || document_explain(document, error);
}

static bool read_previous(struct request *request, GError **error)
{
    g_autoptr(Document) document = document_read_large(request->previous, error);

    return document && (plan_previous_from_json(request->input, document_root(document), error) ||
                        document_explain(document, error));
}

struct progress {
    const struct request *request;
    enum plan_mode mode;
};

static void show_stage(void *context, const char *stage)
{
    const struct progress *progress = context;
    int64_t elapsed = now_ms() - progress->request->started_at;

    if (elapsed > QUIET_MS || progress->request->input->services->len >= 1000)
        output_progress("%5.1f s  %s: %s", elapsed / 1000.0, plan_mode_names[progress->mode],
                        stage);
}

static json_t *plan_offline(const struct request *request, const struct plan_options *options,
                            GError **error)
{
    struct progress progress = {request, options->mode};
    struct solution *solution = solver_run(request->input, options, show_stage, &progress, error);
    json_t *plan = solution ? solution_to_json(request->input, solution) : NULL;

    solution_free(solution);
    return plan;
}

/* What is not asked for is left to the site's settings. */
static json_t *plan_live(const struct request *request, const char *mode, GError **error)
{
    g_autoptr(json_t) body = json_pack("{ss*}", "mode", mode);

    if (request->max_moves)
        json_object_set_new(body, "max_moves", json_real(request->options.max_moves));
    if (request->time_limit)
        json_object_set_new(body, "time_limit_s", json_real(request->options.time_limit_s));
    return client_call("POST", "/v1/placement/preview", body, error);
}

static bool plan_chosen(const struct request *request, struct comparison *comparison,
                        GError **error)
{
    json_t *plan = request->input ? plan_offline(request, &request->options, error)
                                  : plan_live(request, request->mode, error);

    if (!plan)
        return false;
    comparison->chosen = MAX(0, name_index(plan_mode_names, member_text(plan, "mode")));
    comparison->plans[comparison->chosen] = plan;
    return true;
}

/* The other modes get what the chosen one has left of the time limit. */
static void plan_others(const struct request *request, struct comparison *comparison)
{
    for (int i = 0; i < N_PLAN_MODES; i++) {
        struct plan_options options = request->options;
        g_autoptr(GError) error = NULL;
        json_t *plan = NULL;

        options.mode = plan_mode_order[i];
        options.time_limit_s -= (now_ms() - request->started_at) / 1000.0;
        if (options.mode == comparison->chosen)
            continue;
        if (options.time_limit_s <= 0)
            fail(&error, ERROR_UNAVAILABLE, "the time limit was used up");
        else if (request->input)
            plan = plan_offline(request, &options, &error);
        else
            plan = plan_live(request, plan_mode_names[options.mode], &error);
        json_object_del(plan, "services");
        json_object_del(plan, "moves");
        comparison->plans[options.mode] = plan;
        comparison->failures[options.mode] = error ? g_strdup(error->message) : NULL;
    }
}

static void print_json(const json_t *plan)
{
    json_t *note;
    size_t i;

    json_array_foreach(json_object_get(plan, "notes"), i, note)
        output_progress("tutti: note: %s", json_string_value(note));
    output_json(plan);
}

static bool run(struct request *request, struct comparison *comparison, GError **error)
{
    if (!read_options(request, error))
        return false;
    if (request->generate)
        return generate(request, error);
    if ((request->file && !read_input(request, comparison, error)) ||
        (request->previous && !read_previous(request, error)))
        return false;
    request->started_at = now_ms();
    if (!plan_chosen(request, comparison, error))
        return false;
    if (request->report || !output_is_json())
        plan_others(request, comparison);
    if (request->report && !plan_write_report(comparison, request->report, error))
        return false;
    if (output_is_json())
        print_json(comparison->plans[comparison->chosen]);
    else
        plan_print_comparison(comparison);
    return true;
}

int command_plan(int argc, char **argv)
{
    struct request request = {.options = PLAN_DEFAULT_OPTIONS};
    const GOptionEntry options[] = {
        {"file", 'f', 0, G_OPTION_ARG_FILENAME, &request.file,
         "Plan for this fabric and these services, or - for standard input", "FILE"},
        {"mode", 0, 0, G_OPTION_ARG_STRING, &request.mode,
         "duet, rubik-lo (default), rubik or software", "MODE"},
        {"previous", 0, 0, G_OPTION_ARG_FILENAME, &request.previous,
         "Stay close to this earlier plan", "PLAN"},
        {"max-moves", 0, 0, G_OPTION_ARG_STRING, &request.max_moves,
         "The part of all backends that rubik may move (default 0.01)", "FRACTION"},
        {"time-limit", 0, 0, G_OPTION_ARG_STRING, &request.time_limit,
         "Take the best plan found by then (default 120)", "SECONDS"},
        {"report", 0, 0, G_OPTION_ARG_FILENAME, &request.report, "Also draw the comparison",
         "FILE.html"},
        {"generate", 0, 0, G_OPTION_ARG_STRING, &request.generate,
         "Print a synthetic workload of this many services", "N"},
        {"seed", 0, 0, G_OPTION_ARG_STRING, &request.seed, "Of that workload (default 1)", "N"},
        {"hour", 0, 0, G_OPTION_ARG_STRING, &request.hour,
         "The time of day of its demand (default 0)", "HOUR"},
        {0},
    };
    struct comparison comparison = {0};
    g_autoptr(GError) error = NULL;
    bool done =
        command_parse(&argc, &argv, options, 0, 0, &error) && run(&request, &comparison, &error);

    for (int mode = 0; mode < N_PLAN_MODES; mode++) {
        json_decref(comparison.plans[mode]);
        g_free(comparison.failures[mode]);
    }
    request_clear(&request);
    return done ? 0 : command_fail(error);
}
