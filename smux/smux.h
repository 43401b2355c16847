/* The daemon's parts, as main.c puts them together. */
#pragma once

#include "lib/agent.h"
#include "smux/ageing.h"
#include "smux/attach.h"
#include "smux/detour.h"
#include "smux/directory.h"

struct smux {
    struct agent *agent;
    struct program *program;
    struct directory *directory;
    struct attachment attachment;
    struct announcer *announcer;
    struct detour *detour;
    struct ageing *ageing;
    struct prober *prober;
    struct agentless *agentless;

    int lock_fd, packet_fd;
    uv_poll_t detour_poll;
    uv_timer_t housekeeping;
    int64_t next_usage;
};

/* In report.c. */
void report_metrics(const struct smux *smux, struct metrics *metrics);
void report_usage(const struct smux *smux);
