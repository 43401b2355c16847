#include "smux/attach.h"

#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <errno.h>
#include <linux/if_link.h>
#include <net/if.h>
#include <unistd.h>

#include "lib/log.h"

#define LINK_PREFIX "link-"

const char *const xdp_mode_names[] = {"auto", "native", "generic", NULL};

/* The file system allows no dot in a name, and an interface's name has no colon. */
static char *link_path(const struct attachment *attachment, const char *interface)
{
    g_autofree char *name = g_strdelimit(g_strdup(interface), ".", ':');

    return g_strconcat(attachment->pin_dir, "/" LINK_PREFIX, name, NULL);
}

/* The pinned link, if it is still on the interface; else -1. */
static int open_link(const char *path, const char *interface)
{
    const int fd = bpf_obj_get(path);
    struct bpf_link_info info = {0};
    uint32_t size = sizeof(info);

    if (fd < 0)
        return -1;
    if (bpf_obj_get_info_by_fd(fd, &info, &size) == 0 && info.xdp.ifindex &&
        info.xdp.ifindex == if_nametoindex(interface))
        return fd;
    close(fd);
    return -1;
}

enum xdp_mode attach_mode(const char *interface)
{
    LIBBPF_OPTS(bpf_xdp_query_opts, query);

    bpf_xdp_query(if_nametoindex(interface), 0, &query);
    return query.drv_prog_id   ? XDP_MODE_NATIVE
           : query.skb_prog_id ? XDP_MODE_GENERIC
                               : XDP_MODE_AUTO;
}

static int create_link(const char *interface, int program_fd, enum xdp_mode mode)
{
    LIBBPF_OPTS(bpf_link_create_opts, options,
                .flags = mode == XDP_MODE_GENERIC ? XDP_FLAGS_SKB_MODE : XDP_FLAGS_DRV_MODE);
    const unsigned index = if_nametoindex(interface);
    const int fd = index ? bpf_link_create(program_fd, index, BPF_XDP, &options) : -1;

    if (fd >= 0 || !index || mode != XDP_MODE_AUTO || errno == EBUSY || errno == EEXIST)
        return fd;
    log_warning("%s refuses native XDP (%s); generic mode is several times slower", interface,
                g_strerror(errno));
    options.flags = XDP_FLAGS_SKB_MODE;
    return bpf_link_create(program_fd, index, BPF_XDP, &options);
}

static bool attach_one(const struct attachment *attachment, const char *interface, int program_fd,
                       GError **error)
{
    g_autofree char *path = link_path(attachment, interface);
    int link = open_link(path, interface);
    bool done;

    if (link >= 0 && attachment->mode != XDP_MODE_AUTO &&
        attachment->mode != attach_mode(interface)) {
        bpf_link_detach(link);
        close(link);
        link = -1;
    }
    if (link >= 0) {
        done = bpf_link_update(link, program_fd, NULL) == 0;
    } else {
        unlink(path);
        link = create_link(interface, program_fd, attachment->mode);
        done = link >= 0 && bpf_obj_pin(link, path) == 0;
    }
    if (!done && (errno == EBUSY || errno == EEXIST))
        fail(error, ERROR_CONFLICT, "%s has another XDP program", interface);
    else if (!done)
        fail_errno(error, "cannot attach the XDP program to %s", interface);
    if (link >= 0)
        close(link);
    return done;
}

static void detach_others(const struct attachment *attachment)
{
    g_autoptr(GDir) entries = g_dir_open(attachment->pin_dir, 0, NULL);

    for (const char *name; entries && (name = g_dir_read_name(entries));) {
        if (!g_str_has_prefix(name, LINK_PREFIX))
            continue;

        g_autofree char *interface = g_strdelimit(g_strdup(name + strlen(LINK_PREFIX)), ":", '.');
        g_autofree char *path = link_path(attachment, interface);

        if (!g_strv_contains(attachment->interfaces, interface))
            unlink(path);
    }
}

bool attach_program(const struct attachment *attachment, int program_fd, GError **error)
{
    for (const char *const *interface = attachment->interfaces; *interface; interface++)
        if (!attach_one(attachment, *interface, program_fd, error))
            return false;
    detach_others(attachment);
    return true;
}

bool attach_check(const struct attachment *attachment, GError **error)
{
    for (const char *const *interface = attachment->interfaces; *interface; interface++) {
        g_autofree char *path = link_path(attachment, *interface);
        const int link = open_link(path, *interface);

        if (link < 0)
            return fail(error, ERROR_UNAVAILABLE, "the XDP program is not attached to %s",
                        *interface);
        close(link);
    }
    return true;
}
