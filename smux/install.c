#include "smux/install.h"

#include "lib/bpf_mirror.h"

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
    return mirror_prefixes(program->bpf->maps.fabric, site->fabric, error) &&
           mirror_prefixes(program->bpf->maps.pools, site->pools, error);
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
