/* Leader election on etcd. The leader is whoever created the key "leader" under a lease that it
 * keeps alive; that key's create revision is its term, and the fence of its writes. A thread does
 * the work, so that a long step of the main loop costs no election. It touches nothing else. */
#pragma once

#include "controller/store_gateway.h"

#define LEADER_KEY "leader"

struct election;

/* Takes the gateway. */
struct election *election_start(struct gateway *gateway, const char *name);

/* Gives up the lead, so that another need not wait for the lease. */
void election_stop(struct election *election);

/* As in store.h. The term ends by this machine's clock before etcd lets another begin, and also
 * when nobody has asked for it for a minute, since the caller must then be stuck. */
uint64_t election_term(struct election *election);
void election_resign(struct election *election);
char *election_standing(struct election *election);
