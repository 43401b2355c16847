#include "l7/inbox.h"

/* A fourth block does not fit beside a timestamp. */
#define SACK_BLOCKS 3

struct piece {
    uint32_t seq, length;
    uint8_t bytes[];
};

static void append(struct inbox *inbox, uint32_t seq, const uint8_t *bytes, uint32_t length)
{
    const uint32_t known = inbox_end(inbox) - seq;

    if (known >= length)
        return;
    length -= known;
    if (inbox->length + length > inbox->capacity) {
        inbox->capacity = MAX(inbox->length + length, 2 * inbox->capacity);
        inbox->bytes = g_realloc(inbox->bytes, inbox->capacity);
    }
    memcpy(inbox->bytes + inbox->length, bytes + known, length);
    inbox->length += length;
    inbox->pieces++;
}

/* Takes in the pieces that no gap separates from the end any more. */
static void absorb(struct inbox *inbox)
{
    while (inbox->early) {
        struct piece *piece = inbox->early->data;

        if (seq_after(piece->seq, inbox_end(inbox)))
            return;
        append(inbox, piece->seq, piece->bytes, piece->length);
        inbox->early = g_slist_delete_link(inbox->early, inbox->early);
        inbox->n_early--;
        inbox->early_bytes -= piece->length;
        g_free(piece);
    }
}

static bool add_early(struct inbox *inbox, uint32_t seq, const uint8_t *bytes, uint32_t length)
{
    GSList **place = &inbox->early;

    for (; *place; place = &(*place)->next) {
        const struct piece *other = (*place)->data;

        if (seq_after(other->seq, seq))
            break;
        if (!seq_after(seq + length, other->seq + other->length))
            return true;
    }
    if (inbox->n_early == INBOX_MAX_EARLY)
        return false;

    struct piece *piece = g_malloc(sizeof(*piece) + length);

    *piece = (struct piece){seq, length};
    memcpy(piece->bytes, bytes, length);
    *place = g_slist_prepend(*place, piece);
    inbox->n_early++;
    inbox->early_bytes += length;
    return true;
}

bool inbox_add(struct inbox *inbox, uint32_t seq, const uint8_t *bytes, uint32_t length)
{
    if (!length || !seq_after(seq + length, inbox_end(inbox)))
        return true;
    if (seq + length - inbox->base > INBOX_MAX_SPAN)
        return false;
    if (seq_after(seq, inbox_end(inbox)))
        return add_early(inbox, seq, bytes, length);
    append(inbox, seq, bytes, length);
    absorb(inbox);
    return true;
}

void inbox_advance(struct inbox *inbox, uint32_t base, inbox_reader *reader, void *context)
{
    const uint32_t passed = MIN(base - inbox->base, inbox->length);

    if (passed) {
        if (reader)
            reader(context, inbox->base, inbox->bytes, passed);
        inbox->length -= passed;
        memmove(inbox->bytes, inbox->bytes + passed, inbox->length);
    }
    for (const GSList *item = inbox->early; item && reader; item = item->next) {
        const struct piece *piece = item->data;

        if (!seq_after(base, piece->seq))
            break;
        reader(context, piece->seq, piece->bytes, MIN(piece->length, base - piece->seq));
    }
    if (!inbox->length)
        inbox->pieces = 0;
    inbox->base = base;
    absorb(inbox);
}

void inbox_describe(const struct inbox *inbox, struct segment *segment)
{
    uint32_t *edge = segment->sack;

    segment->n_sack = 0;
    for (const GSList *item = inbox->early; item; item = item->next) {
        const struct piece *piece = item->data;

        if (segment->n_sack && !seq_after(piece->seq, edge[-1])) {
            edge[-1] = seq_max(edge[-1], piece->seq + piece->length);
        } else if (segment->n_sack < SACK_BLOCKS) {
            *edge++ = piece->seq;
            *edge++ = piece->seq + piece->length;
            segment->n_sack++;
        }
    }
}

void inbox_reset(struct inbox *inbox, uint32_t base)
{
    g_free(inbox->bytes);
    g_slist_free_full(inbox->early, g_free);
    *inbox = (struct inbox){.base = base};
}
