# shellcheck shell=bash
# The words that a scenario is written in.

# Where it starts, and its logs are.
scratch=/run/scenario
# In seconds. It only turns a hang into a failure.
patience=300

say() { printf '[%4d s] %s\n' "$SECONDS" "$*"; }

fail() {
    say "FAILED: $*" >&2
    exit 1
}

# await WHAT COMMAND...: runs the command until it succeeds. A new process is dear in a guest, so it does not hurry.
await() {
    local deadline=$((SECONDS + patience))
    until "${@:2}" &>"$scratch/awaited"; do
        ((SECONDS < deadline)) || fail "waited in vain until $1: $(tail "$scratch/awaited")"
        sleep 0.5
    done
    say "$1"
}

# expect WHAT COMMAND...: runs the command once.
expect() {
    "${@:2}" || fail "it is not so that $1"
    say "$1"
}

# For await and expect: `not COMMAND...` and `prints PATTERN COMMAND...`, with an extended regular expression.
not() { ! "$@"; }
prints() {
    local text
    text=$("${@:2}" 2>&1) || true
    [[ $text =~ $1 ]] && return
    printf '%s\n' "$text" >&2
    return 1
}

# start NAME COMMAND...: runs it in the background, with its output in NAME.log. $! is its process ID.
start() { "${@:2}" &>>"$scratch/$1.log" & }
