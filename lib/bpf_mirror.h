/* Keeps a small BPF map equal to a set of entries that is stated afresh each time, and writes only
 * the differences. */
#pragma once

#include <bpf/libbpf.h>

#include "lib/addr.h"

struct mirror;

/* Starts from what the map holds. */
struct mirror *mirror_new(const struct bpf_map *map);
void mirror_free(struct mirror *mirror);

/* Copies an entry into the next set. */
void mirror_put(struct mirror *mirror, const void *key, const void *value);

/* Makes the map hold that set, adding before it deletes, and starts an empty one. */
bool mirror_commit(struct mirror *mirror, GError **error);

/* Makes a trie whose values are a byte hold exactly these: a GArray of struct prefix. */
bool mirror_prefixes(const struct bpf_map *trie, const GArray *prefixes, GError **error);
