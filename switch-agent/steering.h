/* The kernel's routes and rules that lead into the bridges. They are in tables of their own, so
 * BIRD never sees them, and a switch that holds nothing has no rules. */
#pragma once

#include "lib/bird.h"
#include "switch-agent/bridges.h"

struct steering;

/* Adopts what is in the kernel. */
struct steering *steering_open(struct netlink *netlink, GError **error);
void steering_close(struct steering *steering);

/* Makes the kernel match a program, or with NULL for both, removes everything. A route stays for
 * as long as its prefix is announced. */
bool steering_install(struct steering *steering, const struct program *program,
                      const struct bridges *bridges, const struct bird *bird, GError **error);

/* A new array of those prefixes that are routed into a bridge from anywhere. */
GArray *steering_select(const struct steering *steering, const GArray *prefixes);
