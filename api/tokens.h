/* Bearer tokens. Each is 256 random bits, of which the store keeps only a hash, under "token/". */
#pragma once

#include "api/events.h"
#include "lib/schema.h"

enum token_role {
    TOKEN_OPERATOR,
    TOKEN_VIEWER,
    TOKEN_TENANT,
    TOKEN_NODE,
};

extern const char *const token_role_names[];
extern const struct schema token_schema;

struct token {
    json_t *document; /* As the API shows it. */
    const char *name;
    enum token_role role;
    const char *tenant, *node; /* NULL but for that role. */
    char *hash;
    int64_t busy_until_us; /* For the rate limit. */
};

struct tokens;

struct tokens *tokens_load(struct store *store, GError **error);
void tokens_free(struct tokens *tokens);

/* Of struct token, by name. */
GTree *tokens_by_name(const struct tokens *tokens);

struct token *tokens_find(const struct tokens *tokens, const char *secret);

/* Stores a token described by token_schema, and returns its document with the secret added. */
json_t *tokens_create(struct tokens *tokens, json_t *wanted, struct events *events,
                      const char *author, GError **error);

/* Revoking takes two steps, so that it can be part of a larger commit. */
void token_stage_revocation(const struct token *token, struct store_batch *batch, json_t *news,
                            const char *author);
void tokens_forget(struct tokens *tokens, const struct token *token);

/* Counts a request. False if the token is more than two seconds ahead of `rate` a second. */
bool token_admit(struct token *token, unsigned rate, int64_t now_us);
