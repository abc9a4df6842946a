# shellcheck shell=bash disable=SC2154
# Two sites and a reflector in namespaces, around a gateway that is in none. All configs are those that `init` writes.
#
#     host1 - edge1 - west - gateway - east - edge2 - host2
#                       '---- switch ----'    which routes between the two, and runs the reflector

# shellcheck source=scripts/lab.d/network.sh
source "$root/scripts/lab.d/network.sh"

# configure NAME ROLE CONFIG [ARGUMENT...]
configure() {
    stitch-bgp init "$2" --name "$1" --config "$3" "${@:4}" >"$1.steps"
    # As the steps say.
    grep '^    .* pki' "$1.steps" | sh -e >/dev/null
    sed -n 's/^    \(\[.*\|.* = .*\)/\1/p' "$1.steps" >>admitted.toml
    # An emulated CPU on a busy host can stall for seconds.
    [[ $2 == reflector ]] || printf '[probes]\ninterval = "4 s"\n' >>"$3"
}

# configure_gateway CONFIG WEST-DEVICE EAST-DEVICE [ARGUMENT...]
configure_gateway() {
    configure gw1 gateway "$1" --device "$2" "${@:4}"
    printf '[[port]]\nname = "east"\ndevice = "%s"\naddresses = ["198.51.100.1/24"]\n' "$3" >>"$1"
    gateway=$1
    configure rr reflector rr/node.toml --run-dir rr
    cat admitted.toml >>rr/node.toml
    start rr inside switch stitch-bgp run --config rr/node.toml
}

make_sites() {
    local node site network subnet
    for node in switch {edge,host}{1,2}; do
        ip netns add "stitch-$node"
        ip -n "stitch-$node" link set dev lo up
    done
    inside switch sysctl --quiet net.ipv4.ip_forward=1
    stitch-bgp cert ca --dir pki >/dev/null
    while read -r site network subnet; do
        ip -n stitch-switch link add name "$network" up type bridge
        address switch "$network" "$subnet.100/24"
        plug "edge$site" eth1 "$network"
        cable "host$site" eth0 "edge$site" eth2
        address "host$site" eth0 "10.$site.1.2/24"
        ip -n "stitch-host$site" route add default via "10.$site.1.1"

        node=edge$site
        configure "$node" edge "$node/node.toml" --run-dir "$node" --state-dir "$node" --id "10.0.0.$site" \
            --address "$subnet.11/24" --router "$subnet.100" --lan-address "10.$site.1.1/24"
        printf 'tunnel-interval = "4 s"\n[[policy]]\nname = "all"\npath = "backbone"\n' >>"$node/node.toml"
        start "$node.fwd" inside "$node" stitch-fwd run --config "$node/node.toml" -- --no-huge
        start "$node.bgp" inside "$node" stitch-bgp run --config "$node/node.toml"
    done <<<$'1 west 192.0.2\n2 east 198.51.100'
}

# join INTERFACE NETWORK: puts the far end of one of the gateway's cables on the switch.
join() {
    ip link set dev "$1" netns stitch-switch
    bring_up switch "$1"
    ip -n stitch-switch link set dev "$1" master "$2"
}

# veth NAME NETWORK
veth() {
    ip link add name "$1" type veth peer name "far-$1"
    join "far-$1" "$2"
}

# run_gateway WEST-DEVICE EAST-DEVICE
run_gateway() {
    configure_gateway gw1/node.toml "$1" "$2" --run-dir gw1 --state-dir gw1
    start gw1.bgp stitch-bgp run --config "$gateway"
    start gw1.fwd stitch-fwd run --config "$gateway"
    # shellcheck disable=SC2034
    forwarder=$!
}

run_gateway_on_veths() {
    veth port0 west
    veth port1 east
    run_gateway port0 port1
}

# shows fwd|bgp VIEW FILTER: whether the gateway's view satisfies a filter of jq's.
shows() {
    local view
    view=$("stitch-$1" show "$2" --json --config "$gateway") || return
    jq --exit-status "$3" <<<"$view" >/dev/null && return
    jq --compact-output . <<<"$view" >&2
    return 1
}

pings() { prints " $1 received" inside host1 ping -qn -c "$1" -i 0.05 -W 5 -s "${2:-56}" 10.2.1.2; }

# Whether so many pings all come back, and the gateway's two ports have each sent as many packets.
carries() {
    local before
    before=$(stitch-fwd show counters --json --config "$gateway" | jq --compact-output '[.ports[].forwarded]') &&
        pings "$@" &&
        shows fwd counters "[.ports[].forwarded] as \$now | $before as \$was | all(0, 1; \$now[.] >= \$was[.] + $1)"
}

await_traffic() { await "${1:-host1 reaches host2 through both ports of the gateway}" carries 10; }
