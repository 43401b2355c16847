#include "lib/agent_options.h"

#include <net/if.h>

#include "lib/log.h"
#include "lib/remote.h"

#define DEFAULT_SERVER "unix:" LOCAL_SOCKET

static bool take_addresses(struct agent_identity *identity, char **texts, GError **error)
{
    if (!texts)
        return fail(error, ERROR_INVALID, "--address is required: this node's fabric address");
    for (; *texts; texts++) {
        struct addr address;

        if (!addr_parse(*texts, &address) || !addr_is_set(&address))
            return fail(error, ERROR_INVALID, "--address: \"%s\" is not an IP address", *texts);

        struct addr *slot = addr_is_v4(&address) ? &identity->address : &identity->address6;

        if (addr_is_set(slot))
            return fail(error, ERROR_INVALID, "--address: %s is the second of its family", *texts);
        *slot = address;
    }
    return true;
}

static bool take_metrics(struct agent_options *options, const char *text, GError **error)
{
    if (!text)
        return addr_parse("127.0.0.1", &options->metrics_address);
    if (strcmp(text, "none") &&
        !endpoint_parse(text, &options->metrics_address, &options->metrics_port))
        return fail(error, ERROR_INVALID, "--metrics: \"%s\" is not ADDRESS:PORT or none", text);
    return true;
}

bool agent_options_parse(struct agent_options *options, int argc, char **argv,
                         const struct agent_ops *ops, GError **error)
{
    struct agent_identity *identity = &options->identity;
    g_autoptr(GOptionContext) context = g_option_context_new(NULL);
    g_autofree char *servers = NULL, *metrics = NULL;
    g_auto(GStrv) addresses = NULL;
    gboolean verbose = false;
    const GOptionEntry entries[] = {
        {"server", 0, 0, G_OPTION_ARG_FILENAME, &servers,
         "The controllers (default " DEFAULT_SERVER ")", "URL[,URL]"},
        {"token-file", 0, 0, G_OPTION_ARG_FILENAME, &options->token_file,
         "A file with this node's token", "FILE"},
        {"ca-file", 0, 0, G_OPTION_ARG_FILENAME, &options->ca_file,
         "Who signed the controllers' certificates (default: the system's authorities)", "FILE"},
        {"name", 0, 0, G_OPTION_ARG_STRING, &identity->name,
         "This node's name (default: the host name)", "NAME"},
        {"address", 0, 0, G_OPTION_ARG_STRING_ARRAY, &addresses,
         "This node's address in the fabric, once for each family", "ADDRESS"},
        {"state-dir", 0, 0, G_OPTION_ARG_FILENAME, &identity->state_dir,
         "What outlives a restart (default /run/tutti/ROLE)", "DIR"},
        {"metrics", 0, 0, G_OPTION_ARG_STRING, &metrics,
         "Where to serve /metrics, or none (default: on loopback)", "ADDRESS:PORT"},
        {"verbose", 'v', 0, G_OPTION_ARG_NONE, &verbose, "Log details", NULL},
        {"version", 0, 0, G_OPTION_ARG_NONE, &options->version, "Print the version", NULL},
        G_OPTION_ENTRY_NULL,
    };

    g_option_context_set_summary(context, ops->summary);
    if (ops->options)
        g_option_context_add_main_entries(context, ops->options, NULL);
    g_option_context_add_main_entries(context, entries, NULL);
    if (!g_option_context_parse(context, &argc, &argv, error))
        return false;
    if (argc > 1)
        return fail(error, ERROR_INVALID, "unexpected argument \"%s\"", argv[1]);
    if (options->version)
        return true;

    log_set_verbose(verbose);
    if (!identity->name)
        identity->name = g_strdup(g_get_host_name());
    if (!identity->state_dir)
        identity->state_dir = g_build_filename("/run/tutti", ops->role, NULL);
    options->metrics_port = ops->metrics_port;
    options->servers = remote_servers(servers && *servers ? servers : DEFAULT_SERVER, error);
    return options->servers && take_addresses(identity, addresses, error) &&
           take_metrics(options, metrics, error);
}

void agent_options_clear(struct agent_options *options)
{
    g_free(options->identity.name);
    g_free(options->identity.state_dir);
    g_strfreev(options->servers);
    g_free(options->token_file);
    g_free(options->ca_file);
}

bool agent_option_in_range(const char *name, int value, int least, int most, GError **error)
{
    return (value >= least && value <= most) ||
           fail(error, ERROR_INVALID, "--%s: %d is not from %d to %d", name, value, least, most);
}

bool agent_interfaces_exist(char *const *interfaces, GError **error)
{
    if (!interfaces)
        return fail(error, ERROR_INVALID,
                    "--interface is required: this node's link to the fabric");
    for (; *interfaces; interfaces++) {
        if (!if_nametoindex(*interfaces))
            return fail(error, ERROR_INVALID, "--interface: there is no interface %s", *interfaces);
    }
    return true;
}
