/* The engine and the flow code, given any segments from both sides, any answers from the store, and
 * damaged records. The input is a program, whose numbers are offsets from plausible ones. */
#include "l7/engine.h"
#include "l7/record.h"
#include "l7/wire.h"

#define N_FLOWS 2

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static const char *const phrases[] = {
    "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
    "PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 40\r\n\r\n",
    "PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n5\r\n",
    "GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n",
    "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nhi",
    "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n",
    "HTTP/1.1 101 Switching\r\n\r\n",
    "",
};

static struct {
    const uint8_t *data;
    size_t size;
    struct engine *engine;
    struct table *table;
    struct segment last[2]; /* What was last sent to each side. */
    uint32_t next[2];
    GQueue requests;
    GByteArray *record;
    uint64_t version;
    int64_t now;
} run;

static uint8_t take(void)
{
    return run.size ? (run.size--, *run.data++) : 0;
}

static void on_send(void *context UNUSED, const struct segment *segment, const uint8_t *payload)
{
    static uint8_t packet[WIRE_MAX_HEADERS + MAX_PAYLOAD];
    const struct shortcut_offer offer = shortcut_offer(&segment->tuple.vip);

    g_assert_cmpuint(segment->length, <=, MAX_PAYLOAD);
    wire_build(packet, segment, payload, &offer);
    run.last[segment->tuple.local_port != 80] = *segment;
}

static void on_replay(void *context UNUSED, uint32_t ticket UNUSED)
{
}

static void on_store(void *context UNUSED, const struct store_request *request)
{
    if (request->record.format == FORMAT_RECORD && request->operation != STORE_HOLD) {
        g_byte_array_set_size(run.record, 0);
        g_byte_array_append(run.record, request->record.value, request->record.length);
        run.version = request->record.version;
    }
    if (request->done)
        g_queue_push_tail(&run.requests, g_memdup2(request, sizeof(*request)));
}

static void answer_store(uint8_t choice)
{
    g_autofree struct store_request *request = g_queue_pop_head(&run.requests);
    g_autofree uint8_t *value = g_memdup2(run.record->data, run.record->len);
    struct tcpstore_result result = {
        .status = choice % 4,
        .record = {FORMAT_RECORD, run.version + choice / 4 % 2, 0, value, run.record->len}};

    if (!request)
        return;
    if (choice & 8 && value)
        value[take() % run.record->len] ^= take();
    if (result.status == TCPSTORE_TAKEN && request->operation != STORE_ADD &&
        request->operation != STORE_UPDATE)
        result.status = TCPSTORE_OK;
    request->done(request->context, &result);
}

static void pass_through_flow(struct segment segment, const uint8_t *payload)
{
    enum side side = segment.tuple.local_port != 80;
    struct flow *flow = table_find(run.table, &segment.tuple, &side);
    const enum verdict verdict = !flow || segment.icmp_type ? VERDICT_HOLD
                                 : side == CLIENT           ? flow_from_client(flow, &segment)
                                                            : flow_from_server(flow, &segment);

    segment.arrival = flow ? ARRIVAL_HELD : ARRIVAL_MISSED;
    if (verdict != VERDICT_HOLD) {
        if (side == CLIENT)
            flow_translate(flow, CLIENT, &segment);
        else if (flow_sight(flow, &segment) == SIGHTING_READ)
            while (response_step(&flow->response, segment.seq, payload, segment.length))
                continue;
        on_send(NULL, &segment, payload);
        segment.arrival = ARRIVAL_PASSED;
    }
    engine_input(run.engine, &segment, side == CLIENT ? payload : NULL);
}

static void send_segment(enum side side, uint8_t choice)
{
    static const uint8_t flags[] = {SEGMENT_ACK, SEGMENT_ACK | SEGMENT_PSH,
                                    SEGMENT_ACK | SEGMENT_FIN, SEGMENT_ACK | SEGMENT_SYN};
    const struct segment *last = &run.last[side];
    const uint8_t style = take();
    const char *phrase = phrases[choice % G_N_ELEMENTS(phrases)];
    size_t length = style & 4 ? take() : strlen(phrase);

    if (style & 4) {
        length = MIN(length, run.size);
        phrase = (const char *)run.data;
        run.data += length;
        run.size -= length;
    }

    struct segment segment = {.tuple = last->tuple,
                              .seq = run.next[side],
                              .ack = last->seq + last->length +
                                     !!(last->flags & (SEGMENT_SYN | SEGMENT_FIN)),
                              .length = length,
                              .window = 1000,
                              .flags = flags[style % 4],
                              .ticket = 1};

    if (style & 8)
        segment.seq += (int8_t)take();
    if (style & 16)
        segment.ack += (int8_t)take();
    if (style & 32)
        segment.flags = take();
    if (style == 0xff)
        segment.icmp_type = 3;
    run.next[side] = segment.seq + length + !!(segment.flags & SEGMENT_SYN);
    pass_through_flow(segment, (const uint8_t *)phrase);
}

static void configure(uint8_t choice)
{
    struct backend server = {.id = 1 + choice % 2,
                             .address = addr_from_v4(2),
                             .port = 8000 + choice % 2,
                             .weight = 1,
                             .healthy = true};
    struct port_block block = {4096, 128, NO_BACKEND};
    const struct service service = {.id = 1,
                                    .settings = {.vip = addr_from_v4(1),
                                                 .port = 80,
                                                 .protocol = PROTOCOL_HTTP,
                                                 .proxy_protocol = choice & 2,
                                                 .idle_timeout_s = 10},
                                    .servers = &server,
                                    .n_servers = !(choice & 4),
                                    .blocks = &block,
                                    .n_blocks = 1};

    engine_set_service(run.engine, &service, choice & 8 ? 0 : UINT64_MAX, NULL);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct flow flows[N_FLOWS] = {0};
    struct flow_heads heads[N_FLOWS] = {0};
    const struct table_memory memory = {flows, heads, N_FLOWS, 2 * N_FLOWS, {{0}}};

    memset(&run, 0, sizeof(run));
    g_random_set_seed(1);
    run.data = data;
    run.size = size;
    run.record = g_byte_array_new();
    run.table = table_new(&memory);
    run.engine = engine_new(&memory, &(struct engine_io){NULL, on_send, on_replay, on_store});
    engine_set_site(run.engine, &(struct site_settings){.mtu = 1500});
    configure(0);
    pass_through_flow((struct segment){.tuple = {addr_from_v4(3), addr_from_v4(1), 1000, 80},
                                       .flags = SEGMENT_SYN,
                                       .seq = UINT32_MAX},
                      NULL);
    while (run.size) {
        const uint8_t step = take(), choice = step / 8;

        if (step % 8 < 4) {
            send_segment(step % 2, choice);
        } else if (step % 8 < 6) {
            answer_store(choice);
        } else if (step % 8 == 6) {
            run.now += 1 << choice % 16;
            engine_set_time(run.engine, run.now, run.now);
            engine_tick(run.engine);
        } else {
            configure(choice);
        }
    }
    engine_remove_service(run.engine, 1);
    while (run.requests.length)
        answer_store(TCPSTORE_UNAVAILABLE);
    g_assert_cmpuint(engine_stats(run.engine)->connections, ==, 0);
    g_assert_cmpuint(engine_stats(run.engine)->buffered, ==, 0);
    engine_free(run.engine);
    table_free(run.table);
    g_byte_array_unref(run.record);
    return 0;
}
