/* Keeps a small BPF map equal to a set of entries that is stated afresh each time, and writes only
 * the differences. */
#pragma once

#include <bpf/libbpf.h>

#include "lib/util.h"

struct mirror;

/* Starts from what the map holds. */
struct mirror *mirror_new(const struct bpf_map *map);
void mirror_free(struct mirror *mirror);

/* Copies an entry into the next set. */
void mirror_put(struct mirror *mirror, const void *key, const void *value);

/* Makes the map hold that set, adding before it deletes, and starts an empty one. */
bool mirror_commit(struct mirror *mirror, GError **error);
