#include "lib/remote.h"

#define UNIX_SCHEME "unix:"

char **remote_servers(const char *list, GError **error)
{
    g_auto(GStrv) servers = g_strsplit(list, ",", -1);

    for (char **server = servers; *server; server++) {
        if (!g_str_has_prefix(g_strstrip(*server), "http://") &&
            !g_str_has_prefix(*server, "https://") && !g_str_has_prefix(*server, UNIX_SCHEME)) {
            fail(error, ERROR_INVALID,
                 "the server \"%s\" must start with https://, http:// or unix:", *server);
            return NULL;
        }
        if (g_str_has_suffix(*server, "/"))
            (*server)[strlen(*server) - 1] = '\0';
    }
    return g_steal_pointer(&servers);
}

char *remote_authorization(const char *file, const char *token, GError **error)
{
    g_autofree char *text = file ? NULL : g_strdup(token);

    if (file && !g_file_get_contents(file, &text, NULL, error))
        return NULL;
    if (*g_strstrip(text) && !strpbrk(text, "\r\n"))
        return g_strconcat("Authorization: Bearer ", text, NULL);
    fail(error, ERROR_INVALID, "%s must be one line", file ?: "the token");
    return NULL;
}

void remote_aim(CURL *curl, const char *server, const char *path, const char *ca_file)
{
    const bool local = g_str_has_prefix(server, UNIX_SCHEME);
    g_autofree char *url = g_strconcat(local ? "http://tutti" : server, path, NULL);

    curl_easy_setopt(curl, CURLOPT_URL, url);
    curl_easy_setopt(curl, CURLOPT_UNIX_SOCKET_PATH, local ? server + strlen(UNIX_SCHEME) : NULL);
    curl_easy_setopt(curl, CURLOPT_PROXY, "");
    if (ca_file) {
        curl_easy_setopt(curl, CURLOPT_CAINFO, ca_file);
        curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
    }
}
