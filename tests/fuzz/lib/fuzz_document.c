/* Any bytes as a document. What is accepted must read the same when written out as JSON. */
#include <string.h>

#include "lib/document.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(Document) document = document_parse("f", (const char *)data, size, &error);
    if (!document) {
        g_assert(g_str_has_prefix(error->message, "f:") &&
                 g_utf8_validate(error->message, -1, NULL));
        return 0;
    }
    json_t *root = document_root(document);
    g_assert(document_line(document, "/a/0/b") >= 1);
    g_autofree char *text = json_dumps(root, JSON_ENSURE_ASCII);
    if (json_is_object(root) && strlen(text) < 100000) {
        g_autoptr(Document) again = document_parse("f", text, strlen(text), NULL);
        g_assert(!again || json_equal(root, document_root(again)));
    }
    return 0;
}
