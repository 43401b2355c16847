#include "l7/sni.h"

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#define RECORD_HEADER 5
#define MAX_RECORD 16384
#define RECORD_HANDSHAKE 22
#define CLIENT_HELLO 1
#define EXTENSION_SERVER_NAME 0
#define NAME_TYPE_HOST 0

/* Reads handshake bytes, stepping over record headers. The first failure sticks, and every read
 * after it gives zero, so that callers need check only once. */
struct reader {
    const uint8_t *at, *end;
    size_t in_record; /* Handshake bytes before the next record header. */
    size_t position;  /* Handshake bytes read. */
    enum sni_progress progress;
};

static bool good(const struct reader *reader)
{
    return reader->progress == SNI_DONE;
}

static void require(struct reader *reader, bool condition, enum sni_progress otherwise)
{
    if (good(reader) && !condition)
        reader->progress = otherwise;
}

static void enter_record(struct reader *reader)
{
    const uint8_t *header = reader->at;
    size_t have = reader->end - header;

    require(reader, have < 1 || header[0] == RECORD_HANDSHAKE, SNI_BAD);
    require(reader, have < 2 || header[1] == 3, SNI_BAD);
    require(reader, have >= RECORD_HEADER, SNI_MORE);
    if (!good(reader))
        return;
    reader->in_record = header[3] << 8 | header[4];
    reader->at += RECORD_HEADER;
    require(reader, reader->in_record > 0 && reader->in_record <= MAX_RECORD, SNI_BAD);
}

static void skip(struct reader *reader, size_t length)
{
    while (length && good(reader)) {
        if (!reader->in_record) {
            enter_record(reader);
            continue;
        }
        size_t step = MIN(MIN(length, reader->in_record), (size_t)(reader->end - reader->at));

        require(reader, step > 0, SNI_MORE);
        reader->at += step;
        reader->in_record -= step;
        reader->position += step;
        length -= step;
    }
}

static uint32_t read_number(struct reader *reader, unsigned width)
{
    uint32_t number = 0;

    while (width--) {
        skip(reader, 1);
        if (!good(reader))
            return 0;
        number = number << 8 | reader->at[-1];
    }
    return number;
}

/* Reads a vector's length, and returns where the vector ends, which must be by `limit`. */
static size_t open_vector(struct reader *reader, unsigned width, size_t limit)
{
    size_t length = read_number(reader, width);

    require(reader, reader->position + length <= limit, SNI_BAD);
    return reader->position + length;
}

static void skip_vector(struct reader *reader, unsigned width, size_t limit)
{
    size_t end = open_vector(reader, width, limit);

    skip(reader, end - reader->position);
}

/* Exactly one host name: with two, we and the backend might each believe another. */
static void read_server_name(struct reader *reader, size_t end, char *name)
{
    require(reader, open_vector(reader, 2, end) == end, SNI_BAD);
    require(reader, read_number(reader, 1) == NAME_TYPE_HOST, SNI_BAD);
    require(reader, open_vector(reader, 2, end) == end, SNI_BAD);

    size_t length = end - reader->position;
    require(reader, length > 0 && length <= SNI_MAX_NAME, SNI_BAD);
    for (size_t i = 0; i < length && good(reader); i++) {
        char c = read_number(reader, 1);

        require(reader, g_ascii_isgraph(c), SNI_BAD);
        name[i] = i == length - 1 && c == '.' ? '\0' : g_ascii_tolower(c);
        name[i + 1] = '\0';
    }
}

static void read_extensions(struct reader *reader, size_t limit, char *name)
{
    bool named = false;

    require(reader, open_vector(reader, 2, limit) == limit, SNI_BAD);
    while (good(reader) && reader->position < limit) {
        if (read_number(reader, 2) != EXTENSION_SERVER_NAME) {
            skip_vector(reader, 2, limit);
            continue;
        }
        require(reader, !named, SNI_BAD);
        named = true;
        read_server_name(reader, open_vector(reader, 2, limit), name);
    }
}

enum sni_progress sni_parse(const void *data, size_t length, char name[SNI_MAX_NAME + 1])
{
    name[0] = '\0';
    if (!length)
        return SNI_MORE;

    const uint8_t *bytes = data;
    struct reader reader = {bytes, bytes + MIN(length, SNI_MAX_HELLO), .progress = SNI_DONE};

    require(&reader, read_number(&reader, 1) == CLIENT_HELLO, SNI_BAD);
    size_t end = open_vector(&reader, 3, SNI_MAX_HELLO);
    skip(&reader, 2 + 32);        /* Version and random. */
    skip_vector(&reader, 1, end); /* Session id. */
    skip_vector(&reader, 2, end); /* Cipher suites. */
    skip_vector(&reader, 1, end); /* Compression methods. */
    if (reader.position < end)
        read_extensions(&reader, end, name);

    return reader.progress == SNI_MORE && length >= SNI_MAX_HELLO ? SNI_BAD : reader.progress;
}
