#include "controller/loop.h"

struct loop *loop_new(uv_loop_t *events UNUSED, struct site *site UNUSED)
{
    return NULL;
}

void loop_free(struct loop *loop UNUSED)
{
}

void loop_nudge(struct loop *loop UNUSED)
{
}

json_t *loop_placement(const struct loop *loop UNUSED)
{
    return json_object();
}

bool loop_preview(struct loop *loop UNUSED, const json_t *options UNUSED,
                  loop_preview_done *done UNUSED, void *context UNUSED, GError **error)
{
    return fail(error, ERROR_UNAVAILABLE, "this controller has no planner");
}

void loop_metrics(const struct loop *loop UNUSED, struct metrics *metrics UNUSED)
{
}
