/* Reads the output of `ovs-ofctl dump-flows`, as far as Tutti's own flows need. */
#pragma once

#include "switch-agent/layout.h"

struct dumped_flow {
    uint64_t cookie, packets, bytes;
    uint32_t table;
    uint32_t match[N_REGS],
        mask[N_REGS];        /* Of registers; both are 0 for one that is not matched. */
    uint32_t loaded[N_REGS]; /* By set_field. */
};

/* An array of struct dumped_flow. Lines with another's cookie, or with none, are left out. */
GArray *dump_parse(const char *text);
