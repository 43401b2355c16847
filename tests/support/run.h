/* Runs compiled BPF programs on frames, and compares frames, in cmocka tests. */
#pragma once

#include <bpf/libbpf.h>

#include "tests/support/frame.h"

struct outcome {
    int verdict; /* XDP_* or TC_ACT_*. */
    struct frame frame;
};

/* One BPF_PROG_TEST_RUN of an XDP or tc program. The kernel takes frames of up to about 3,500
 * bytes, and does not carry out a redirect. */
struct outcome run_program(const struct bpf_program *program, struct frame input);

/* The same for tc, with a context that is read before the run and written after it. */
struct outcome run_program_on(const struct bpf_program *program, struct frame input,
                              struct __sk_buff *context);

/* Fails unless the frames are the same, and shows where they differ. */
#define assert_frame_equal(actual, expected) check_frames(actual, expected, __FILE__, __LINE__)
void check_frames(struct frame actual, struct frame expected, const char *file, int line);
