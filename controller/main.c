#include <locale.h>
#include <signal.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

#include "api/endpoints.h"
#include "lib/log.h"

#define DEFAULT_LISTEN "127.0.0.1:9480"
#define DEFAULT_SOCKET "/run/tutti/api.sock"
#define DEFAULT_STORE "/var/lib/tutti/tutti.db"

static struct {
    char **listen;
    char *socket, *store, *tls_cert, *tls_key;
    char *name, *etcd_ca, *etcd_cert, *etcd_key;
    int rate, max_connections, max_per_address;
    gboolean plaintext, verbose, version, openapi;
} options = {.rate = 500, .max_connections = 65536, .max_per_address = 256};

static const GOptionEntry entries[] = {
    {"listen", 0, 0, G_OPTION_ARG_STRING_ARRAY, &options.listen,
     "Serve the API here; repeatable, or none (default " DEFAULT_LISTEN ")", "ADDRESS:PORT"},
    {"socket", 0, 0, G_OPTION_ARG_FILENAME, &options.socket,
     "A Unix socket whose users are operators, or none (default " DEFAULT_SOCKET ")", "PATH"},
    {"tls-cert", 0, 0, G_OPTION_ARG_FILENAME, &options.tls_cert,
     "Serve TLS with this certificate chain", "FILE"},
    {"tls-key", 0, 0, G_OPTION_ARG_FILENAME, &options.tls_key, "Its key", "FILE"},
    {"plaintext", 0, 0, G_OPTION_ARG_NONE, &options.plaintext,
     "Allow listening beyond loopback without TLS", NULL},
    {"store", 0, 0, G_OPTION_ARG_FILENAME, &options.store,
     "A SQLite file, or etcd[s]://HOST:PORT,...[/PREFIX] (default " DEFAULT_STORE ")", "WHERE"},
    {"etcd-ca", 0, 0, G_OPTION_ARG_FILENAME, &options.etcd_ca, "Who signed etcd's certificates",
     "FILE"},
    {"etcd-cert", 0, 0, G_OPTION_ARG_FILENAME, &options.etcd_cert, "A client certificate for etcd",
     "FILE"},
    {"etcd-key", 0, 0, G_OPTION_ARG_FILENAME, &options.etcd_key, "Its key", "FILE"},
    {"name", 0, 0, G_OPTION_ARG_STRING, &options.name,
     "This controller's name in elections (default: the host name)", "NAME"},
    {"rate-limit", 0, 0, G_OPTION_ARG_INT, &options.rate,
     "Requests a second for each token but operators' (default 500)", "N"},
    {"max-connections", 0, 0, G_OPTION_ARG_INT, &options.max_connections,
     "On each address and on the socket (default 65536)", "N"},
    {"max-connections-per-client", 0, 0, G_OPTION_ARG_INT, &options.max_per_address,
     "From one address, except on loopback (default 256)", "N"},
    {"openapi", 0, 0, G_OPTION_ARG_NONE, &options.openapi, "Print the OpenAPI document", NULL},
    {"verbose", 'v', 0, G_OPTION_ARG_NONE, &options.verbose, "Log every request", NULL},
    {"version", 0, 0, G_OPTION_ARG_NONE, &options.version, "Print the version", NULL},
    G_OPTION_ENTRY_NULL,
};

static bool parse_options(int argc, char **argv, GError **error)
{
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    g_option_context_set_summary(context, "Holds what tenants ask for, places each VIP, and tells "
                                          "the agents what to install.");
    g_option_context_add_main_entries(context, entries, NULL);
    if (!g_option_context_parse(context, &argc, &argv, error))
        return false;
    if (argc > 1)
        return fail(error, ERROR_INVALID, "unexpected argument \"%s\"", argv[1]);
    if (!options.tls_cert != !options.tls_key)
        return fail(error, ERROR_INVALID, "--tls-cert and --tls-key go together");
    if (!options.etcd_cert != !options.etcd_key)
        return fail(error, ERROR_INVALID, "--etcd-cert and --etcd-key go together");
    if (options.rate < 1 || options.max_connections < 1 || options.max_per_address < 1)
        return fail(error, ERROR_INVALID, "limits must be at least 1");
    return true;
}

static bool is_loopback(const struct addr *address)
{
    static const struct addr loopback6 = {.bytes[15] = 1};
    return addr_is_v4(address) ? address->bytes[12] == 127 : addr_equal(address, &loopback6);
}

/* Every listener is checked before the store is touched. */
static bool plan_listeners(GArray *listeners, const char *certificate, const char *key,
                           GError **error)
{
    static char *fallback[] = {DEFAULT_LISTEN, NULL};
    for (char **text = options.listen ?: fallback; *text; text++) {
        struct http_options tcp = {
            .certificate = certificate, .key = key, .max_connections = options.max_connections};
        if (g_str_equal(*text, "none"))
            continue;
        if (!endpoint_parse(*text, &tcp.address, &tcp.port))
            return fail(error, ERROR_INVALID, "--listen: \"%s\" is not ADDRESS:PORT or none",
                        *text);
        if (!is_loopback(&tcp.address) && !certificate && !options.plaintext)
            return fail(error, ERROR_INVALID,
                        "--listen %s would take tokens in the clear: give --tls-cert and "
                        "--tls-key, or --plaintext",
                        *text);
        tcp.max_connections_per_address = is_loopback(&tcp.address) ? 0 : options.max_per_address;
        g_array_append_val(listeners, tcp);
    }
    struct http_options local = {.socket_path = options.socket ?: DEFAULT_SOCKET,
                                 .max_connections = options.max_connections};
    if (!g_str_equal(local.socket_path, "none"))
        g_array_append_val(listeners, local);
    return listeners->len || fail(error, ERROR_INVALID, "there is nowhere to listen");
}

/* An agent takes one descriptor, and three under TLS. */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;
    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

static void on_signal(uv_signal_t *signal, int number)
{
    log_info("stopping on %s; agents keep what they have", g_strsignal(number));
    uv_stop(signal->loop);
}

static void run_until_signal(uv_loop_t *loop)
{
    static uv_signal_t handles[2];
    static const int numbers[] = {SIGTERM, SIGINT};
    for (size_t i = 0; i < G_N_ELEMENTS(handles); i++) {
        uv_signal_init(loop, &handles[i]);
        uv_signal_start(&handles[i], on_signal, numbers[i]);
    }
    uv_run(loop, UV_RUN_DEFAULT);
    for (size_t i = 0; i < G_N_ELEMENTS(handles); i++)
        uv_close((uv_handle_t *)&handles[i], NULL);
}

static bool serve(GError **error)
{
    g_autofree char *certificate = NULL, *key = NULL;
    g_autoptr(GArray) listeners = g_array_new(false, false, sizeof(struct http_options));
    if (options.tls_cert && (!g_file_get_contents(options.tls_cert, &certificate, NULL, error) ||
                             !g_file_get_contents(options.tls_key, &key, NULL, error)))
        return false;
    if (!plan_listeners(listeners, certificate, key, error))
        return false;

    struct store_options store_options = {options.name ?: g_get_host_name(), options.etcd_ca,
                                          options.etcd_cert, options.etcd_key};
    struct store *store = store_open(options.store ?: DEFAULT_STORE, &store_options, error);
    if (!store)
        return false;

    uv_loop_t *loop = uv_default_loop();
    struct api *api = api_new(loop, store, options.rate, error);
    bool ok = api;
    for (size_t i = 0; ok && i < listeners->len; i++)
        ok = api_listen(api, &g_array_index(listeners, struct http_options, i), error);
    if (ok)
        run_until_signal(loop);

    api_free(api);
    uv_run(loop, UV_RUN_DEFAULT);
    uv_loop_close(loop);
    store_close(store);
    return ok;
}

int main(int argc, char **argv)
{
    setlocale(LC_CTYPE, "");
    g_autoptr(GError) error = NULL;
    if (!parse_options(argc, argv, &error)) {
        fprintf(stderr, "tutti-controller: %s\nTry --help.\n", error->message);
        return 2;
    }
    if (options.version)
        return puts("tutti-controller " TUTTI_VERSION) < 0;
    if (options.openapi) {
        g_autoptr(json_t) document = openapi_document();
        return json_dumpf(document, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(15)) < 0 ||
               puts("") < 0;
    }

    log_set_verbose(options.verbose);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    raise_descriptor_limit();
    if (sodium_init() < 0)
        fail(&error, ERROR_FAILED, "cannot start libsodium");
    else if (serve(&error))
        return 0;
    log_error("%s", error->message);
    return error_exit_status(error);
}
