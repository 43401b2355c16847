/* Calls to etcd's JSON gateway. Each thread has a gateway of its own. Calls block. */
#pragma once

#include "controller/store.h"

struct gateway;

/* From etcd[s]://HOST:PORT[,HOST:PORT][/PREFIX]. */
struct gateway *gateway_new(const char *location, const struct store_options *options,
                            GError **error);

/* One for another thread. The two ask the same member, so that neither waits for one that the other
 * has found to be gone. */
struct gateway *gateway_twin(const struct gateway *gateway, const struct store_options *options);
void gateway_free(struct gateway *gateway);

/* POSTs to /v3/METHOD on one member. ERROR_UNAVAILABLE means that the request may yet take effect,
 * and the next call goes to the next member; ERROR_FAILED, that etcd refused it. */
json_t *gateway_call(struct gateway *gateway, const char *method, const json_t *request,
                     long timeout_ms, GError **error);

/* Keys and values travel in base 64. A key is put under the location's prefix. */
json_t *gateway_key(const struct gateway *gateway, const char *key, size_t length);
json_t *gateway_value(const char *value, size_t length);
GString *gateway_read_key(const struct gateway *gateway, const json_t *pair);
GString *gateway_read_value(const json_t *pair);

/* 64-bit numbers travel as text, and zero not at all. */
int64_t gateway_number(const json_t *object, const char *key);
