/* The traffic that the driver makes. Shared with BPF. */
#pragma once

#include "lib/ip.h"

#define SITE_SERVICES 30000
#define FRAME_SIZE_V4 64
#define FRAME_SIZE_V6 74 /* The least that holds a TCP header. */

struct load {
    __u32 flows;    /* Each packet is of a random one; with 0, of the one after the last. */
    __u32 services; /* Each flow is for a random one: TCP port 80 of the VIPs from 198.18.0.1 on. */
    __u32 busy_services; /* If not 0, nine flows in ten are for the first so many. */
    __u8 v6;             /* From 2001:db8:f::1 on instead. */
    __u8 tcp_flags;
    __u8 touch;  /* Read one cache line that stands for the service, but send to the first VIP. */
    __u64 state; /* Of the random numbers, or the last flow. */
};
