/* The comparison as one HTML file, with no script and nothing to fetch. */
#include "cli/plan.h"

#define SHOWN 20

static const char style[] =
    ":root{color-scheme:light dark;--ink:#1c2330;--soft:#5b6577;--line:#d9dee7;--card:#fff;"
    "--page:#f4f6f9;--software:#7d8696;--duet:#c9740a;--rubik-lo:#12917f;--rubik:#3059d6}"
    "@media(prefers-color-scheme:dark){:root{--ink:#e6eaf2;--soft:#a0aabb;--line:#353d4c;"
    "--card:#1c222d;--page:#12161d;--rubik:#7c9bff}}"
    "body{font:15px/1.45 system-ui,sans-serif;color:var(--ink);background:var(--page);"
    "max-width:1100px;margin:0 auto;padding:16px 20px 48px;overflow-wrap:anywhere}"
    "h1{font-size:24px;margin-bottom:0}h2{font-size:15px;margin:0 0 8px}"
    "p{color:var(--soft);margin:4px 0 12px}"
    "main{display:grid;gap:14px;grid-template-columns:repeat(auto-fit,minmax(300px,1fr))}"
    "section{background:var(--card);border:1px solid var(--line);border-radius:8px;padding:14px "
    "16px;"
    "min-width:0;overflow-x:auto}.wide{grid-column:1/-1}"
    ".bar{display:grid;grid-template-columns:92px 1fr 58px;gap:8px;align-items:center}"
    ".bar i{height:13px;border-radius:2px;min-width:1px}.bar b{text-align:right}"
    "table{border-collapse:collapse;width:100%}"
    "td,th{padding:4px 10px;border-top:1px solid var(--line);text-align:right;white-space:nowrap}"
    "thead th{border:0;color:var(--soft)}tr>:first-child{text-align:left;padding-left:0}"
    "tbody th{font-weight:400}svg{width:100%;min-width:560px}svg "
    "text{fill:var(--soft);font-size:12px}"
    ".pods{display:flex;flex-wrap:wrap;gap:10px 14px}.pod{font-size:12px;color:var(--soft)}"
    ".pod div{display:flex;flex-wrap:wrap;gap:1px;max-width:110px;margin-bottom:3px}"
    ".pod.core{flex-basis:100%}.pod.core div{max-width:none}"
    ".pod i{width:10px;height:10px;outline:1px solid var(--line);outline-offset:-1px}";

/* Arguments are escaped, so names from the input stay text. */
static G_GNUC_PRINTF(2, 3) void put(GString *page, const char *format, ...)
{
    g_autofree char *html = NULL;
    va_list arguments;

    va_start(arguments, format);
    html = g_markup_vprintf_escaped(format, arguments);
    va_end(arguments);
    g_string_append(page, html);
}

static void put_bars(GString *page, const struct comparison *comparison,
                     const struct plan_measure *measure)
{
    double longest = measure->is_share ? 1 : 1e-9;

    for (int mode = 0; mode < N_PLAN_MODES; mode++)
        longest = fmax(longest, plan_figure(comparison->plans[mode], measure->key));
    put(page, "<section><h2>%s</h2>", measure->title);
    for (int i = 0; i < N_PLAN_MODES; i++) {
        enum plan_mode mode = plan_mode_order[i];
        g_autofree char *text = plan_figure_text(comparison->plans[mode], measure);

        put(page,
            "<div class=bar><span>%s</span><i style='width:%.1f%%;background:var(--%s)'></i>"
            "<b>%s</b></div>",
            plan_mode_titles[mode],
            100 * plan_figure(comparison->plans[mode], measure->key) / longest,
            plan_mode_names[mode], text);
    }
    put(page, "</section>\n");
}

/* The plot spans x from 50 to 1000 and y from 250 up to 30. */
static void put_curve(GString *page, const json_t *plan, int place, double top)
{
    enum plan_mode mode = plan_mode_order[place];
    const json_t *percentiles = json_object_get(plan, "link_percentiles");
    json_t *value;
    size_t i;

    put(page, "<polyline fill=none stroke-width=2 style='stroke:var(--%s)' points='",
        plan_mode_names[mode]);
    json_array_foreach(percentiles, i, value)
        put(page, "%.1f,%.1f ", 50 + 950.0 * i / MAX(1, json_array_size(percentiles) - 1),
            250 - 220 * json_number_value(value) / top);
    put(page,
        "'/><rect x=%d y=6 width=18 height=4 style='fill:var(--%s)' /><text x=%d y=12>%s</text>",
        50 + 130 * place, plan_mode_names[mode], 74 + 130 * place, plan_mode_titles[mode]);
}

static void put_link_chart(GString *page, const struct comparison *comparison)
{
    double top = 0.04;

    for (int mode = 0; mode < N_PLAN_MODES; mode++)
        top = fmax(top, plan_figure(comparison->plans[mode], "max_link_utilisation_with_smuxes"));
    top = ceil(top * 25) / 25;
    put(page, "<section class=wide><h2>Utilisation of links, from the idlest to the busiest</h2>"
              "<svg viewBox='0 0 1030 276' role=img aria-label='Link utilisation by percentile'>");
    for (int step = 0; step <= 4; step++)
        put(page,
            "<path d='M50 %dH1000' style='stroke:var(--line)'/>"
            "<text x=44 y=%d text-anchor=end>%.0f%%</text>"
            "<text x=%d y=270 text-anchor=middle>p%d</text>",
            250 - 55 * step, 254 - 55 * step, 25 * step * top, 50 + 950 * step / 4, 25 * step);
    for (int i = 0; i < N_PLAN_MODES; i++)
        if (comparison->plans[plan_mode_order[i]])
            put_curve(page, comparison->plans[plan_mode_order[i]], i, top);
    put(page, "</svg></section>\n");
}

static int64_t pod_of(const json_t *device)
{
    if (json_object_get(device, "pod"))
        return member_int(device, "pod");
    return g_str_equal(member_text(device, "tier"), "core") ? -2 : -1;
}

static void put_pod(GString *page, const json_t *switches, const struct ranked *begin,
                    const struct ranked *end, const char *key)
{
    if (-begin->key < 0)
        put(page, "<div class='pod core'>%s", -begin->key < -1 ? "cores" : "in no pod");
    else
        put(page, "<div class=pod>pod %.0f", fabs(begin->key));
    for (enum tier tier = 0; tier < N_TIERS; tier++) {
        put(page, "<div>");
        for (const struct ranked *next = begin; next < end; next++) {
            const json_t *device = json_array_get(switches, next->index);

            if (g_str_equal(member_text(device, "tier"), tier_names[tier]))
                put(page, "<i style='background:rgb(214 48 49/%.2f)' title='%s: %.0f%%'></i>",
                    fmin(1, member_real(device, key)), member_text(device, "name"),
                    100 * member_real(device, key));
        }
        put(page, "</div>");
    }
    put(page, "</div>\n");
}

static void put_fabric(GString *page, const struct comparison *comparison, const char *title,
                       const char *key)
{
    const json_t *switches = json_object_get(comparison->plans[comparison->chosen], "switches");
    g_autoptr(GArray) by_pod = ARRAY_OF(struct ranked);
    const struct ranked *order;
    json_t *device;
    size_t i;

    json_array_foreach(switches, i, device)
        ARRAY_ADD(struct ranked, by_pod, -pod_of(device), i);
    g_array_sort(by_pod, ranked_compare);
    order = (struct ranked *)by_pod->data;
    put(page,
        "<section class=wide><h2>%s: %s</h2><p>One square for each switch, aggs above ToRs, from "
        "clear for empty to solid red for full.</p><div class=pods>",
        plan_mode_titles[comparison->chosen], title);
    for (uint32_t begin = 0, end = 0; begin < by_pod->len; begin = end) {
        while (end < by_pod->len && order[end].key == order[begin].key)
            end++;
        put_pod(page, switches, order + begin, order + end, key);
    }
    put(page, "</div></section>\n");
}

static void put_measures(GString *page, const struct comparison *comparison)
{
    put(page, "<section class=wide><h2>All figures</h2><table><thead><tr><td style=border:0>");
    for (int i = 0; i < N_PLAN_MODES; i++)
        put(page, "<th>%s", plan_mode_titles[plan_mode_order[i]]);
    put(page, "<tbody>");
    for (const struct plan_measure *measure = plan_measures; measure->key; measure++) {
        put(page, "<tr><th>%s%s", g_str_has_suffix(measure->key, "_gap") ? "\u2003" : "",
            measure->title);
        for (int i = 0; i < N_PLAN_MODES; i++) {
            g_autofree char *text =
                plan_figure_text(comparison->plans[plan_mode_order[i]], measure);

            put(page, "<td>%s", text);
        }
    }
    put(page, "</table></section>\n");
}

static void put_services(GString *page, const struct comparison *comparison)
{
    g_autoptr(json_t) heaviest = plan_heaviest(comparison->plans[comparison->chosen], SHOWN);
    json_t *service;
    size_t i;

    put(page,
        "<section class=wide><h2>%s: the heaviest services</h2><table><thead><tr><th>Service"
        "<th>Gbps<th>Residual mapping<th>Racks with backends<th>Local mappings<tbody>",
        plan_mode_titles[comparison->chosen]);
    json_array_foreach(heaviest, i, service)
        put(page, "<tr><th>%s<td>%.3g<td>%s<td>%zu<td>%zu\n", member_text(service, "name"),
            member_real(service, "gbps"), member_text(service, "residual"),
            json_object_size(json_object_get(service, "backends")),
            json_object_size(json_object_get(service, "local")));
    put(page, "</table></section>\n");
}

static void put_heading(GString *page, const struct comparison *comparison)
{
    const json_t *plan = comparison->plans[comparison->chosen];
    g_autofree char *source = g_filename_display_name(comparison->source ?: "the live site");

    put(page, "<!doctype html><html lang=en><meta charset=utf-8>"
              "<meta name=viewport content='width=device-width,initial-scale=1'>");
    put(page, "<title>Tutti: plan for %s</title>", source);
    g_string_append_printf(page, "<style>%s</style>\n", style);
    put(page, "<h1>Plan for %s</h1><p>%zu services, %zu switches, %.6g Gbps.%s</p>\n", source,
        json_array_size(json_object_get(plan, "services")),
        json_array_size(json_object_get(plan, "switches")), plan_figure(plan, "total_gbps"),
        comparison->synthetic ? " This workload is synthetic." : "");
    for (int mode = 0; mode < PLAN_SOFTWARE; mode++) {
        json_t *note;
        size_t i;

        if (comparison->failures[mode])
            put(page, "<p>%s has no plan: %s</p>\n", plan_mode_titles[mode],
                comparison->failures[mode]);
        json_array_foreach(json_object_get(comparison->plans[mode], "notes"), i, note)
            put(page, "<p>%s: %s</p>\n", plan_mode_titles[mode], json_string_value(note) ?: "");
    }
}

bool plan_write_report(const struct comparison *comparison, const char *path, GError **error)
{
    g_autoptr(GString) page = g_string_new(NULL);
    FILE *file;
    bool written;

    put_heading(page, comparison);
    put(page, "<main>\n");
    for (const struct plan_measure *measure = plan_measures; measure->key; measure++)
        if (measure->charted)
            put_bars(page, comparison, measure);
    put_link_chart(page, comparison);
    put_fabric(page, comparison, "each switch's fullest table", "table_utilisation");
    put_fabric(page, comparison, "each switch's busiest link", "link_utilisation");
    put_measures(page, comparison);
    put_services(page, comparison);
    put(page, "</main></html>\n");

    file = fopen(path, "we");
    if (!file)
        return fail_errno(error, "cannot write %s", path);
    written = fputs(page->str, file) >= 0;
    return (!fclose(file) && written) || fail_errno(error, "cannot write %s", path);
}
