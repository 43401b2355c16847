#!/bin/bash
# Usage: generate.sh PROGRAM VERSION
# Prints a manual page: the program's own --help, between the sections of NAME.txt in this folder.
set -euo pipefail
program=$1 version=$2 name=${1##*/} here=$(dirname "$0")
export LC_ALL=C.UTF-8

# Runs the program and turns its help into roff, without the groups whose titles match $1.
help() {
    "$program" "${@:2}" | sed 's/\\/\\e/g; s/OPTION[^]]*\]/OPTION...]/' | awk -v skip="$1" '
        function dashes(text) { gsub(/-/, "\\-", text); return text }
        /^[A-Z][A-Za-z ]*:$/ { group = $0; next }
        /^$/ { group = ""; fresh = 1; next }
        group ~ skip { next }
        group ~ /Options|Commands/ && match($0, /[^ ]  +/) {
            print ".TP\n\\fB" dashes(substr($0, 3, RSTART - 2)) "\\fR"
            print "\\&" substr($0, RSTART + RLENGTH)
            next
        }
        group { print ".PP\n\\fB" dashes(substr($0, 3)) "\\fR"; next }
        { print (fresh ? ".PP\n" : "") "\\&" $0; fresh = 0 }'
}

echo ".TH ${name^^} 1 \"\" \"Tutti $version\" \"Tutti manual\""
head -n 2 "$here/$name.txt"
echo '.SH SYNOPSIS'
help '^(Help|Commands)' --help-all | sed '2a .SH DESCRIPTION'
if [[ $name == tutti ]]; then
    echo '.SH COMMANDS'
    for command in $("$program" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p'); do
        echo ".SS $command"
        if [[ $command == testbed ]]; then
            printf '%s\n' 'Runs a whole site on Mininet. See \fBtutti testbed \-\-help\fR.'
        else
            help '^Help' "$command" --help
        fi
    done
fi
tail -n +3 "$here/$name.txt" | cat - "$here/common.txt"
