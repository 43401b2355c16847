#include "controller/directory.h"

/* A site uses few prefix lengths, so one hash lookup for each is quick. */
struct directory {
    GHashTable *values;
    bool has_length[128 + 1];
};

static guint prefix_hash(gconstpointer key)
{
    const struct prefix *prefix = key;

    return addr_key_hash(&prefix->addr) + prefix->length;
}

static gboolean prefix_equal(gconstpointer a, gconstpointer b)
{
    return !memcmp(a, b, sizeof(struct prefix));
}

struct directory *directory_new(void)
{
    struct directory *directory = g_new0(struct directory, 1);

    directory->values = g_hash_table_new_full(prefix_hash, prefix_equal, g_free, NULL);
    return directory;
}

void directory_free(struct directory *directory)
{
    if (directory)
        g_hash_table_unref(directory->values);
    g_free(directory);
}

void directory_set(struct directory *directory, const struct prefix *prefix, void *value)
{
    directory->has_length[prefix->length] = true;
    if (value)
        g_hash_table_insert(directory->values, g_memdup2(prefix, sizeof *prefix), value);
    else
        g_hash_table_remove(directory->values, prefix);
}

void *directory_get(const struct directory *directory, const struct prefix *prefix)
{
    return g_hash_table_lookup(directory->values, prefix);
}

void *directory_find(const struct directory *directory, const struct addr *addr)
{
    for (int length = 128; length >= 0; length--) {
        if (!directory->has_length[length])
            continue;

        struct prefix prefix = prefix_of(addr, length);
        void *value = directory_get(directory, &prefix);

        if (value)
            return value;
    }
    return NULL;
}
