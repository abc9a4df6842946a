# shellcheck shell=bash
# For scripts/faults and scripts/soak.

# Runs the program `trials` with /run, the network and the process IDs to itself. So it needs no root, leaves a running
# lab alone, and nothing outlives it.
trial() {
    if [[ -z ${STITCH_PROGRAMS:-} ]]; then
        cd "$(dirname "$0")/.." || exit
        PATH=$PATH:$HOME/.cargo/bin
        scripts/install lab
        cargo build --release --locked --workspace
        STITCH_PROGRAMS=${CARGO_TARGET_DIR:-target}/release
    fi
    # The first process of a namespace ignores an interrupt, so this one takes it and ends them all.
    PATH=$PATH:/usr/sbin:/sbin unshare --map-root-user --net --mount --pid --kill-child --mount-proc \
        sh -c 'mount -n -t tmpfs tmpfs /run && exec "$@"' sh "$STITCH_PROGRAMS/trials" "$@" &
    trap 'kill -KILL $! 2>/dev/null || true' EXIT
    wait $!
}
