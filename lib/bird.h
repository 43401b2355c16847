/* Announces prefixes through BIRD.
 *
 * The announcements are routes in a kernel table that nothing forwards by, from which BIRD learns
 * them (deploy/bird/tutti.conf). So they outlive the daemon and BIRD alike, go with the datapath at
 * a reboot, and a change never has BIRD read its configuration again. BIRD's control socket is used
 * only to see that it has them. A network namespace has one such table, hence one announcer.
 *
 * Calls block, as a rule for under a millisecond a change, and for a second if BIRD hangs. */
#pragma once

#include "lib/addr.h"

#define BIRD_DEFAULT_SOCKET "/run/bird/bird.ctl"
#define BIRD_KERNEL_TABLE 7470

struct bird;

/* Adopts what an earlier run announced. BIRD need not be running yet. */
struct bird *bird_new(const char *socket_path, GError **error);

/* Withdraws nothing. */
void bird_free(struct bird *bird);

/* Makes `prefixes` (of struct prefix, of both families) what is announced, and returns true once
 * BIRD has them. Only differences are written. After ERROR_UNAVAILABLE the change is made, and BIRD
 * will follow when it runs; call again to learn that it has.
 *
 * NULL withdraws everything at once, for a datapath that has failed. Otherwise an aggregate, a host
 * route inside one, or a yielding route that is left out retires over a few seconds, in steps that
 * let no packet loop while the fabric follows. bird_tick() takes those steps. */
bool bird_announce(struct bird *bird, const GArray *prefixes, GError **error);

/* The same, and announces `yielding` so that the fabric prefers any other origin. */
bool bird_announce_yielding(struct bird *bird, const GArray *prefixes, const GArray *yielding,
                            GError **error);

/* Call it at least once a second. Returns whether a route has changed. */
bool bird_tick(struct bird *bird);

/* Retiring routes count too. */
size_t bird_announced(const struct bird *bird);
bool bird_announces(const struct bird *bird, const struct prefix *prefix);

/* Whether BIRD answers, and has Tutti's protocols running. */
bool bird_check(struct bird *bird, GError **error);
