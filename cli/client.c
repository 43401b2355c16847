#include "cli/client.h"

#include <glob.h>
#include <string.h>
#include <unistd.h>

#include "cli/output.h"
#include "lib/remote.h"
#include "lib/schema.h"

#define TESTBED_SOCKETS "/run/tutti/testbed/%s/controller-*/api.sock"

#define CONNECT_TIMEOUT_MS 2000
#define PROBE_TIMEOUT_MS 1000
#define ELECTION_MS 10000 /* How long to go round the addresses while none is the leader. */
#define RETRY_MS 100
#define PATIENCE_MS 2000 /* A call that takes longer is mentioned. */

static char *server_list, *token_file, *ca_file;
static double timeout_s = 120;

const GOptionEntry client_options[] = {
    {"server", 0, 0, G_OPTION_ARG_FILENAME, &server_list,
     "The controllers, or unix:PATH (default $TUTTI_SERVER, else a local socket)", "URL[,URL]"},
    {"token-file", 0, 0, G_OPTION_ARG_FILENAME, &token_file,
     "A file with the token (default: $TUTTI_TOKEN holds it)", "FILE"},
    {"ca-file", 0, 0, G_OPTION_ARG_FILENAME, &ca_file,
     "Who signed the controllers' certificates (default $TUTTI_CA_FILE, else the system's)",
     "FILE"},
    {"timeout", 0, 0, G_OPTION_ARG_DOUBLE, &timeout_s,
     "Give up on an answer or a rollout after this long (default 120)", "SECONDS"},
    G_OPTION_ENTRY_NULL,
};

static struct {
    CURL *curl;
    struct curl_slist *headers;
    char **servers;
    size_t current;
    bool trusted; /* The current server has answered as the leader. */
} client;

/* Finding the controller. */

static const char *setting(const char *option, const char *variable)
{
    const char *value = option ? option : g_getenv(variable);
    return value && *value ? value : NULL;
}

static char **local_servers(GError **error)
{
    const char *testbed = setting(NULL, "TUTTI_TESTBED");
    g_autoptr(GStrvBuilder) found = g_strv_builder_new();
    if (!testbed && access(LOCAL_SOCKET, F_OK) == 0) {
        g_strv_builder_add(found, "unix:" LOCAL_SOCKET);
        return g_strv_builder_end(found);
    }
    g_autofree char *pattern = g_strdup_printf(TESTBED_SOCKETS, testbed ? testbed : "default");
    glob_t sockets;
    if ((testbed && !name_is_valid(testbed)) || glob(pattern, 0, NULL, &sockets) != 0) {
        fail(error, ERROR_UNAVAILABLE,
             "found no controller at %s: give --server, or start one with \"tutti testbed up\"",
             testbed ? pattern : LOCAL_SOCKET);
        return NULL;
    }
    for (size_t i = 0; i < sockets.gl_pathc; i++) {
        g_autofree char *server = g_strconcat("unix:", sockets.gl_pathv[i], NULL);
        g_strv_builder_add(found, server);
    }
    globfree(&sockets);
    return g_strv_builder_end(found);
}

static bool add_token(GError **error)
{
    const char *token = setting(NULL, "TUTTI_TOKEN");
    if (!token_file && !token)
        return true;
    g_autofree char *header = remote_authorization(token_file, token, error);
    if (header)
        client.headers = curl_slist_append(client.headers, header);
    return header;
}

static bool prepare(GError **error)
{
    if (client.curl)
        return true;
    if (!(timeout_s > 0 && timeout_s <= 1e6))
        return fail(error, ERROR_INVALID, "--timeout must be above 0 and at most a million");
    const char *list = setting(server_list, "TUTTI_SERVER");
    client.servers = list ? remote_servers(list, error) : local_servers(error);
    if (!client.servers || !add_token(error))
        return false;
    client.headers = curl_slist_append(client.headers, "Content-Type: application/json");
    client.trusted = !client.servers[1];
    client.curl = curl_easy_init();
    return true;
}

void client_close(void)
{
    g_clear_pointer(&client.curl, curl_easy_cleanup);
    g_clear_pointer(&client.headers, curl_slist_free_all);
    g_clear_pointer(&client.servers, g_strfreev);
}

/* One request to one server. */

struct call {
    const char *method, *path, *body;
    long timeout_ms;
    int64_t mention_at;
    int64_t began;

    GString *reply;
    bool elsewhere; /* It failed, and another server or another moment may do better. */
    bool answered;
};

static size_t on_data(char *data, size_t size UNUSED, size_t length, void *reply)
{
    g_string_append_len(reply, data, length);
    return length;
}

static int on_transfer(void *context, curl_off_t a UNUSED, curl_off_t b UNUSED, curl_off_t c UNUSED,
                       curl_off_t d UNUSED)
{
    struct call *call = context;
    if (now_ms() >= call->mention_at) {
        output_progress("waiting for the controller's answer (%ld s)",
                        (now_ms() - call->began) / 1000);
        call->mention_at = now_ms() + 5000;
    }
    return 0;
}

static CURLcode transfer(const char *server, struct call *call, char *cause)
{
    CURL *curl = client.curl;

    curl_easy_reset(curl);
    remote_aim(curl, server, call->path, setting(ca_file, "TUTTI_CA_FILE"));
    curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, call->method);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, client.headers);
    if (call->body)
        curl_easy_setopt(curl, CURLOPT_POSTFIELDS, call->body);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT_MS);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, call->timeout_ms);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_data);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, g_string_truncate(call->reply, 0));
    curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_transfer);
    curl_easy_setopt(curl, CURLOPT_XFERINFODATA, call);
    curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, cause);
    CURLcode code = curl_easy_perform(curl);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, NULL);
    return code;
}

static void fail_transfer(const char *server, struct call *call, CURLcode code, const char *cause,
                          GError **error)
{
    long sent = 0, os_error = 0;
    curl_easy_getinfo(client.curl, CURLINFO_REQUEST_SIZE, &sent);
    curl_easy_getinfo(client.curl, CURLINFO_OS_ERRNO, &os_error);
    if (code == CURLE_COULDNT_CONNECT && os_error)
        cause = g_strerror(os_error);
    else if (!*cause)
        cause = curl_easy_strerror(code);

    /* A write that may have arrived is not sent again behind the user's back. */
    call->elsewhere =
        !sent || g_str_equal(call->method, "GET") || g_str_has_prefix(call->path, "/v1/wait");
    fail(error, ERROR_UNAVAILABLE, "%s: %s%s%s", server, cause,
         code == CURLE_PEER_FAILED_VERIFICATION ? " (see --ca-file)" : "",
         call->elsewhere ? "" : "; the change may or may not have been made");
}

static void fail_problem(const char *server, long status, const json_t *problem, GError **error)
{
    enum error_code code = status == 400 || status == 413 || status == 422 ? ERROR_INVALID
                           : status == 404                                 ? ERROR_NOT_FOUND
                           : status == 409 || status == 412                ? ERROR_CONFLICT
                                                                           : ERROR_FAILED;
    const char *detail = member_text(problem, "detail");
    if (json_is_string(json_object_get(problem, "pointer")))
        fail_at(error, code, member_text(problem, "pointer"), "%s", member_text(problem, "cause"));
    else if (!*detail)
        fail(error, ERROR_FAILED, "%s answered %ld, and not as a controller does", server, status);
    else if (status == 503)
        fail(error, ERROR_UNAVAILABLE, "%s: %s", server, detail);
    else
        fail(error, code, "%s%s", detail, status == 401 ? ": set TUTTI_TOKEN or --token-file" : "");
}

static json_t *call_server(const char *server, struct call *call, GError **error)
{
    char cause[CURL_ERROR_SIZE] = "";
    CURLcode code = transfer(server, call, cause);
    if (code) {
        fail_transfer(server, call, code, cause, error);
        return NULL;
    }
    long status;
    curl_easy_getinfo(client.curl, CURLINFO_RESPONSE_CODE, &status);
    g_autoptr(json_t) reply = json_loadb(call->reply->str, call->reply->len, 0, NULL);
    if (reply && status / 100 == 2)
        return g_steal_pointer(&reply);
    call->answered = true;
    call->elsewhere = status == 503 || status == 429;
    fail_problem(server, status, reply, error);
    return NULL;
}

/* Going round the servers. */

/* A server that accepts and then hangs would use up the whole timeout, so where there is a choice
 * it is first asked something quick. */
static json_t *probe_and_call(const char *server, struct call *call, GError **error)
{
    if (!client.trusted) {
        struct call probe = {.method = "GET",
                             .path = "/healthz",
                             .timeout_ms = PROBE_TIMEOUT_MS,
                             .mention_at = NEVER,
                             .reply = call->reply};
        g_autoptr(json_t) health = call_server(server, &probe, error);
        call->answered |= probe.answered;
        call->elsewhere = true;
        if (!health)
            return NULL;
        client.trusted = true;
    }
    return call_server(server, call, error);
}

static json_t *call_round(struct call *call, GError **error)
{
    size_t n_servers = g_strv_length(client.servers);
    g_autoptr(GString) causes = g_string_new(NULL);
    for (size_t i = 0; i < n_servers; i++) {
        g_autoptr(GError) cause = NULL;
        json_t *reply = probe_and_call(client.servers[client.current], call, &cause);
        if (reply || !call->elsewhere) {
            if (cause)
                g_propagate_error(error, g_steal_pointer(&cause));
            return reply;
        }
        g_string_append_printf(causes, "%s%s", i ? "; " : "", cause->message);
        client.current = (client.current + 1) % n_servers;
        client.trusted = n_servers == 1;
    }
    fail(error, ERROR_UNAVAILABLE, "%s", causes->str);
    return NULL;
}

/* `patient` goes on even if no server answers at all, as while the only one restarts. */
static json_t *call_leader(const char *method, const char *path, const json_t *body,
                           long timeout_ms, bool patient, GError **error)
{
    g_autofree char *text = body ? json_dumps(body, JSON_COMPACT | JSON_ENCODE_ANY) : NULL;
    g_autoptr(GString) buffer = g_string_new(NULL);
    int64_t began = now_ms(), deadline = began + MIN(ELECTION_MS, (int64_t)(timeout_s * 1000));
    for (bool mentioned = false;; g_usleep(RETRY_MS * 1000)) {
        struct call call = {.method = method,
                            .path = path,
                            .body = text,
                            .timeout_ms = timeout_ms,
                            .began = began,
                            .mention_at = now_ms() + PATIENCE_MS,
                            .reply = buffer};
        g_autoptr(GError) cause = NULL;
        json_t *reply = call_round(&call, &cause);
        if (reply)
            return reply;
        if (!call.elsewhere || !(call.answered || patient) || now_ms() >= deadline) {
            g_propagate_error(error, g_steal_pointer(&cause));
            return NULL;
        }
        if (!mentioned)
            output_progress("trying again: %s", cause->message);
        mentioned = true;
    }
}

json_t *client_call(const char *method, const char *path, const json_t *body, GError **error)
{
    return prepare(error) ? call_leader(method, path, body, MAX(timeout_s * 1000, 1), false, error)
                          : NULL;
}

json_t *client_list(const char *path, GError **error)
{
    g_autoptr(json_t) all = json_array();
    for (g_autofree char *next = g_strdup(path); next;) {
        g_autoptr(json_t) page = client_call("GET", next, NULL, error);
        if (!page)
            return NULL;
        json_array_extend(all, json_object_get(page, "items"));
        g_autofree char *after = g_uri_escape_string(member_text(page, "next"), NULL, false);
        g_free(next);
        next =
            *after ? g_strconcat(path, strchr(path, '?') ? "&" : "?", "after=", after, NULL) : NULL;
    }
    return g_steal_pointer(&all);
}

bool client_is_ready(const json_t *progress)
{
    size_t i;
    json_t *problem;
    json_array_foreach(json_object_get(progress, "problems"), i, problem)
        output_progress("warning: %s", json_string_value(problem) ?: "");
    return member_bool(progress, "ready");
}

bool client_wait(const json_t *subjects, GError **error)
{
    if (!prepare(error))
        return false;
    int64_t began = now_ms(), said_at = 0;
    g_autofree char *said = NULL;
    for (;;) {
        g_autoptr(json_t) progress =
            call_leader("POST", "/v1/wait?wait=1", subjects, ELECTION_MS / 2, true, error);
        if (!progress) {
            g_prefix_error(error, "the change is stored, but its rollout cannot be followed: ");
            return false;
        }
        if (client_is_ready(progress))
            return true;
        const char *waiting = member_text(progress, "waiting");
        if (now_ms() - began >= timeout_s * 1000)
            return fail(error, ERROR_UNAVAILABLE,
                        "the change is stored, but after %g s it still waits for %s", timeout_s,
                        waiting);
        if (g_strcmp0(said, waiting) != 0 || now_ms() - said_at >= 10000) {
            output_progress("waiting for %s", waiting);
            g_free(said);
            said = g_strdup(waiting);
            said_at = now_ms();
        }
    }
}

char *client_path(const char *pattern, ...)
{
    GString *path = g_string_new(NULL);
    va_list args;
    va_start(args, pattern);
    for (const char *hole; (hole = strstr(pattern, "{}")); pattern = hole + 2) {
        g_string_append_len(path, pattern, hole - pattern);
        g_string_append_uri_escaped(path, va_arg(args, const char *), NULL, false);
    }
    va_end(args);
    return g_string_free(g_string_append(path, pattern), false);
}
