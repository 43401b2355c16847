#include "smux/directory.h"

#include <bpf/bpf.h>

#include "smux/compile.h"

/* Odd, so that a search visits every counter, and long, to get out of a run of consecutive VIPs. */
#define COUNTER_STRIDE 40503

struct installed {
    struct addr vip;
    uint32_t counter;
    GArray *entries; /* Of struct entry, each holding its view. The service's own port is first. */
};

struct directory {
    struct program *program;
    struct heap *heap;
    int entries_fd, vips_fd;
    GHashTable *services; /* Id to struct installed. */
    GHashTable *vips;     /* struct addr to the number of its services. */
    bool counter_taken[MAX_SERVICES];
    uint16_t edition; /* The last that a card was given. */
};

static bool same_key(const struct entry *a, const struct entry *b)
{
    return !memcmp(&a->key, &b->key, sizeof(a->key));
}

/* The slot that has the entry's key; failing that, with `or_free`, one that could. */
static struct entry *find_slot(struct directory *directory, const struct entry *entry, bool or_free)
{
    struct entry *free_slot = NULL;

    for (uint32_t way = 0; way < SLOT_WAYS; way++) {
        struct entry *slot = &directory->program->slots[slot_of(&entry->key, way)];

        if (slot->view && same_key(slot, entry))
            return slot;
        if (!slot->view && !free_slot && or_free)
            free_slot = slot;
    }
    return free_slot;
}

/* Until it has a tag again, packets go by the slot. */
static struct card *close_card(struct program *program, const struct entry *slot)
{
    struct card *card = &program->cards[slot - program->slots];

    __atomic_store_n(&card->tag, 0, __ATOMIC_RELAXED);
    __atomic_thread_fence(__ATOMIC_RELEASE);
    return card;
}

static void fill_slot(struct directory *directory, struct entry *slot, const struct entry *entry)
{
    struct card *card = close_card(directory->program, slot);

    slot->key = entry->key;
    slot->counter = entry->counter;
    __atomic_store_n(&slot->view, entry->view, __ATOMIC_RELEASE);
    if (slot != &directory->program->slots[slot_of(&entry->key, 0)] ||
        !compile_card(directory->heap, entry, card))
        return;
    directory->edition = (directory->edition + 1) % (1 << CARD_EDITION_BITS);
    __atomic_store_n(&card->tag, card_key(&entry->key) << CARD_EDITION_BITS | directory->edition,
                     __ATOMIC_RELEASE);
}

static void clear_slot(struct directory *directory, struct entry *slot)
{
    close_card(directory->program, slot);
    __atomic_store_n(&slot->view, 0, __ATOMIC_RELEASE);
}

/* The map is the authority, so it is written first and cleared last. */
static bool publish(struct directory *directory, const struct entry *entry)
{
    struct entry *slot = find_slot(directory, entry, true);

    if (bpf_map_update_elem(directory->entries_fd, &entry->key, entry, BPF_ANY) < 0)
        return false;
    if (slot)
        fill_slot(directory, slot, entry);
    return true;
}

/* Does nothing if the key has since been given another view, or to another service. */
static void unpublish(struct directory *directory, const struct entry *entry)
{
    struct entry *slot = find_slot(directory, entry, false), present;

    if (bpf_map_lookup_elem(directory->entries_fd, &entry->key, &present) < 0 ||
        present.view != entry->view)
        return;
    if (slot)
        clear_slot(directory, slot);
    bpf_map_delete_elem(directory->entries_fd, &entry->key);
}

static bool is_among(const struct entry *entry, const GArray *entries, guint from)
{
    for (guint i = from; i < entries->len; i++) {
        const struct entry *other = &g_array_index(entries, struct entry, i);

        if (other->view == entry->view && same_key(other, entry))
            return true;
    }
    return false;
}

/* Takes out the first `count` entries, but leaves in the maps any that the rest repeat. */
static void retire(struct directory *directory, GArray *entries, guint count)
{
    for (guint i = 0; i < count; i++) {
        const struct entry *entry = &g_array_index(entries, struct entry, i);

        if (!is_among(entry, entries, count))
            unpublish(directory, entry);
        view_release(directory->heap, entry->view);
    }
    g_array_remove_range(entries, 0, count);
}

static void count_vip(struct directory *directory, const struct addr *vip, int change)
{
    const int count = GPOINTER_TO_INT(g_hash_table_lookup(directory->vips, vip)) + change;

    if (count) {
        g_hash_table_insert(directory->vips, g_memdup2(vip, sizeof(*vip)), GINT_TO_POINTER(count));
    } else {
        bpf_map_delete_elem(directory->vips_fd, vip);
        g_hash_table_remove(directory->vips, vip);
    }
}

static struct installed *add_installed(struct directory *directory, uint32_t id,
                                       const struct addr *vip, uint32_t counter)
{
    struct installed *installed = g_new(struct installed, 1);

    *installed = (struct installed){*vip, counter, g_array_new(false, false, sizeof(struct entry))};
    directory->counter_taken[counter] = true;
    count_vip(directory, vip, +1);
    g_hash_table_insert(directory->services, GUINT_TO_POINTER(id), installed);
    return installed;
}

static struct installed *find_installed(const struct directory *directory, uint32_t id)
{
    return g_hash_table_lookup(directory->services, GUINT_TO_POINTER(id));
}

static void installed_free(void *data)
{
    struct installed *installed = data;

    g_array_unref(installed->entries);
    g_free(installed);
}

static void adopt_entry(struct directory *directory, const struct entry *entry)
{
    const struct record *record = heap_bytes(directory->heap, view_record(entry->view));
    struct installed *installed =
        find_installed(directory, record->service)
            ?: add_installed(directory, record->service, &entry->key.vip, entry->counter);

    view_hold(directory->heap, entry->view);
    g_array_insert_vals(installed->entries, entry->key.is_chunk ? installed->entries->len : 0,
                        entry, 1);
}

/* The last run may have died between any two writes. */
static void adopt(struct directory *directory)
{
    g_autoptr(GArray) strays = g_array_new(false, false, sizeof(struct addr));
    struct service_key key;
    struct entry entry;
    struct addr vip;

    for (void *last = NULL; !bpf_map_get_next_key(directory->entries_fd, last, &key); last = &key)
        if (!bpf_map_lookup_elem(directory->entries_fd, &key, &entry))
            adopt_entry(directory, &entry);
    for (size_t i = 0; i < N_SLOTS; i++) {
        struct entry *slot = &directory->program->slots[i];

        if (slot->view && (bpf_map_lookup_elem(directory->entries_fd, &slot->key, &entry) < 0 ||
                           entry.view != slot->view))
            clear_slot(directory, slot);
    }
    for (void *last = NULL; !bpf_map_get_next_key(directory->vips_fd, last, &vip); last = &vip)
        if (!g_hash_table_contains(directory->vips, &vip))
            g_array_append_val(strays, vip);
    for (guint i = 0; i < strays->len; i++)
        bpf_map_delete_elem(directory->vips_fd, &g_array_index(strays, struct addr, i));
    if (directory->program->mux->configured)
        program_quiesce();
}

struct directory *directory_new(struct program *program)
{
    struct directory *directory = g_new0(struct directory, 1);

    directory->program = program;
    directory->heap = heap_new(program->heap, program->heap_size, program_quiesce);
    directory->entries_fd = bpf_map__fd(program->bpf->maps.directory);
    directory->vips_fd = bpf_map__fd(program->bpf->maps.vips);
    directory->services = g_hash_table_new_full(NULL, NULL, NULL, installed_free);
    directory->vips = g_hash_table_new_full(addr_key_hash, addr_key_equal, g_free, NULL);
    adopt(directory);
    return directory;
}

void directory_free(struct directory *directory)
{
    if (!directory)
        return;
    g_hash_table_unref(directory->services);
    g_hash_table_unref(directory->vips);
    heap_free(directory->heap);
    g_free(directory);
}

/* NULL if every counter is taken. */
static struct installed *add_service(struct directory *directory, const struct service *service)
{
    struct program *program = directory->program;
    const struct service_key key = compile_key(service);
    uint32_t counter = usual_counter(slot_of(&key, 0));

    if (directory_services(directory) == MAX_SERVICES)
        return NULL;
    while (directory->counter_taken[counter])
        counter = (counter + COUNTER_STRIDE) % MAX_SERVICES;
    for (size_t cpu = 0; cpu < program->n_cpus; cpu++)
        program->traffic[cpu * MAX_SERVICES + counter] = (struct traffic){0};
    program->meters[counter] = (struct meter){0};
    return add_installed(directory, service->id, &service->settings.vip, counter);
}

bool directory_install(struct directory *directory, const struct service *service, GError **error)
{
    const struct settings *settings = &service->settings;
    struct installed *installed =
        find_installed(directory, service->id) ?: add_service(directory, service);

    if (!installed)
        return fail(error, ERROR_FAILED, "service %s: an SMux holds at most %d services",
                    settings->name, MAX_SERVICES);

    GArray *entries = installed->entries;
    const guint n_old = entries->len;
    const uint64_t previous = n_old ? g_array_index(entries, struct entry, 0).view : 0;

    if (!compile_service(directory->heap, directory->program->mux, service, previous, entries))
        return fail(error, ERROR_FAILED,
                    "service %s: the %u MiB for tables are full; raise --table-memory",
                    settings->name, directory->program->heap_size >> 20);

    /* After a failure both the old entries and the new stay held, until a later call succeeds. */
    for (guint i = n_old; i < entries->len; i++) {
        struct entry *entry = &g_array_index(entries, struct entry, i);

        entry->counter = installed->counter;
        if (!publish(directory, entry))
            return fail_errno(error, "service %s: cannot add it to the directory", settings->name);
    }
    retire(directory, entries, n_old);
    if (bpf_map_update_elem(directory->vips_fd, &settings->vip, &(uint8_t){1}, BPF_ANY) < 0)
        return fail_errno(error, "service %s: cannot add its VIP", settings->name);
    return true;
}

void directory_remove(struct directory *directory, uint32_t id)
{
    struct installed *installed = find_installed(directory, id);

    if (!installed)
        return;
    retire(directory, installed->entries, installed->entries->len);
    count_vip(directory, &installed->vip, -1);
    directory->counter_taken[installed->counter] = false;
    g_hash_table_remove(directory->services, GUINT_TO_POINTER(id));
}

void directory_prune(struct directory *directory, GHashTable *keep)
{
    guint count;
    g_autofree void **ids = g_hash_table_get_keys_as_array(directory->services, &count);

    for (guint i = 0; i < count; i++)
        if (!g_hash_table_contains(keep, ids[i]))
            directory_remove(directory, GPOINTER_TO_UINT(ids[i]));
}

struct service_totals directory_totals(const struct directory *directory, uint32_t id)
{
    const struct installed *installed = find_installed(directory, id);
    const struct program *program = directory->program;
    struct service_totals totals = {0};

    if (!installed)
        return totals;
    for (size_t cpu = 0; cpu < program->n_cpus; cpu++) {
        const struct traffic *traffic = &program->traffic[cpu * MAX_SERVICES + installed->counter];

        totals.packets += traffic->packets;
        totals.bytes += traffic->bytes;
    }
    totals.limited = program->meters[installed->counter].dropped;
    return totals;
}

size_t directory_services(const struct directory *directory)
{
    return g_hash_table_size(directory->services);
}

size_t directory_table_bytes(const struct directory *directory)
{
    return heap_used(directory->heap);
}
