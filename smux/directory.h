/* The installed services: their entries in the directory and the slots, their VIPs and their
 * counters. All that it knows can be read back from the maps, which is how a new run starts. */
#pragma once

#include "lib/model.h"
#include "smux/program.h"

struct directory;

/* Adopts what the program's maps hold. The program must outlive it. */
struct directory *directory_new(struct program *program);
void directory_free(struct directory *directory);

/* Adds or replaces a service. It takes over any port that another service still has. */
bool directory_install(struct directory *directory, const struct service *service, GError **error);

void directory_remove(struct directory *directory, uint32_t id);

/* Removes every service whose id is not a key of `keep`. */
void directory_prune(struct directory *directory, GHashTable *keep);

struct service_totals {
    uint64_t packets, bytes, limited;
};

/* All zero for a service that is not installed. */
struct service_totals directory_totals(const struct directory *directory, uint32_t id);

size_t directory_services(const struct directory *directory);
size_t directory_table_bytes(const struct directory *directory);
