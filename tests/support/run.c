#include "tests/support/run.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <setjmp.h>

#include <cmocka.h>

struct outcome run_program_on(const struct bpf_program *program, struct frame input,
                              struct __sk_buff *context)
{
    struct outcome outcome = {0};
    const uint32_t context_size = context ? sizeof(*context) : 0;
    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = input.bytes, .data_size_in = input.length,
                .data_out = outcome.frame.bytes, .data_size_out = FRAME_CAPACITY, .ctx_in = context,
                .ctx_size_in = context_size, .ctx_out = context, .ctx_size_out = context_size);

    if (bpf_prog_test_run_opts(bpf_program__fd(program), &run) < 0)
        fail_msg("cannot run %s on %zu bytes: %s", bpf_program__name(program), input.length,
                 g_strerror(errno));
    outcome.verdict = run.retval;
    outcome.frame.length = run.data_size_out;
    return outcome;
}

struct outcome run_program(const struct bpf_program *program, struct frame input)
{
    return run_program_on(program, input, NULL);
}

/* Prints the bytes around `first`, and marks those that the other frame does not have. */
static void show(const char *name, const struct frame *frame, const struct frame *other,
                 size_t first)
{
    g_autoptr(GString) text = g_string_new(NULL);
    const size_t from = first < 96 ? 0 : first / 16 * 16 - 32;

    for (size_t i = from; i < MIN(frame->length, from + 160); i++) {
        const bool same = i < other->length && other->bytes[i] == frame->bytes[i];

        if (i % 16 == 0)
            g_string_append_printf(text, "\n%5zu ", i);
        g_string_append_printf(text, "%c%02x", same ? ' ' : '*', frame->bytes[i]);
    }
    print_error("%s, %zu bytes:%s\n", name, frame->length, text->str);
}

void check_frames(struct frame actual, struct frame expected, const char *file, int line)
{
    size_t same = 0;

    while (same < MIN(actual.length, expected.length) && actual.bytes[same] == expected.bytes[same])
        same++;
    if (same == actual.length && same == expected.length)
        return;
    show("actual", &actual, &expected, same);
    show("expected", &expected, &actual, same);
    _fail(file, line);
}
