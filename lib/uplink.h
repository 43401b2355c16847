/* An agent's connection to the controller: dials each address in turn, upgrades to the agent
 * protocol, carries messages, and dials again for as long as it lives. */
#pragma once

#include <uv.h>

#include "lib/lines.h"

struct uplink;

struct uplink_options {
    char **servers;         /* URLs, or unix:PATH. */
    const char *token_file; /* Read at each dial, so a token can be replaced. May be NULL. */
    const char *ca_file;    /* NULL for the system's authorities. */
};

struct uplink_handlers {
    void (*opened)(void *context);
    message_handler *message;
    void (*caught_up)(void *context); /* Every message that had come has been handled. */
};

/* The options and handlers must outlive the uplink. */
struct uplink *uplink_new(uv_loop_t *loop, const struct uplink_options *options,
                          const struct uplink_handlers *handlers, void *context);

/* Closes the connection and stops dialling. Free it after the loop has ended. */
void uplink_stop(struct uplink *uplink);
void uplink_free(struct uplink *uplink);

bool uplink_is_open(const struct uplink *uplink);

/* Takes the reference to `body`. With no connection the message is dropped. */
void uplink_send(struct uplink *uplink, const char *type, json_t *body);
