/* Any file is either refused as invalid, or gets a plan that passes the checker in every mode. */
#include "controller/planner/plan_file.h"
#include "controller/planner/search.h"
#include "lib/document.h"

#define MAX_SWITCHES 16
#define MAX_BACKENDS 200

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool is_quick(const struct plan_input *input)
{
    ARRAY_FOREACH(struct plan_service, service, input->services)
        if (service->n_backends > MAX_BACKENDS)
            return false;
    return input->fabric->n_switches <= MAX_SWITCHES;
}

/* Each plan is the previous one of the next. */
static void plan_in(struct plan_input *input, enum plan_mode mode, double max_moves)
{
    struct solution solution = {.options = {mode, max_moves, 0}};
    g_autoptr(GError) error = NULL;
    g_autoptr(json_t) json = NULL;

    solution.plan = plan_search(input, &solution.options, NULL, &error);
    if (!solution.plan) {
        g_assert_cmpint(error->code, ==, ERROR_INVALID);
        return;
    }
    solution.figures = plan_check(input, &solution.options, solution.plan, &error);
    g_assert_no_error(error);
    json = solution_to_json(input, &solution);
    g_assert(json && plan_previous_from_json(input, json, NULL));
    plan_figures_free(solution.figures);
    plan_free(solution.plan);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(Document) document = document_parse("fuzz", (const char *)data, size, NULL);
    g_autoptr(GError) error = NULL;
    struct plan_input *input =
        document ? plan_input_from_json(document_root(document), &error) : NULL;

    if (input && is_quick(input)) {
        plan_previous_from_json(input, document_root(document), NULL);
        plan_in(input, PLAN_DUET, 0);
        plan_in(input, PLAN_RUBIK, 0.2);
        plan_in(input, PLAN_RUBIK_LO, 0);
        plan_in(input, PLAN_RUBIK, 1);
    }
    plan_input_free(input);
    return 0;
}
