/* How the CLI and the agents reach a controller: its addresses, the token, and whom to trust. */
#pragma once

#include <curl/curl.h>

#include "lib/util.h"

#define LOCAL_SOCKET "/run/tutti/api.sock"

/* From "URL[,URL]", each https://HOST:PORT, http://HOST:PORT or unix:PATH. For g_strfreev(). */
char **remote_servers(const char *list, GError **error);

/* The Authorization header, with no line end, for the token in `file` or, if that is NULL, for
 * `token`. To be freed. */
char *remote_authorization(const char *file, const char *token, GError **error);

/* Points a handle at a path of one of those servers, past any proxy. With a `ca_file`, the system's
 * authorities are not trusted. */
void remote_aim(CURL *curl, const char *server, const char *path, const char *ca_file);
