/* The shapes of the API's other requests and replies: those that are not stored. */
#pragma once

#include "lib/schema.h"

extern const struct schema subjects_schema, drain_schema, move_schema, preview_schema,
    backup_schema;

extern const struct schema any_schema, problem_schema, health_schema, caller_schema,
    progress_schema, applied_schema, node_schema, migration_schema, trace_schema, event_schema,
    restored_schema;
