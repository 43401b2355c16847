/* Duet's problem, inside the planner: which switch holds each VIP's residual mappings, so that
 * switches carry the most traffic within their tables, the host routes and the links. */
#pragma once

#include "controller/planner/plan.h"

/* A VIP stays on its switch unless another use of the room carries this much more. */
#define HOLDER_STICKINESS 1.2

struct residual_vip {
    uint32_t index;
    uint32_t holder, previous; /* Switches, or ON_SMUX. */
    uint32_t avoid;
    double gbps;
    double entries[N_TABLES];
    GArray *sources, *sinks; /* Of struct endpoint. */
};

struct residual {
    const struct plan_input *input;
    struct plan *plan;
    GArray *vips; /* Of struct residual_vip: those that are not pinned, most worthy first. */

    /* What is taken, by local mappings and pinned VIPs too. */
    double *entries;         /* By switch * N_TABLES + table. */
    double *load, *capacity; /* By link, in Gbps; the capacity leaves out the headroom. */
    double *inflow, *outflow, *bandwidth; /* The same, summed over each switch's links. */
    int64_t routes_left;
    double settled_gbps; /* On switches whatever is decided here. */

    /* Scratch. */
    struct paths *paths;
    struct flows flows;
    double *scores, *own_in, *own_out;
};

/* Starts from the plan's local mappings, with only the pinned VIPs on switches. */
struct residual *residual_new(const struct plan_input *input, struct plan *plan);
void residual_free(struct residual *residual);

static inline double residual_worth(const struct residual_vip *vip, uint32_t holder)
{
    return holder == ON_SMUX ? 0 : vip->gbps * (holder == vip->previous ? HOLDER_STICKINESS : 1);
}

/* The fullest table of a switch once it has the VIP: above 1 if there is no room. */
double residual_table_use(const struct residual *residual, const struct residual_vip *vip,
                          uint32_t holder);

/* The same for the links that the VIP would use. Its traffic is left in residual->flows. */
double residual_link_use(struct residual *residual, const struct residual_vip *vip,
                         uint32_t holder);

bool residual_fits(struct residual *residual, const struct residual_vip *vip, uint32_t holder);

/* Moves the VIP to a switch or to ON_SMUX, in the plan too, without a check. */
void residual_assign(struct residual *residual, struct residual_vip *vip, uint32_t holder);

/* The traffic on switches, local traffic included. */
double residual_hmux_gbps(const struct residual *residual);

/* residual_greedy.c: keeps what can stay from the previous plan. */
void residual_keep(struct residual *residual);

/* Puts a VIP that is on the SMuxes where it leaves the least utilisation, if it fits anywhere. */
bool residual_place(struct residual *residual, struct residual_vip *vip);

/* Moves a little traffic off links that drift has made busy. */
void residual_relieve(struct residual *residual);

/* residual_price.c: sets the plan's hmux_bound, and tries the greedy again in the light of its
 * prices. `spare` is each table's room for VIPs; `possible` marks those that some switch could
 * hold. */
void residual_price(struct residual *residual, const double *spare, const bool *possible);

/* residual_repair.c: improves on the greedy with GLPK, and sets the plan's hmux_bound. */
void residual_repair(struct residual *residual);

/* residual_gather.c: spends what is left of the move budget on bringing residual backends close to
 * their switch. */
void residual_gather(struct residual *residual, int64_t budget);
