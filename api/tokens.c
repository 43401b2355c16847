#include "api/tokens.h"

#include <sodium.h>
#include <string.h>

#include "api/documents.h"
#include "controller/store_reader.h"

#define SECRET_BYTES 32
#define SECRET_PREFIX "tutti_"
#define BURST_US (2 * G_USEC_PER_SEC)

const char *const token_role_names[] = {"operator", "viewer", "tenant", "node", NULL};

const struct schema token_schema = {
    .type = SCHEMA_OBJECT,
    .title = "Token",
    MEMBERS(
        MEMBER("name", NAME, "The author of its changes in the event log.", .required = true),
        MEMBER("role", CHOICE, "What it may do.", .required = true, .choices = token_role_names),
        MEMBER("tenant", NAME, "For the role tenant."),
        MEMBER("node", NAME, "For the role node: the one name that it may speak for."),
        MEMBER("created", TEXT, "RFC 3339.", .read_only = true),
        MEMBER("token", TEXT, "The secret, shown once.", .read_only = true)),
};

struct tokens {
    GTree *by_name;
    GHashTable *by_hash;
};

static char *hash_of(const char *secret)
{
    return g_compute_checksum_for_string(G_CHECKSUM_SHA256, secret, -1);
}

static bool check_subject(const json_t *document, GError **error)
{
    static const char *const subjects[] = {"tenant", "node"};
    for (size_t i = 0; i < G_N_ELEMENTS(subjects); i++) {
        bool needed = g_str_equal(member_text(document, "role"), subjects[i]);
        if (needed != !!json_object_get(document, subjects[i])) {
            fail(error, ERROR_INVALID, needed ? "is required for the role %s" : "needs the role %s",
                 subjects[i]);
            return error_in_member(error, subjects[i]);
        }
    }
    return true;
}

static void token_free(void *data)
{
    struct token *token = data;
    json_decref(token->document);
    g_free(token->hash);
    g_free(token);
}

static void remember(struct tokens *tokens, json_t *document, const char *hash)
{
    struct token *token = g_new(struct token, 1);
    *token = (struct token){
        .document = json_incref(document),
        .name = member_text(document, "name"),
        .role = name_index(token_role_names, member_text(document, "role")),
        .tenant = json_string_value(json_object_get(document, "tenant")),
        .node = json_string_value(json_object_get(document, "node")),
        .hash = g_strdup(hash),
    };
    g_tree_insert(tokens->by_name, (char *)token->name, token);
    g_hash_table_replace(tokens->by_hash, token->hash, token);
}

static bool load_token(void *tokens, const char *key, const char *value, GError **error)
{
    g_autoptr(json_t) stored = json_loads(value, 0, NULL);
    json_t *shown = json_object_get(stored, "token");
    g_autoptr(json_t) document = schema_check(&token_schema, shown, NULL);
    if (!document || !check_subject(document, NULL) ||
        !g_str_equal(key + strlen("token/"), member_text(document, "name")))
        return store_fail_damaged(key, error);
    json_object_set(document, "created", json_object_get(shown, "created"));
    remember(tokens, document, member_text(stored, "sha256"));
    return true;
}

struct tokens *tokens_load(struct store *store, GError **error)
{
    struct tokens *tokens = g_new(struct tokens, 1);
    tokens->by_name = g_tree_new_full(compare_texts, NULL, NULL, token_free);
    tokens->by_hash = g_hash_table_new(g_str_hash, g_str_equal);
    if (!store_scan(store, "token/", load_token, tokens, error))
        g_clear_pointer(&tokens, tokens_free);
    return tokens;
}

void tokens_free(struct tokens *tokens)
{
    if (!tokens)
        return;
    g_hash_table_destroy(tokens->by_hash);
    g_tree_destroy(tokens->by_name);
    g_free(tokens);
}

GTree *tokens_by_name(const struct tokens *tokens)
{
    return tokens->by_name;
}

/* Only the hash is compared, so the time that this takes says nothing of any secret. */
struct token *tokens_find(const struct tokens *tokens, const char *secret)
{
    g_autofree char *hash = hash_of(secret);
    return g_hash_table_lookup(tokens->by_hash, hash);
}

static char *new_secret(void)
{
    unsigned char bytes[SECRET_BYTES];
    char hex[2 * SECRET_BYTES + 1];
    randombytes_buf(bytes, sizeof bytes);
    return g_strconcat(SECRET_PREFIX, sodium_bin2hex(hex, sizeof hex, bytes, sizeof bytes), NULL);
}

json_t *tokens_create(struct tokens *tokens, json_t *wanted, struct events *events,
                      const char *author, GError **error)
{
    const char *name = member_text(wanted, "name");
    if (!check_subject(wanted, error))
        return NULL;
    if (g_tree_lookup(tokens->by_name, name)) {
        fail_at(error, ERROR_CONFLICT, "/name", "the token %s exists: revoke it first", name);
        return NULL;
    }

    g_autofree char *secret = new_secret();
    g_autofree char *hash = hash_of(secret);
    json_object_set_new(wanted, "created", timestamp_now());
    g_autoptr(json_t) stored = json_pack("{sO ss}", "token", wanted, "sha256", hash);
    g_autofree char *key = g_strconcat("token/", name, NULL);
    g_autofree char *value = json_dumps(stored, JSON_COMPACT);
    struct store_batch *batch = store_batch_new();
    store_batch_put(batch, key, value);

    const char *role = member_text(wanted, "role"), *subject = member_text(wanted, role);
    json_t *event = event_new(author, NULL, "token-created", name, "role %s%s%s", role,
                              *subject ? " " : "", subject);
    if (!events_commit(events, batch, json_pack("[o]", event), error))
        return NULL;
    remember(tokens, wanted, hash);

    json_t *shown = json_copy(wanted);
    json_object_set_new(shown, "token", json_string(secret));
    return shown;
}

void token_stage_revocation(const struct token *token, struct store_batch *batch, json_t *news,
                            const char *author)
{
    g_autofree char *key = g_strconcat("token/", token->name, NULL);
    store_batch_delete(batch, key);
    json_array_append_new(news, event_new(author, NULL, "token-revoked", token->name, "role %s",
                                          token_role_names[token->role]));
}

void tokens_forget(struct tokens *tokens, const struct token *token)
{
    g_hash_table_remove(tokens->by_hash, token->hash);
    g_tree_remove(tokens->by_name, token->name);
}

bool token_admit(struct token *token, unsigned rate, int64_t now_us)
{
    int64_t busy_until = MAX(token->busy_until_us, now_us) + G_USEC_PER_SEC / rate;
    if (busy_until > now_us + BURST_US)
        return false;
    token->busy_until_us = busy_until;
    return true;
}
