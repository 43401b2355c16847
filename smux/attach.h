/* The program's XDP links. Each is pinned as DIRECTORY/link-INTERFACE, so it outlives the daemon,
 * and a later run swaps its own program in between two packets. */
#pragma once

#include "lib/util.h"

enum xdp_mode {
    XDP_MODE_AUTO, /* Native, or generic where the driver refuses. */
    XDP_MODE_NATIVE,
    XDP_MODE_GENERIC,
};

/* In that order, ending in NULL. */
extern const char *const xdp_mode_names[];

struct attachment {
    const char *pin_dir;
    const char *const *interfaces; /* Ends in NULL. */
    enum xdp_mode mode;
};

/* Puts the program on every interface, and takes it off any that an earlier run had besides. */
bool attach_program(const struct attachment *attachment, int program_fd, GError **error);

/* Whether every interface has a link, with this run's program or an earlier one's. */
bool attach_check(const struct attachment *attachment, GError **error);

/* XDP_MODE_NATIVE or XDP_MODE_GENERIC; XDP_MODE_AUTO if the interface has no program. */
enum xdp_mode attach_mode(const char *interface);
