#include "lib/doctor.h"

#include <bpf/libbpf.h>
#include <linux/capability.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "lib/bird.h"
#include "lib/doctor_device.h"
#include "lib/log.h"
#include "lib/unix_socket.h"

#define WANTED_OPEN_FILES 4096
#define OVS_PATIENCE_MS 100

const char *const doctor_roles[] = {"switch", "smux", "host", "l7", "controller", NULL};

enum role {
    SWITCH = 1 << 0,
    SMUX = 1 << 1,
    HOST = 1 << 2,
    L7 = 1 << 3,
    CONTROLLER = 1 << 4,
    WITH_BPF = SMUX | HOST | L7,
};

struct exam {
    const struct doctor_scope *scope;
    enum role role;
    const char *check;
    GArray *devices; /* Of struct device. */
    GPtrArray *findings;
};

static void finding_free(void *data)
{
    struct finding *finding = data;

    g_free(finding->detail);
    g_free(finding->remedy);
    g_free(finding);
}

/* Records what was found. */
G_GNUC_PRINTF(2, 3) static struct finding *note(struct exam *exam, const char *format, ...)
{
    struct finding *finding = g_new0(struct finding, 1);
    va_list arguments;

    va_start(arguments, format);
    finding->check = exam->check;
    finding->detail = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_ptr_array_add(exam->findings, finding);
    return finding;
}

/* Unless `good`, gives a finding its level and remedy. */
G_GNUC_PRINTF(4, 5)
static void judge(struct finding *finding, bool good, enum finding_level level, const char *remedy,
                  ...)
{
    va_list arguments;

    if (good)
        return;
    va_start(arguments, remedy);
    finding->level = level;
    finding->remedy = g_strdup_vprintf(remedy, arguments);
    va_end(arguments);
}

static const char *on_off(bool on)
{
    return on ? "on" : "off";
}

/* -1 if the kernel has no such setting. */
static int read_sysctl(const char *name)
{
    g_autofree char *path = g_build_filename("/proc/sys", name, NULL), *text = NULL;

    return g_file_get_contents(path, &text, NULL, NULL) ? g_ascii_strtoll(text, NULL, 10) : -1;
}

static void want_sysctl(struct exam *exam, const char *path, enum finding_level level,
                        const char *otherwise)
{
    g_autofree char *name = g_strdelimit(g_strdup(path), "/", '.');
    const int value = read_sysctl(path);

    if (value >= 0)
        judge(note(exam, "%s is %d%s%s", name, value, value ? "" : ", so ", value ? "" : otherwise),
              value, level, "sysctl -w %s=1", name);
}

static bool has_capability(unsigned capability)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[2] = {0};

    return syscall(SYS_capget, &header, sets) == 0 &&
           sets[CAP_TO_INDEX(capability)].effective & CAP_TO_MASK(capability);
}

static void check_privileges(struct exam *exam)
{
    const bool bpf = exam->role & WITH_BPF;
    const bool enough =
        has_capability(CAP_NET_ADMIN) && (!bpf || has_capability(CAP_SYS_ADMIN) ||
                                          (has_capability(CAP_BPF) && has_capability(CAP_PERFMON)));

    judge(note(exam, "this process %s CAP_NET_ADMIN%s", enough ? "has" : "needs",
               bpf ? ", CAP_BPF and CAP_PERFMON" : ""),
          enough, FINDING_FAILURE, "run it as root");
}

static void check_kernel(struct exam *exam)
{
    struct utsname system;

    uname(&system);
    judge(note(exam, "Linux %s", system.release), strverscmp(system.release, "6.1") >= 0,
          FINDING_FAILURE, "install Linux 6.1 or later");
}

static void check_bpf(struct exam *exam)
{
    const bool xdp = exam->role == SMUX;
    const bool loads =
        libbpf_probe_bpf_prog_type(xdp ? BPF_PROG_TYPE_XDP : BPF_PROG_TYPE_SCHED_CLS, NULL) == 1;

    judge(note(exam, "%s programs %s", xdp ? "XDP" : "tc BPF", loads ? "load" : "do not load"),
          loads, FINDING_FAILURE, "run as root, on a kernel with CONFIG_BPF_SYSCALL");
    want_sysctl(exam, "net/core/bpf_jit_enable", FINDING_WARNING, "programs are interpreted");
}

static void add_device(struct exam *exam, const char *name, bool named)
{
    struct device device;

    if (!device_read(name, &device)) {
        judge(note(exam, "there is no interface %s", name), false, FINDING_FAILURE,
              "choose one that `ip link` lists");
    } else if (named || (device.ethernet && device.up)) {
        judge(note(exam, "%s is %s", name,
                   !device.ethernet ? "not Ethernet"
                   : device.up      ? "up"
                                    : "down"),
              device.ethernet && device.up, device.ethernet ? FINDING_WARNING : FINDING_FAILURE,
              device.ethernet ? "ip link set %s up" : "choose another interface than %s", name);
        g_array_append_val(exam->devices, device);
    }
}

static void check_interfaces(struct exam *exam)
{
    if (exam->scope->interfaces) {
        for (const char *const *name = exam->scope->interfaces; *name; name++)
            add_device(exam, *name, true);
        return;
    }

    struct if_nameindex *all = if_nameindex();

    for (const struct if_nameindex *one = all; one && one->if_name; one++)
        add_device(exam, one->if_name, false);
    if (all)
        if_freenameindex(all);
    if (!exam->devices->len)
        judge(note(exam, "no Ethernet interface is up"), false, FINDING_FAILURE,
              "connect this machine to the fabric");
}

static void check_mtu(struct exam *exam, const struct device *device)
{
    const uint32_t wanted = exam->scope->mtu;

    if (device->mtu >= wanted)
        note(exam, "%s has MTU %u", device->name, device->mtu);
    else
        judge(note(exam, "%s has MTU %u, below the site's %u", device->name, device->mtu, wanted),
              false, FINDING_FAILURE, "ip link set %s mtu %u, or lower the site's mtu",
              device->name, wanted);
}

/* A veth hands over what its peer was given, so there the peer's settings count. */
static void check_peer(struct exam *exam, const struct device *device)
{
    struct device peer;

    if (!device_read_peer(device, &peer)) {
        judge(note(exam, "the peer of the veth %s is out of sight", device->name), false,
              FINDING_WARNING, "see that it has had `ethtool -K PEER tx off gro on`");
        return;
    }
    judge(note(exam, "tx-checksumming is %s on %s, the peer of %s%s", on_off(peer.tx_checksum),
               peer.name, device->name,
               peer.tx_checksum ? ", so packets come with unfinished checksums" : ""),
          !peer.tx_checksum, FINDING_FAILURE, "ethtool -K %s tx off", peer.name);
    if (exam->scope->generic_xdp || peer.has_xdp)
        return;
    judge(note(exam, "generic-receive-offload is %s on %s, the peer of %s%s", on_off(peer.gro),
               peer.name, device->name, peer.gro ? "" : ", so it drops what native XDP sends"),
          peer.gro, FINDING_FAILURE, "ethtool -K %s gro on", peer.name);
}

static void check_offloads(struct exam *exam, const struct device *device)
{
    judge(note(exam, "large-receive-offload is %s on %s%s", on_off(device->lro), device->name,
               device->lro ? ", so packets come merged" : ""),
          !device->lro, FINDING_FAILURE, "ethtool -K %s lro off", device->name);
    if (exam->role == SMUX && device->veth)
        check_peer(exam, device);
}

/* Stripped tags matter only where there are VLANs, and the kernel lists those. */
static void check_vlans(struct exam *exam, const struct device *device)
{
    g_autofree char *text = NULL, *ending = g_strdup_printf("| %s\n", device->name);

    if (g_file_get_contents("/proc/net/vlan/config", &text, NULL, NULL) && strstr(text, ending))
        judge(note(exam, "%s has VLANs, and rx-vlan-offload is %s", device->name,
                   on_off(device->rx_vlan)),
              !device->rx_vlan, FINDING_FAILURE, "ethtool -K %s rxvlan off", device->name);
}

static bool has_default_route(const struct exam *exam)
{
    g_autofree char *routes = NULL;

    if (!g_file_get_contents("/proc/thread-self/net/route", &routes, NULL, NULL))
        return false;
    for (guint i = 0; i < exam->devices->len; i++) {
        g_autofree char *line = g_strdup_printf(
            "\n%s\t00000000\t", g_array_index(exam->devices, struct device, i).name);

        if (strstr(routes, line))
            return true;
    }
    return false;
}

/* A server passes a strict filter if its way back to every client is the way in. A switch takes
 * clients' packets from any side. */
static void check_rp_filter(struct exam *exam, const struct device *device)
{
    g_autofree char *path = g_strdup_printf("net/ipv4/conf/%s/rp_filter", device->name);
    const int own = read_sysctl(path), all = read_sysctl("net/ipv4/conf/all/rp_filter");
    const bool good = MAX(own, all) != 1 || (exam->role != SWITCH && has_default_route(exam));
    const char *place = all == 1 ? "all" : device->name;

    judge(note(exam, "net.ipv4.conf.%s.rp_filter is %d%s", place, MAX(own, all),
               good ? "" : ", so clients' packets are dropped"),
          good, FINDING_FAILURE, "sysctl -w net.ipv4.conf.%s.rp_filter=2", place);
}

static void check_forwarding(struct exam *exam)
{
    want_sysctl(exam, "net/ipv4/ip_forward", FINDING_FAILURE, "nothing is routed");
    want_sysctl(exam, "net/ipv6/conf/all/forwarding", FINDING_WARNING, "IPv6 is not routed");
    want_sysctl(exam, "net/ipv4/fib_multipath_hash_policy", FINDING_WARNING,
                "a tunnel keeps to one path");
}

static void check_ovs(struct exam *exam)
{
    const char *folder = exam->scope->ovs_rundir ?: g_getenv("OVS_RUNDIR") ?: "/run/openvswitch";
    g_autofree char *database = g_build_filename(folder, "db.sock", NULL);
    const int fd = unix_dial(database, OVS_PATIENCE_MS);
    const bool answers = fd >= 0;

    judge(note(exam, "ovsdb-server %s at %s", answers ? "answers" : "does not answer", database),
          answers, FINDING_FAILURE,
          "apt-get install openvswitch-switch; systemctl start openvswitch-switch");
    if (answers)
        close(fd);
}

static void check_bird(struct exam *exam)
{
    const char *path = exam->scope->bird_socket ?: BIRD_DEFAULT_SOCKET;
    g_autoptr(GError) error = NULL;
    struct bird *bird = bird_new(path, &error);

    if (bird && bird_check(bird, &error))
        note(exam, "BIRD answers at %s, and runs Tutti's protocols", path);
    else
        judge(note(exam, "%s", error->message), false, FINDING_FAILURE,
              "include tutti.conf in bird.conf; systemctl restart bird");
    bird_free(bird);
}

static void check_open_files(struct exam *exam)
{
    struct rlimit limit = {0};

    getrlimit(RLIMIT_NOFILE, &limit);
    judge(note(exam, "up to %ju files may be open", (uintmax_t)limit.rlim_max),
          limit.rlim_max >= WANTED_OPEN_FILES, FINDING_WARNING,
          "set LimitNOFILE=65536 in the unit, or ulimit -n 65536");
}

static const struct {
    const char *name;
    enum role roles;
    void (*once)(struct exam *exam);
    void (*for_device)(struct exam *exam, const struct device *device);
} checks[] = {
    {"privileges", SWITCH | WITH_BPF, check_privileges, NULL},
    {"kernel", WITH_BPF, check_kernel, NULL},
    {"bpf", WITH_BPF, check_bpf, NULL},
    {"interface", SWITCH | WITH_BPF, check_interfaces, NULL},
    {"mtu", SWITCH | WITH_BPF, NULL, check_mtu},
    {"offloads", WITH_BPF, NULL, check_offloads},
    {"vlans", SMUX, NULL, check_vlans},
    {"rp_filter", SWITCH | HOST, NULL, check_rp_filter},
    {"forwarding", SWITCH, check_forwarding, NULL},
    {"ovs", SWITCH, check_ovs, NULL},
    {"bird", SWITCH | SMUX, check_bird, NULL},
    {"open_files", HOST | L7 | CONTROLLER, check_open_files, NULL},
};

GPtrArray *doctor_examine(const struct doctor_scope *scope)
{
    const int role = name_index(doctor_roles, scope->role);

    g_assert(role >= 0);

    g_autoptr(GArray) devices = g_array_new(false, false, sizeof(struct device));
    struct exam exam = {scope, 1 << role, NULL, devices,
                        g_ptr_array_new_with_free_func(finding_free)};

    for (size_t i = 0; i < G_N_ELEMENTS(checks); i++) {
        if (!(checks[i].roles & exam.role))
            continue;
        exam.check = checks[i].name;
        if (checks[i].once)
            checks[i].once(&exam);
        for (guint d = 0; checks[i].for_device && d < devices->len; d++)
            checks[i].for_device(&exam, &g_array_index(devices, struct device, d));
    }
    return exam.findings;
}

static char *first_failure(const struct doctor_scope *scope, bool log)
{
    g_autoptr(GPtrArray) findings = doctor_examine(scope);
    char *first = NULL;

    for (guint i = 0; i < findings->len; i++) {
        const struct finding *finding = findings->pdata[i];

        if (finding->level == FINDING_OK)
            continue;

        g_autofree char *text =
            g_strdup_printf("%s; to mend: %s", finding->detail, finding->remedy);

        if (log)
            log_warning("%s", text);
        if (finding->level == FINDING_FAILURE && !first)
            first = g_steal_pointer(&text);
    }
    return first;
}

char *doctor_report(const struct doctor_scope *scope)
{
    return first_failure(scope, true);
}

char *doctor_recheck(const struct doctor_scope *scope)
{
    return first_failure(scope, false);
}
