# shellcheck shell=bash disable=SC2154
# Runs one scenario in the guest, and has the helpers that scenarios share.
#
# A scenario starts in an empty directory, with the programs on its PATH. $root is the checkout. $out is the only place
# that outlasts the guest, as target/vm/NAME, and the *.log files of the first directory are copied there at the end.

out=/run/out
# In seconds. It only turns a hang into a failure.
patience=300

say() { printf '[%4d s] %s\n' "$SECONDS" "$*"; }

fail() {
    say "FAILED: $*" >&2
    exit 1
}

# await WHAT COMMAND...: runs the command until it succeeds. A new process is dear here, so it does not hurry.
await() {
    local deadline=$((SECONDS + patience))
    until "${@:2}" &>/run/awaited; do
        ((SECONDS < deadline)) || fail "waited in vain until $1: $(tail /run/awaited)"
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
start() { "${@:2}" &>>"/run/scenario/$1.log" & }

# Has QEMU's monitor carry out a command, such as `set_link nic5 off`. It does not wait for the effect.
monitor() { printf '\n@monitor %s\n' "$*" >&8; }

set -a
# shellcheck source=/dev/null
source "$out/environment"
PATH=$STITCH_PROGRAMS:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LANG=C.UTF-8
set +a
stty --file /dev/ttyS1 raw -echo 115200
# Through a pipe, so that no program takes it for a terminal.
exec > >(exec cat >/dev/ttyS1) 2>&1 8>&1 </dev/null
mkdir /run/scenario
cd /run/scenario || exit
(
    set -Eeuo pipefail
    trap '((BASH_SUBSHELL > 1)) || say "FAILED: ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND" >&8' ERR
    ip link set lo up
    modprobe tun
    # shellcheck source=/dev/null
    source "$root/scripts/vm.d/$name.sh"
    scenario
)
status=$?
dmesg >dmesg.log
[[ $init != systemd ]] || journalctl --output short-monotonic >journal.log
cp ./*.log "$out"
printf '\n@status %d\n' "$status"
exec sleep infinity
