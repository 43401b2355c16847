/* One get, write or delete, across the replicas of its key: whom to ask, and when it is done. */
#pragma once

#include "tcpstore/cluster.h"
#include "tcpstore/ledger.h"

struct operations;

/* Called for every operation, ahead of its own callback. */
typedef void operation_finished(void *context, enum verb verb, const struct item *item,
                                const struct tcpstore_result *result);

/* Operations look in the ledger for what the caller has done to their key since they began. */
struct operations *operations_new(struct cluster *cluster, struct ledger *ledger,
                                  operation_finished *finished, void *context);

/* After cluster_stop(). Finishes what is left. */
void operations_free(struct operations *all);

/* Takes over the reference to the item. VERB_RENEW is TAKEN if a server has a higher version. */
void operation_start(struct operations *all, enum verb verb, struct item *item, tcpstore_done *done,
                     void *context);

/* An add that is known to lose to `other`, without asking anybody. Takes over both. */
void operation_start_lost(struct operations *all, struct item *item, struct item *other,
                          tcpstore_done *done, void *context);

/* Finishes those that have nobody to wait for. */
void operations_finish_idle(struct operations *all);

/* Looks at every operation again, after a server has become late or gone down. */
void operations_review(struct operations *all);
