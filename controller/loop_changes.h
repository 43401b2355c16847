/* Takes the site from where it is to a plan, one VIP after another, with a cap on the traffic that
 * is changing mux at any moment: it passes through the SMuxes, and through relay on the hosts. */
#pragma once

#include "controller/loop_snapshot.h"

struct changes;

struct changes *changes_new(struct site *site);
void changes_free(struct changes *changes);

/* Replaces the changes that have not begun with those toward this plan, which moves no backend. */
void changes_plan(struct changes *changes, const struct snapshot *snapshot,
                  const struct plan *plan);

/* Drops the changes that have not begun. */
void changes_cancel(struct changes *changes);

/* Notes which have ended, and begins as many more as the cap allows, and always at least one. */
void changes_advance(struct changes *changes, double max_gbps);

size_t changes_waiting(const struct changes *changes);
double changes_gbps_in_flight(const struct changes *changes);

/* [{"vip", "to", "gbps", "started"}] */
json_t *changes_json(const struct changes *changes);
