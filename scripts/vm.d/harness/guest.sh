# shellcheck shell=bash disable=SC2154
# Runs one scenario in the guest.
#
# A scenario starts in an empty directory, with the programs on its PATH. $root is the checkout. $out is the only place
# that outlasts the guest, as target/vm/NAME, and the *.log files of the first directory are copied there at the end.

out=/run/out
# shellcheck source=scripts/vm.d/harness/steps.sh
source "${BASH_SOURCE[0]%/*}/steps.sh"

# Has QEMU's monitor carry out a command, such as `set_link nic5 off`. It does not wait for the effect.
monitor() { printf '\n@monitor %s\n' "$*" >&8; }

# reboot_with ARGUMENT...: ends this guest, and runs the scenario again in a new one whose kernel has these in place
# of with_kernel's. $boots counts from 1.
reboot_with() {
    echo "$*" >"$out/reboot"
    exit 0
}

set -a
# shellcheck source=/dev/null
source "$out/environment"
PATH=$STITCH_PROGRAMS:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root LANG=C.UTF-8
set +a
stty --file /dev/ttyS1 raw -echo 115200
# Through a pipe, so that no program takes it for a terminal.
exec > >(exec cat >/dev/ttyS1) 2>&1 8>&1 </dev/null
mkdir "$scratch"
cd "$scratch" || exit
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
