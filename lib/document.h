/* Reads YAML or JSON as people save it: UTF-8, UTF-16 or UTF-32, any line ending, comments, anchors
 * and merge keys. Several YAML documents are joined into one, their lists end to end. Top-level
 * keys that start with "x-" only hold anchors, and are dropped. A repeated key is an error.
 *
 * An unquoted scalar becomes a number or a boolean only where that loses nothing, so 010 and 1.10
 * stay text; schema_check() then reads each as its field demands. */
#pragma once

#include "lib/util.h"

#define MAX_DOCUMENT_BYTES (64 << 20)
#define MAX_DOCUMENT_DEPTH 32
#define MAX_DOCUMENT_VALUES 4000000
#define MAX_ALIASED_VALUES 1000000 /* What aliases expand to; 32 bytes of text count as one. */

struct document;

/* Reads a file, or standard input for "-". Errors start with "NAME:LINE: ". */
struct document *document_read(const char *path, GError **error);
struct document *document_parse(const char *name, const char *bytes, size_t length, GError **error);

/* For a file that only its reader pays for: the limits on bytes and values are 16 times higher. */
struct document *document_read_large(const char *path, GError **error);

void document_free(struct document *document);

typedef struct document Document;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(Document, document_free)

/* Borrowed, and not to be edited: aliases share their values. */
json_t *document_root(const struct document *document);

/* The line of the value at an RFC 6901 pointer, or of the nearest one around it that exists. */
unsigned document_line(const struct document *document, const char *pointer);

/* Rewrites an error with a pointer (see schema.h) as "NAME:LINE: services[0].port: cause". Other
 * errors stay as they are. Returns false. */
bool document_explain(const struct document *document, GError **error);
