/* Narrows a request down to the few rules that it may match, however many there are. */
#pragma once

#include "l7/rules_match.h"

struct rule_index;

/* A rule's number is its place in `matches`, which the index does not keep. */
struct rule_index *rule_index_new(const struct match *matches, size_t n);
void rule_index_free(struct rule_index *index);

/* The lowest number that `accept` says yes to, or UINT32_MAX. Every rule below that number that the
 * query matches is offered; so are a few that it does not match. Each yes is to a lower number
 * than the one before. */
uint32_t rule_index_search(struct rule_index *index, const struct rules_query *query,
                           bool (*accept)(void *context, uint32_t rule), void *context);
