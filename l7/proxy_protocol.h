/* The PROXY protocol, version 2: tells a backend who the client is, ahead of the client's bytes. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "lib/ip.h"

#define PROXY_HEADER_MAX 52

/* Writes the header of a TCP connection and returns its length: 28 for IPv4 and 52 for IPv6. Ports
 * are in host order. */
size_t proxy_header_write(uint8_t out[PROXY_HEADER_MAX], const struct addr *client,
                          uint16_t client_port, const struct addr *vip, uint16_t vip_port);
