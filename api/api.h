/* The controller's front: it listens, follows the store's leadership, loads the site for each term
 * and answers requests. One thread calls. */
#pragma once

#include "api/http.h"
#include "controller/store.h"

struct api;

/* `rate` is how many requests a second a token may make, unless it is an operator's. A store that
 * leads at once is loaded at once, and failing that is an error. */
struct api *api_new(uv_loop_t *loop, struct store *store, unsigned rate, GError **error);

bool api_listen(struct api *api, const struct http_options *options, GError **error);

/* The loop must run once more to finish closing. */
void api_free(struct api *api);
