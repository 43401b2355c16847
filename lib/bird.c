#include "lib/bird.h"

#include <linux/rtnetlink.h>
#include <stdio.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#include "lib/netlink.h"

#define PATIENCE_MS 1000
#define RESCAN_AFTER_MS 100
#define POLL_US 200
#define BATCH 64 /* Changes in flight: fewer than BIRD's netlink socket can queue. */

/* Reply codes of the control socket. */
#define NO_SUCH_ROUTE 8001
#define FIRST_ERROR 8000

/* deploy/bird/tutti.conf tells the two kinds of announcement apart by the route's type. */
#define PREFERRED RTN_BLACKHOLE
#define YIELDING RTN_PROHIBIT
#define WITHDRAWN RTN_UNSPEC

struct bird {
    char *path;
    FILE *control; /* NULL while not connected. */
    struct netlink *netlink;
    GHashTable *routes;      /* The set of struct kernel_route in the kernel's table. */
    GHashTable *unconfirmed; /* The changes that BIRD has not been seen to have. */
    GString *reply;
};

static guint route_hash(gconstpointer route)
{
    return addr_key_hash(&((const struct kernel_route *)route)->prefix.addr);
}

static gboolean route_equal(gconstpointer a, gconstpointer b)
{
    const struct kernel_route *x = a, *y = b;

    return x->prefix.length == y->prefix.length && addr_equal(&x->prefix.addr, &y->prefix.addr);
}

static GHashTable *route_set_new(void)
{
    return g_hash_table_new_full(route_hash, route_equal, g_free, NULL);
}

static void route_set_add(GHashTable *set, const struct kernel_route *route)
{
    g_hash_table_add(set, g_memdup2(route, sizeof *route));
}

static void hang_up(struct bird *bird)
{
    if (bird->control)
        fclose(bird->control);
    bird->control = NULL;
}

/* Reads one reply into bird->reply and returns its code, or -1. Its last line is "DDDD text". */
static int read_reply(struct bird *bird)
{
    char line[1024];

    g_string_truncate(bird->reply, 0);
    while (fgets(line, sizeof line, bird->control)) {
        g_string_append(bird->reply, line);
        if (strspn(line, "0123456789") == 4 && line[4] == ' ')
            return g_ascii_strtoll(line, NULL, 10);
    }
    return -1;
}

static bool dial(struct bird *bird)
{
    const struct timeval patience = {.tv_sec = PATIENCE_MS / 1000};
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

    if (fd < 0)
        return false;
    g_strlcpy(address.sun_path, bird->path, sizeof address.sun_path);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
    bird->control = fdopen(fd, "r");
    return connect(fd, (struct sockaddr *)&address, sizeof address) == 0 && read_reply(bird) >= 0;
}

static bool say(struct bird *bird, const char *line)
{
    return send(fileno(bird->control), line, strlen(line), MSG_NOSIGNAL) == (ssize_t)strlen(line);
}

/* Runs a command, which ends in a newline, and leaves the answer in bird->reply. */
static bool ask(struct bird *bird, const char *command, GError **error)
{
    /* A connection that cannot be written to is one to a BIRD that has since been restarted. */
    if (bird->control && !say(bird, command))
        hang_up(bird);

    int code = bird->control || (dial(bird) && say(bird, command)) ? read_reply(bird) : -1;

    if (code < 0) {
        fail(error, ERROR_UNAVAILABLE, "BIRD does not answer at %s: %m", bird->path);
        hang_up(bird);
        return false;
    }
    if (code >= FIRST_ERROR && code != NO_SUCH_ROUTE)
        return fail(error, ERROR_UNAVAILABLE, "BIRD says '%s': does bird.conf include tutti.conf?",
                    g_strchomp(bird->reply->str));
    return true;
}

static bool reply_shows(const struct bird *bird, uint32_t type)
{
    if (strstr(bird->reply->str, " blackhole "))
        return type == PREFERRED;
    if (strstr(bird->reply->str, " prohibited "))
        return type == YIELDING;
    return type == WITHDRAWN;
}

static bool await_route(struct bird *bird, const struct kernel_route *route, GError **error)
{
    const char family = addr_is_v4(&route->prefix.addr) ? '4' : '6';
    g_autofree char *show =
        g_strdup_printf("show route %s/%u table tutti_routes%c\n", addr_text(&route->prefix.addr).s,
                        prefix_family_length(&route->prefix), family);
    g_autofree char *rescan = g_strdup_printf("reload in tutti_kernel%c\n", family);
    const int64_t start = now_ms();
    bool rescanned = false;

    while (ask(bird, show, error)) {
        if (reply_shows(bird, route->type))
            return true;
        if (now_ms() - start > PATIENCE_MS)
            return fail(error, ERROR_UNAVAILABLE, "BIRD has not learnt of %s from kernel table %d",
                        prefix_text(&route->prefix).s, BIRD_KERNEL_TABLE);
        /* The kernel drops notifications while BIRD is busy with other routes. */
        if (!rescanned && now_ms() - start > RESCAN_AFTER_MS) {
            if (!ask(bird, rescan, error))
                return false;
            rescanned = true;
        }
        g_usleep(POLL_US);
    }
    return false;
}

static bool confirm(struct bird *bird, GError **error)
{
    TABLE_FOREACH(struct kernel_route *, route, bird->unconfirmed) {
        if (!await_route(bird, route, error))
            return false;
        g_hash_table_iter_remove(&route_iter);
    }
    return true;
}

static bool write_change(struct bird *bird, const struct kernel_route *route, GError **error)
{
    if (route->type == WITHDRAWN) {
        if (!netlink_delete_route(bird->netlink, route, error))
            return false;
        g_hash_table_remove(bird->routes, route);
    } else {
        if (!netlink_add_route(bird->netlink, route, error))
            return false;
        route_set_add(bird->routes, route);
    }
    route_set_add(bird->unconfirmed, route);
    return true;
}

static void want(GHashTable *wanted, const GArray *prefixes, uint32_t type)
{
    for (size_t i = 0; prefixes && i < prefixes->len; i++)
        route_set_add(wanted, &(struct kernel_route){
                                  .prefix = g_array_index(prefixes, struct prefix, i),
                                  .table = BIRD_KERNEL_TABLE,
                                  .type = type,
                              });
}

/* Additions come first, so that a prefix that replaces another leaves no gap. */
static GArray *list_changes(const struct bird *bird, GHashTable *wanted)
{
    GArray *changes = g_array_new(false, false, sizeof(struct kernel_route));

    TABLE_FOREACH(struct kernel_route *, route, wanted) {
        const struct kernel_route *present = g_hash_table_lookup(bird->routes, route);

        if (!present || present->type != route->type)
            g_array_append_val(changes, *route);
    }
    TABLE_FOREACH(struct kernel_route *, route, bird->routes) {
        struct kernel_route withdrawal = *route;

        withdrawal.type = WITHDRAWN;
        if (!g_hash_table_contains(wanted, route))
            g_array_append_val(changes, withdrawal);
    }
    return changes;
}

bool bird_announce_yielding(struct bird *bird, const GArray *prefixes, const GArray *yielding,
                            GError **error)
{
    g_autoptr(GHashTable) wanted = route_set_new();
    bool following = true;

    want(wanted, yielding, YIELDING);
    want(wanted, prefixes, PREFERRED);

    g_autoptr(GArray) changes = list_changes(bird, wanted);

    for (size_t i = 0; i < changes->len; i++) {
        if (!write_change(bird, &g_array_index(changes, struct kernel_route, i), error))
            return false;
        if (following && (i + 1) % BATCH == 0)
            following = confirm(bird, NULL);
    }
    return confirm(bird, error);
}

bool bird_announce(struct bird *bird, const GArray *prefixes, GError **error)
{
    return bird_announce_yielding(bird, prefixes, NULL, error);
}

size_t bird_announced(const struct bird *bird)
{
    return g_hash_table_size(bird->routes);
}

bool bird_check(struct bird *bird, GError **error)
{
    if (!ask(bird, "show protocols \"tutti_*\"\n", error))
        return false;
    if (strstr(bird->reply->str, " down "))
        return fail(error, ERROR_UNAVAILABLE, "one of BIRD's tutti_* protocols is disabled");
    return true;
}

struct bird *bird_new(const char *socket_path, GError **error)
{
    struct bird *bird = g_new0(struct bird, 1);

    bird->path = g_strdup(socket_path);
    bird->routes = route_set_new();
    bird->unconfirmed = route_set_new();
    bird->reply = g_string_new(NULL);
    bird->netlink = netlink_open(error);

    g_autoptr(GArray) routes = bird->netlink ? netlink_routes(bird->netlink, error) : NULL;

    if (!routes) {
        bird_free(bird);
        return NULL;
    }
    for (size_t i = 0; i < routes->len; i++) {
        const struct kernel_route *route = &g_array_index(routes, struct kernel_route, i);

        if (route->table == BIRD_KERNEL_TABLE) {
            route_set_add(bird->routes, route);
            route_set_add(bird->unconfirmed, route);
        }
    }
    return bird;
}

void bird_free(struct bird *bird)
{
    if (!bird)
        return;
    hang_up(bird);
    netlink_close(bird->netlink);
    g_hash_table_unref(bird->routes);
    g_hash_table_unref(bird->unconfirmed);
    g_string_free(bird->reply, true);
    g_free(bird->path);
    g_free(bird);
}
