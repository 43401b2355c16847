/* Addresses and prefixes in user space: text, sockets and hash tables. Ports are in host order. */
#pragma once

#include <sys/socket.h>

#include "lib/ip.h"
#include "lib/util.h"

/* Returned by value, so `addr_text(&a).s` lasts to the end of the statement that holds it. */
struct addr_text {
    char s[64];
};

bool addr_parse(const char *text, struct addr *out);
struct addr_text addr_text(const struct addr *addr);

/* "10.0.0.1:80" or "[2001:db8::1]:80". */
bool endpoint_parse(const char *text, struct addr *addr, uint16_t *port);
struct addr_text endpoint_text(const struct addr *addr, uint16_t port);

/* A bare address is a host prefix. Bits set beyond the length are an error. */
bool prefix_parse(const char *text, struct prefix *out);
struct addr_text prefix_text(const struct prefix *prefix);

/* The prefix of this length that holds `addr`. */
struct prefix prefix_of(const struct addr *addr, uint32_t length);
bool prefix_contains(const struct prefix *prefix, const struct addr *addr);

/* The address `offset` places after the first one of a prefix; false if that is outside it. */
bool prefix_nth(const struct prefix *prefix, uint32_t offset, struct addr *out);

/* Lists of prefixes are GArrays of struct prefix. From JSON: NULL if an element is no prefix, and
 * empty if `array` is NULL. */
GArray *prefixes_from_json(const json_t *array);
json_t *prefixes_to_json(const GArray *prefixes);
bool prefixes_contain(const GArray *prefixes, const struct addr *addr);

socklen_t addr_to_socket(const struct addr *addr, uint16_t port, struct sockaddr_storage *out);
bool addr_from_socket(const struct sockaddr *socket, struct addr *addr, uint16_t *port);

/* For a GHashTable keyed by struct addr *. */
guint addr_key_hash(gconstpointer addr);
gboolean addr_key_equal(gconstpointer a, gconstpointer b);
