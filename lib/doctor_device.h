/* What the doctor needs to know of a network device. */
#pragma once

#include <net/if.h>

#include "lib/util.h"

struct device {
    char name[IF_NAMESIZE];
    uint32_t index, mtu;
    bool up, ethernet, veth, has_xdp;
    bool tx_checksum, gro, lro, rx_vlan; /* Offloads that are on. */
};

bool device_read(const char *name, struct device *out);

/* The other end of a veth. False if no process or name leads to its network namespace. */
bool device_read_peer(const struct device *veth, struct device *out);
