/* Synthetic workloads, with the statistics that the thesis gives for its production trace: a tenth
 * of the VIPs carry nine tenths of the traffic, 70% of it comes from inside, a VIP's sources are
 * skewed, 31% of the VIPs are called by others, and demand drifts over a day. */
#pragma once

#include "controller/planner/plan.h"

struct workload {
    struct fat_tree fabric;
    uint32_t services;
    double gbps; /* The day's mean. */
    uint32_t seed;
    double hour; /* Only the demand depends on it. */
};

/* The thesis's size: 30,000 services, 1,600 ToRs, 160 aggs, 40 cores and 10 Tbps. */
struct workload workload_of_thesis(void);

/* A fabric and a load in proportion to `services`, which is at most the thesis's. */
struct workload workload_scaled(uint32_t services);

/* Racks are given more servers than the fabric states if the backends would fill them. */
struct plan_input *workload_generate(struct workload *workload);
