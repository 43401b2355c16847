/* The store in one SQLite file, which one controller holds locked for as long as it runs. */
#include "controller/store_backend.h"

#include <errno.h>
#include <fcntl.h>
#include <sqlite3.h>
#include <string.h>
#include <unistd.h>

#include "lib/log.h"

#define APPLICATION_ID 1953854580 /* "tutt" */

enum statement {
    BEGIN,
    COMMIT,
    ROLLBACK,
    PUT,
    DELETE,
    N_STATEMENTS
};

static const char *const statement_sql[N_STATEMENTS] = {
    [BEGIN] = "BEGIN IMMEDIATE",
    [COMMIT] = "COMMIT",
    [ROLLBACK] = "ROLLBACK",
    [PUT] = "INSERT INTO entries VALUES (?1, ?2) ON CONFLICT DO UPDATE SET value = ?2",
    [DELETE] = "DELETE FROM entries WHERE key = ?1",
};

struct database {
    char *path;
    sqlite3 *handle;
    sqlite3_stmt *statements[N_STATEMENTS];
};

static bool fail_sqlite(const struct database *db, const char *action, GError **error)
{
    if (sqlite3_errcode(db->handle) == SQLITE_BUSY)
        return fail(error, ERROR_FAILED, "%s is in use: is another controller running?", db->path);
    int cause = sqlite3_errcode(db->handle) == SQLITE_IOERR ? sqlite3_system_errno(db->handle) : 0;
    return fail(error, ERROR_UNAVAILABLE, "cannot %s %s: %s%s%s", action, db->path,
                sqlite3_errmsg(db->handle), cause ? ": " : "", cause ? g_strerror(cause) : "");
}

static bool execute(struct database *db, const char *sql, GError **error)
{
    return sqlite3_exec(db->handle, sql, NULL, NULL, NULL) == SQLITE_OK ||
           fail_sqlite(db, "open", error);
}

/* True for a file of ours or an empty one. */
static bool check_owner(struct database *db, GError **error)
{
    static const char sql[] = "SELECT application_id, (SELECT count(*) FROM sqlite_schema) "
                              "FROM pragma_application_id";
    sqlite3_stmt *query = NULL;
    bool ok = true;
    if (sqlite3_prepare_v2(db->handle, sql, -1, &query, NULL) || sqlite3_step(query) != SQLITE_ROW)
        ok = fail_sqlite(db, "open", error);
    else if (sqlite3_column_int(query, 0) != APPLICATION_ID && sqlite3_column_int(query, 1))
        ok = fail(error, ERROR_INVALID, "%s is another program's database", db->path);
    sqlite3_finalize(query);
    return ok;
}

static bool prepare(struct database *db, GError **error)
{
    static const char set_up[] =
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -16384;"
        "PRAGMA journal_size_limit = 16777216; BEGIN EXCLUSIVE;"
        "CREATE TABLE IF NOT EXISTS entries (key TEXT PRIMARY KEY, value TEXT NOT NULL);"
        "PRAGMA application_id = " G_STRINGIFY(APPLICATION_ID) "; COMMIT";

    if (!execute(db, "PRAGMA locking_mode = EXCLUSIVE", error) || !check_owner(db, error) ||
        !execute(db, set_up, error))
        return false;
    for (size_t i = 0; i < N_STATEMENTS; i++)
        if (sqlite3_prepare_v2(db->handle, statement_sql[i], -1, &db->statements[i], NULL))
            return fail_sqlite(db, "open", error);
    return true;
}

/* The file holds the site's secret, and SQLite would make it readable by all. */
static bool create_private(const char *path, GError **error)
{
    if (g_str_equal(path, ":memory:") || access(path, F_OK) == 0)
        return true;
    g_autofree char *folder = g_path_get_dirname(path);
    if (g_mkdir_with_parents(folder, 0700) < 0)
        return fail_errno(error, "cannot create %s", folder);
    int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return fail_errno(error, "cannot create %s", path);
    close(fd);
    return true;
}

static void database_close(void *self)
{
    struct database *db = self;
    for (size_t i = 0; i < N_STATEMENTS; i++)
        sqlite3_finalize(db->statements[i]);
    sqlite3_close(db->handle);
    g_free(db->path);
    g_free(db);
}

static void *database_open(const char *path, const struct store_options *options UNUSED,
                           GError **error)
{
    if (!create_private(path, error))
        return NULL;
    struct database *db = g_new0(struct database, 1);
    db->path = g_strdup(path);
    if (sqlite3_open_v2(path, &db->handle, SQLITE_OPEN_READWRITE | SQLITE_OPEN_NOMUTEX, NULL))
        fail_sqlite(db, "open", error);
    else if (prepare(db, error))
        return db;
    database_close(db);
    return NULL;
}

static bool run(struct database *db, enum statement which, const char *key, const char *value,
                GError **error)
{
    sqlite3_stmt *statement = db->statements[which];
    if (key)
        sqlite3_bind_text(statement, 1, key, -1, SQLITE_STATIC);
    if (value)
        sqlite3_bind_text(statement, 2, value, -1, SQLITE_STATIC);
    bool done = sqlite3_step(statement) == SQLITE_DONE || fail_sqlite(db, "write to", error);
    sqlite3_reset(statement);
    sqlite3_clear_bindings(statement);
    return done;
}

static bool database_commit(void *self, GHashTable *changes, GError **error)
{
    struct database *db = self;
    bool ok = run(db, BEGIN, NULL, NULL, error);

    GHashTableIter iter;
    void *key, *value;
    g_hash_table_iter_init(&iter, changes);
    while (ok && g_hash_table_iter_next(&iter, &key, &value))
        ok = run(db, value ? PUT : DELETE, key, value, error);

    if (ok && run(db, COMMIT, NULL, NULL, error))
        return true;
    if (!sqlite3_get_autocommit(db->handle))
        run(db, ROLLBACK, NULL, NULL, NULL);
    return false;
}

/* With synchronous = NORMAL, SQLite syncs around checkpoints and leaves the log's commits to us.
 * After a failed sync nobody knows what the disk holds, and only a fresh start can find out. */
static void database_sync(void *self)
{
    struct database *db = self;
    sqlite3_file *log = NULL;
    sqlite3_file_control(db->handle, "main", SQLITE_FCNTL_JOURNAL_POINTER, &log);
    if (log && log->pMethods && log->pMethods->xSync(log, SQLITE_SYNC_NORMAL) != SQLITE_OK) {
        log_error("cannot sync %s: %s", db->path, g_strerror(errno));
        _exit(1);
    }
}

static bool database_scan(void *self, const char *prefix, store_visitor *visit, void *context,
                          GError **error)
{
    static const char sql[] = "SELECT key, value FROM entries WHERE key >= ?1 ORDER BY key";
    struct database *db = self;
    sqlite3_stmt *query;
    if (sqlite3_prepare_v2(db->handle, sql, -1, &query, NULL))
        return fail_sqlite(db, "read", error);
    sqlite3_bind_text(query, 1, prefix, -1, SQLITE_STATIC);

    bool ok = true;
    int step = SQLITE_DONE;
    while (ok && (step = sqlite3_step(query)) == SQLITE_ROW) {
        const char *key = (const char *)sqlite3_column_text(query, 0);
        if (!g_str_has_prefix(key, prefix))
            break;
        ok = visit(context, key, (const char *)sqlite3_column_text(query, 1), error);
    }
    if (step != SQLITE_ROW && step != SQLITE_DONE)
        ok = fail_sqlite(db, "read", error);
    sqlite3_finalize(query);
    return ok;
}

const struct store_backend store_sqlite = {
    .open = database_open,
    .close = database_close,
    .commit = database_commit,
    .scan = database_scan,
    .sync = database_sync,
};
