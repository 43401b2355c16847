#include "host-agent/networks.h"

#include "host-agent/layout.h"
#include "lib/bpf_mirror.h"
#include "lib/mix.h"

#include "host.skel.h"

struct networks {
    struct mirror *fabric, *racks, *locals, *interior;
    struct host_settings *settings;
};

/* Link-local, multicast and broadcast traffic never leaves the site. */
static const char *const link_scopes[] = {"169.254.0.0/16", "224.0.0.0/3", "fe80::/10", "ff00::/8"};

struct networks *networks_new(const struct host_bpf *bpf)
{
    struct networks *networks = g_new(struct networks, 1);

    *networks = (struct networks){mirror_new(bpf->maps.fabric), mirror_new(bpf->maps.racks),
                                  mirror_new(bpf->maps.locals), mirror_new(bpf->maps.interior),
                                  &bpf->bss->settings};
    return networks;
}

void networks_free(struct networks *networks)
{
    if (!networks)
        return;
    mirror_free(networks->fabric);
    mirror_free(networks->racks);
    mirror_free(networks->locals);
    mirror_free(networks->interior);
    g_free(networks);
}

uint32_t networks_rack_number(const char *name)
{
    uint64_t hash = 0;

    for (; *name; name++)
        hash = mix64(hash + (unsigned char)*name);
    return (uint32_t)hash ? hash : 1;
}

static void put_prefixes(struct mirror *mirror, const GArray *prefixes, uint32_t value)
{
    for (size_t i = 0; i < prefixes->len; i++)
        mirror_put(mirror, &g_array_index(prefixes, struct prefix, i), &value);
}

static uint64_t widest_ipv4(const GArray *prefixes)
{
    uint64_t widest = 0;

    for (size_t i = 0; i < prefixes->len; i++) {
        const struct prefix *prefix = &g_array_index(prefixes, struct prefix, i);

        if (addr_is_v4(&prefix->addr) && prefix->length > 96)
            widest =
                MAX(widest, 1ull << (128 - prefix->length) << 32 | g_ntohl(prefix->addr.words[3]));
    }
    return widest;
}

bool networks_install(struct networks *networks, const struct site_settings *site,
                      const GArray *locals, GError **error)
{
    __atomic_store_n(&networks->settings->main_fabric, widest_ipv4(site->fabric), __ATOMIC_RELAXED);
    put_prefixes(networks->fabric, site->fabric, true);
    if (!mirror_commit(networks->fabric, error))
        return false;

    put_prefixes(networks->locals, locals, true);
    if (!mirror_commit(networks->locals, error))
        return false;

    for (size_t i = 0; i < site->n_racks; i++)
        put_prefixes(networks->racks, site->racks[i].prefixes,
                     networks_rack_number(site->racks[i].name));
    if (!mirror_commit(networks->racks, error))
        return false;

    put_prefixes(networks->interior, site->fabric, INTERIOR_MACHINE);
    put_prefixes(networks->interior, site->pools, INTERIOR_VIP);
    put_prefixes(networks->interior, locals, INTERIOR_MACHINE);
    for (size_t i = 0; i < G_N_ELEMENTS(link_scopes); i++) {
        struct prefix prefix;

        prefix_parse(link_scopes[i], &prefix);
        mirror_put(networks->interior, &prefix, &(uint32_t){INTERIOR_MACHINE});
    }
    return mirror_commit(networks->interior, error);
}
