# Completion for tutti(1). Commands and options come from --help, and names from the controller.

_tutti_names() {
    "$1" get "$2" --timeout 1 2>/dev/null | awk 'NR == 1 { while ($++c != "NAME" && c <= NF); next }
                                                 { print $c }'
}

# The candidates for the next word, given the program and the words so far that are not options.
_tutti_words() {
    local tutti=$1
    shift
    case "$*" in
    '') "$tutti" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z]*\) .*/\1/p' ;;
    get) echo services nodes events migrations tenants tokens site topology placement ;;
    create) echo tenant token ;;
    delete) echo service tenant token node ;;
    doctor) echo switch smux host l7 controller ;;
    migrate) _tutti_names "$tutti" services ;;
    drain | undrain) _tutti_names "$tutti" nodes ;;
    get\ *\ * | delete\ *\ * | testbed\ *\ *) ;;
    get\ * | delete\ *) _tutti_names "$tutti" "$2" ;;
    testbed) "$tutti" testbed --help | sed -n 's/^    \([a-z]\+\)  .*/\1/p' ;;
    testbed\ up | testbed\ demo | testbed\ down | testbed\ nodes | testbed\ set) ;;
    testbed\ *) "$tutti" testbed nodes 2>/dev/null | sed -n 's/.*"name": "\([^"]*\)".*/\1/p' ;;
    esac
}

_tutti() {
    local tutti=$1 current=$2 previous=$3 word words=() candidates
    for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
        [[ $word == -* ]] || words+=("$word")
    done
    if [[ $previous == --to ]]; then
        candidates="smux auto $("$tutti" get nodes --timeout 1 2>/dev/null |
            awk '$2 == "switch" { print $1 }')"
    elif [[ $previous == -o || $previous == --output ]]; then
        candidates=json
    elif [[ $current == -* ]]; then
        [[ ${words[0]} == testbed ]] && words=("${words[@]:0:2}") || words=("${words[@]:0:1}")
        candidates=$("$tutti" "${words[@]}" --help 2>/dev/null | grep -o -- '--[a-z][a-z-]*')
    else
        candidates=$(_tutti_words "$tutti" "${words[@]}")
    fi
    # Not compgen -W, which would expand what the controller sent.
    COMPREPLY=()
    while read -r word; do
        [[ $word && $word == "$current"* ]] && COMPREPLY+=("$word")
    done < <(tr ' ' '\n' <<<"$candidates" | sort -u)
    return 0
}

complete -o default -F _tutti tutti
