#include "lib/doctor_device.h"

#include <bpf/libbpf.h>
#include <fcntl.h>
#include <glob.h>
#include <libmnl/libmnl.h>
#include <linux/ethtool.h>
#include <linux/net_namespace.h>
#include <linux/rtnetlink.h>
#include <linux/sockios.h>
#include <net/if_arp.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define NO_NUMBER (-1)

static bool ask_ethtool(int fd, struct ifreq request, void *command)
{
    request.ifr_data = command;
    return ioctl(fd, SIOCETHTOOL, &request) == 0;
}

static uint32_t ethtool_value(int fd, struct ifreq request, uint32_t command)
{
    struct ethtool_value value = {.cmd = command};

    return ask_ethtool(fd, request, &value) ? value.data : 0;
}

bool device_read(const char *name, struct device *out)
{
    struct ethtool_drvinfo driver = {.cmd = ETHTOOL_GDRVINFO};
    struct ifreq request = {0};
    uint32_t program = 0;

    *out = (struct device){.index = if_nametoindex(name)};

    const int fd = out->index ? socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0) : -1;

    if (fd < 0)
        return false;
    g_strlcpy(out->name, name, sizeof(out->name));
    g_strlcpy(request.ifr_name, name, sizeof(request.ifr_name));
    out->up = ioctl(fd, SIOCGIFFLAGS, &request) == 0 && request.ifr_flags & IFF_UP;
    out->mtu = ioctl(fd, SIOCGIFMTU, &request) == 0 ? request.ifr_mtu : 0;
    out->ethernet =
        ioctl(fd, SIOCGIFHWADDR, &request) == 0 && request.ifr_hwaddr.sa_family == ARPHRD_ETHER;
    out->veth = ask_ethtool(fd, request, &driver) && !strcmp(driver.driver, "veth");
    out->has_xdp = bpf_xdp_query_id(out->index, 0, &program) == 0 && program;
    out->tx_checksum = ethtool_value(fd, request, ETHTOOL_GTXCSUM);
    out->gro = ethtool_value(fd, request, ETHTOOL_GGRO);
    out->lro = ethtool_value(fd, request, ETHTOOL_GFLAGS) & ETH_FLAG_LRO;
    out->rx_vlan = ethtool_value(fd, request, ETHTOOL_GFLAGS) & ETH_FLAG_RXVLAN;
    close(fd);
    return true;
}

/* Sends a request, and returns a 32-bit attribute of the answer, or NO_NUMBER. */
static int32_t ask_kernel(struct nlmsghdr *request, size_t header_size, uint16_t wanted)
{
    struct mnl_socket *netlink = mnl_socket_open2(NETLINK_ROUTE, SOCK_CLOEXEC);
    uint32_t buffer[2048];
    const struct nlmsghdr *answer = (void *)buffer;
    const struct nlattr *attribute;
    int32_t number = NO_NUMBER;

    if (!netlink)
        return number;
    request->nlmsg_flags = NLM_F_REQUEST;
    if (mnl_socket_sendto(netlink, request, request->nlmsg_len) > 0 &&
        mnl_socket_recvfrom(netlink, buffer, sizeof(buffer)) > 0 &&
        answer->nlmsg_type != NLMSG_ERROR)
        mnl_attr_for_each(attribute, answer, header_size)
            if (mnl_attr_get_type(attribute) == wanted)
                number = mnl_attr_get_u32(attribute);
    mnl_socket_close(netlink);
    return number;
}

static int32_t link_number(uint32_t index, uint16_t attribute)
{
    uint32_t buffer[32];
    struct nlmsghdr *request = mnl_nlmsg_put_header(buffer);
    struct ifinfomsg *link = mnl_nlmsg_put_extra_header(request, sizeof(*link));

    request->nlmsg_type = RTM_GETLINK;
    link->ifi_index = index;
    return ask_kernel(request, sizeof(*link), attribute);
}

static int32_t namespace_id(int fd)
{
    uint32_t buffer[32];
    struct nlmsghdr *request = mnl_nlmsg_put_header(buffer);

    request->nlmsg_type = RTM_GETNSID;
    mnl_nlmsg_put_extra_header(request, sizeof(struct rtgenmsg));
    mnl_attr_put_u32(request, NETNSA_FD, fd);
    return ask_kernel(request, sizeof(struct rtgenmsg), NETNSA_NSID);
}

/* The kernel names a peer's namespace by an id, and has no call that opens one by its id. */
static int open_namespace(int32_t id)
{
    glob_t paths = {0};
    int fd = -1;

    glob("/run/netns/*", 0, NULL, &paths);
    glob("/proc/[0-9]*/ns/net", GLOB_APPEND, NULL, &paths);
    for (size_t i = 0; i < paths.gl_pathc && fd < 0; i++) {
        fd = open(paths.gl_pathv[i], O_RDONLY | O_CLOEXEC);
        if (fd >= 0 && namespace_id(fd) != id) {
            close(fd);
            fd = -1;
        }
    }
    globfree(&paths);
    return fd;
}

struct visit {
    int namespace; /* -1 for this one. */
    uint32_t index;
    struct device *out;
};

static void *visit_peer(void *data)
{
    const struct visit *visit = data;
    char name[IF_NAMESIZE];

    return GINT_TO_POINTER((visit->namespace < 0 || setns(visit->namespace, CLONE_NEWNET) == 0) &&
                           if_indextoname(visit->index, name) && device_read(name, visit->out));
}

bool device_read_peer(const struct device *veth, struct device *out)
{
    const int32_t id = link_number(veth->index, IFLA_LINK_NETNSID);
    struct visit visit = {id == NO_NUMBER ? -1 : open_namespace(id),
                          link_number(veth->index, IFLA_LINK), out};

    if (id != NO_NUMBER && visit.namespace < 0)
        return false;

    /* In a thread, so that the caller never leaves its own namespace. */
    const bool found = g_thread_join(g_thread_new("doctor", visit_peer, &visit));

    if (visit.namespace >= 0)
        close(visit.namespace);
    return found;
}
