/* Checks of this machine for a role, each with a way to mend what is wrong. They change nothing.
 * `tutti doctor` prints them, and the daemons run them at start. */
#pragma once

#include "lib/util.h"

/* What to look at. All but the role may be left out. */
struct doctor_scope {
    const char *role;              /* One of doctor_roles. */
    const char *const *interfaces; /* Ends in NULL. Without it, every Ethernet device that is up. */
    uint32_t mtu;                  /* The fabric's; 0 if not known. */
    const char *bird_socket;       /* Without it, BIRD's usual one. */
    const char *ovs_rundir;        /* Without it, $OVS_RUNDIR or the usual one. */
    bool generic_xdp;              /* An SMux's program runs in generic mode. */
};

enum finding_level {
    FINDING_OK,
    FINDING_WARNING, /* It works, but slowly, not yet, or not for every packet. */
    FINDING_FAILURE, /* The role cannot do its job. */
};

struct finding {
    enum finding_level level;
    const char *check; /* A short, fixed name, such as "rp_filter". */
    char *detail;      /* What was found. */
    char *remedy;      /* NULL when nothing is wrong. */
};

/* "switch", "smux", "host", "l7" and "controller", then NULL. */
extern const char *const doctor_roles[];

/* Of struct finding *, for g_ptr_array_unref(). */
GPtrArray *doctor_examine(const struct doctor_scope *scope);

/* For daemons: logs each warning and failure with its remedy. Returns the first failure, for
 * agent_set_problem() and g_free(), or NULL. */
char *doctor_report(const struct doctor_scope *scope);

/* The same without the log, for a daemon that waits for the machine to be mended. */
char *doctor_recheck(const struct doctor_scope *scope);
