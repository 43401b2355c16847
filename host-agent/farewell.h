/* Ends a TCP connection that the host has stopped carrying, so that neither end waits for ever. */
#pragma once

#include "host-agent/layout.h"
#include "lib/util.h"

struct farewell {
    int sockets[2]; /* Raw, for IPv4 and IPv6; -1 where the host lacks the family. */
};

struct farewell farewell_open(void);
void farewell_close(struct farewell *farewell);

/* Sends each end a reset in the other's name. If one is lost, that end's next packet draws another.
 */
void farewell_send(const struct farewell *farewell, const struct connection *connection);
