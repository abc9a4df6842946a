# shellcheck shell=bash disable=SC2154
# A gateway's AH and ESP-NULL against Linux's. Each edge is an address with two SAs, and policies that take nothing bare.
#
#     gateway --- far --- home        far has most edges, and is the NAT of the one at home

# shellcheck source=scripts/vm.d/ipsec/network.sh
source "$root/scripts/vm.d/ipsec/network.sh"

edges=()

# edge NAMESPACE ADDRESS ah|esp|udp HASH-BITS ESN [PUBLIC-ADDRESS]
edge() {
    edges+=("$1,$2")
    local n=${#edges[@]} gateway=192.0.2.1 mode=esp-null proto=esp udp=false flags='' more='enc cipher_null ""'
    local send receive
    send=$(key "$n" $(($4 / 8))) receive=$(key $((100 + n)) $(($4 / 8)))
    [[ $2 != *:* ]] || gateway=2001:db8::1
    [[ $3 != ah ]] || mode=ah proto=ah flags=align4 more=''
    [[ $3 != udp ]] || udp=true more+=" encap espinudp 4500 4500 $gateway"
    ! $5 || flags+=' esn'
    more+=" mode transport replay-window 64 ${flags:+flag $flags} auth-trunc hmac(sha$4)"
    batch "$1" <<EOF
address replace $2/$([[ $2 == *:* ]] && echo '64 nodad' || echo 24) dev eth0
xfrm state add src $2 dst $gateway proto $proto spi $((2000 + n)) $more 0x$receive $(($4 / 2))
xfrm state add src $gateway dst $2 proto $proto spi $((1000 + n)) $more 0x$send $(($4 / 2))
xfrm policy add src $2 dst $gateway proto udp dport 6081 dir out tmpl proto $proto mode transport
xfrm policy add src $gateway dst $2 proto udp dport 6081 dir in tmpl proto $proto mode transport
EOF
    cat >>node.toml <<EOF
[[edge]]
id = "10.0.0.$n"
tenant = "acme"
address = "${6:-$2}"
deliver = "geneve"
[edge.auth]
mode = "$mode"
udp = $udp
hash = "sha$4"
esn = $5
send = { spi = $((1000 + n)), key = "$send" }
receive = { spi = $((2000 + n)), key = "$receive" }
EOF
}

ring() { python3 -B "$root/scripts/vm.d/ipsec/ring.py" "${edges[@]}"; }

scenario() {
    cat >node.toml <<EOF
node = { role = "gateway", id = "10.255.0.1", run-dir = "run", state-dir = "state" }
port = [{ name = "wan", device = "wan", addresses = ["192.0.2.1/24", "2001:db8::1/64"] }]
tenant = [{ name = "acme", vni = 7 }]
EOF
    cable far wan
    ip -netns far address add 192.0.2.2/24 dev eth0
    behind_nat home far
    edge far 192.0.2.11 ah 256 true
    edge far 2001:db8::12 ah 384 true
    edge far 192.0.2.13 esp 512 true
    edge far 2001:db8::14 esp 256 true
    edge far 192.0.2.15 ah 512 false
    edge far 2001:db8::16 udp 256 true
    edge far 192.0.2.17 esp 384 false
    edge home 192.168.0.2 udp 256 true 192.0.2.2
    start_forwarder
    expect "every edge hears the one before it, even behind the NAT" ring
    expect "no ICV was wrong" test "$(dropped auth_failed)" = 0

    crash_forwarder
    start_forwarder
    expect "Linux's replay windows take what the gateway sends after a crash" ring
    expect "Linux has found no ICV wrong and no number old" prints 'InStateProtoError\s+0.*InStateSeqError\s+0' \
        ip netns exec far cat /proc/net/xfrm_stat

    # No policy is for far's first address, which the gateway knows as the NAT's.
    PYTHONPATH=$root/scripts/vm.d/ipsec ip netns exec far python3 -B -c 'import ring, socket
socket.socket(type=socket.SOCK_DGRAM).sendto(ring.datagram(2, 5, 1 << 30), ("192.0.2.1", 6081))'
    await "bare GENEVE from an edge's address is refused" prints '^1$' dropped auth_failed
}
