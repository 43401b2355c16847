#include "smux/program.h"

#include <linux/membarrier.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "lib/bpf_pins.h"

#define CONNECTIONS_PER_EXACT 32
#define MIN_EXACTS 256

static void size_maps(struct program *program, const struct program_options *options)
{
    struct smux_bpf *bpf = program->bpf;

    program->heap_size = options->table_mib << 20;
    program->n_lines = (options->connections + CONNECTIONS_PER_LINE - 1) / CONNECTIONS_PER_LINE;
    program->n_cpus = MAX(libbpf_num_possible_cpus(), 1);
    bpf->rodata->heap_mask = program->heap_size - 1;
    bpf->rodata->n_lines = program->n_lines;
    bpf->rodata->digest_mask = (1u << (options->digest_bits ?: DIGEST_BITS)) - 1;
    bpf_map__set_value_size(bpf->maps.heap, program->heap_size + HEAP_SLACK);
    bpf_map__set_max_entries(bpf->maps.lines, program->n_lines);
    bpf_map__set_max_entries(bpf->maps.exacts,
                             MAX(options->connections / CONNECTIONS_PER_EXACT, MIN_EXACTS));
    bpf_map__set_max_entries(bpf->maps.traffic, program->n_cpus * MAX_SERVICES);
}

static size_t array_size(const struct bpf_map *map)
{
    return (size_t)bpf_map__value_size(map) * bpf_map__max_entries(map);
}

static void *map_array(const struct bpf_map *map, GError **error)
{
    void *memory =
        mmap(NULL, array_size(map), PROT_READ | PROT_WRITE, MAP_SHARED, bpf_map__fd(map), 0);

    if (memory != MAP_FAILED)
        return memory;
    fail_errno(error, "cannot map %s into memory", bpf_map__name(map));
    return NULL;
}

static void unmap_array(const struct bpf_map *map, void *memory)
{
    if (memory)
        munmap(memory, array_size(map));
}

static bool load(struct program *program, const struct program_options *options, GError **error)
{
    struct smux_bpf *bpf = program->bpf;
    bool adopted;

    size_maps(program, options);
    if (!pins_load(bpf->skeleton, options->pin_dir, SMUX_MAPS_VERSION, &adopted, error) ||
        !(program->heap = map_array(bpf->maps.heap, error)) ||
        !(program->lines = map_array(bpf->maps.lines, error)) ||
        !(program->traffic = map_array(bpf->maps.traffic, error)) ||
        !(program->meters = map_array(bpf->maps.meters, error)))
        return false;
    program->mux = &bpf->bss->mux;
    program->slots = bpf->bss->slots;
    program->cards = bpf->bss->cards;
    program->mux->address4 = options->address.words[3];
    program->mux->address6 = options->address6;
    if (!program->mux->configured &&
        getrandom(program->mux->seed, sizeof(program->mux->seed), 0) < 0)
        return fail_errno(error, "cannot seed the connection table");
    return true;
}

struct program *program_load(const struct program_options *options, GError **error)
{
    struct smux_bpf *bpf = smux_bpf__open();

    if (!bpf) {
        fail_errno(error, "cannot open the XDP program");
        return NULL;
    }

    struct program *program = g_new0(struct program, 1);

    program->bpf = bpf;
    if (!load(program, options, error))
        g_clear_pointer(&program, program_free);
    return program;
}

void program_free(struct program *program)
{
    if (!program)
        return;
    unmap_array(program->bpf->maps.heap, program->heap);
    unmap_array(program->bpf->maps.lines, program->lines);
    unmap_array(program->bpf->maps.traffic, program->traffic);
    unmap_array(program->bpf->maps.meters, program->meters);
    smux_bpf__destroy(program->bpf);
    g_free(program);
}

int program_fd(const struct program *program)
{
    return bpf_program__fd(program->bpf->progs.smux);
}

void program_quiesce(void)
{
    /* This waits for an RCU grace period. A nohz_full kernel refuses, and there a wait of a million
     * packet times has to do. */
    if (syscall(SYS_membarrier, MEMBARRIER_CMD_GLOBAL, 0, 0) < 0)
        g_usleep(G_USEC_PER_SEC / 20);
}

uint64_t program_memory(const struct program *program)
{
    struct bpf_map *map;
    uint64_t total = 0;

    bpf_object__for_each_map(map, program->bpf->obj) {
        g_autofree char *path = g_strdup_printf("/proc/self/fdinfo/%d", bpf_map__fd(map));
        g_autofree char *text = NULL;
        const char *line =
            g_file_get_contents(path, &text, NULL, NULL) ? strstr(text, "memlock:") : NULL;

        if (line)
            total += g_ascii_strtoull(line + strlen("memlock:"), NULL, 10);
    }
    return total;
}
