/* Connections to other daemons' control sockets. */
#pragma once

/* A blocking stream on which connecting, reading and writing each give up after `patience_ms`; or
 * -1, with errno set. */
int unix_dial(const char *path, int patience_ms);
