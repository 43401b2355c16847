/* A bounded SYN flood for tests in the testbed. Its sources are documentation addresses and its
 * target one of the testbed's VIPs, none of which a real network routes. */
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/tcp.h>

#include "tests/tools/tool.h"

#define MAX_COUNT 10000000
#define BURST 50

static char *target_text, *source_text;
static int count = 100000, rate = 50000;

static bool is_for_testing(const struct addr *addr)
{
    static const char *const ranges[] = {"198.18.0.0/15", "203.0.113.0/24", "2001:db8::/32"};
    struct prefix range;

    for (size_t i = 0; i < G_N_ELEMENTS(ranges); i++)
        if (prefix_parse(ranges[i], &range) && prefix_contains(&range, addr))
            return true;
    return false;
}

static uint32_t add_words(uint32_t sum, const void *data, size_t length)
{
    const uint8_t *bytes = data;

    for (size_t i = 0; i < length; i += 2)
        sum += bytes[i] << 8 | bytes[i + 1];
    return sum;
}

/* Writes a SYN and returns its length. The kernel finishes an IPv4 header. */
static size_t build_syn(uint8_t *packet, bool v6, const struct addr *from, const struct target *to)
{
    struct tcphdr tcp = {.source = htons(g_random_int_range(1024, 65536)),
                         .dest = htons(to->port),
                         .seq = g_random_int(),
                         .doff = sizeof tcp / 4,
                         .syn = 1,
                         .window = htons(65535)};
    struct iphdr ip4 = {.version = 4, .ihl = 5, .ttl = 64, .protocol = IPPROTO_TCP};
    struct ip6_hdr ip6 = {.ip6_flow = htonl(6 << 28),
                          .ip6_plen = htons(sizeof tcp),
                          .ip6_nxt = IPPROTO_TCP,
                          .ip6_hlim = 64};
    size_t header = v6 ? sizeof ip6 : sizeof ip4, width = v6 ? 16 : 4;
    uint8_t *addresses = packet + header - 2 * width;

    memcpy(packet, v6 ? (void *)&ip6 : (void *)&ip4, header);
    memcpy(addresses, (const uint8_t *)(from + 1) - width, width);
    memcpy(addresses + width, (const uint8_t *)(&to->addr + 1) - width, width);

    uint32_t sum = add_words(IPPROTO_TCP + sizeof tcp, addresses, 2 * width);
    for (sum = add_words(sum, &tcp, sizeof tcp); sum >> 16;)
        sum = (sum & 0xffff) + (sum >> 16);
    tcp.check = htons(~sum);
    memcpy(packet + header, &tcp, sizeof tcp);
    return header + sizeof tcp;
}

int main(int argc, char **argv)
{
    static const GOptionEntry options[] = {
        {"target", 0, 0, G_OPTION_ARG_STRING, &target_text, "A testbed VIP", "tcp:ADDRESS:PORT"},
        {"source", 0, 0, G_OPTION_ARG_STRING, &source_text, "Send from these", "PREFIX"},
        {"count", 0, 0, G_OPTION_ARG_INT, &count, "SYNs to send (100000)", "N"},
        {"rate", 0, 0, G_OPTION_ARG_INT, &rate, "At most this many a second (50000)", "N"},
        {0},
    };
    struct prefix source;
    struct sockaddr_storage to;

    tool_start(argc, argv, "Sends a fixed number of SYNs to a VIP of the testbed.", options);

    struct target target = target_parse(target_text);
    if (!source_text || !prefix_parse(source_text, &source) || !is_for_testing(&source.addr) ||
        !is_for_testing(&target.addr))
        errx(2, "--source and --target must be in 198.18.0.0/15, 203.0.113.0/24 or 2001:db8::/32");
    if (count < 1 || count > MAX_COUNT || rate < 1)
        errx(2, "--count is 1 to %d, and --rate at least 1", MAX_COUNT);

    socklen_t to_length = addr_to_socket(&target.addr, 0, &to);
    int fd = socket(to.ss_family, SOCK_RAW, IPPROTO_RAW);
    int64_t start = g_get_monotonic_time();

    for (int n = 0; n < count; n++) {
        uint8_t packet[sizeof(struct ip6_hdr) + sizeof(struct tcphdr)];
        struct addr from = source.addr;

        prefix_nth(&source, g_random_int_range(0, 1 << MIN(128 - source.length, 24)), &from);
        size_t length = build_syn(packet, to.ss_family == AF_INET6, &from, &target);
        if (sendto(fd, packet, length, 0, (struct sockaddr *)&to, to_length) < 0)
            err(1, "cannot send SYN %d", n + 1);
        if (n % BURST == 0) {
            int64_t ahead = start + n * 1000000LL / rate - g_get_monotonic_time();

            g_usleep(MAX(ahead, 0));
        }
    }
    return 0;
}
