#include "lib/addr.h"

#include <arpa/inet.h>
#include <stdio.h>

#define V4_PREFIX_BITS 96

bool addr_parse(const char *text, struct addr *out)
{
    __be32 v4;

    if (inet_pton(AF_INET, text, &v4) == 1) {
        *out = addr_from_v4(v4);
        return true;
    }
    return inet_pton(AF_INET6, text, out->bytes) == 1;
}

struct addr_text addr_text(const struct addr *addr)
{
    struct addr_text text;

    if (addr_is_v4(addr))
        inet_ntop(AF_INET, &addr->words[3], text.s, sizeof text.s);
    else
        inet_ntop(AF_INET6, addr->bytes, text.s, sizeof text.s);
    return text;
}

bool endpoint_parse(const char *text, struct addr *addr, uint16_t *port)
{
    const char *colon = strrchr(text, ':');
    guint64 number;

    if (!colon || !g_ascii_string_to_unsigned(colon + 1, 10, 0, UINT16_MAX, &number, NULL))
        return false;

    bool bracketed = text[0] == '[' && colon[-1] == ']';
    g_autofree char *host = g_strndup(text + bracketed, colon - text - 2 * bracketed);

    *port = number;
    return bracketed == (strchr(host, ':') != NULL) && addr_parse(host, addr);
}

struct addr_text endpoint_text(const struct addr *addr, uint16_t port)
{
    struct addr_text text;

    g_snprintf(text.s, sizeof text.s, addr_is_v4(addr) ? "%s:%u" : "[%s]:%u", addr_text(addr).s,
               port);
    return text;
}

struct prefix prefix_of(const struct addr *addr, uint32_t length)
{
    struct prefix prefix = {.length = length};

    for (uint32_t i = 0; i < 4 && 32 * i < length; i++) {
        uint32_t bits = MIN(length - 32 * i, 32);

        prefix.addr.words[i] = addr->words[i] & htonl(UINT32_MAX << (32 - bits));
    }
    return prefix;
}

bool prefix_parse(const char *text, struct prefix *out)
{
    const char *slash = strchrnul(text, '/');
    g_autofree char *host = g_strndup(text, slash - text);
    unsigned width = strchr(host, ':') ? 128 : 32;
    guint64 length = width;

    if (!addr_parse(host, &out->addr) ||
        (*slash && !g_ascii_string_to_unsigned(slash + 1, 10, 0, width, &length, NULL)))
        return false;
    out->length = 128 - width + length;

    struct addr network = prefix_of(&out->addr, out->length).addr;

    return addr_equal(&network, &out->addr);
}

struct addr_text prefix_text(const struct prefix *prefix)
{
    struct addr_text text;

    g_snprintf(text.s, sizeof text.s, "%s/%u", addr_text(&prefix->addr).s,
               prefix->length - (addr_is_v4(&prefix->addr) ? V4_PREFIX_BITS : 0));
    return text;
}

bool prefix_contains(const struct prefix *prefix, const struct addr *addr)
{
    struct addr network = prefix_of(addr, prefix->length).addr;

    return addr_equal(&network, &prefix->addr) && addr_is_v4(addr) == addr_is_v4(&prefix->addr);
}

bool prefix_nth(const struct prefix *prefix, uint32_t offset, struct addr *out)
{
    if (prefix->length > 96 && offset >> (128 - prefix->length))
        return false;
    *out = prefix->addr;
    out->words[3] |= htonl(offset);
    return true;
}

GArray *prefixes_from_json(const json_t *array)
{
    g_autoptr(GArray) prefixes = g_array_new(false, false, sizeof(struct prefix));

    for (size_t i = 0; i < json_array_size(array); i++) {
        const char *text = json_string_value(json_array_get(array, i));
        struct prefix prefix;

        if (!text || !prefix_parse(text, &prefix))
            return NULL;
        g_array_append_val(prefixes, prefix);
    }
    return g_steal_pointer(&prefixes);
}

json_t *prefixes_to_json(const GArray *prefixes)
{
    json_t *array = json_array();

    for (size_t i = 0; prefixes && i < prefixes->len; i++)
        json_array_append_new(
            array, json_string(prefix_text(&g_array_index(prefixes, struct prefix, i)).s));
    return array;
}

bool prefixes_contain(const GArray *prefixes, const struct addr *addr)
{
    for (size_t i = 0; prefixes && i < prefixes->len; i++)
        if (prefix_contains(&g_array_index(prefixes, struct prefix, i), addr))
            return true;
    return false;
}

socklen_t addr_to_socket(const struct addr *addr, uint16_t port, struct sockaddr_storage *out)
{
    if (addr_is_v4(addr)) {
        struct sockaddr_in v4 = {
            .sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {addr->words[3]}};

        memcpy(out, &v4, sizeof v4);
        return sizeof v4;
    }

    struct sockaddr_in6 v6 = {.sin6_family = AF_INET6, .sin6_port = htons(port)};

    memcpy(&v6.sin6_addr, addr->bytes, sizeof addr->bytes);
    memcpy(out, &v6, sizeof v6);
    return sizeof v6;
}

bool addr_from_socket(const struct sockaddr *socket, struct addr *addr, uint16_t *port)
{
    const struct sockaddr_in *v4 = (const void *)socket;
    const struct sockaddr_in6 *v6 = (const void *)socket;

    if (socket->sa_family == AF_INET) {
        *addr = addr_from_v4(v4->sin_addr.s_addr);
        *port = ntohs(v4->sin_port);
    } else if (socket->sa_family == AF_INET6) {
        memcpy(addr->bytes, &v6->sin6_addr, sizeof addr->bytes);
        *port = ntohs(v6->sin6_port);
    } else {
        return false;
    }
    return true;
}

guint addr_key_hash(gconstpointer addr)
{
    const __be32 *words = ((const struct addr *)addr)->words;
    guint hash = 0;

    for (int i = 0; i < 4; i++)
        hash = hash * 0x9e3779b1u + ntohl(words[i]);
    return hash;
}

gboolean addr_key_equal(gconstpointer a, gconstpointer b)
{
    return addr_equal(a, b);
}
