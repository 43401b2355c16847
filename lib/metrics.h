/* One scrape in the Prometheus text format. Samples may be added in any order. */
#pragma once

#include "lib/util.h"

struct metrics;

struct metrics *metrics_new(void);

/* Adds a sample. A name that ends in "_total" is a counter, any other a gauge. Labels follow as
 * name and value, then NULL; values may be any text. */
void metrics_add(struct metrics *metrics, const char *name, const char *help, double value,
                 ...) G_GNUC_NULL_TERMINATED;

/* Adds a sample of tutti_drops_total, which every agent has. */
void metrics_add_drops(struct metrics *metrics, const char *reason, double count);

/* Frees the scrape and returns its text, for g_free(). */
char *metrics_finish(struct metrics *metrics);
