/* An agent's copy of its configuration, kept up to date from the controller's messages. Records
 * take effect only at a commit, so the copy is always one whole generation. No I/O. */
#pragma once

#include "lib/agent.h"

struct replica;

struct replica *replica_new(void);
void replica_free(struct replica *replica);

/* A session begins: forgets uncommitted records, and takes the next commit as a snapshot. */
void replica_begin(struct replica *replica);

/* Takes a "site", "service", "route", "remove" or "commit" message. */
bool replica_takes(const char *type);
bool replica_receive(struct replica *replica, const char *type, const json_t *message,
                     GError **error);

/* NULL before the first commit. */
const struct config *replica_config(const struct replica *replica);

/* What was committed since replica_installed(); NULL if nothing was. */
const struct config_change *replica_change(const struct replica *replica);

/* Clears the change, and only now frees the records that it replaced. */
void replica_installed(struct replica *replica);

/* Makes the change `everything`, if there is a configuration. */
void replica_touch_all(struct replica *replica);
