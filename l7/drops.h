/* Why the BPF program or the daemon drops a packet. */
#pragma once

#define L7_DROPS(X)                                                                                \
    X(DROP_OUTSIDE_FABRIC, "outside_fabric")                                                       \
    X(DROP_TUNNEL_KIND, "tunnel_kind")                                                             \
    X(DROP_MALFORMED, "malformed")                                                                 \
    X(DROP_NOT_TCP, "not_tcp")                                                                     \
    X(DROP_FRAGMENT, "fragment")                                                                   \
    X(DROP_CHECKSUM, "checksum")                                                                   \
    X(DROP_NOT_SERVING, "not_serving")                                                             \
    X(DROP_RING_FULL, "ring_full")                                                                 \
    X(DROP_REWRITE, "rewrite_failed")                                                              \
    X(DROP_SEND, "send_failed")                                                                    \
    X(DROP_OUT_OF_ORDER, "response_out_of_order")                                                  \
    X(DROP_PARKING_OVERRUN, "parking_overrun")                                                     \
    X(DROP_NO_SERVICE, "no_service")                                                               \
    X(DROP_NO_CONNECTION, "no_connection")                                                         \
    X(DROP_STORE_UNAVAILABLE, "store_unavailable")                                                 \
    X(DROP_LOOKUPS_FULL, "lookups_full")                                                           \
    X(DROP_TABLE_FULL, "table_full")                                                               \
    X(DROP_BUFFER_FULL, "buffer_full")                                                             \
    X(DROP_UNEXPECTED, "unexpected_segment")

#define L7_DROP_VALUE(value, name) value,

enum drop {
    L7_DROPS(L7_DROP_VALUE) N_DROPS
};
