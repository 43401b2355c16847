#include "host-agent/farewell.h"

#include <unistd.h>

#include "lib/addr.h"
#include "lib/packet.h"

struct farewell farewell_open(void)
{
    const int type = SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC;

    return (struct farewell){
        {socket(AF_INET, type, IPPROTO_RAW), socket(AF_INET6, type, IPPROTO_RAW)}};
}

void farewell_close(struct farewell *farewell)
{
    for (size_t i = 0; i < G_N_ELEMENTS(farewell->sockets); i++)
        if (farewell->sockets[i] >= 0)
            close(farewell->sockets[i]);
}

static void send_reset(const struct farewell *farewell, const struct addr *from, __be16 from_port,
                       const struct addr *to, __be16 to_port, uint32_t seq)
{
    bool v6 = !addr_is_v4(to);
    struct tcphdr tcp = {
        .source = from_port, .dest = to_port, .seq = be32(seq), .doff = sizeof tcp / 4, .rst = 1};
    struct iphdr ip = {.version = 4,
                       .ihl = sizeof ip / 4,
                       .ttl = DEFAULT_TTL,
                       .protocol = IPPROTO_TCP,
                       .saddr = from->words[3],
                       .daddr = to->words[3]}; /* The kernel fills in the rest. */
    struct ipv6hdr ip6 = {.version = 6,
                          .payload_len = be16(sizeof tcp),
                          .nexthdr = IPPROTO_TCP,
                          .hop_limit = DEFAULT_TTL};
    struct iovec parts[] = {{v6 ? (void *)&ip6 : &ip, v6 ? sizeof ip6 : sizeof ip},
                            {&tcp, sizeof tcp}};
    struct sockaddr_storage destination;
    const struct msghdr message = {
        .msg_name = &destination,
        .msg_namelen = addr_to_socket(to, 0, &destination),
        .msg_iov = parts,
        .msg_iovlen = G_N_ELEMENTS(parts),
    };

    memcpy(&ip6.saddr, from, sizeof *from);
    memcpy(&ip6.daddr, to, sizeof *to);
    tcp.check = checksum_finish(checksum_pseudo(from, to, IPPROTO_TCP, sizeof tcp) +
                                checksum_words(&tcp, sizeof tcp));
    sendmsg(farewell->sockets[v6], &message, 0);
}

void farewell_send(const struct farewell *farewell, const struct connection *connection)
{
    const struct flow *outside = &connection->outside, *inside = &connection->inside;

    send_reset(farewell, &outside->local, outside->local_port, &outside->remote,
               outside->remote_port, connection->sent);
    send_reset(farewell, &inside->remote, inside->remote_port, &inside->local, inside->local_port,
               connection->received);
}
