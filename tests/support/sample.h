/* Service records for tests of the agents, made without a controller. */
#pragma once

#include "lib/model.h"

#define SAMPLE_BUCKETS 64

struct sample {
    uint32_t id;
    const char *vip; /* With the port. */
    enum protocol protocol;
    size_t backends;
    bool hosts_v6;
    uint32_t buckets; /* Without it, SAMPLE_BUCKETS. */
};

/* Backend i has the id `100 * id + i` and is on sample_host(i). Bucket b belongs to backend
 * `b % backends`, its only candidate. Free it with service_free(). */
struct service *sample_service(struct sample sample);

/* 10.0.1.1 or fd00::1:1, and onwards. */
struct addr sample_host(size_t index, bool v6);

/* Gives every bucket of a mapping one owner, which may be NO_BACKEND. Candidates stay. */
void sample_give_all(struct service *service, size_t mapping, uint16_t owner);

/* Adds a local mapping with one owner, for sources in a list that ends in NULL. */
void sample_add_local(struct service *service, const char *const sources[], uint16_t owner);

void sample_add_block(struct service *service, struct port_block block);

struct addr sample_addr(const char *text);
struct prefix sample_prefix(const char *text);
GArray *sample_prefixes(const char *const texts[]);
