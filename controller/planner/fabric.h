/* The network as the planner sees it: any graph of switches, each with its tables. Traffic takes
 * shortest paths and is split evenly at each hop. Each direction of a cable is a link. */
#pragma once

#include "controller/planner/array.h"

#define FABRIC_MAX_SWITCHES 8192
#define FABRIC_MAX_CABLES 262144
#define NO_SWITCH UINT32_MAX
#define NO_LINK UINT32_MAX
#define UNLIMITED 1e15

enum tier {
    TIER_CORE,
    TIER_AGG,
    TIER_TOR,
    N_TIERS,
};

enum switch_table {
    TABLE_TUNNEL,
    TABLE_ECMP,
    TABLE_CONNECTIONS,
    N_TABLES,
};

/* Both lists end in NULL. Tables are named as in a plan file. */
extern const char *const tier_names[], *const switch_table_names[];

struct fabric_switch {
    char *name;
    enum tier tier;
    int pod;                  /* -1 for none. */
    uint32_t servers;         /* Of a ToR: how many backends its rack has room for. */
    double entries[N_TABLES]; /* All 0 for a switch that only forwards. */
};

struct fabric_link {
    uint32_t from, to;
    uint32_t reverse;
    double gbps;
};

/* Read-only once built. */
struct fabric {
    struct fabric_switch *switches;
    uint32_t n_switches;

    /* Switch s sends on links[first_link[s]] up to links[first_link[s + 1]], ordered by `to`. */
    struct fabric_link *links;
    uint32_t *first_link;
    uint32_t n_links;

    GArray *racks;    /* Of uint32_t: the ToRs. */
    GArray *gateways; /* Of uint32_t: the highest tier, where the Internet enters evenly. */
    GHashTable *by_name;
};

struct fabric_builder;

struct fabric_builder *fabric_builder_new(void);

/* Copies the name. Returns the switch's index, or NO_SWITCH if the name is taken. */
uint32_t fabric_add_switch(struct fabric_builder *builder, const struct fabric_switch *added);
uint32_t fabric_builder_find(const struct fabric_builder *builder, const char *name);

/* Parallel cables count as one, with the sum of their speeds. */
void fabric_add_cable(struct fabric_builder *builder, uint32_t a, uint32_t b, double gbps);

/* Frees the builder. */
struct fabric *fabric_build(struct fabric_builder *builder);

struct fat_tree {
    uint32_t pods, tors_per_pod, aggs_per_pod, cores, servers_per_tor;
    double tor_agg_gbps, agg_core_gbps;
    double entries[N_TABLES];
};

/* Every ToR joins every agg of its pod; core c joins agg `c % aggs_per_pod` of every pod. */
struct fabric *fabric_fat_tree(const struct fat_tree *shape);
void fabric_free(struct fabric *fabric);

uint32_t fabric_find(const struct fabric *fabric, const char *name);
uint32_t fabric_link_between(const struct fabric *fabric, uint32_t from, uint32_t to);

static inline uint32_t fabric_degree(const struct fabric *fabric, uint32_t at)
{
    return fabric->first_link[at + 1] - fabric->first_link[at];
}

#define UNREACHABLE UINT16_MAX

/* Fills hops[s] with the distance between s and `origin`, and `order` with the switches that can
 * be reached, nearest first. Returns how many those are. */
uint32_t fabric_distances(const struct fabric *fabric, uint32_t origin, uint16_t *hops,
                          uint32_t *order);
