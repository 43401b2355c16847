#include "smux/prober.h"

#include <errno.h>
#include <unistd.h>

#include "lib/packet.h"
#include "lib/tunnel.h"
#include "smux/liveness.h"

#define PROBE_ETHERTYPE 0x88b5
#define NETWORK_CONTROL 0xc0 /* DSCP CS6, which a congested fabric drops last. */
#define SOCKET_BUFFER (4 << 20)
#define MAX_ANSWERS 65536 /* From one socket at a tick. */

struct probe {
    struct tunnel_header header;
    uint8_t nonce[16];
};

struct prober {
    struct agent *agent;
    struct liveness *liveness;
    struct probe probe;
    uv_timer_t timer;

    /* For IPv4 and IPv6. Each has its own port, and so its own path through the fabric. */
    int sockets[2][PROBE_PATHS];
};

static bool send_probe(void *data, const struct addr *host, unsigned path)
{
    struct prober *prober = data;
    const struct agent_identity *self = agent_identity(prober->agent);
    const int fd = prober->sockets[!addr_is_v4(host)][path];
    struct sockaddr_storage to;
    const socklen_t size = addr_to_socket(host, TUNNEL_PORT, &to);

    /* A probe to this machine would take the loopback device, where no host agent listens. */
    if (addr_equal(host, &self->address) || addr_equal(host, &self->address6)) {
        liveness_heard(prober->liveness, host);
        return false;
    }
    return sendto(fd, &prober->probe, sizeof(prober->probe), 0, (struct sockaddr *)&to, size) >=
               0 ||
           errno == ENETUNREACH || errno == EHOSTUNREACH;
}

static void read_answers(struct prober *prober, int fd)
{
    for (int i = 0; fd >= 0 && i < MAX_ANSWERS; i++) {
        struct sockaddr_storage from;
        socklen_t size = sizeof(from);
        struct probe answer;
        struct addr host;
        uint16_t port;
        const ssize_t length =
            recvfrom(fd, &answer, sizeof(answer), 0, (struct sockaddr *)&from, &size);

        if (length < 0)
            return;
        if (length == sizeof(answer) && answer.header.kind == TUNNEL_PROBE_REPLY &&
            !memcmp(answer.nonce, prober->probe.nonce, sizeof(answer.nonce)) &&
            addr_from_socket((struct sockaddr *)&from, &host, &port))
            liveness_heard(prober->liveness, &host);
    }
}

static void on_tick(uv_timer_t *timer)
{
    struct prober *prober = timer->data;

    for (int v6 = 0; v6 < 2; v6++)
        for (int path = 0; path < PROBE_PATHS; path++)
            read_answers(prober, prober->sockets[v6][path]);
    if (liveness_tick(prober->liveness, now_ms()))
        prober_report(prober);
}

static void set_option(int fd, int level, int name, int value)
{
    setsockopt(fd, level, name, &value, sizeof(value));
}

static bool open_socket(const struct addr *address, int *fd, GError **error)
{
    struct sockaddr_storage local;
    const socklen_t size = addr_to_socket(address, 0, &local);

    *fd = socket(local.ss_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    set_option(*fd, SOL_SOCKET, SO_RCVBUFFORCE, SOCKET_BUFFER);
    set_option(*fd, SOL_SOCKET, SO_SNDBUFFORCE, SOCKET_BUFFER);
    set_option(*fd, IPPROTO_IP, IP_FREEBIND, true); /* At boot the address may be yet to come. */

    /* No checksum, as in the rest of the tunnel. Over a veth, one that was left to offload would be
     * finished only after the probe had been turned into its reply, and wrongly. */
    if (addr_is_v4(address)) {
        set_option(*fd, IPPROTO_IP, IP_TOS, NETWORK_CONTROL);
        set_option(*fd, SOL_SOCKET, SO_NO_CHECK, true);
    } else {
        set_option(*fd, IPPROTO_IPV6, IPV6_TCLASS, NETWORK_CONTROL);
        set_option(*fd, IPPROTO_UDP, UDP_NO_CHECK6_TX, true);
        set_option(*fd, IPPROTO_UDP, UDP_NO_CHECK6_RX, true);
    }
    return (*fd >= 0 && bind(*fd, (struct sockaddr *)&local, size) == 0) ||
           fail_errno(error, "cannot open a socket for probes on %s", addr_text(address).s);
}

struct prober *prober_new(struct agent *agent, GError **error)
{
    const struct agent_identity *self = agent_identity(agent);
    const struct addr *addresses[] = {&self->address, &self->address6};
    struct prober *prober = g_new0(struct prober, 1);

    prober->agent = agent;
    prober->liveness = liveness_new(send_probe, prober);
    prober->probe.header = (struct tunnel_header){
        .flags = be32(TUNNEL_FLAGS),
        .vni = be32(TUNNEL_VNI << 8),
        .destination_mark = TUNNEL_MAC_MARK,
        .kind = TUNNEL_PROBE,
        .source_mark = TUNNEL_MAC_MARK,
        .ethertype = be16(PROBE_ETHERTYPE),
    };
    for (size_t i = 0; i < sizeof(prober->probe.nonce); i++)
        prober->probe.nonce[i] = g_random_int();
    memset(prober->sockets, -1, sizeof(prober->sockets));
    for (int v6 = 0; v6 < 2; v6++)
        for (int path = 0; path < PROBE_PATHS && addr_is_set(addresses[v6]); path++)
            if (!open_socket(addresses[v6], &prober->sockets[v6][path], error)) {
                prober_free(prober);
                return NULL;
            }
    uv_timer_init(agent_loop(agent), &prober->timer);
    prober->timer.data = prober;
    uv_timer_start(&prober->timer, on_tick, PROBE_TICK_MS, PROBE_TICK_MS);
    return prober;
}

void prober_free(struct prober *prober)
{
    if (!prober)
        return;
    for (int v6 = 0; v6 < 2; v6++)
        for (int path = 0; path < PROBE_PATHS; path++)
            if (prober->sockets[v6][path] >= 0)
                close(prober->sockets[v6][path]);
    liveness_free(prober->liveness);
    g_free(prober);
}

void prober_follow(struct prober *prober, const struct config *config,
                   const struct config_change *change)
{
    GHashTableIter iter;

    g_hash_table_iter_init(&iter, change->everything ? config->services : change->services);
    for (void *id; g_hash_table_iter_next(&iter, &id, NULL);)
        liveness_watch(prober->liveness, GPOINTER_TO_UINT(id),
                       g_hash_table_lookup(config->services, id));
    if (change->everything)
        liveness_prune(prober->liveness, config->services);
}

void prober_report(struct prober *prober)
{
    agent_send(prober->agent, "unreachable",
               json_pack("{so}", "hosts", liveness_unreachable(prober->liveness)));
}

size_t prober_unreachable(const struct prober *prober)
{
    g_autoptr(json_t) hosts = liveness_unreachable(prober->liveness);

    return json_array_size(hosts);
}
