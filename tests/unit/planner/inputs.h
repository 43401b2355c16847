/* Planning problems for tests: written out in YAML, or drawn from a seed. */
#pragma once

#include "controller/planner/plan_file.h"
#include "controller/planner/search.h"
#include "tests/support/unit.h"

/* Two pods of two ToRs and two aggs, and two cores; a document goes on with more members. */
#define SMALL_TREE "fabric: {pods: 2, tors_per_pod: 2, aggs_per_pod: 2, cores: 2"

struct plan_input *try_input(const char *yaml, GError **error);
struct plan_input *input_of(const char *yaml);

/* A small fat-tree or a ragged leaf-spine, with tight limits and no calls between services. */
struct plan_input *random_input(uint32_t seed, uint32_t most_services);

/* How many seeds a property gets: `usual`, or $TUTTI_SEEDS for a longer hunt. */
uint32_t seeds(uint32_t usual);

/* Searches in this process, and fails the test unless the plan passes the checker. */
struct solution *solve(const struct plan_input *input, enum plan_mode mode, double max_moves);

const char *holder_of(const struct plan_input *input, const struct solution *solution,
                      uint32_t service);
struct rack_share share_in(const struct plan_input *input, const struct solution *solution,
                           uint32_t service, const char *rack);

void assert_says(const GError *error, const char *words);
