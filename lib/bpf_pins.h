/* BPF maps that outlive their daemon. They are pinned as DIRECTORY/vVERSION/NAME, and the version
 * goes up whenever the layout or the meaning of a map changes. */
#pragma once

#include <bpf/libbpf.h>

#include "lib/util.h"

/* Creates the directory. If it is not on a BPF file system, one is mounted: on /sys/fs/bpf for a
 * directory below that, else on the directory itself, which must then be empty. */
bool pins_prepare(const char *directory, GError **error);

/* Loads an opened skeleton (`bpf->skeleton`), after pins_prepare(), which it calls. Every map but
 * .rodata is pinned, .bss and .data included. If an earlier run pinned them all, they are used as
 * they are and *adopted is set; otherwise all are new. Other versions are left alone, so that their
 * program forwards until its successor is filled and attached. With a NULL directory nothing is
 * pinned. The verifier's complaints go to the log. */
bool pins_load(struct bpf_object_skeleton *skeleton, const char *directory, unsigned version,
               bool *adopted, GError **error);

/* Unpins the maps of every other version. Call it once this version's program is attached. */
void pins_retire(const char *directory, unsigned version);
