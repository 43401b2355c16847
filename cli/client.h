/* Calls to the controller's API. The first call finds the controller from the common options and
 * the environment. A call tries each address in turn until one is the leader, and says on standard
 * error what it waits for if that is slow. Results are new references. */
#pragma once

#include "lib/util.h"

/* --server, --token-file, --ca-file and --timeout. */
extern const GOptionEntry client_options[];

/* For the commands that call client_wait(). */
#define NO_WAIT_OPTION(variable)                                                                   \
    {                                                                                              \
        "no-wait", 0, 0, G_OPTION_ARG_NONE, variable, "Return once the change is stored", NULL     \
    }

/* `path` starts with "/", and `body` may be NULL. A problem that the controller reports becomes an
 * error with the matching code, and with its pointer if it has one (see lib/schema.h). */
json_t *client_call(const char *method, const char *path, const json_t *body, GError **error);

/* Every item of a paged list, as one array. */
json_t *client_list(const char *path, GError **error);

/* Whether a reply says that its change is installed. Prints the warnings that come with that. */
bool client_is_ready(const json_t *progress);

/* Returns when the controller waits for nothing about these: {"services": [{"tenant", "name"}],
 * "nodes": [NAME], "site": true}. Fails after --timeout. */
bool client_wait(const json_t *subjects, GError **error);

/* Puts each argument, percent-encoded, in the place of a "{}" of `pattern`. To be freed. */
char *client_path(const char *pattern, ...);

void client_close(void);
