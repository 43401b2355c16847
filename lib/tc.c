#include "lib/tc.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <net/if.h>

#define FILTER_HANDLE 1

static struct bpf_tc_hook slot_hook(const struct tc_slot *slot)
{
    LIBBPF_OPTS(bpf_tc_hook, hook, .ifindex = if_nametoindex(slot->interface),
                .attach_point = slot->direction == TC_INGRESS ? BPF_TC_INGRESS : BPF_TC_EGRESS);

    return hook;
}

/* The id of the program in the slot, or 0. */
static uint32_t attached_id(const struct tc_slot *slot)
{
    struct bpf_tc_hook hook = slot_hook(slot);
    LIBBPF_OPTS(bpf_tc_opts, filter, .handle = FILTER_HANDLE, .priority = slot->priority);

    /* libbpf would log the kernel's answer, and an empty slot is nothing to warn of. */
    libbpf_print_fn_t print = libbpf_set_print(NULL);
    int status = bpf_tc_query(&hook, &filter);

    libbpf_set_print(print);
    return status ? 0 : filter.prog_id;
}

bool tc_attach(const struct tc_slot *slot, int program_fd, GError **error)
{
    struct bpf_tc_hook hook = slot_hook(slot);
    LIBBPF_OPTS(bpf_tc_opts, filter, .handle = FILTER_HANDLE, .priority = slot->priority,
                .prog_fd = program_fd, .flags = BPF_TC_F_REPLACE);

    if (!hook.ifindex)
        return fail(error, ERROR_INVALID, "there is no interface named %s", slot->interface);

    libbpf_print_fn_t print = libbpf_set_print(NULL);
    int status = bpf_tc_hook_create(&hook);

    libbpf_set_print(print);
    if (!status || status == -EEXIST)
        status = bpf_tc_attach(&hook, &filter);
    if (status)
        return fail(error, ERROR_FAILED, "%s: cannot attach a tc filter: %s", slot->interface,
                    g_strerror(-status));
    return true;
}

bool tc_holds(const struct tc_slot *slot, int program_fd)
{
    struct bpf_prog_info info = {0};
    uint32_t size = sizeof info;

    return !bpf_obj_get_info_by_fd(program_fd, &info, &size) && attached_id(slot) == info.id;
}
