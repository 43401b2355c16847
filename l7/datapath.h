/* The BPF program and its maps. Once attached it outlives the daemon, and goes on translating the
 * flows that it has until a new daemon replaces it. Nothing is pinned: the new one starts empty and
 * takes the connections over from the store, like any other instance. */
#pragma once

#include <bpf/libbpf.h>

#include "l7/drops.h"
#include "l7/table.h"
#include "lib/addr.h"

struct datapath;

/* `payload` is NULL if the program gave only the header. */
typedef void datapath_reader(void *context, const struct segment *segment, const uint8_t *payload);

struct datapath *datapath_new(uint32_t n_flows, datapath_reader *reader, void *context,
                              GError **error);
void datapath_free(struct datapath *datapath);

const struct table_memory *datapath_memory(const struct datapath *datapath);
const struct bpf_program *datapath_program(const struct datapath *datapath);

/* Who may send tunnelled packets. */
bool datapath_set_fabric(struct datapath *datapath, const GArray *prefixes, GError **error);

/* The address with which to offer the shortcut; unset for no offers. */
void datapath_set_shortcut(struct datapath *datapath, const struct addr *self);

/* Only the payload of segments for a listener is handed to the daemon. */
bool datapath_listen(struct datapath *datapath, const struct addr *vip, uint16_t port,
                     GError **error);
void datapath_unlisten(struct datapath *datapath, const struct addr *vip, uint16_t port);

/* Spares the reader the bare ACK that answers this, unless many other handshakes come between. */
void datapath_note_syn_ack(struct datapath *datapath, const struct segment *syn_ack);

/* Probes are answered until now_ms() reaches `until`, or the process ends. */
void datapath_serve_until(struct datapath *datapath, int64_t until);

/* Readable when something urgent has been handed over. */
int datapath_fd(const struct datapath *datapath);

/* Calls the reader for a bounded number of segments, and returns whether more may be waiting. */
bool datapath_read(struct datapath *datapath);

void datapath_replay(struct datapath *datapath, uint32_t ticket);

uint64_t datapath_drops(const struct datapath *datapath, enum drop reason);
