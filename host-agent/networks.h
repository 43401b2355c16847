/* The datapath's sets of prefixes: the fabric, the racks, this host with its guests, and the
 * destinations that need no SNAT. */
#pragma once

#include "lib/model.h"

struct host_bpf;
struct networks;

struct networks *networks_new(const struct host_bpf *bpf);
void networks_free(struct networks *networks);

/* `locals` are the prefixes of this host and its guests. */
bool networks_install(struct networks *networks, const struct site_settings *site,
                      const GArray *locals, GError **error);

/* What stands for a rack in a meter's key. It comes from the name, so it lasts through restarts. */
uint32_t networks_rack_number(const char *name);
