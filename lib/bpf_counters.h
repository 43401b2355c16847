/* Counters in per-CPU BPF arrays, whose values are 64-bit numbers. */
#pragma once

#include <bpf/libbpf.h>

#include "lib/metrics.h"

/* Adds up one entry over all CPUs; 0 if it cannot be read. */
uint64_t counters_sum(const struct bpf_map *map, uint32_t key);

void counters_reset(const struct bpf_map *map, uint32_t key);

/* Adds tutti_drops_total from a map of one number for each reason. A NULL name is passed over. */
void counters_report_drops(const struct bpf_map *map, const char *const reasons[], size_t n_reasons,
                           struct metrics *metrics);
