/* A service as its tenant wrote it, validated and with every default filled in. */
#pragma once

#include "lib/model.h"

#define MAX_WEIGHT 1000
#define MAX_ADAPTIVE_BACKENDS 200

struct backend_spec {
    struct addr address;
    uint16_t port;
    uint32_t weight;
    uint32_t capacity; /* The load that it can carry; 0 if not stated. */
    bool agentless;    /* `agent: false` */
    char *group;       /* L7 only; else NULL. */
};

struct service_spec {
    struct settings settings;
    struct backend_spec *backends; /* No two with the same address and port. */
    size_t n_backends;
    uint32_t drain_timeout_s;
    uint32_t weight_classes;  /* Adaptive dispatch: Spotlight's m. */
    uint32_t instances;       /* L7: how many instances serve it; 0 lets the controller choose. */
    uint32_t failure_domains; /* For the planner: the least number of racks. */
    double backend_gbps;      /* For the planner: what one backend may be given. */
};
