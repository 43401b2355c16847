/* Finds the value of the longest prefix that holds an address. */
#pragma once

#include "lib/addr.h"

struct directory;

struct directory *directory_new(void);
void directory_free(struct directory *directory);

/* Values are borrowed. A NULL value removes the prefix. */
void directory_set(struct directory *directory, const struct prefix *prefix, void *value);

/* The value of exactly this prefix, and of the longest one that holds an address; or NULL. */
void *directory_get(const struct directory *directory, const struct prefix *prefix);
void *directory_find(const struct directory *directory, const struct addr *addr);
