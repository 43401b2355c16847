/* The checker, which every plan passes before it is used or printed. It takes nothing from the
 * search: it works out each demand, table and link again, routing one destination at a time. Every
 * figure that is reported about a plan comes from here. */
#pragma once

#include "controller/planner/plan.h"

/* Traffic is in Gbps. */
struct plan_figures {
    double total, on_switches, local;
    uint32_t vips_on_switches, local_mappings;
    uint64_t backends, moves;

    /* By link, and their peak over the links' full speed: the traffic that switches balance, on
     * which the link limits bear. */
    double *load;
    double peak_utilisation;

    /* With the SMuxes' traffic too, taking them to be spread evenly over the racks. */
    double *full_load;
    double full_peak_utilisation;
    double edge_traffic, core_traffic; /* Summed over links with and without a ToR. */

    double *entries; /* By switch * N_TABLES + table. */

    double moved;    /* Changes mux against the previous plan. */
    double stranded; /* Falls to the SMuxes in the worst loss of a pod or of three switches. */
    uint32_t smuxes;
};

/* NULL, with the first limit that the plan breaks, if it is not valid. */
struct plan_figures *plan_check(const struct plan_input *input, const struct plan_options *options,
                                const struct plan *plan, GError **error);
void plan_figures_free(struct plan_figures *figures);
