/* What agents send the controller. Each hello begins a session for the node that it names, and the
 * lines after it are that node's. Time passes between lines. */
#include "controller/state.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

struct run {
    struct site *site;
    struct node *node;
};

static void on_event(void *context UNUSED, const char *tenant UNUSED, const char *kind UNUSED,
                     const char *subject UNUSED, const char *message UNUSED)
{
}

static void on_progress(void *context UNUSED)
{
}

static bool on_message(void *context, const char *type, json_t *message, GError **error UNUSED)
{
    struct run *run = context;
    g_autofree char *own_type = g_strdup(type);

    if (!strcmp(type, "hello")) {
        if ((run->node = node_identify(run->site, message, NULL, NULL))) {
            if (run->node->outbox)
                node_hang_up(run->site, run->node);
            node_welcome(run->site, run->node);
            site_migrate(run->site, "default", "tcp", run->node->name, NULL);
        }
    } else if (run->node) {
        node_receive(run->site, run->node, own_type, message);
    }
    run->site->now += 2 * SITE_TICK_MS;
    site_tick(run->site);
    site_step(run->site);
    return true;
}

static void put_services(struct site *site)
{
    struct backend_spec backends[] = {
        {.address = addr_from_v4(g_htonl(0x0a000002)), .port = 80, .weight = 1},
        {.address = addr_from_v4(g_htonl(0x0a000102)), .port = 80, .weight = 2},
    };

    for (int protocol = PROTOCOL_TCP; protocol <= PROTOCOL_HTTP; protocol++) {
        const struct service_spec spec = {
            .settings = {.tenant = "default",
                         .name = (char *)protocol_names[protocol],
                         .vip = addr_from_v4(g_htonl(0xc6120001 + protocol)),
                         .protocol = protocol,
                         .port = 80,
                         .dispatch = protocol == PROTOCOL_UDP ? DISPATCH_ADAPTIVE : DISPATCH_HASH,
                         .snat = protocol == PROTOCOL_TCP,
                         .health.type = CHECK_TCP},
            .backends = backends,
            .n_backends = G_N_ELEMENTS(backends),
            .weight_classes = 4,
        };

        site_put_service(site, &spec);
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const struct site_hooks hooks = {NULL, on_event, on_progress};
    g_autoptr(json_t) settings = json_pack("{ss}", "transit", "198.19.0.0/24");
    struct store *store = store_open(":memory:", NULL, NULL);
    struct run run = {.site = site_open(store, &hooks, 1, 0, NULL)};
    struct lines lines = {.limit = 4096};

    site_set_settings(run.site, settings);
    put_services(run.site);
    site_start(run.site);
    site_step(run.site);
    lines_feed(&lines, (const char *)data, size, on_message, &run, NULL);
    lines_clear(&lines);
    json_decref(site_nodes(run.site));
    json_decref(site_service_status(run.site, "default", "tcp"));
    site_free(run.site);

    /* Whatever they said, what was stored must load. */
    run.site = site_open(store, &hooks, 1, 0, NULL);
    g_assert(run.site);
    site_free(run.site);
    store_close(store);
    return 0;
}
