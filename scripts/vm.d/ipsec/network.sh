# shellcheck shell=bash
# What the scenarios with Linux's own IPsec share. The forwarder runs in the guest's first namespace, with node.toml.

# batch NAMESPACE: runs the `ip` commands on standard input there, in one process.
batch() { ip -netns "$1" -batch -; }

# cable NAMESPACE PORT: makes the namespace, with an interface eth0 that leads to the forwarder's device PORT.
cable() {
    ip netns add "$1"
    ip link add "$2" type veth peer name eth0 netns "$1"
    batch "$1" <<<$'link set lo up\nlink set eth0 up'
}

# behind_nat NAMESPACE ROUTER: makes the namespace, at 192.168.0.2 behind ROUTER, which changes every UDP port.
behind_nat() {
    ip netns add "$1"
    batch "$2" <<EOF
link add inside up type veth peer name eth0 netns $1
address add 192.168.0.1/24 dev inside
EOF
    batch "$1" <<EOF
link set lo up
link set eth0 up
address add 192.168.0.2/24 dev eth0
route add default via 192.168.0.1
EOF
    ip netns exec "$2" sysctl --quiet net.ipv4.ip_forward=1
    ip netns exec "$2" nft 'table ip nat { chain out { type nat hook postrouting priority srcnat;
        ip saddr 192.168.0.2 meta l4proto udp masquerade to :20000-29999; }; }'
}

show() { stitch-fwd show "$1" --config node.toml --json; }

# Sets $forwarder to its process ID.
start_forwarder() {
    start fwd stitch-fwd run --config node.toml
    forwarder=$!
    await "the forwarder runs" show status
}

crash_forwarder() {
    kill -KILL "$forwarder"
    wait "$forwarder" 2>/dev/null || true
}

# pings NAMESPACE ARGUMENT...: succeeds if one ping is answered.
pings() { ip netns exec "$1" ping -q -n -c 1 -W 5 "${@:2}" >/dev/null; }

# key SEED OCTETS: a key for a test, in hex.
key() {
    local octet
    for ((octet = 0; octet < $2; octet++)); do printf '%02x' $((($1 + 7 * octet) % 256)); done
}

# dropped REASON: how many packets the forwarder has dropped for it.
dropped() { show counters | jq ".dropped.$1 // 0"; }
