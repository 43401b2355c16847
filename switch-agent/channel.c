#include "switch-agent/channel.h"

#include <endian.h>
#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "lib/unix_socket.h"

#define PATIENCE_MS 2000
#define BURST_MS 40
#define MIN_BURST_KBITS 160 /* Two jumbo frames. */

/* Numbers and layouts are those of the OpenFlow 1.3 specification, in network order. */
#define VERSION_1_3 4
#define ANY 0xffffffffu

enum {
    HELLO = 0,
    ERROR = 1,
    STATS_REQUEST = 18,
    STATS_REPLY,
    BARRIER,
    BARRIER_REPLY,
    METER_MOD = 29
};
enum {
    STATS_AGGREGATE = 2,
    STATS_METER = 9,
    STATS_MORE = 1
};
enum {
    METER_ADD,
    METER_MODIFY,
    METER_DELETE
};
enum {
    METER_KBPS = 1,
    METER_BURST = 4,
    METER_STATS = 8,
    BAND_DROP = 1,
    MATCH_OXM = 1
};

struct header {
    uint8_t version, type;
    uint16_t length;
    uint32_t xid;
};

struct stats_header {
    struct header header;
    uint16_t kind, flags;
    uint32_t pad;
};

struct aggregate_request {
    struct stats_header stats;
    uint8_t table, pad[3];
    uint32_t out_port, out_group, pad2;
    uint64_t cookie, cookie_mask;
    uint16_t match_type, match_length;
    uint32_t pad3;
};

struct aggregate_reply {
    uint64_t packets, bytes;
    uint32_t flows, pad;
};

struct meter_request {
    struct stats_header stats;
    uint32_t id, pad;
};

struct meter_reply {
    uint32_t id;
    uint16_t length, pad[3];
    uint32_t flows;
    uint64_t packets, bytes, duration;
    uint64_t band_packets, band_bytes; /* Of the first band. */
};

struct meter_mod {
    struct header header;
    uint16_t command, flags;
    uint32_t id;
    uint16_t band_type, band_length;
    uint32_t rate, burst, pad;
};

struct channel {
    int fd;
    uint32_t xid; /* Of the last request. Late answers to earlier ones are passed over. */
    union {
        struct header header;
        struct stats_header stats;
        uint8_t bytes[UINT16_MAX + 1];
    } in;
};

int ovs_dial(const char *path, GError **error)
{
    const int fd = unix_dial(path, PATIENCE_MS);

    if (fd < 0)
        fail_errno(error, "cannot reach Open vSwitch at %s", path);
    return fd;
}

static bool closed(GError **error)
{
    return fail(error, ERROR_UNAVAILABLE, "ovs-vswitchd has closed the bridge's connection");
}

static bool transmit(struct channel *channel, uint8_t type, void *message, size_t size,
                     GError **error)
{
    *(struct header *)message = (struct header){VERSION_1_3, type, htobe16(size), ++channel->xid};
    return send(channel->fd, message, size, MSG_NOSIGNAL) == (ssize_t)size || closed(error);
}

static bool read_exactly(struct channel *channel, size_t from, size_t to, GError **error)
{
    /* An event loop that watches the socket has made it non-blocking. */
    struct pollfd ready = {.fd = channel->fd, .events = POLLIN};

    while (from < to) {
        if (!TEMP_FAILURE_RETRY(poll(&ready, 1, PATIENCE_MS)))
            return fail(error, ERROR_UNAVAILABLE, "ovs-vswitchd does not answer");

        const ssize_t got = read(channel->fd, channel->in.bytes + from, to - from);

        if (got <= 0)
            return closed(error);
        from += got;
    }
    return true;
}

/* Waits for a message of one type, and returns its length, or 0. */
static size_t await(struct channel *channel, uint8_t type, GError **error)
{
    const struct header *header = &channel->in.header;

    while (read_exactly(channel, 0, sizeof *header, error) &&
           read_exactly(channel, sizeof *header, be16toh(header->length), error)) {
        if (header->type == type && (type == HELLO || header->xid == channel->xid))
            return MAX(be16toh(header->length), sizeof *header);
        if (header->type == ERROR)
            return fail(error, ERROR_FAILED, "the bridge answers OpenFlow error type %u, code %u",
                        be16toh(channel->in.stats.kind), be16toh(channel->in.stats.flags));
    }
    return 0;
}

struct channel *channel_open(const char *path, GError **error)
{
    struct channel *channel = g_new0(struct channel, 1);
    struct header hello;

    channel->fd = ovs_dial(path, error);
    if (channel->fd >= 0 && transmit(channel, HELLO, &hello, sizeof hello, error) &&
        await(channel, HELLO, error))
        return channel;
    channel_close(channel);
    return NULL;
}

void channel_close(struct channel *channel)
{
    if (channel && channel->fd >= 0)
        close(channel->fd);
    g_free(channel);
}

int channel_fd(const struct channel *channel)
{
    return channel->fd;
}

bool channel_count_flows(struct channel *channel, uint8_t table, uint64_t cookie, uint64_t mask,
                         uint32_t *count, GError **error)
{
    struct aggregate_reply reply;
    struct aggregate_request request = {
        .stats.kind = htobe16(STATS_AGGREGATE),
        .table = table,
        .out_port = ANY,
        .out_group = ANY,
        .cookie = htobe64(cookie),
        .cookie_mask = htobe64(mask),
        .match_type = htobe16(MATCH_OXM),
        .match_length = htobe16(4),
    };

    if (!transmit(channel, STATS_REQUEST, &request, sizeof request, error) ||
        !await(channel, STATS_REPLY, error))
        return false;
    memcpy(&reply, channel->in.bytes + sizeof channel->in.stats, sizeof reply);
    *count = be32toh(reply.flows);
    return true;
}

bool channel_set_meter(struct channel *channel, uint32_t id, uint32_t mbps, bool exists,
                       GError **error)
{
    struct header barrier;
    struct meter_mod change = {
        .command = htobe16(!mbps    ? METER_DELETE
                           : exists ? METER_MODIFY
                                    : METER_ADD),
        .flags = htobe16(METER_KBPS | METER_BURST | METER_STATS),
        .id = htobe32(id),
        .band_type = htobe16(BAND_DROP),
        .band_length = htobe16(sizeof change - offsetof(struct meter_mod, band_type)),
        .rate = htobe32(MIN(mbps * UINT64_C(1000), UINT32_MAX)),
        .burst = htobe32(CLAMP((uint64_t)mbps * BURST_MS, MIN_BURST_KBITS, UINT32_MAX)),
    };

    return transmit(channel, METER_MOD, &change, sizeof change, error) &&
           transmit(channel, BARRIER, &barrier, sizeof barrier, error) &&
           await(channel, BARRIER_REPLY, error);
}

static void collect_meters(const uint8_t *message, size_t length, GArray *readings)
{
    const size_t bandless = offsetof(struct meter_reply, band_packets);

    for (size_t at = sizeof(struct stats_header); at + bandless <= length;) {
        struct meter_reply reply = {0};

        memcpy(&reply, message + at, MIN(sizeof reply, length - at));
        at += MAX(be16toh(reply.length), bandless);

        const struct meter_reading reading = {be32toh(reply.id), be64toh(reply.band_packets)};

        if (be16toh(reply.length) >= sizeof reply)
            g_array_append_val(readings, reading);
    }
}

GArray *channel_read_meters(struct channel *channel, GError **error)
{
    g_autoptr(GArray) readings = g_array_new(false, false, sizeof(struct meter_reading));
    struct meter_request request = {.stats.kind = htobe16(STATS_METER), .id = ANY};

    if (!transmit(channel, STATS_REQUEST, &request, sizeof request, error))
        return NULL;
    do {
        const size_t length = await(channel, STATS_REPLY, error);

        if (!length)
            return NULL;
        collect_meters(channel->in.bytes, length, readings);
    } while (be16toh(channel->in.stats.flags) & STATS_MORE);
    return g_steal_pointer(&readings);
}
