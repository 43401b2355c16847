/* Everything that a leader holds. It is loaded when a term begins and dropped whole when it ends.
 */
#pragma once

#include "api/intent.h"
#include "api/tokens.h"

struct state {
    struct site *site;
    struct intent *intent;
    struct tokens *tokens;
    struct events *events;

    void (*progress)(void *context); /* Whoever waits for the site should look again. */
    void *context;
};

/* The site is loaded and not started. `progress` may be NULL. */
struct state *state_load(uv_loop_t *loop, struct store *store, void (*progress)(void *context),
                         void *context, GError **error);
void state_free(struct state *state);
