#include "lib/bird.h"

#include <linux/rtnetlink.h>
#include <stdio.h>
#include <string.h>

#include "lib/netlink.h"
#include "lib/unix_socket.h"

#define PATIENCE_MS 1000
#define RESCAN_AFTER_MS 100
#define POLL_US 200
#define BATCH 64 /* Changes in flight: fewer than BIRD's netlink socket can queue. */

/* Reply codes of the control socket. */
#define NO_SUCH_ROUTE 8001
#define FIRST_ERROR 8000

/* deploy/bird/tutti.conf tells the kinds of announcement apart by the route's type. */
#define PREFERRED RTN_BLACKHOLE
#define YIELDING RTN_PROHIBIT
#define FADING RTN_UNREACHABLE
#define WITHDRAWN RTN_UNSPEC

/* How long a retiring route stays as it is. An SMux's host route outlasts the yielding one that it
 * replaced, even if that switch ticks late. */
#define YIELDING_MS 500
#define COVERING_MS 2000
#define FADING_MS 1000

struct retiree {
    struct kernel_route route;
    int64_t next_step;
};

struct bird {
    char *path;
    FILE *control; /* NULL while not connected. */
    struct netlink *netlink;
    GHashTable *routes;      /* The set of struct kernel_route in the kernel's table. */
    GHashTable *unconfirmed; /* The changes that BIRD has not been seen to have. */
    GHashTable *retiring;    /* The set of struct retiree. */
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
    const int fd = unix_dial(bird->path, PATIENCE_MS);

    bird->control = fd < 0 ? NULL : fdopen(fd, "r");
    return bird->control && read_reply(bird) >= 0;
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

static uint32_t type_shown(const char *text)
{
    return strstr(text, " blackhole ")     ? PREFERRED
           : strstr(text, " prohibited ")  ? YIELDING
           : strstr(text, " unreachable ") ? FADING
                                           : WITHDRAWN;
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
        if (type_shown(bird->reply->str) == route->type)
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

/* Confirms many changes with one question. A route's line is " PREFIX TYPE ...", or the same with a
 * reply code in place of the space. */
static bool confirm_by_listing(struct bird *bird, GError **error)
{
    g_autoptr(GHashTable) listed = route_set_new();

    if (!ask(bird, "show route table tutti_routes4 table tutti_routes6\n", error))
        return false;
    for (char *line, *rest = bird->reply->str; (line = strsep(&rest, "\n"));) {
        struct kernel_route route = {.type = type_shown(line)};

        strsep(&line, " -");
        if (line && prefix_parse(strsep(&line, " "), &route.prefix))
            route_set_add(listed, &route);
    }
    TABLE_FOREACH(struct kernel_route *, route, bird->unconfirmed) {
        const struct kernel_route *found = g_hash_table_lookup(listed, route);

        if (route->type == (found ? found->type : WITHDRAWN))
            g_hash_table_iter_remove(&route_iter);
    }
    return true;
}

static bool confirm(struct bird *bird, GError **error)
{
    if (g_hash_table_size(bird->unconfirmed) > BATCH && !confirm_by_listing(bird, error))
        return false;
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

static bool is_inside(const struct prefix *prefix, const GArray *aggregates)
{
    return prefix->length == 128 && prefixes_contain(aggregates, &prefix->addr);
}

/* Starts a route's retirement, and returns what it is to be meanwhile. */
static uint32_t retire(struct bird *bird, const struct kernel_route *route,
                       const GArray *aggregates)
{
    struct retiree retiree = {*route, now_ms()};

    if (is_inside(&route->prefix, aggregates)) {
        retiree.next_step += route->type == FADING ? FADING_MS : COVERING_MS;
    } else if (route->prefix.length < 128 || route->type == YIELDING) {
        retiree.route.type = YIELDING;
        retiree.next_step += YIELDING_MS;
    } else {
        g_hash_table_remove(bird->retiring, route);
        return WITHDRAWN;
    }
    if (!g_hash_table_contains(bird->retiring, route))
        g_hash_table_add(bird->retiring, g_memdup2(&retiree, sizeof retiree));
    return retiree.route.type;
}

/* Additions come first, so that a prefix that replaces another leaves no gap. */
static GArray *list_changes(struct bird *bird, GHashTable *wanted, bool at_once)
{
    GArray *changes = g_array_new(false, false, sizeof(struct kernel_route));
    g_autoptr(GArray) aggregates = g_array_new(false, false, sizeof(struct prefix));

    if (at_once)
        g_hash_table_remove_all(bird->retiring);
    TABLE_FOREACH(struct kernel_route *, route, wanted) {
        const struct kernel_route *present = g_hash_table_lookup(bird->routes, route);

        g_hash_table_remove(bird->retiring, route);
        if (route->prefix.length < 128)
            g_array_append_val(aggregates, route->prefix);
        if (!present || present->type != route->type)
            g_array_append_val(changes, *route);
    }
    TABLE_FOREACH(struct kernel_route *, route, bird->routes) {
        struct kernel_route next = *route;

        if (!g_hash_table_contains(wanted, route))
            next.type = at_once ? WITHDRAWN : retire(bird, route, aggregates);
        if (next.type != route->type)
            g_array_append_val(changes, next);
    }
    return changes;
}

static bool write_changes(struct bird *bird, const GArray *changes, GError **error)
{
    bool following = true;

    for (size_t i = 0; i < changes->len; i++) {
        const struct kernel_route *change = &g_array_index(changes, struct kernel_route, i);

        if (!write_change(bird, change, error))
            return false;
        if (following && (i + 1) % BATCH == 0)
            following = await_route(bird, change, NULL);
    }
    return confirm(bird, error);
}

bool bird_announce_yielding(struct bird *bird, const GArray *prefixes, const GArray *yielding,
                            GError **error)
{
    g_autoptr(GHashTable) wanted = route_set_new();

    want(wanted, yielding, YIELDING);
    want(wanted, prefixes, PREFERRED);

    g_autoptr(GArray) changes = list_changes(bird, wanted, !prefixes);

    return write_changes(bird, changes, error);
}

bool bird_tick(struct bird *bird)
{
    g_autoptr(GArray) changes = g_array_new(false, false, sizeof(struct kernel_route));
    const int64_t now = now_ms();

    TABLE_FOREACH(struct retiree *, retiree, bird->retiring) {
        if (now < retiree->next_step)
            continue;
        retiree->route.type = retiree->route.type == PREFERRED ? FADING : WITHDRAWN;
        retiree->next_step = now + FADING_MS;
        g_array_append_val(changes, retiree->route);
        if (retiree->route.type == WITHDRAWN)
            g_hash_table_iter_remove(&retiree_iter);
    }
    if (changes->len)
        write_changes(bird, changes, NULL);
    return changes->len;
}

bool bird_announce(struct bird *bird, const GArray *prefixes, GError **error)
{
    return bird_announce_yielding(bird, prefixes, NULL, error);
}

size_t bird_announced(const struct bird *bird)
{
    return g_hash_table_size(bird->routes);
}

bool bird_announces(const struct bird *bird, const struct prefix *prefix)
{
    return g_hash_table_contains(bird->routes, &(struct kernel_route){.prefix = *prefix});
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
    bird->retiring = route_set_new();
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
    g_hash_table_unref(bird->retiring);
    g_string_free(bird->reply, true);
    g_free(bird->path);
    g_free(bird);
}
