#include "tests/unit/l7/world.h"

#include "lib/shortcut.h"
#include "tests/unit/l7/servers.h"

#define N_FLOWS 8
#define N_PORTS 1024
#define DETECTION_MS 150 /* How long muxes go on sending to a dead instance. */
#define EPOCH_MS 1800000000000

static const char usual_http_rules[] =
    "[{\"priority\": 3, \"match\": {\"path\": \"/a*\"}, \"split\": {\"a\": 1}},"
    " {\"priority\": 2, \"match\": {\"path\": \"/b*\"}, \"split\": {\"b\": 1}},"
    " {\"priority\": 1, \"match\": {\"path\": \"/c*\"}, \"split\": {\"c\": 1}}]";
static const char usual_tls_rules[] =
    "[{\"priority\": 2, \"match\": {\"sni\": \"a.example\"}, \"split\": {\"a\": 1}},"
    " {\"priority\": 1, \"match\": {\"sni\": \"b.example\"}, \"split\": {\"b\": 1}}]";

struct instance {
    struct flow flows[N_FLOWS];
    struct flow_heads heads[N_FLOWS];
    struct table *table; /* Only for looking up. */
    bool dead;
    int64_t died_at;
};

/* A packet on its way, or an answer of the store. */
struct event {
    int64_t at;
    enum {
        TO_CLIENT,
        TO_SERVER,
        TO_MUX,
        TO_INSTANCE,
        ANSWER
    } kind;
    struct instance *instance;
    struct segment segment;
    uint8_t payload[PEER_MSS];

    tcpstore_done *done;
    void *context;
    enum tcpstore_status status;
    GBytes *stored;
};

struct world world;

static struct instance instances[N_INSTANCES];
static unsigned routes[2]; /* The instance for packets from each side. */
static struct shortcut {
    struct instance *instance;
    int64_t until;
} shortcuts[N_PORTS];
static GQueue events;
static GPtrArray *parked;
static GRand *dice;

static struct engine *engine_at(const struct instance *instance)
{
    return world.engines[instance - instances];
}

static gint by_time(gconstpointer a, gconstpointer b, void *data UNUSED)
{
    return ((const struct event *)a)->at <= ((const struct event *)b)->at ? -1 : 1;
}

static struct event *packet_event(int kind, const struct segment *segment, const uint8_t *payload)
{
    struct event *event = g_new(struct event, 1);

    *event = (struct event){.at = world.now, .kind = kind, .segment = *segment};
    g_assert_cmpuint(segment->length, <=, sizeof(event->payload));
    if (segment->length)
        memcpy(event->payload, payload, segment->length);
    return event;
}

/* `instance` is the one that sends it or is to get it; NULL leaves that to the muxes. */
static void transmit(int kind, struct instance *instance, const struct segment *segment,
                     const uint8_t *payload)
{
    if (g_rand_double(dice) < world.options.loss)
        return;

    struct event *event = packet_event(kind, segment, payload);

    event->instance = instance;
    event->at += g_rand_double(dice) < world.options.delay ? g_rand_int_range(dice, 2, 6) : 1;
    g_queue_insert_sorted(&events, event, by_time, NULL);
}

/* This and the next do what the servers' host does. */
static void to_server(const struct event *event)
{
    if (world.options.shortcut && event->segment.options & OPTION_SHORTCUT)
        shortcuts[event->segment.tuple.local_port % N_PORTS] =
            (struct shortcut){event->instance, world.now + SHORTCUT_LEASE_MS};
    servers_input(&event->segment, event->payload);
}

void world_from_server(const struct segment *segment, const uint8_t *payload)
{
    const struct shortcut *shortcut = &shortcuts[segment->tuple.local_port % N_PORTS];
    const bool direct = world.now < shortcut->until && !(segment->flags & SEGMENT_RST);
    struct segment sent = *segment;

    sent.options |= direct ? OPTION_SHORTCUT : 0;
    transmit(TO_MUX, direct ? shortcut->instance : NULL, &sent, payload);
}

void world_inject(const struct segment *segment, const uint8_t *payload)
{
    transmit(TO_MUX, NULL, segment, payload);
}

/* Counts a thing that an instance does, and returns whether it was alive to do it. */
static bool take_step(struct instance *instance)
{
    if (instance->dead)
        return false;
    world.steps++;
    if (world.steps == world.options.kill_after[0] || world.steps == world.options.kill_after[1]) {
        instance->dead = true;
        instance->died_at = world.now;
    }
    return true;
}

static enum side side_of(const struct segment *segment)
{
    return segment->tuple.local_port == world.client.tuple.local_port ? CLIENT : SERVER;
}

static void instance_send(void *instance, const struct segment *segment, const uint8_t *payload)
{
    if (take_step(instance))
        transmit(side_of(segment) == CLIENT ? TO_CLIENT : TO_SERVER, instance, segment, payload);
}

static void instance_replay(void *instance, uint32_t ticket)
{
    struct event *event = g_memdup2(parked->pdata[ticket - 1], sizeof(*event));

    event->at = world.now;
    event->kind = TO_INSTANCE;
    event->instance = instance;
    g_queue_insert_sorted(&events, event, by_time, NULL);
}

/* A stored record is its struct, with its value behind it. */
static struct tcpstore_record unpack(GBytes *stored)
{
    const struct tcpstore_record *header = stored ? g_bytes_get_data(stored, NULL) : NULL;
    struct tcpstore_record record = header ? *header : (struct tcpstore_record){0};

    record.value = header ? header + 1 : NULL;
    return record;
}

static GBytes *pack(const struct tcpstore_record *record)
{
    GByteArray *bytes = g_byte_array_new();

    g_byte_array_append(bytes, (const void *)record, sizeof(*record));
    return g_byte_array_free_to_bytes(g_byte_array_append(bytes, record->value, record->length));
}

static void carry_out(const struct store_request *request, struct event *answer)
{
    g_autoptr(GBytes) key = g_bytes_new(request->key.data, request->key.length);
    GBytes *stored = g_hash_table_lookup(world.store, key);
    const enum store_operation operation = request->operation;
    const bool taken =
        stored && (operation == STORE_ADD || (operation == STORE_UPDATE &&
                                              unpack(stored).version >= request->record.version));

    answer->stored = stored ? g_bytes_ref(stored) : NULL;
    answer->status = taken                               ? TCPSTORE_TAKEN
                     : operation == STORE_GET && !stored ? TCPSTORE_MISSING
                                                         : TCPSTORE_OK;
    if (operation == STORE_DELETE)
        g_hash_table_remove(world.store, key);
    else if (operation != STORE_GET && !taken)
        g_hash_table_insert(world.store, g_bytes_ref(key), pack(&request->record));
}

static void instance_store(void *instance, const struct store_request *request)
{
    if (request->operation == STORE_HOLD || request->operation == STORE_RELEASE)
        return;

    struct event *answer = g_new(struct event, 1);

    *answer = (struct event){.at = world.now + 1,
                             .kind = ANSWER,
                             .done = request->done,
                             .context = request->context,
                             .status = TCPSTORE_UNAVAILABLE};
    if (g_rand_double(dice) < world.options.delay)
        answer->at += g_rand_int_range(dice, 1, 30);
    if (take_step(instance) && !world.options.store_down)
        carry_out(request, answer);
    g_queue_insert_sorted(&events, answer, by_time, NULL);
}

static void hand_over(struct instance *instance, const struct event *event, enum arrival arrival)
{
    struct segment segment = event->segment;

    g_ptr_array_add(parked, g_memdup2(event, sizeof(*event)));
    segment.ticket = parked->len;
    segment.arrival = arrival;
    engine_input(engine_at(instance), &segment,
                 side_of(&segment) == CLIENT ? event->payload : NULL);
}

/* What l7.bpf.c does, on segments that are already parsed. */
static void run_datapath(struct instance *instance, const struct event *event)
{
    struct segment segment = event->segment;
    enum side side;
    struct flow *flow = table_find(instance->table, &segment.tuple, &side);
    const enum verdict verdict = !flow            ? VERDICT_HOLD
                                 : side == CLIENT ? flow_from_client(flow, &segment)
                                                  : flow_from_server(flow, &segment);

    if (verdict == VERDICT_HOLD) {
        hand_over(instance, event, flow ? ARRIVAL_HELD : ARRIVAL_MISSED);
        return;
    }
    if (side == CLIENT) {
        flow_translate(flow, CLIENT, &segment);
    } else if (segment.length && response_is_followed(&flow->response)) {
        const enum sighting sighting = flow_sight(flow, &segment);

        if (sighting == SIGHTING_EARLY)
            return;
        while (sighting == SIGHTING_READ &&
               response_step(&flow->response, segment.seq, event->payload, segment.length))
            continue;
    }
    instance_send(instance, &segment, event->payload);
    segment.arrival = ARRIVAL_PASSED;
    if (verdict == VERDICT_TELL)
        engine_input(engine_at(instance), &segment, NULL);
}

static void client_input(const struct event *event)
{
    if (event->segment.tuple.remote_port == world.client.tuple.remote_port &&
        !peer_is_finished(&world.client))
        peer_input(&world.client, &event->segment, event->payload);
}

static void trace(const struct event *event, const struct instance *instance)
{
    static const char *const kinds[] = {"to client", "to server", "to instance", "again", "store"};
    const struct segment *segment = &event->segment;

    printf("%5d %-11s %d%s port %u flags %02x seq %u ack %u length %u\n", (int)world.now,
           kinds[event->kind], (int)(instance - instances), instance->dead ? " (dead)" : "",
           segment->tuple.local_port, segment->flags, segment->seq, segment->ack, segment->length);
}

static void deliver(struct event *event)
{
    struct instance *instance =
        event->instance ? event->instance : &instances[routes[side_of(&event->segment)]];

    if (world.options.trace && world.now < 10000)
        trace(event, instance);
    if (event->kind == TO_CLIENT)
        client_input(event);
    else if (event->kind == TO_SERVER)
        to_server(event);
    else if (event->kind != ANSWER && !instance->dead)
        run_datapath(instance, event);
    else if (event->done)
        event->done(event->context, &(struct tcpstore_result){.status = event->status,
                                                              .record = unpack(event->stored)});
    g_bytes_unref(event->stored);
    g_free(event);
}

static void steer(void)
{
    for (enum side side = CLIENT; side <= SERVER; side++) {
        const struct instance *instance = &instances[routes[side]];

        if (instance->dead && world.now >= instance->died_at + DETECTION_MS)
            routes[side] = (routes[side] + 1) % N_INSTANCES;
    }

    /* The muxes disagree for a few milliseconds, and old owners keep their stale state. */
    const enum side first = g_rand_int_range(dice, 0, 2);

    if (routes[CLIENT] != routes[SERVER] && g_rand_double(dice) < 0.3)
        routes[first] = routes[!first];
    else if (g_rand_double(dice) < world.options.flapping)
        routes[first] = g_rand_int_range(dice, 0, N_INSTANCES);
}

void world_route(enum side side, unsigned instance)
{
    routes[side] = instance;
}

/* Goes to the next millisecond in which something can happen. */
static void advance(void)
{
    world.client.now = world.now += events.length ? 1 : ENGINE_TICK_MS - world.now % ENGINE_TICK_MS;
    steer();
    for (size_t i = 0; i < N_INSTANCES; i++) {
        engine_set_time(world.engines[i], world.now, EPOCH_MS + world.now + i * 700);
        if (world.now % ENGINE_TICK_MS == 0 && !instances[i].dead)
            engine_tick(world.engines[i]);
    }
    while (events.length && ((struct event *)events.head->data)->at <= world.now)
        deliver(g_queue_pop_head(&events));
    servers_run();
    peer_run(&world.client, world.now);
}

void world_run(int64_t duration_ms)
{
    peer_run(&world.client, world.now);
    for (const int64_t end = world.now + duration_ms; world.now < end;)
        advance();
}

bool world_await(size_t length)
{
    const struct peer *client = &world.client;
    const int64_t end = world.now + 60000;

    world_run(0);
    while (client->in->len < length && !client->got_fin && !client->was_reset && world.now < end)
        advance();
    return client->in->len >= length;
}

static struct addr address(const char *v4, const char *v6)
{
    struct addr addr;

    g_assert_true(addr_parse(world.options.v6 ? v6 : v4, &addr));
    return addr;
}

void world_configure(const char *rules, uint8_t dropped)
{
    static char *const groups[N_SERVERS] = {"a", "b", "c"};
    struct backend servers[N_SERVERS];
    struct port_block block = {4096, N_PORTS, NO_BACKEND};
    g_autoptr(json_t) json = json_loads(rules               ? rules
                                        : world.options.tls ? usual_tls_rules
                                                            : usual_http_rules,
                                        0, NULL);
    struct service service = {
        .id = 1,
        .settings = {.vip = world.client.tuple.vip,
                     .port = world.client.tuple.local_port,
                     .protocol = world.options.tls ? PROTOCOL_TLS : PROTOCOL_HTTP,
                     .proxy_protocol = world.options.proxy_protocol,
                     .idle_timeout_s = 40,
                     .rules = json},
        .servers = servers,
        .blocks = &block,
        .n_blocks = 1};

    for (unsigned i = 0; i < N_SERVERS; i++) {
        if (!(dropped >> i & 1))
            servers[service.n_servers++] =
                (struct backend){.id = i + 1,
                                 .address = address("10.0.0.2", "fd00::2"),
                                 .port = FIRST_SERVER_PORT + i,
                                 .weight = 1,
                                 .healthy = true,
                                 .group = groups[i]};
    }
    for (size_t i = 0; i < N_INSTANCES; i++)
        g_assert_true(engine_set_service(world.engines[i], &service, UINT64_MAX, NULL));
}

static void start_instance(size_t i)
{
    struct instance *instance = &instances[i];
    const struct table_memory memory = {
        instance->flows, instance->heads, N_FLOWS, 2 * N_FLOWS, {{1, 2, 3, 4, 5, 6, 7, 8}}};

    *instance = (struct instance){.table = table_new(&memory)};
    world.engines[i] = engine_new(
        &memory, &(struct engine_io){instance, instance_send, instance_replay, instance_store});
    engine_set_site(world.engines[i], &(struct site_settings){.mtu = 1500, .secret = {42}});
}

void world_begin(struct world_options options)
{
    world = (struct world){.options = options,
                           .served = g_ptr_array_new_with_free_func(g_free),
                           .store = g_hash_table_new_full(g_bytes_hash, g_bytes_equal,
                                                          (GDestroyNotify)g_bytes_unref,
                                                          (GDestroyNotify)g_bytes_unref)};
    dice = g_rand_new_with_seed(options.seed);
    g_random_set_seed(options.seed);
    parked = g_ptr_array_new_with_free_func(g_free);
    routes[CLIENT] = routes[SERVER] = 0;
    memset(shortcuts, 0, sizeof(shortcuts));
    world.client = (struct peer){
        .tuple = {address("192.0.2.1", "2001:db8::1"), address("198.18.0.1", "2001:db8:f::1"),
                  40000, 80},
        .isn = UINT32_MAX - 300, /* So that it wraps. */
        .clock_offset = UINT32_MAX - 100,
        .options = options.plain_client ? 0 : OPTION_TIMESTAMPS | OPTION_SACK | OPTION_SCALE,
        .scale = 7,
        .nagle = options.nagle,
        .send = world_inject};
    for (size_t i = 0; i < N_INSTANCES; i++)
        start_instance(i);
    world_configure(options.rules, 0);
    peer_connect(&world.client);
}

void world_end(void)
{
    for (size_t i = 0; i < N_INSTANCES; i++)
        instances[i].dead = true;
    world.options.loss = 1;
    while (events.length) {
        struct event *event = g_queue_pop_head(&events);

        deliver(event);
        for (size_t i = 0; i < N_INSTANCES; i++)
            engine_remove_service(world.engines[i], 1);
    }
    for (size_t i = 0; i < N_INSTANCES; i++) {
        engine_free(world.engines[i]);
        table_free(instances[i].table);
    }
    servers_clear();
    peer_clear(&world.client);
    g_ptr_array_unref(parked);
    g_ptr_array_unref(world.served);
    g_hash_table_unref(world.store);
    g_rand_free(dice);
}

void world_break_servers(bool silently)
{
    servers_clear();
    world.options.silent = silently ? 0xff : 0;
}

uint64_t world_count(enum engine_counter counter)
{
    uint64_t sum = 0;

    for (size_t i = 0; i < N_INSTANCES; i++)
        sum += engine_stats(world.engines[i])->counters[counter];
    return sum;
}
