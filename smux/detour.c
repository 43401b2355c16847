#include "smux/detour.h"

#include <bpf/bpf.h>
#include <errno.h>

#include "lib/packet.h"
#include "smux/split.h"

#define BATCH 256
#define MAX_HELD_BYTES (8 << 20)
#define MAX_RUN_PACKET 3000 /* The kernel runs a program on no more than fits in a page. */

/* The fragments of one datagram that wait for its first. */
struct waiting {
    struct datagram datagram;
    GList link;
    GPtrArray *messages;
    size_t bytes;
    int64_t deadline;
};

struct detour {
    struct program *program;
    struct ring_buffer *ring;
    detour_sender *send;
    void *data;
    GHashTable *waiting; /* By datagram. */
    GQueue by_age;
    size_t held_bytes;
    int64_t now;
    unsigned budget;
    uint32_t ifindex; /* Of the frame in hand. */
    uint64_t drops[N_DROP_REASONS];
};

static guint datagram_hash(gconstpointer key)
{
    const struct datagram *datagram = key;

    return addr_key_hash(&datagram->source) * 31 + addr_key_hash(&datagram->destination) +
           datagram->id;
}

static gboolean datagram_equal(gconstpointer a, gconstpointer b)
{
    return !memcmp(a, b, sizeof(struct datagram));
}

static void waiting_free(void *data)
{
    struct waiting *waiting = data;

    g_ptr_array_unref(waiting->messages);
    g_free(waiting);
}

static void run_and_send(void *data, uint8_t *frame, size_t length)
{
    struct detour *detour = data;
    uint8_t out[MAX_RUN_PACKET + 512];
    struct xdp_md context = {.data_end = length, .ingress_ifindex = detour->ifindex};
    LIBBPF_OPTS(bpf_test_run_opts, run, .data_in = frame, .data_size_in = length, .data_out = out,
                .data_size_out = sizeof(out), .ctx_in = &context, .ctx_size_in = sizeof(context));

    if (bpf_prog_test_run_opts(program_fd(detour->program), &run) < 0) {
        detour->drops[DROP_SEND_FAILED]++;
        return;
    }

    /* A frame for a backend on this machine has to arrive on the interface: the router returns it.
     */
    if (run.retval == XDP_PASS) {
        memcpy(out, frame + ETH_ALEN, ETH_ALEN);
        memcpy(out + ETH_ALEN, frame, ETH_ALEN);
    }
    if (run.retval != XDP_DROP &&
        !detour->send(detour->data, detour->ifindex, out, run.data_size_out))
        detour->drops[DROP_SEND_FAILED]++;
}

static void forward(struct detour *detour, const struct detour_message *message)
{
    const size_t room = MIN(message->room ?: MAX_RUN_PACKET, MAX_RUN_PACKET);

    detour->ifindex = message->ifindex;
    if (!split_frame(message->frame, message->length, message->network, room, run_and_send, detour))
        detour->drops[DROP_MALFORMED]++;
}

static void forget(struct detour *detour, struct waiting *waiting)
{
    detour->held_bytes -= waiting->bytes;
    g_queue_unlink(&detour->by_age, &waiting->link);
    g_hash_table_remove(detour->waiting, &waiting->datagram);
}

static void release(struct detour *detour, const struct datagram *datagram)
{
    struct waiting *waiting = g_hash_table_lookup(detour->waiting, datagram);

    if (!waiting)
        return;
    for (guint i = 0; i < waiting->messages->len; i++)
        forward(detour, waiting->messages->pdata[i]);
    forget(detour, waiting);
}

static void give_up_oldest(struct detour *detour, enum drop_reason reason)
{
    struct waiting *oldest = g_queue_peek_head(&detour->by_age);

    detour->drops[reason] += oldest->messages->len;
    forget(detour, oldest);
}

static bool first_has_come(const struct detour *detour, const struct datagram *datagram)
{
    struct datagram_ports ports;

    return !bpf_map_lookup_elem(bpf_map__fd(detour->program->bpf->maps.datagrams), datagram,
                                &ports) &&
           ports.protocol && (int64_t)(ports.expires_ns / 1000000) > now_ms();
}

/* When memory runs short the oldest go, so a flood of orphans only shortens the wait. */
static void hold(struct detour *detour, const struct detour_message *message)
{
    const size_t size = sizeof(*message) + message->length;
    struct waiting *waiting = g_hash_table_lookup(detour->waiting, &message->datagram);

    if (!waiting) {
        waiting = g_new(struct waiting, 1);
        *waiting = (struct waiting){message->datagram,
                                    {.data = waiting},
                                    g_ptr_array_new_with_free_func(g_free),
                                    0,
                                    detour->now + DATAGRAM_LIFE_MS};
        g_hash_table_insert(detour->waiting, &waiting->datagram, waiting);
        g_queue_push_tail_link(&detour->by_age, &waiting->link);
    }
    g_ptr_array_add(waiting->messages, g_memdup2(message, size));
    waiting->bytes += size;
    detour->held_bytes += size;
    if (first_has_come(detour, &message->datagram))
        release(detour, &message->datagram);
    while (detour->held_bytes > MAX_HELD_BYTES)
        give_up_oldest(detour, DROP_DETOUR_FULL);
}

static int on_message(void *data, void *bytes, size_t size UNUSED)
{
    const struct detour_message *message = bytes;
    struct detour *detour = data;

    if (message->kind == DETOUR_SPLIT)
        forward(detour, message);
    else if (message->kind == DETOUR_HOLD)
        hold(detour, message);
    else
        release(detour, &message->datagram);

    /* An error is the one way to make libbpf stop, and let the loop do its other work. */
    return --detour->budget ? 0 : -EAGAIN;
}

struct detour *detour_new(struct program *program, detour_sender *send, void *data, GError **error)
{
    struct detour *detour = g_new(struct detour, 1);

    *detour = (struct detour){.program = program, .send = send, .data = data};
    detour->waiting = g_hash_table_new_full(datagram_hash, datagram_equal, NULL, waiting_free);
    detour->ring =
        ring_buffer__new(bpf_map__fd(program->bpf->maps.detours), on_message, detour, NULL);
    if (!detour->ring) {
        fail_errno(error, "cannot open the program's ring");
        g_clear_pointer(&detour, detour_free);
    }
    return detour;
}

void detour_free(struct detour *detour)
{
    if (!detour)
        return;
    ring_buffer__free(detour->ring);
    g_hash_table_unref(detour->waiting);
    g_free(detour);
}

int detour_fd(const struct detour *detour)
{
    return bpf_map__fd(detour->program->bpf->maps.detours);
}

void detour_serve(struct detour *detour, int64_t now)
{
    detour->now = now;
    detour->budget = BATCH;
    ring_buffer__consume(detour->ring);
    for (const struct waiting *oldest;
         (oldest = g_queue_peek_head(&detour->by_age)) && oldest->deadline <= now;)
        give_up_oldest(detour, DROP_FRAGMENT_TIMEOUT);
}

uint64_t detour_drops(const struct detour *detour, enum drop_reason reason)
{
    return detour->drops[reason];
}
