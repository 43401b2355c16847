#include "controller/store_gateway.h"

#include <curl/curl.h>
#include <stdatomic.h>
#include <string.h>

#define DEFAULT_PREFIX "/tutti"
#define CONNECT_TIMEOUT_MS 400

/* The gRPC codes after which a request is known not to be pending. */
enum {
    INVALID_ARGUMENT = 3,
    PERMISSION_DENIED = 7,
    RESOURCE_EXHAUSTED = 8,
    UNAUTHENTICATED = 16
};

struct gateway {
    const char *scheme;
    char **members;
    atomic_size_t *current; /* The member to ask. A reference, shared with any twin. */
    char *prefix;
    CURL *curl;
    struct curl_slist *headers;
    GString *reply;
    char cause[CURL_ERROR_SIZE];
};

static size_t on_data(char *data, size_t size UNUSED, size_t length, void *reply)
{
    g_string_append_len(reply, data, length);
    return length;
}

static void set_up_curl(struct gateway *gateway, const struct store_options *options)
{
    CURL *curl = gateway->curl = curl_easy_init();
    /* A member that is cut off from the rest then refuses at once, where it would hang. */
    gateway->headers = curl_slist_append(NULL, "Grpc-Metadata-hasleader: true");
    gateway->headers = curl_slist_append(gateway->headers, "Expect:");
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, gateway->headers);
    curl_easy_setopt(curl, CURLOPT_PROXY, "");
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS, (long)CONNECT_TIMEOUT_MS);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_data);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, gateway->reply);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, gateway->cause);
    curl_easy_setopt(curl, CURLOPT_SSLCERT, options->cert_file);
    curl_easy_setopt(curl, CURLOPT_SSLKEY, options->key_file);
    if (options->ca_file) {
        curl_easy_setopt(curl, CURLOPT_CAINFO, options->ca_file);
        curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
    }
}

struct gateway *gateway_new(const char *location, const struct store_options *options,
                            GError **error)
{
    const char *rest = strstr(location, "://") + strlen("://");
    g_autofree char *members = g_strndup(rest, strcspn(rest, "/"));
    const char *prefix = rest + strlen(members);
    if (!g_regex_match_simple("^[\\w.:\\[\\]-]+:\\d+(,[\\w.:\\[\\]-]+:\\d+)*$", members, 0, 0)) {
        fail(error, ERROR_INVALID, "\"%s\" is not like etcd://HOST:PORT,HOST:PORT/PREFIX",
             location);
        return NULL;
    }
    struct gateway *gateway = g_new(struct gateway, 1);
    *gateway = (struct gateway){
        .scheme = g_str_has_prefix(location, "etcds:") ? "https" : "http",
        .members = g_strsplit(members, ",", -1),
        .current = g_atomic_rc_box_new0(atomic_size_t),
        .prefix = strlen(prefix) > 1
                      ? g_strconcat(prefix, g_str_has_suffix(prefix, "/") ? "" : "/", NULL)
                      : g_strdup(DEFAULT_PREFIX "/"),
        .reply = g_string_new(NULL),
    };
    set_up_curl(gateway, options);
    return gateway;
}

struct gateway *gateway_twin(const struct gateway *gateway, const struct store_options *options)
{
    struct gateway *twin = g_new(struct gateway, 1);
    *twin = (struct gateway){
        .scheme = gateway->scheme,
        .members = g_strdupv(gateway->members),
        .current = g_atomic_rc_box_acquire(gateway->current),
        .prefix = g_strdup(gateway->prefix),
        .reply = g_string_new(NULL),
    };
    set_up_curl(twin, options);
    return twin;
}

void gateway_free(struct gateway *gateway)
{
    if (!gateway)
        return;
    curl_easy_cleanup(gateway->curl);
    curl_slist_free_all(gateway->headers);
    g_string_free(gateway->reply, true);
    g_strfreev(gateway->members);
    g_atomic_rc_box_release(gateway->current);
    g_free(gateway->prefix);
    g_free(gateway);
}

json_t *gateway_call(struct gateway *gateway, const char *method, const json_t *request,
                     long timeout_ms, GError **error)
{
    size_t asked = *gateway->current;
    const char *member = gateway->members[asked];
    g_autofree char *url = g_strdup_printf("%s://%s/v3/%s", gateway->scheme, member, method);
    g_autofree char *body = json_dumps(request, JSON_COMPACT);
    g_string_truncate(gateway->reply, 0);
    curl_easy_setopt(gateway->curl, CURLOPT_URL, url);
    curl_easy_setopt(gateway->curl, CURLOPT_POSTFIELDS, body);
    curl_easy_setopt(gateway->curl, CURLOPT_TIMEOUT_MS, timeout_ms);
    CURLcode failure = curl_easy_perform(gateway->curl);

    g_autoptr(json_t) reply = failure ? NULL : json_loads(gateway->reply->str, 0, NULL);
    if (json_object_get(reply, "header") || json_object_get(reply, "result"))
        return g_steal_pointer(&reply);

    int64_t code = member_int(reply, "code");
    bool refused = code == INVALID_ARGUMENT || code == PERMISSION_DENIED ||
                   code == RESOURCE_EXHAUSTED || code == UNAUTHENTICATED;
    const char *message = member_text(reply, "message");
    if (failure == CURLE_COULDNT_CONNECT || failure == CURLE_OPERATION_TIMEDOUT)
        message = curl_easy_strerror(failure);
    else if (failure)
        message = gateway->cause;
    else if (!*message)
        message = reply ? "it has no leader" : "no JSON came back: is its gRPC gateway on?";
    fail(error, refused ? ERROR_FAILED : ERROR_UNAVAILABLE, "etcd at %s: %s", member, message);
    if (!refused) /* The twin may have moved on already. */
        atomic_compare_exchange_strong(gateway->current, &asked,
                                       gateway->members[asked + 1] ? asked + 1 : 0);
    return NULL;
}

json_t *gateway_value(const char *value, size_t length)
{
    g_autofree char *text = g_base64_encode((const guchar *)value, length);
    return json_string_nocheck(text);
}

json_t *gateway_key(const struct gateway *gateway, const char *key, size_t length)
{
    g_autoptr(GString) whole = g_string_append_len(g_string_new(gateway->prefix), key, length);
    return gateway_value(whole->str, whole->len);
}

static GString *decode(const char *text)
{
    size_t length;
    g_autofree guchar *bytes = g_base64_decode(text, &length);
    return g_string_new_len((const char *)bytes, length);
}

GString *gateway_read_key(const struct gateway *gateway, const json_t *pair)
{
    GString *key = decode(member_text(pair, "key"));
    return g_string_erase(key, 0, MIN(key->len, strlen(gateway->prefix)));
}

GString *gateway_read_value(const json_t *pair)
{
    return decode(member_text(pair, "value"));
}

int64_t gateway_number(const json_t *object, const char *key)
{
    return g_ascii_strtoll(member_text(object, key), NULL, 10);
}
