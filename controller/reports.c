/* What agents say. Any of it may be wrong, and a node speaks only for itself and its own backends.
 */
#include "controller/state.h"

#define MAX_NAME 253
#define MAX_PROBLEM 1000

/* How long a VIP stays away from a switch that refused it. */
#define REFUSAL_MS 5000

static bool is_name(const char *name)
{
    return *name && strlen(name) <= MAX_NAME && strcmp(name, SMUX) && strcmp(name, "auto") &&
           !name[strspn(name, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "-._")];
}

/* An agent that has installed what this controller does not know must not be given its tables. */
static bool check_origin(const struct site *site, const json_t *hello, GError **error)
{
    const char *id = member_text(hello, "site");
    uint64_t revision = member_int(hello, "revision");

    if (*id && strcmp(id, store_site_id(site->store)))
        return fail(error, ERROR_CONFLICT,
                    "this controller is empty or runs another site than the one installed: restore "
                    "a backup, or delete origin.json in the agent's state directory");
    if (*id && revision > site->first_revision && strcmp(member_text(hello, "run"), site->run))
        return fail(error, ERROR_CONFLICT,
                    "this controller's state is older than what is installed (revision %" PRIu64
                    ", not %" PRIu64 "): restore a backup to make it the newest",
                    site->first_revision, revision);
    return true;
}

struct node *node_identify(struct site *site, const json_t *hello, const char *allowed,
                           GError **error)
{
    const char *name = member_text(hello, "name");
    int role = name_index(role_names, member_text(hello, "role"));
    struct node *node = node_find(site, name);
    bool known = node;

    if (!site->serving)
        fail(error, ERROR_UNAVAILABLE, "the controller is starting");
    else if (!is_name(name) || role < 0)
        fail(error, ERROR_INVALID,
             "a node needs a known role, and a name of letters, digits, "
             "dots, dashes and underscores other than smux and auto");
    else if (allowed && strcmp(allowed, name))
        fail(error, ERROR_CONFLICT, "this token is for node %s, not %s", allowed, name);
    else if (node && node->role != (enum role)role)
        fail(error, ERROR_CONFLICT, "node %s has the role %s: give this agent another --name", name,
             role_names[node->role]);
    else if (check_origin(site, hello, error)) {
        node = known ? node : node_new(site, name, role);
        if (node_update(site, node, hello, error)) {
            if (!known)
                site_event(site, NULL, "node-joined", name, "%s joined as a %s", name,
                           role_names[role]);
            return node;
        }
        if (!known) {
            node_forget(site, node);
            node_free(node);
        }
    }
    return NULL;
}

void node_welcome(struct site *site, struct node *node)
{
    bool was_up = node_is_up(node);

    node->outbox = g_string_new(NULL);
    node->applied = node->census = 0;
    node->hung_up = false;
    node_heard(site, node);
    if (node_is_up(node) != was_up)
        node_changed(site, node);
    node_send(site, node, "welcome",
              json_pack("{ss ss}", "site", store_site_id(site->store), "run", site->run));
    node_send_snapshot(site, node);
}

void node_hang_up(struct site *site, struct node *node)
{
    g_string_free(g_steal_pointer(&node->outbox), true);
    g_hash_table_remove(site->talking, node);
    node->hung_up = true;
    if (node->role == ROLE_L7)
        node_changed(site, node);
}

static void take_applied(struct site *site, struct node *node, json_t *message)
{
    node->applied = MIN((uint64_t)member_int(message, "generation"), node->sent);
    site_wake(site);
}

static void take_ping(struct site *site, struct node *node, json_t *message)
{
    node_send(site, node, "pong",
              json_pack("{sI}", "time", (json_int_t)member_int(message, "time")));
}

static void take_status(struct site *site, struct node *node, json_t *message)
{
    const char *text = member_text(message, "problem");
    g_autofree char *problem = g_utf8_make_valid(text, MIN(strlen(text), MAX_PROBLEM));

    node_set_problem(site, node, *problem ? problem : NULL);
}

static struct member *find_member(const struct site *site, const json_t *id)
{
    return g_hash_table_lookup(site->members, GUINT_TO_POINTER(json_integer_value(id)));
}

static bool checks_health_of(const struct node *node, const struct member *member)
{
    if (member->is_server)
        return node->role == ROLE_L7 && g_hash_table_contains(node->records, &member->pool->record);
    return member->spec.agentless ? node->role == ROLE_SMUX : member->node == node;
}

static void take_verdicts(struct site *site, const struct node *node, const json_t *ids,
                          enum health health)
{
    for (size_t i = 0; i < json_array_size(ids); i++) {
        struct member *member = find_member(site, json_array_get(ids, i));

        if (member && checks_health_of(node, member))
            member_set_health(site, member, health);
    }
}

static void take_health(struct site *site, struct node *node, json_t *message)
{
    take_verdicts(site, node, json_object_get(message, "up"), HEALTH_UP);
    take_verdicts(site, node, json_object_get(message, "down"), HEALTH_DOWN);
}

static void take_capacity(struct site *site, struct node *node, json_t *message)
{
    json_t *pair;
    size_t i;

    json_array_foreach(json_object_get(message, "backends"), i, pair) {
        struct member *member = find_member(site, json_array_get(pair, 0));

        if (member && member->node == node) {
            member->available = MAX(json_number_value(json_array_get(pair, 1)), 0);
            member->has_available = true;
            pool_adapt(site, member->pool);
        }
    }
}

static void take_traffic(struct site *site, struct node *node, json_t *message)
{
    json_decref(node->traffic);
    node->traffic = json_incref(message);
    node->traffic_at = site->now;
}

static void take_usage(struct site *site UNUSED, struct node *node, json_t *message)
{
    json_object_del(message, "type");
    json_decref(node->usage);
    node->usage = json_incref(message);
}

static void take_unreachable(struct site *site, struct node *node, json_t *message)
{
    json_t *each;
    size_t i;

    if (node->role != ROLE_SMUX)
        return;
    g_hash_table_remove_all(node->unanswered);
    json_array_foreach(json_object_get(message, "hosts"), i, each) {
        struct addr address;

        if (json_is_string(each) && addr_parse(json_string_value(each), &address))
            g_hash_table_add(node->unanswered, directory_find(site->node_directory, &address));
    }
    nodes_judge_reach(site);
}

static void take_ports(struct site *site, struct node *node, json_t *message)
{
    struct pool *pool =
        g_hash_table_lookup(site->pools, GUINT_TO_POINTER(member_int(message, "service")));
    const struct member *member = find_member(site, json_object_get(message, "backend"));

    if (!pool || !g_hash_table_contains(node->records, &pool->record))
        return;

    bool entitled =
        protocol_is_l7(pool->spec.settings.protocol)
            ? node->role == ROLE_L7 && !member
            : pool->spec.settings.snat && member && member->pool == pool && member->node == node;

    if (entitled && blocks_grant(pool, member ? member->id : 0, member_int(message, "blocks")))
        pool_changed(site, pool);
}

static void take_refused(struct site *site, struct node *node, json_t *message)
{
    struct addr address;
    struct vip *vip = addr_parse(member_text(message, "vip"), &address)
                          ? g_hash_table_lookup(site->vips, &address)
                          : NULL;

    if (!vip || !g_hash_table_contains(node->vips, vip) || site->now < vip->refused_until)
        return;
    g_free(vip->refused_by);
    vip->refused_by = g_strdup(node->name);
    vip->refused_until = site->now + REFUSAL_MS;
    site_event(site, NULL, "vip-refused", addr_text(&address).s, "%s cannot hold %s: %.200s",
               node->name, addr_text(&address).s, member_text(message, "reason"));
    vip_touch(site, vip);
    site_replan(site);
}

void node_receive(struct site *site, struct node *node, const char *type, json_t *message)
{
    static const struct {
        const char *type;
        void (*take)(struct site *site, struct node *node, json_t *message);
    } reports[] = {
        {"applied", take_applied}, {"ping", take_ping},
        {"status", take_status},   {"health", take_health},
        {"census", census_answer}, {"capacity", take_capacity},
        {"traffic", take_traffic}, {"unreachable", take_unreachable},
        {"ports", take_ports},     {"usage", take_usage},
        {"refused", take_refused},
    };

    node_heard(site, node);
    for (size_t i = 0; i < G_N_ELEMENTS(reports); i++) {
        if (!strcmp(type, reports[i].type)) {
            reports[i].take(site, node, message);
            return;
        }
    }
}
