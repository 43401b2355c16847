/* Whatever a store returns is either no record, or one that lies within those bytes. */
#include "tcpstore/item.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (!size || size > TCPSTORE_MAX_VALUE)
        return 0;

    struct tcpstore_key key = {data, MIN(size, TCPSTORE_MAX_KEY)};
    struct item *asked = item_new(key, NULL), *found = item_decode(asked, (const char *)data, size);
    struct item *copy = item_new(key, &found->record);

    g_assert(strlen(asked->name) == asked->name_length && !strpbrk(asked->name, " \r\n"));
    g_assert(copy->readable && copy->record.version == found->record.version);
    g_assert(found->readable ? copy->size == size : !found->record.length);
    item_unref(copy);
    item_unref(found);
    item_unref(asked);
    return 0;
}
