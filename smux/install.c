#include "smux/install.h"

#include <bpf/bpf.h>

static guint prefix_hash(gconstpointer prefix)
{
    return addr_key_hash(&((const struct prefix *)prefix)->addr);
}

static gboolean prefix_equal(gconstpointer a, gconstpointer b)
{
    return !memcmp(a, b, sizeof(struct prefix));
}

static bool set_prefixes(const struct bpf_map *map, const GArray *prefixes, GError **error)
{
    g_autoptr(GHashTable) wanted = g_hash_table_new(prefix_hash, prefix_equal);
    g_autoptr(GArray) stale = g_array_new(false, false, sizeof(struct prefix));
    const int fd = bpf_map__fd(map);
    struct prefix key;

    for (guint i = 0; i < prefixes->len; i++) {
        struct prefix *prefix = &g_array_index(prefixes, struct prefix, i);

        if (bpf_map_update_elem(fd, prefix, &(uint8_t){1}, BPF_ANY) < 0)
            return fail_errno(error, "cannot add %s to the %s", prefix_text(prefix).s,
                              bpf_map__name(map));
        g_hash_table_add(wanted, prefix);
    }
    for (void *last = NULL; !bpf_map_get_next_key(fd, last, &key); last = &key)
        if (!g_hash_table_contains(wanted, &key))
            g_array_append_val(stale, key);
    for (guint i = 0; i < stale->len; i++)
        bpf_map_delete_elem(fd, &g_array_index(stale, struct prefix, i));
    return true;
}

static bool install_site(struct program *program, const struct site_settings *site, GError **error)
{
    struct mux *mux = program->mux;
    struct addr mask = {0};

    if (site->tunnel_v6 ? !addr_is_set(&mux->address6) : !mux->address4)
        return fail(error, ERROR_INVALID,
                    "the site's tunnel is IPv%d: give an --address of that family",
                    site->tunnel_v6 ? 6 : 4);
    for (unsigned bit = 0; bit < site->transit.length; bit++)
        mask.bytes[bit / 8] |= 0x80 >> bit % 8;
    mux->mtu = site->mtu;
    mux->transit_mask = mask;
    mux->transit = site->transit.addr;
    return set_prefixes(program->bpf->maps.fabric, site->fabric, error) &&
           set_prefixes(program->bpf->maps.pools, site->pools, error);
}

static int compare_ids(const void *a, const void *b)
{
    const guint x = GPOINTER_TO_UINT(*(void *const *)a), y = GPOINTER_TO_UINT(*(void *const *)b);

    return (x > y) - (x < y);
}

bool install_config(struct program *program, struct directory *directory,
                    const struct config *config, const struct config_change *change, GError **error)
{
    guint count;
    g_autofree void **ids = g_hash_table_get_keys_as_array(
        change->everything ? config->services : change->services, &count);
    bool installed = true;

    if (change->site && !install_site(program, config->site, error))
        return false;

    /* One service that does not fit holds up neither the others nor the removals that make room. */
    qsort(ids, count, sizeof(*ids), compare_ids);
    for (guint i = 0; i < count; i++) {
        const struct service *service = g_hash_table_lookup(config->services, ids[i]);

        if (service && !directory_install(directory, service, installed ? error : NULL))
            installed = false;
    }
    for (guint i = 0; i < count; i++)
        if (!g_hash_table_contains(config->services, ids[i]))
            directory_remove(directory, GPOINTER_TO_UINT(ids[i]));
    if (change->everything)
        directory_prune(directory, config->services);
    program->mux->configured |= installed;
    return installed;
}
