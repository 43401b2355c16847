#include "lib/bpf_mirror.h"

#include <bpf/bpf.h>

struct mirror {
    const struct bpf_map *map;
    GHashTable *held, *next; /* GBytes to GBytes. */
};

static GHashTable *entries_new(void)
{
    return g_hash_table_new_full(g_bytes_hash, g_bytes_equal, (GDestroyNotify)g_bytes_unref,
                                 (GDestroyNotify)g_bytes_unref);
}

static void put(const struct bpf_map *map, GHashTable *entries, const void *key, const void *value)
{
    g_hash_table_insert(entries, g_bytes_new(key, bpf_map__key_size(map)),
                        g_bytes_new(value, bpf_map__value_size(map)));
}

struct mirror *mirror_new(const struct bpf_map *map)
{
    struct mirror *mirror = g_new(struct mirror, 1);
    g_autofree void *key = g_malloc0(bpf_map__key_size(map));
    g_autofree void *value = g_malloc0(bpf_map__value_size(map));
    int fd = bpf_map__fd(map);

    *mirror = (struct mirror){map, entries_new(), entries_new()};
    for (void *last = NULL; !bpf_map_get_next_key(fd, last, key); last = key)
        if (!bpf_map_lookup_elem(fd, key, value))
            put(map, mirror->held, key, value);
    return mirror;
}

void mirror_free(struct mirror *mirror)
{
    if (!mirror)
        return;
    g_hash_table_unref(mirror->held);
    g_hash_table_unref(mirror->next);
    g_free(mirror);
}

void mirror_put(struct mirror *mirror, const void *key, const void *value)
{
    put(mirror->map, mirror->next, key, value);
}

bool mirror_commit(struct mirror *mirror, GError **error)
{
    g_autoptr(GHashTable) wanted = mirror->next;
    int fd = bpf_map__fd(mirror->map);
    GHashTableIter iter;
    GBytes *key, *value;

    mirror->next = entries_new();
    g_hash_table_iter_init(&iter, wanted);
    while (g_hash_table_iter_next(&iter, (void **)&key, (void **)&value)) {
        GBytes *old = g_hash_table_lookup(mirror->held, key);

        if (old && g_bytes_equal(old, value))
            continue;
        if (bpf_map_update_elem(fd, g_bytes_get_data(key, NULL), g_bytes_get_data(value, NULL),
                                BPF_ANY))
            return fail_errno(error, "cannot write the map %s", bpf_map__name(mirror->map));
        g_hash_table_insert(mirror->held, g_bytes_ref(key), g_bytes_ref(value));
    }
    g_hash_table_iter_init(&iter, mirror->held);
    while (g_hash_table_iter_next(&iter, (void **)&key, NULL)) {
        if (!g_hash_table_contains(wanted, key)) {
            bpf_map_delete_elem(fd, g_bytes_get_data(key, NULL));
            g_hash_table_iter_remove(&iter);
        }
    }
    return true;
}

bool mirror_prefixes(const struct bpf_map *trie, const GArray *prefixes, GError **error)
{
    struct mirror *mirror = mirror_new(trie);

    for (guint i = 0; i < prefixes->len; i++)
        mirror_put(mirror, &g_array_index(prefixes, struct prefix, i), &(uint8_t){1});

    const bool written = mirror_commit(mirror, error);

    mirror_free(mirror);
    return written;
}
