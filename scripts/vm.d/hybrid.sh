# shellcheck shell=bash
# An edge's trusted port against Linux's own GRE and MPLS, in both directions.
#
#   host (10.1.1.2) --- edge --- private network --+-- pe2 (10.2.1.2): MPLS in GRE, over IPv4
#                                                  +-- pe3 (10.3.1.2): GRE with a key, checksums and numbers
#                                                  '-- pe4 (10.4.1.2): MPLS in GRE, over IPv6

inside() { ip netns exec "$@"; }
show() { inside edge stitch-fwd show "$1" --config edge.toml --json; }
counted() { show counters | jq --exit-status "$1" >/dev/null; }

# cable NAMESPACE INTERFACE NAMESPACE INTERFACE
cable() {
    ip link add "$2" netns "$1" type veth peer name "$4" netns "$3"
    inside "$1" ethtool --offload "$2" tx off >/dev/null
    inside "$3" ethtool --offload "$4" tx off >/dev/null
    ip -netns "$1" link set "$2" up
    ip -netns "$3" link set "$4" up
}

# router NUMBER ENCAPSULATION TUNNEL...: a Linux router, which is its own site's host. It takes label 300 from the
# tunnel, and sends into it with that encapsulation of ip-route(8).
router() {
    cable "pe$1" eth0 private "to$1"
    ip -netns private link set "to$1" master network
    ip -netns "pe$1" link add tunnel type "${@:3}"
    inside "pe$1" sysctl --quiet net.mpls.platform_labels=1000 net.mpls.conf.tunnel.input=1
    ip -netns "pe$1" -batch - <<END
address add 172.16.0.$1/24 dev eth0
address add fd16::$1/64 dev eth0 nodad
address add 10.$1.1.2/32 dev lo
address add fd00:$1::2/128 dev lo
link set lo up
link set tunnel up
route add 10.1.1.0/24 $2 dev tunnel src 10.$1.1.2
route add fd00:1::/64 $2 dev tunnel
END
    ip -netns "pe$1" -family mpls route add 300 dev lo
}

configure() {
    cat <<'END'
node = { role = "edge", id = "10.0.0.1", run-dir = "run", state-dir = "state" }
vpn = [{ name = "corp", id = 1 }, { name = "cards", id = 2, always-encrypt = true }]
port = [
    { name = "mpls", device = "mpls", addresses = ["172.16.0.1/24", "fd16::1/64"], trusted = true },
    { name = "lan", device = "lan", addresses = ["10.1.1.1/24", "fd00:1::1/64"], vpn = "corp" },
]
edge = [
    { id = "10.0.0.2", trusted = { address = "172.16.0.2" } },
    { id = "10.0.0.3", trusted = { address = "172.16.0.3", encapsulation = "gre" } },
    { id = "10.0.0.4", trusted = { address = "fd16::4" } },
]
route = [
    { vpn = "corp", prefix = "10.2.0.0/16", edge = "10.0.0.2", label = 300 },
    { vpn = "corp", prefix = "fd00:2::/64", edge = "10.0.0.2", label = 300 },
    { vpn = "cards", prefix = "10.2.0.0/16", edge = "10.0.0.2" },
    { vpn = "corp", prefix = "10.3.0.0/16", edge = "10.0.0.3" },
    { vpn = "corp", prefix = "fd00:3::/64", edge = "10.0.0.3" },
    { vpn = "corp", prefix = "10.4.0.0/16", edge = "10.0.0.4", label = 300 },
    { vpn = "corp", prefix = "fd00:4::/64", edge = "10.0.0.4", label = 300 },
]
END
}

scenario() {
    local name site
    modprobe --all ip_gre ip6_gre mpls_router mpls_iptunnel mpls_gso
    for name in host edge private pe2 pe3 pe4; do ip netns add "$name"; done
    ip -netns private link add network up type bridge
    cable edge mpls private to1
    ip -netns private link set to1 master network
    cable edge lan host eth0
    ip -netns host -batch - <<END
address add 10.1.1.2/24 dev eth0
address add fd00:1::2/64 dev eth0 nodad
route add default via 10.1.1.1
route add default via fd00:1::1
END
    router 2 "encap mpls 17" gre local 172.16.0.2 remote 172.16.0.1 ttl 64
    router 3 "" gre local 172.16.0.3 remote 172.16.0.1 ttl 64 key 1 ocsum oseq
    router 4 "encap mpls 17" ip6gre local fd16::4 remote fd16::1

    configure >edge.toml
    start edge inside edge stitch-fwd run --config edge.toml
    await "the edge runs" show status
    start server inside host iperf3 --server
    for site in 2 3 4; do
        await "pe$site answers in IPv4" inside host ping -c 1 -W 3 "10.$site.1.2"
        await "pe$site answers in IPv6" inside host ping -c 1 -W 3 "fd00:$site::2"
        await "pe$site fetches 200 kB by TCP" inside "pe$site" timeout 100 iperf3 --client 10.1.1.2 --reverse --bytes 200K
    done
    await "the host is told what fits" prints 'mtu ?= ?1472' inside host ping -c 1 -W 3 -M "do" -s 1472 10.2.1.2
    expect "that much passes both ways" prints ' 1 received' inside host ping -c 1 -W 30 -M "do" -s 1444 10.2.1.2
    expect "nothing of Linux's was malformed" counted '.dropped.bad_gre == null'

    ip -netns pe2 route replace 10.1.1.0/24 encap mpls 18 dev tunnel src 10.2.1.2
    inside pe2 ping -c 2 -W 1 10.1.1.2 >/dev/null || true
    await "the encrypted VPN's label is refused" counted '.dropped.must_encrypt >= 2'
    show counters >counters.log
    show paths >paths.log
}
