#include "lib/bpf_counters.h"

#include <bpf/bpf.h>

static size_t count_cpus(void)
{
    return MAX(libbpf_num_possible_cpus(), 1);
}

uint64_t counters_sum(const struct bpf_map *map, uint32_t key)
{
    const size_t n = count_cpus();
    g_autofree uint64_t *values = g_new0(uint64_t, n);
    uint64_t total = 0;

    g_assert(bpf_map__value_size(map) == sizeof total);
    if (bpf_map_lookup_elem(bpf_map__fd(map), &key, values) == 0)
        for (size_t i = 0; i < n; i++)
            total += values[i];
    return total;
}

void counters_reset(const struct bpf_map *map, uint32_t key)
{
    g_autofree void *zeros = g_malloc0_n(count_cpus(), bpf_map__value_size(map));

    bpf_map_update_elem(bpf_map__fd(map), &key, zeros, BPF_ANY);
}

void counters_report_drops(const struct bpf_map *map, const char *const reasons[], size_t n_reasons,
                           struct metrics *metrics)
{
    for (size_t i = 0; i < n_reasons; i++)
        if (reasons[i])
            metrics_add_drops(metrics, reasons[i], counters_sum(map, i));
}
