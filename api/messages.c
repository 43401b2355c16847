#include "api/messages.h"

#include "api/tokens.h"

#define OBJECT_OF(name, ...)                                                                       \
    {                                                                                              \
        .type = SCHEMA_OBJECT, .title = name, MEMBERS(__VA_ARGS__)                                 \
    }

#define PROBLEMS                                                                                   \
    MEMBER("problems", LIST, "If ready, services that still serve nobody.", ITEMS(TEXT))

const struct schema subjects_schema =
    OBJECT_OF("Subjects",
              MEMBER("services", LIST, "Applied, migrated or deleted.", .max = 100000,
                     ITEMS(OBJECT, MEMBERS(MEMBER("tenant", NAME, "Its tenant.", .required = true),
                                           MEMBER("name", NAME, "Its name.", .required = true)))),
              MEMBER("nodes", LIST, "Drained or undrained.", .max = 1000, ITEMS(NAME)),
              MEMBER("site", BOOLEAN, "The settings, the topology and the pools."));

const struct schema drain_schema =
    OBJECT_OF("Drain", MEMBER("drained", BOOLEAN, "Out of service.", .required = true));

const struct schema move_schema =
    OBJECT_OF("Move", MEMBER("service", NAME, "All services of its VIP move.", .required = true),
              MEMBER("tenant", NAME, "The service's.", .fallback = "default"),
              MEMBER("to", NAME, "A switch, \"smux\", or \"auto\" to unpin.", .required = true));

const struct schema preview_schema =
    OBJECT_OF("Preview",
              MEMBER("mode", CHOICE, "By default the site's.",
                     CHOICES("software", "duet", "rubik-lo", "rubik")),
              MEMBER("max_moves", NUMBER, "By default the site's.", .max = 1),
              MEMBER("time_limit_s", NUMBER, "For the solver.", .min = 0.1, .max = 600));

const struct schema backup_schema = OBJECT_OF(
    "Backup",
    MEMBER("format", CHOICE, "Marks the file.", .required = true, CHOICES("tutti-backup")),
    MEMBER("created", TEXT, "RFC 3339."),
    MEMBER("entries", ANY, "The store's keys and values.", .required = true));

const struct schema any_schema = {.type = SCHEMA_ANY};

const struct schema problem_schema =
    OBJECT_OF("Problem", MEMBER("type", TEXT, "Always about:blank.", .required = true),
              MEMBER("title", TEXT, "The status in words.", .required = true),
              MEMBER("status", INTEGER, "The HTTP status.", .required = true),
              MEMBER("detail", TEXT, "The place and the cause.", .required = true),
              MEMBER("pointer", TEXT, "The field, as an RFC 6901 pointer into the body."),
              MEMBER("cause", TEXT, "With a pointer: the detail without the place."));

const struct schema health_schema =
    OBJECT_OF("Health", MEMBER("role", TEXT, "Always leader.", .required = true),
              MEMBER("version", TEXT, "Of the controller.", .required = true));

const struct schema caller_schema = OBJECT_OF(
    "Caller", MEMBER("name", TEXT, "The token's, or unix:USER.", .required = true),
    MEMBER("role", CHOICE, "What it may do.", .required = true, .choices = token_role_names),
    MEMBER("tenant", NAME, "For a tenant."), MEMBER("node", NAME, "For a node."));

const struct schema progress_schema = OBJECT_OF(
    "Progress", MEMBER("ready", BOOLEAN, "Every live node has installed it.", .required = true),
    MEMBER("waiting", TEXT, "If not, what it waits for."), PROBLEMS);

static const struct schema result_members[] = {
    MEMBER("kind", CHOICE, "What it is.", .required = true,
           CHOICES("site", "topology", "tenant", "service")),
    MEMBER("tenant", NAME, "Of a service."),
    MEMBER("name", NAME, "Of a tenant or a service."),
    MEMBER("vip", ADDRESS, "Of a service."),
    MEMBER("result", CHOICE, "What was done, or in a dry run would be.", .required = true,
           CHOICES("created", "updated", "unchanged")),
    {0},
};

const struct schema applied_schema = OBJECT_OF(
    "Applied",
    MEMBER("results", LIST, "One for each thing.", .required = true,
           ITEMS(OBJECT, .members = result_members)),
    MEMBER("ready", BOOLEAN, "Every live node has installed it all. Absent in a dry run."),
    MEMBER("waiting", TEXT, "If not, what it waits for."), PROBLEMS);

const struct schema node_schema = OBJECT_OF(
    "Node", MEMBER("name", TEXT, "As its agent gives it.", .required = true),
    MEMBER("role", CHOICE, "Its agent.", .required = true, CHOICES("switch", "smux", "host", "l7")),
    MEMBER("address", ADDRESS, "IPv4."), MEMBER("address6", ADDRESS, "IPv6."),
    MEMBER("rack", TEXT, "Its ToR."),
    MEMBER("state", CHOICE, "What the controller knows of it.", .required = true,
           CHOICES("up", "unready", "silent", "dead")),
    MEMBER("problem", TEXT, "Why it is unready."), MEMBER("drained", BOOLEAN, "Out of service."),
    MEMBER("generation", INTEGER, "The last that it installed."),
    MEMBER("budget", ANY, "The sizes of a switch's tables."),
    MEMBER("usage", ANY, "Tables and links, as it reports them."));

const struct schema migration_schema = OBJECT_OF(
    "Migration", MEMBER("vip", ADDRESS, "What moves.", .required = true),
    MEMBER("from", TEXT, "A switch or smux."), MEMBER("to", TEXT, "A switch or smux."),
    MEMBER("step", TEXT, "How far it has come."), MEMBER("blocked", TEXT, "Why it cannot go on."));

const struct schema trace_schema = OBJECT_OF(
    "Trace", MEMBER("service", NAME, "That has the VIP and port.", .required = true),
    MEMBER("tenant", NAME, "Its tenant.", .required = true),
    MEMBER("mux", TEXT, "A switch or smux."), MEMBER("mapping", TEXT, "Residual, or a rack's."),
    MEMBER("hash", INTEGER, "Of the flow."), MEMBER("bucket", INTEGER, "In the mapping."),
    MEMBER("candidates", LIST, "Who may hold its connections.", ITEMS(ENDPOINT)),
    MEMBER("backend", ENDPOINT, "Who gets a new connection."),
    MEMBER("second", ENDPOINT, "Whom a hunt tries next."),
    MEMBER("host", TEXT, "Where the tunnel ends."),
    MEMBER("why", LIST, "The reasons, in sentences.", ITEMS(TEXT)));

const struct schema event_schema =
    OBJECT_OF("Event", MEMBER("id", INTEGER, "Counts up.", .required = true),
              MEMBER("time", TEXT, "RFC 3339.", .required = true),
              MEMBER("author", TEXT, "A token's name, unix:USER or controller.", .required = true),
              MEMBER("tenant", NAME, "Who sees it besides operators and viewers."),
              MEMBER("kind", TEXT, "Such as service-created.", .required = true),
              MEMBER("subject", TEXT, "The name of what it is about."),
              MEMBER("message", TEXT, "What happened."));

const struct schema restored_schema =
    OBJECT_OF("Restored", MEMBER("site", TEXT, "The site's identity.", .required = true),
              MEMBER("tenants", INTEGER, "How many there are now.", .required = true),
              MEMBER("services", INTEGER, "How many there are now.", .required = true));
