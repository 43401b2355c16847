#include "lib/bpf_pins.h"

#include <bpf/bpf.h>
#include <errno.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "lib/log.h"

#define SYSTEM_BPFFS "/sys/fs/bpf"

static bool on_bpffs(const char *path)
{
    struct statfs status;

    return statfs(path, &status) == 0 && status.f_type == BPF_FS_MAGIC;
}

static bool mount_bpffs(const char *path, GError **error)
{
    if (on_bpffs(path))
        return true;

    g_autoptr(GDir) entries = g_dir_open(path, 0, NULL);

    if (entries && g_dir_read_name(entries))
        return fail(error, ERROR_INVALID, "%s is neither empty nor on a BPF file system", path);
    if (mount("bpf", path, "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0700") < 0)
        return fail_errno(error, "cannot mount a BPF file system on %s", path);
    return true;
}

bool pins_prepare(const char *directory, GError **error)
{
    if (g_str_has_prefix(directory, SYSTEM_BPFFS "/") && !mount_bpffs(SYSTEM_BPFFS, error))
        return false;
    if (g_mkdir_with_parents(directory, 0700) < 0)
        return fail_errno(error, "cannot create %s", directory);
    return mount_bpffs(directory, error);
}

static void remove_folder(const char *folder)
{
    g_autoptr(GDir) entries = g_dir_open(folder, 0, NULL);

    for (const char *name; entries && (name = g_dir_read_name(entries));) {
        g_autofree char *path = g_build_filename(folder, name, NULL);

        unlink(path);
    }
    rmdir(folder);
}

/* NULL for a map that belongs to one build of the program. */
static char *pin_path(const char *folder, const struct bpf_map *map)
{
    const char *name = bpf_map__name(map);

    if (strstr(name, ".rodata"))
        return NULL;

    /* The file system allows no dot in a name. */
    g_autofree char *file = g_strdelimit(g_strdup(name), ".", '_');

    return g_build_filename(folder, file, NULL);
}

static bool same_shape(int fd, const struct bpf_map *map)
{
    struct bpf_map_info info = {0};
    uint32_t size = sizeof(info);

    return bpf_obj_get_info_by_fd(fd, &info, &size) == 0 && info.type == bpf_map__type(map) &&
           info.key_size == bpf_map__key_size(map) && info.value_size == bpf_map__value_size(map) &&
           info.max_entries == bpf_map__max_entries(map) &&
           info.map_flags == bpf_map__map_flags(map);
}

static bool set_pin_paths(struct bpf_object *object, const char *folder, bool *all_there,
                          GError **error)
{
    struct bpf_map *map;

    *all_there = true;
    bpf_object__for_each_map(map, object) {
        g_autofree char *path = pin_path(folder, map);

        if (!path)
            continue;
        bpf_map__set_pin_path(map, path);

        const int fd = bpf_obj_get(path);

        if (fd < 0) {
            *all_there = false;
            continue;
        }

        const bool fits = same_shape(fd, map);

        close(fd);
        if (!fits)
            return fail(error, ERROR_CONFLICT,
                        "%s was made with another size; keep the earlier options, or remove %s to "
                        "start with empty maps",
                        path, folder);
    }
    return true;
}

G_GNUC_PRINTF(2, 0)
static int log_libbpf(enum libbpf_print_level level, const char *format, va_list arguments)
{
    if (level != LIBBPF_WARN)
        return 0;

    g_autofree char *text = g_strdup_vprintf(format, arguments);
    g_auto(GStrv) lines = g_strsplit(g_strchomp(text), "\n", -1);
    const guint count = g_strv_length(lines), shown = MIN(count, 60);

    /* A verifier's log may have a million lines, and its complaint is at the end. */
    for (guint i = count - shown; i < count; i++)
        log_warning("%s", lines[i]);
    return 0;
}

bool pins_load(struct bpf_object_skeleton *skeleton, const char *directory, unsigned version,
               bool *adopted, GError **error)
{
    libbpf_set_print(log_libbpf);
    *adopted = false;
    if (directory) {
        g_autofree char *folder = g_strdup_printf("%s/v%u", directory, version);

        if (!pins_prepare(directory, error) ||
            !set_pin_paths(*skeleton->obj, folder, adopted, error))
            return false;
        if (!*adopted)
            remove_folder(folder);
    }

    const int status = bpf_object__load_skeleton(skeleton);

    errno = -status;
    return status == 0 || fail_errno(error, "cannot load the BPF program");
}

void pins_retire(const char *directory, unsigned version)
{
    g_autoptr(GDir) entries = g_dir_open(directory, 0, NULL);

    for (const char *name; entries && (name = g_dir_read_name(entries));) {
        guint64 found;

        if (name[0] == 'v' && g_ascii_string_to_unsigned(name + 1, 10, 0, UINT_MAX, &found, NULL) &&
            found != version) {
            g_autofree char *folder = g_build_filename(directory, name, NULL);

            remove_folder(folder);
        }
    }
}
