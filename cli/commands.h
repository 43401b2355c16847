/* The commands of `tutti`. Each gets the words from its own name on, and returns the exit status.
 */
#pragma once

#include "lib/util.h"

/* Parses the command's own options (or NULL) and the common ones: -o, --server, --token-file,
 * --ca-file and --timeout. Answers --help from the command table and exits. Afterwards argv[0] is
 * the command, and from `min_words` to `max_words` arguments follow it. */
bool command_parse(int *argc, char ***argv, const GOptionEntry *options, int min_words,
                   int max_words, GError **error);

/* The place of a word among plural kinds, for which the singular will do; or -1. */
int command_kind(const char *word, const char *const *kinds, GError **error);

/* Finds the command in the program's arguments and runs it. */
int command_dispatch(int argc, char **argv);

/* Prints "tutti: MESSAGE" and returns the error's exit status. Does not free it. */
int command_fail(const GError *error);

int command_apply(int argc, char **argv);
int command_get(int argc, char **argv);
int command_create(int argc, char **argv);
int command_delete(int argc, char **argv);
int command_migrate(int argc, char **argv);
int command_drain(int argc, char **argv); /* And undrain. */
int command_trace(int argc, char **argv);
int command_backup(int argc, char **argv);
int command_restore(int argc, char **argv);
int command_plan(int argc, char **argv);
int command_testbed(int argc, char **argv);
int command_doctor(int argc, char **argv);
