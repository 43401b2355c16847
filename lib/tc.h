/* BPF filters on an interface's clsact qdisc. A filter outlives the process that attached it, and
 * attaching again replaces it atomically, so a restart loses no packet. A program should return
 * TC_ACT_UNSPEC for a packet that is not its own, so that later filters see it. */
#pragma once

#include "lib/util.h"

enum tc_direction {
    TC_INGRESS,
    TC_EGRESS,
};

/* Each daemon has a priority of its own, so several may share an interface. The lowest runs first.
 */
enum tc_priority {
    TC_PRIORITY_SMUX = 20,
    TC_PRIORITY_L7 = 21,
    TC_PRIORITY_HOST = 22,
};

struct tc_slot {
    const char *interface;
    enum tc_direction direction;
    enum tc_priority priority;
};

bool tc_attach(const struct tc_slot *slot, int program_fd, GError **error);

/* Whether the slot holds exactly this program. */
bool tc_holds(const struct tc_slot *slot, int program_fd);
