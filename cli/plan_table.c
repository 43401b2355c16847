/* The comparison as text. */
#include "cli/output.h"
#include "cli/plan.h"

#define SHOWN 10

const enum plan_mode plan_mode_order[] = {PLAN_SOFTWARE, PLAN_DUET, PLAN_RUBIK_LO, PLAN_RUBIK};

const char *const plan_mode_titles[] = {
    [PLAN_SOFTWARE] = "All-software",
    [PLAN_DUET] = "Duet",
    [PLAN_RUBIK_LO] = "Rubik-LO",
    [PLAN_RUBIK] = "Rubik",
};

const struct plan_measure plan_measures[] = {
    {"hmux_share", "Traffic on switches", true, true},
    {"hmux_gap", "Gap to its bound", true, false},
    {"local_share", "Traffic kept in its rack", true, true},
    {"local_gap", "Gap to its bound", true, false},
    {"smuxes_needed", "SMuxes needed", false, true},
    {"link_traffic_gbps", "Traffic on all links (Gbps)", false, true},
    {"max_link_utilisation_with_smuxes", "Busiest link", true, true},
    {"vips_on_switches", "VIPs on switches", false, false},
    {"local_mappings", "Local mappings", false, false},
    {"backend_moves", "Backends moved", false, true},
    {"moved_share", "Traffic that changes mux", true, false},
    {0},
};

double plan_figure(const json_t *plan, const char *key)
{
    return member_real(json_object_get(plan, "summary"), key);
}

char *plan_figure_text(const json_t *plan, const struct plan_measure *measure)
{
    double value = plan_figure(plan, measure->key);

    if (!plan)
        return g_strdup("-");
    if (measure->is_share)
        return g_strdup_printf("%.1f%%", 100 * value);
    return g_strdup_printf(value >= 100 ? "%.0f" : "%.3g", value);
}

json_t *plan_heaviest(const json_t *plan, size_t most)
{
    const json_t *services = json_object_get(plan, "services");
    g_autoptr(GArray) order = ARRAY_OF(struct ranked);
    json_t *heaviest = json_array(), *service;
    size_t i;

    json_array_foreach(services, i, service)
        ARRAY_ADD(struct ranked, order, member_real(service, "gbps"), i);
    g_array_sort(order, ranked_compare);
    for (i = 0; i < MIN(most, order->len); i++)
        json_array_append(heaviest,
                          json_array_get(services, g_array_index(order, struct ranked, i).index));
    return heaviest;
}

static void print_measures(const struct comparison *comparison)
{
    struct grid *grid = grid_new("MEASURE", "ALL-SOFTWARE", "DUET", "RUBIK-LO", "RUBIK", NULL);

    for (const struct plan_measure *measure = plan_measures; measure->key; measure++) {
        grid_cell(grid, "%s%s", g_str_has_suffix(measure->key, "_gap") ? "  " : "", measure->title);
        for (int i = 0; i < N_PLAN_MODES; i++) {
            g_autofree char *text =
                plan_figure_text(comparison->plans[plan_mode_order[i]], measure);

            grid_cell(grid, "%s", text);
        }
    }
    grid_print(grid);
}

static void print_services(const json_t *plan)
{
    g_autoptr(json_t) heaviest = plan_heaviest(plan, SHOWN);
    struct grid *grid = grid_new("SERVICE", "GBPS", "RESIDUAL", "LOCAL MAPPINGS", NULL);
    json_t *service;
    size_t i;

    json_array_foreach(heaviest, i, service) {
        const json_t *local = json_object_get(service, "local");

        grid_value(grid, json_object_get(service, "name"));
        grid_cell(grid, "%.3g", member_real(service, "gbps"));
        grid_value(grid, json_object_get(service, "residual"));
        if (json_object_size(local) > 3)
            grid_cell(grid, "in %zu racks", json_object_size(local));
        else
            grid_value(grid, local);
    }
    grid_print(grid);
}

static void print_moves(const json_t *moves)
{
    struct grid *grid = grid_new("SERVICE", "MOVE", "FROM", "TO", NULL);
    static const char *const keys[] = {"service", "count", "from", "to"};

    for (size_t i = 0; i < MIN(SHOWN, json_array_size(moves)); i++)
        for (size_t k = 0; k < G_N_ELEMENTS(keys); k++)
            grid_value(grid, json_object_get(json_array_get(moves, i), keys[k]));
    grid_print(grid);
}

static void print_notes(const struct comparison *comparison)
{
    for (int i = 0; i < N_PLAN_MODES; i++) {
        enum plan_mode mode = plan_mode_order[i];
        json_t *note;
        size_t n;

        if (comparison->failures[mode])
            output_line("%s has no plan: %s", plan_mode_titles[mode], comparison->failures[mode]);
        if (mode != PLAN_SOFTWARE)
            json_array_foreach(json_object_get(comparison->plans[mode], "notes"), n, note)
                output_line("%s: %s", plan_mode_titles[mode], json_string_value(note));
    }
}

void plan_print_comparison(const struct comparison *comparison)
{
    const json_t *plan = comparison->plans[comparison->chosen];
    const json_t *moves = json_object_get(plan, "moves");
    size_t n_services = json_array_size(json_object_get(plan, "services"));

    output_line("%s%s: %zu service%s, %.6g Gbps", comparison->source ?: "The live site",
                comparison->synthetic ? " (synthetic)" : "", n_services, n_services == 1 ? "" : "s",
                plan_figure(plan, "total_gbps"));
    output_line("%s", "");
    print_measures(comparison);
    print_notes(comparison);
    if (!n_services)
        return;
    output_line("%s", "");
    output_line("The %s plan%s:", plan_mode_titles[comparison->chosen],
                n_services > SHOWN ? " for the heaviest services (-o json has all)" : "");
    print_services(plan);
    if (!json_array_size(moves))
        return;
    output_line("%s", "");
    output_line("Backends to move%s:",
                json_array_size(moves) > SHOWN ? ", the first few (-o json has all)" : "");
    print_moves(moves);
}
