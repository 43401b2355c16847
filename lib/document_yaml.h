/* What the two halves of the document reader share. */
#pragma once

#include "lib/document.h"

struct document {
    char *name;
    char *text; /* UTF-8, with "\n" ending the lines. */
    json_t *root;
    size_t max_values;
};

json_t *document_read_yaml(const struct document *document, GError **error);

/* Fails with "NAME:LINE: cause". */
bool document_fail(GError **error, const struct document *document, size_t line, const char *format,
                   ...) G_GNUC_PRINTF(4, 5);
size_t document_line_at(const char *text, size_t offset);
