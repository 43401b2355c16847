/* Moving a VIP between switches and the SMuxes. The route is the whole state of a move, so a
 * controller that restarts goes on from the stored route, toward whatever the target is by then.
 *
 *   cover      The SMuxes announce the VIP too, so that a withdrawal leaves no hole.
 *   withdraw   The old switch yields its route, and keeps serving what still arrives.
 *   announce   The new switch, if there is one, installs it and then announces it.
 *   release    The SMuxes stop announcing it, and the old switch removes it.
 *
 * A VIP whose target has no room goes to the SMuxes first. That is how two full switches swap. */
#pragma once

#include "lib/model.h"

/* Takes one step toward `target`, a switch or NULL for the SMuxes. Every node must have applied the
 * last one. Returns false if the route is there already. */
bool migration_step(struct route *route, const char *target);

/* The name of the step that the route shows, or NULL if it is at rest. */
const char *migration_step_name(const struct route *route, const char *target);
