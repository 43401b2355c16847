#include "host-agent/published.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <unistd.h>

#include "lib/log.h"

struct published {
    uv_fs_event_t watch;
    char *directory;
    const struct slots *slots;
    GHashTable *readers; /* File name to a GPtrArray of the backends that have that endpoint. */
};

/* Whatever is not a number leaves the last one standing: a file is empty while it is rewritten. */
static void read_load(const struct published *published, const char *name,
                      struct local_backend *backend)
{
    g_autofree char *path = g_build_filename(published->directory, name, NULL);
    int fd = open(path, O_RDONLY | O_NONBLOCK | O_NOFOLLOW | O_CLOEXEC);
    char text[32] = {0};
    guint64 load;

    if (fd < 0) {
        backend->publishes = false;
        return;
    }
    if (read(fd, text, sizeof text - 1) > 0 &&
        g_ascii_string_to_unsigned(g_strstrip(text), 10, 0, UINT32_MAX, &load, NULL)) {
        backend->published = load;
        backend->publishes = true;
    }
    close(fd);
}

static void on_change(uv_fs_event_t *watch, const char *name, int events UNUSED, int status UNUSED)
{
    const struct published *published = watch->data;
    const GPtrArray *backends = name ? g_hash_table_lookup(published->readers, name) : NULL;

    for (size_t i = 0; backends && i < backends->len; i++)
        read_load(published, name, backends->pdata[i]);
}

struct published *published_new(uv_loop_t *loop, const char *directory, const struct slots *slots,
                                GError **error)
{
    if (g_mkdir_with_parents(directory, 0755)) {
        fail_errno(error, "cannot make %s", directory);
        return NULL;
    }

    struct published *published = g_new(struct published, 1);

    *published = (struct published){
        .directory = g_strdup(directory),
        .slots = slots,
        .readers = g_hash_table_new_full(g_str_hash, g_str_equal, g_free,
                                         (GDestroyNotify)g_ptr_array_unref),
    };
    uv_fs_event_init(loop, &published->watch);
    published->watch.data = published;
    return published;
}

void published_free(struct published *published)
{
    if (!published)
        return;
    g_hash_table_unref(published->readers);
    g_free(published->directory);
    g_free(published);
}

/* The watch starts with its first use, since a user may have only a few. */
static void keep_watch(struct published *published)
{
    if (uv_is_active((uv_handle_t *)&published->watch))
        return;

    int status = uv_fs_event_start(&published->watch, on_change, published->directory, 0);

    if (status)
        log_warning("cannot watch %s: %s", published->directory, uv_strerror(status));
}

void published_update(struct published *published, const struct config *config)
{
    g_hash_table_remove_all(published->readers);
    TABLE_FOREACH(struct local_backend *, backend, slots_table(published->slots)) {
        const struct service *service =
            g_hash_table_lookup(config->services, GUINT_TO_POINTER(backend->service));

        if (!service->settings.published_load) {
            backend->publishes = false;
            continue;
        }

        const struct addr_text name = endpoint_text(&backend->address, ntohs(backend->port));

        if (!g_hash_table_contains(published->readers, name.s))
            g_hash_table_insert(published->readers, g_strdup(name.s), g_ptr_array_new());
        g_ptr_array_add(g_hash_table_lookup(published->readers, name.s), backend);
        keep_watch(published);
        read_load(published, name.s, backend);
    }
}
