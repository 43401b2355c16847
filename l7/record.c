#include "l7/record.h"

#define KEY_LENGTH_V4 12

_Static_assert(sizeof(struct record) == 104, "a new layout needs a new format");

struct key key_of(const struct tuple *tuple)
{
    struct key key = {.length = sizeof(*tuple)};

    if (!addr_is_v4(&tuple->vip)) {
        memcpy(key.bytes, tuple, sizeof(*tuple));
        return key;
    }

    const uint32_t words[] = {tuple->remote.words[3], tuple->vip.words[3],
                              (uint32_t)tuple->remote_port << 16 | tuple->local_port};

    memcpy(key.bytes, words, sizeof(words));
    key.length = KEY_LENGTH_V4;
    return key;
}

bool key_parse(const void *data, size_t length, struct tuple *tuple)
{
    uint32_t words[3];

    if (length == sizeof(*tuple)) {
        memcpy(tuple, data, length);
        return true;
    }
    if (length != KEY_LENGTH_V4)
        return false;
    memcpy(words, data, length);
    *tuple = (struct tuple){addr_from_v4(words[0]), addr_from_v4(words[1]), words[2] >> 16,
                            words[2] & 0xffff};
    return true;
}

static bool record_is_sound(const struct record *record)
{
    return record->phase < N_PHASES && record->response.phase < RESPONSE_PHASES &&
           http_body_valid(&record->body) && record->terms.mss &&
           record->terms.scale <= MAX_WINDOW_SCALE && record->n_kept <= MAX_KEPT &&
           (!phase_has_server(record->phase) || record->shifts.mss) &&
           (record->phase != PHASE_REPLYING || (record->status >= 400 && record->status <= 505));
}

bool record_parse(const struct tcpstore_record *stored, struct record *record, const uint8_t **kept)
{
    if (stored->format != FORMAT_RECORD || stored->length < sizeof(*record))
        return false;
    memcpy(record, stored->value, sizeof(*record));
    *kept = (const uint8_t *)stored->value + sizeof(*record);
    return record->n_kept == stored->length - sizeof(*record) && record_is_sound(record);
}
