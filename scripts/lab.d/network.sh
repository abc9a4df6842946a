# shellcheck shell=bash
# The lab's namespaces and cables, for scripts/lab. Stitch's own ports get their addresses from the configs.

nodes=(host1 edge1 gw1 gw2 gw3 edge2 host2 rr nat stun switch)

inside() { ip netns exec "stitch-$1" "${@:2}"; }

# cable NODE INTERFACE NODE INTERFACE
cable() {
    ip link add name "$2" netns "stitch-$1" type veth peer name "$4" netns "stitch-$3"
    bring_up "$1" "$2"
    bring_up "$3" "$4"
}

# With offloads a veth passes on frames of 64 kB that have no checksums, and af_packet cuts them short.
bring_up() {
    inside "$1" ethtool --offload "$2" tx off tso off gso off >/dev/null
    ip -n "stitch-$1" link set dev "$2" up
}

# plug NODE INTERFACE NETWORK [ADDRESS...]
plug() {
    cable "$1" "$2" switch "$3-$1"
    ip -n stitch-switch link set dev "$3-$1" master "$3"
    address "$1" "$2" "${@:4}"
}

# address NODE INTERFACE [ADDRESS...]
address() {
    local each
    for each in "${@:3}"; do
        ip -n "stitch-$1" address add "$each" dev "$2"
    done
}

make_network() {
    local node network site
    for node in "${nodes[@]}"; do
        ip netns add "stitch-$node"
        ip -n "stitch-$node" link set dev lo up
        # A new namespace inherits the host's IPv4 settings, and only the NAT may route.
        inside "$node" sh -ec 'cd /proc/sys/net; echo 0 >ipv4/ip_forward; echo 0 >ipv6/conf/default/accept_dad'
    done
    for network in west east mgmt; do
        ip -n stitch-switch link add name "$network" up type bridge
    done

    for site in 1 2; do
        cable "host$site" eth0 "edge$site" lan
        address "host$site" eth0 "10.$site.1.2/24" "fd00:$site::2/64"
        ip -n "stitch-host$site" route add default via "10.$site.1.1"
        ip -n "stitch-host$site" route add default via "fd00:$site::1"
    done

    plug edge1 wan west
    plug gw1 wan west
    plug rr west west 192.0.2.100/24

    plug nat outside east 198.51.100.22/24
    plug gw3 wan east
    plug rr east east 198.51.100.100/24
    plug stun eth0 east 198.51.100.8/24 198.51.100.9/24
    cable edge2 wan nat inside
    address nat inside 192.168.0.1/24
    inside nat sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
    inside nat nft --file nat.nft

    cable gw1 gw2 gw2 gw1
    cable gw2 gw3 gw3 gw2
    cable gw1 gw3 gw3 gw1
    for site in 1 2 3; do
        plug "gw$site" mgmt mgmt "172.16.0.$site/24"
    done
    plug rr mgmt mgmt 172.16.0.100/24
}
