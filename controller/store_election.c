#include "controller/store_election.h"

#include <inttypes.h>
#include <string.h>

#include "lib/log.h"

#define LEASE_S 2
#define ROUND_MS 200
#define HURRIED_ROUND_MS 50 /* After a failure, and while the leader is in doubt. */
#define CALL_TIMEOUT_MS 500
#define REST_MS 1000 /* After resigning, so that another gets its chance. */
#define STUCK_MS 60000

/* When etcd elects a new leader of its own, it renews every lease, even that of a controller which
 * died with the old one. So a leader writes etcd's Raft term into its key, and is ousted if it has
 * not written a new one within this time. With etcd's own election that outlasts its last lease. */
#define PROOF_MS 1500

struct election {
    GThread *thread;
    GMutex mutex;
    GCond wake;

    /* Under the mutex. */
    uint64_t term, resigned_term;
    int64_t leads_until, asked_at;
    char *standing;
    bool stopping;

    /* The thread's own. */
    struct gateway *gateway;
    char *name;
    json_t *key;
    int64_t lease;
    int64_t doubted_revision, doubted_since;
    int64_t failing_since;
    bool doubting, complained;
};

static json_t *call(struct election *election, const char *method, json_t *request, GError **error)
{
    g_autoptr(json_t) owned = request;
    return gateway_call(election->gateway, method, owned, CALL_TIMEOUT_MS, error);
}

static json_t *number(int64_t value)
{
    return json_sprintf("%" PRId64, value);
}

/* Does `operation` if the key was last changed at that revision; 0 if it must not exist. */
static bool change_key(struct election *election, int64_t revision, json_t *operation, bool *done,
                       GError **error)
{
    g_autoptr(json_t) reply =
        call(election, "kv/txn",
             json_pack("{s[{sO ss so}] s[o]}", "compare", "key", election->key, "target", "MOD",
                       "mod_revision", number(revision), "success", operation),
             error);
    *done = member_bool(reply, "succeeded");
    return reply;
}

static bool write_key(struct election *election, int64_t revision, int64_t raft_term, bool *done,
                      GError **error)
{
    g_autofree char *value = g_strdup_printf("%" PRId64 " %s", raft_term, election->name);
    return change_key(election, revision,
                      json_pack("{s{sO so so}}", "request_put", "key", election->key, "value",
                                gateway_value(value, strlen(value)), "lease",
                                number(election->lease)),
                      done, error);
}

static void release_lease(struct election *election)
{
    if (election->lease)
        json_decref(
            call(election, "lease/revoke", json_pack("{so}", "ID", number(election->lease)), NULL));
    election->lease = 0;
}

static bool renew_lease(struct election *election, GError **error)
{
    if (!election->lease)
        return true;
    g_autoptr(json_t) reply =
        call(election, "lease/keepalive", json_pack("{so}", "ID", number(election->lease)), error);
    if (reply && gateway_number(json_object_get(reply, "result"), "TTL") <= 0)
        election->lease = 0;
    return reply;
}

static bool campaign(struct election *election, int64_t raft_term, bool *won, GError **error)
{
    if (!election->lease) {
        g_autoptr(json_t) reply =
            call(election, "lease/grant", json_pack("{si}", "TTL", LEASE_S), error);
        if (!reply)
            return false;
        election->lease = gateway_number(reply, "ID");
    }
    return write_key(election, 0, raft_term, won, error);
}

static bool doubt(struct election *election, int64_t revision, bool *ousted, GError **error)
{
    election->doubting = true;
    if (election->doubted_revision != revision) {
        election->doubted_revision = revision;
        election->doubted_since = now_ms();
    }
    return now_ms() - election->doubted_since < PROOF_MS ||
           change_key(election, revision,
                      json_pack("{s{sO}}", "request_delete_range", "key", election->key), ousted,
                      error);
}

static void publish(struct election *election, uint64_t term, int64_t until, char *standing)
{
    g_autoptr(GMutexLocker) locker UNUSED = g_mutex_locker_new(&election->mutex);
    election->term = term;
    election->leads_until = until;
    g_free(election->standing);
    election->standing = standing;
}

/* Looks at the key and takes one step. `again` is set if that has changed the key. */
static bool run_round(struct election *election, bool *again, GError **error)
{
    int64_t began = now_ms();
    election->doubting = false;
    if (!renew_lease(election, error))
        return false;
    g_autoptr(json_t) reply =
        call(election, "kv/range", json_pack("{sO}", "key", election->key), error);
    if (!reply)
        return false;

    int64_t raft_term = gateway_number(json_object_get(reply, "header"), "raft_term");
    const json_t *pair = json_array_get(json_object_get(reply, "kvs"), 0);
    if (!pair) {
        publish(election, 0, 0, g_strdup("an election is under way"));
        return campaign(election, raft_term, again, error);
    }
    g_autoptr(GString) value = gateway_read_value(pair);
    char *holder;
    bool proven = g_ascii_strtoll(value->str, &holder, 10) >= raft_term;
    int64_t revision = gateway_number(pair, "mod_revision");

    if (!election->lease || gateway_number(pair, "lease") != election->lease) {
        election->lease = 0;
        publish(election, 0, 0, g_strdup_printf("%.100s is", g_strchug(holder)));
        return proven || doubt(election, revision, again, error);
    }
    if (!proven)
        return write_key(election, revision, raft_term, again, error);
    publish(election, gateway_number(pair, "create_revision"), began + LEASE_S * 1000,
            g_strdup("its lease has lapsed"));
    return true;
}

/* One member that fails is passed over in silence; a whole lease of failures is worth a line. */
static void note_outcome(struct election *election, const GError *error)
{
    if (!error) {
        if (election->complained)
            log_info("etcd answers again");
        election->failing_since = 0;
        election->complained = false;
        return;
    }
    publish(election, election->term, election->leads_until, g_strdup(error->message));
    election->failing_since = election->failing_since ?: now_ms();
    if (!election->complained && now_ms() - election->failing_since > LEASE_S * 1000) {
        log_warning("%s", error->message);
        election->complained = true;
    }
}

/* Waits, and says whether to go on, and whether the lead must be given up first. */
static bool pause_for(struct election *election, int64_t ms, bool *unfit)
{
    g_autoptr(GMutexLocker) locker UNUSED = g_mutex_locker_new(&election->mutex);
    if (!election->stopping)
        g_cond_wait_until(&election->wake, &election->mutex, g_get_monotonic_time() + ms * 1000);
    *unfit = (election->term && election->term == election->resigned_term) ||
             now_ms() - election->asked_at > STUCK_MS;
    return !election->stopping;
}

static void *run_election(void *context)
{
    struct election *election = context;
    bool unfit;
    for (int64_t pause = 0; pause_for(election, pause, &unfit);) {
        if (unfit) {
            publish(election, 0, 0, g_strdup("it has resigned"));
            release_lease(election);
            pause = REST_MS;
            continue;
        }
        g_autoptr(GError) error = NULL;
        bool again = false;
        run_round(election, &again, &error);
        note_outcome(election, error);
        pause = again ? 0 : (error || election->doubting ? HURRIED_ROUND_MS : ROUND_MS);
    }
    release_lease(election);
    return NULL;
}

struct election *election_start(struct gateway *gateway, const char *name)
{
    struct election *election = g_new(struct election, 1);
    *election = (struct election){
        .gateway = gateway,
        .name = g_strdup(name),
        .key = gateway_key(gateway, LEADER_KEY, strlen(LEADER_KEY)),
        .standing = g_strdup("it has not heard from etcd yet"),
        .asked_at = now_ms(),
    };
    g_mutex_init(&election->mutex);
    g_cond_init(&election->wake);
    election->thread = g_thread_new("election", run_election, election);
    return election;
}

void election_stop(struct election *election)
{
    g_mutex_lock(&election->mutex);
    election->stopping = true;
    g_cond_signal(&election->wake);
    g_mutex_unlock(&election->mutex);
    g_thread_join(election->thread);

    g_cond_clear(&election->wake);
    g_mutex_clear(&election->mutex);
    gateway_free(election->gateway);
    json_decref(election->key);
    g_free(election->standing);
    g_free(election->name);
    g_free(election);
}

uint64_t election_term(struct election *election)
{
    g_autoptr(GMutexLocker) locker UNUSED = g_mutex_locker_new(&election->mutex);
    election->asked_at = now_ms();
    bool leads = election->asked_at < election->leads_until;
    return leads && election->term != election->resigned_term ? election->term : 0;
}

void election_resign(struct election *election)
{
    g_autoptr(GMutexLocker) locker UNUSED = g_mutex_locker_new(&election->mutex);
    election->resigned_term = election->term;
    g_cond_signal(&election->wake);
}

char *election_standing(struct election *election)
{
    g_autoptr(GMutexLocker) locker UNUSED = g_mutex_locker_new(&election->mutex);
    return g_strdup(election->standing);
}
