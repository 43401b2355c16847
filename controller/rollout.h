/* One service's tables, and the order in which they may change. Pure: the caller publishes each
 * state under a generation, and knows which generations the nodes have applied.
 *
 *   stage   The next owners become candidates. Nobody sends them a connection yet.
 *   flip    Once every host has that: they become owners, and the old owners stay as candidates.
 *   prune   Once every node has that, and an old owner has then been found to hold no connection in
 *           the bucket: it leaves the list.
 *
 * So whichever of the live generations a host has, its list has the holder of every connection. */
#pragma once

#include "controller/table.h"

struct rollout;

/* What one mapping should become. */
struct goal {
    const char *rack; /* The empty string for the residual mapping. */
    GArray *sources;  /* Of struct prefix; NULL for the residual mapping. */
    GArray *shares;   /* Of struct share, ascending by backend. */
};

struct goals {
    GArray *mappings; /* Of struct goal: the residual one, then the local ones. */
    bool hunt;
    uint32_t fixed_size; /* If not 0, the table has this many buckets however many backends. */
};

/* Buckets where a backend has connections, by the table size that its host had. */
struct holding {
    uint32_t backend;
    uint32_t n_buckets;
    GHashTable *racks; /* A mapping's rack to an array of n_buckets bools. */
};

/* Starts with one empty mapping, or with the tables of a record that was stored. */
struct rollout *rollout_new(void);
struct rollout *rollout_resume(const struct service *record, uint64_t generation);
void rollout_free(struct rollout *rollout);

/* The generation that hosts must have before the flip; 0 if nothing is staged. */
uint64_t rollout_staged(const struct rollout *rollout);

/* Whether nobody takes new connections in the residual mapping. */
bool rollout_is_ownerless(const struct rollout *rollout);

/* Only while nothing is staged. Returns false if the tables meet the goals already. */
bool rollout_stage(struct rollout *rollout, const struct goals *goals, uint64_t generation);
void rollout_flip(struct rollout *rollout, uint64_t generation);

/* `holding` must have been taken after every node had applied `settled`. Returns whether a list
 * got shorter. */
bool rollout_prune(struct rollout *rollout, const struct holding *holding, uint64_t settled);

/* Makes a backend a candidate of every bucket, for tables that may be older than the agents'. */
void rollout_suspect(struct rollout *rollout, uint32_t backend, uint64_t generation);

/* Sets n_buckets and the mappings of a record whose settings and backends are filled in. A local
 * mapping is `on_tor` from its first flip. */
void rollout_compile(const struct rollout *rollout, struct service *record);
