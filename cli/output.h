/* What commands print. Text from anywhere is safe here: control characters are escaped. */
#pragma once

#include "lib/util.h"

/* -o and --output. */
extern const GOptionEntry output_options[];

bool output_is_json(void);
void output_json(const json_t *value);

/* A line of results on standard output, and a line of progress on standard error. */
void output_line(const char *format, ...) G_GNUC_PRINTF(1, 2);
void output_progress(const char *format, ...) G_GNUC_PRINTF(1, 2);

/* The result of a change: `reply` as JSON, or else the line "KIND NAME OUTCOME". */
void output_outcome(const json_t *reply, const char *kind, const char *name, const char *outcome);

/* Aligned columns. Cells fill the rows from left to right; an empty one shows as "-". */
struct grid;

struct grid *grid_new(const char *heading, ...) G_GNUC_NULL_TERMINATED;
void grid_cell(struct grid *grid, const char *format, ...) G_GNUC_PRINTF(2, 3);

/* Text as it is, an array joined by commas, an object as key=value pairs; NULL is empty. */
void grid_value(struct grid *grid, const json_t *value);

/* Prints and frees. */
void grid_print(struct grid *grid);
