/* The running switch agent. It keeps one rule: a route is announced only while OVS has its flows.
 */
#pragma once

#include "lib/bird.h"
#include "switch-agent/steering.h"

struct hmux {
    /* Set before hmux_start(). */
    struct switch_profile profile;
    const char *rundir, *bird_socket;
    const char *datapath; /* "auto", "netdev" or "system". */

    struct agent *agent;
    struct netlink *netlink;
    struct bird *bird;
    struct pipeline *pipeline;
    struct steering *steering;
    struct bridges *bridges;       /* NULL while OVS is lost. */
    const struct program *program; /* What is installed; NULL if that is not known. */
    char *ovs_problem, *machine_problem;

    uv_timer_t tick;
    unsigned ticks;
    uv_poll_t *watch; /* On the mux bridge's channel. */

    GArray *links; /* Of struct kernel_link, as they were at the time `links_read`. */
    int64_t links_read;
    json_t *link_rates;
};

bool hmux_start(struct hmux *hmux, struct agent *agent, GError **error);
bool hmux_install(struct hmux *hmux, const struct config *config,
                  const struct config_change *change, GError **error);
void hmux_stop(struct hmux *hmux);
