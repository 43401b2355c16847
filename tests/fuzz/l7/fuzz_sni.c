/* The input is a stream; and also a handshake message, whose name must not depend on its records.
 */
#include <glib.h>
#include <stdint.h>

#include "l7/sni.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static enum sni_progress parse_in_records(const uint8_t *data, size_t size, size_t record_size,
                                          char *name)
{
    g_autoptr(GByteArray) stream = g_byte_array_new();

    for (size_t at = 0; at < size; at += record_size) {
        size_t length = MIN(record_size, size - at);

        g_byte_array_append(stream, (uint8_t[]){22, 3, 1, length >> 8, length & 0xff}, 5);
        g_byte_array_append(stream, data + at, length);
    }
    return sni_parse(stream->data, stream->len, name);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char name[SNI_MAX_NAME + 1], other[SNI_MAX_NAME + 1];
    enum sni_progress progress = sni_parse(data, size, name);
    enum sni_progress earlier = sni_parse(data, size / 2, other);

    g_assert(earlier == SNI_MORE || earlier == progress);
    g_assert(progress != SNI_MORE || size < SNI_MAX_HELLO);

    size = MIN(size, SNI_MAX_HELLO / 3);
    progress = parse_in_records(data, size, 16384, name);
    g_assert(progress == parse_in_records(data, size, 3, other));
    g_assert(progress != SNI_DONE || (!strcmp(name, other) && g_str_is_ascii(name)));
    return 0;
}
