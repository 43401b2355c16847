/* One get, write or delete, across the replicas of its key: whom to ask, and when it is done. */
#pragma once

#include "tcpstore/cluster.h"

struct operations;

struct operation_hooks {
    void *context;
    /* The record that the caller last wrote under this key, or NULL if it holds none. */
    const struct item *(*latest)(void *context, const struct item *key);
    /* Called for every operation, ahead of its own callback. */
    void (*finished)(void *context, enum verb verb, const struct item *item,
                     const struct tcpstore_result *result);
};

struct operations *operations_new(struct cluster *cluster, const struct operation_hooks *hooks);

/* After cluster_stop(). Finishes what is left. */
void operations_free(struct operations *all);

/* Takes a reference to the item. VERB_RENEW is TAKEN if a server has a higher version. */
void operation_start(struct operations *all, enum verb verb, struct item *item, tcpstore_done *done,
                     void *context);

/* An add that is known to lose to `other`, without asking anybody. */
void operation_start_lost(struct operations *all, struct item *item, struct item *other,
                          tcpstore_done *done, void *context);

/* Finishes those that had nobody to ask. */
void operations_finish_idle(struct operations *all);

/* Looks at every operation again, after a server has become late or gone down. */
void operations_review(struct operations *all);
