/* The loaded XDP program, and its maps as memory. */
#pragma once

#include "lib/addr.h"
#include "smux/connections.h"
#include "smux/tables.h"

#include "smux.skel.h"

#define MAX_TABLE_MIB 256
#define MAX_CONNECTIONS 500000000

struct program_options {
    const char *pin_dir; /* NULL to pin nothing. */
    struct addr address, address6;
    uint32_t table_mib; /* A power of two. */
    uint32_t connections;
    uint32_t digest_bits; /* 0 for DIGEST_BITS. Fewer force collisions. */
};

struct program {
    struct smux_bpf *bpf;
    struct mux *mux;
    struct entry *slots;
    struct card *cards;
    void *heap;
    struct line *lines;
    struct traffic *traffic; /* MAX_SERVICES for each CPU. */
    struct meter *meters;
    uint32_t heap_size, n_lines, n_cpus;
};

/* Adopts the pinned maps of an earlier run, if it left any. */
struct program *program_load(const struct program_options *options, GError **error);

/* An attached program and pinned maps stay. */
void program_free(struct program *program);

int program_fd(const struct program *program);

/* Returns when every packet that was in the program at the call has left it. */
void program_quiesce(void);

/* What the kernel says that the maps take. */
uint64_t program_memory(const struct program *program);
