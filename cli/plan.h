/* What `tutti plan` shows: plans as JSON (see docs/planner.md), one for each mode. */
#pragma once

#include "controller/planner/plan_file.h"

#define N_PLAN_MODES (PLAN_SOFTWARE + 1)

struct comparison {
    const char *source; /* A file's name, or NULL for the live site. */
    bool synthetic;
    enum plan_mode chosen;
    json_t *plans[N_PLAN_MODES];  /* The chosen one is never NULL. */
    char *failures[N_PLAN_MODES]; /* Why another is. */
};

/* A row of the comparison, and a chart of the report. */
struct plan_measure {
    const char *key; /* In a plan's summary. */
    const char *title;
    bool is_share;
    bool charted;
};

extern const struct plan_measure plan_measures[]; /* Ends in one with no key. */

/* The modes from all-software to Rubik, and their titles by mode. */
extern const enum plan_mode plan_mode_order[N_PLAN_MODES];
extern const char *const plan_mode_titles[N_PLAN_MODES];

double plan_figure(const json_t *plan, const char *key);

/* To be freed. */
char *plan_figure_text(const json_t *plan, const struct plan_measure *measure);

/* A new array of up to `most` of the plan's services, heaviest first. */
json_t *plan_heaviest(const json_t *plan, size_t most);

void plan_print_comparison(const struct comparison *comparison);
bool plan_write_report(const struct comparison *comparison, const char *path, GError **error);
