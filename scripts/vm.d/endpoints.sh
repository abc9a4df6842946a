# shellcheck shell=bash disable=SC2154
# Two Linux IPsec endpoints, which hold nothing but the SA between them, exchange traffic through a gateway: once
# delivered as `esp`, and once as `esp-udp`. Nothing of Stitch's runs on them.
#
#     west 192.0.2.N --- gateway --- 198.51.100.N east        N is 2 for esp and 3 for esp-udp
#
# Linux's GENEVE device writes the header and the SD-WAN option. It puts an IP header in front of ESP, where the draft
# has none, so nftables rewrites those octets as one more option, which the gateway skips.

# shellcheck source=scripts/vm.d/ipsec/network.sh
source "$root/scripts/vm.d/ipsec/network.sh"

declare -A wan=([west]=192.0.2 [east]=198.51.100) site=([west]=1 [east]=2)
deliveries=([2]=esp [3]=esp-udp)

# endpoint OWN OTHER N
endpoint() {
    local own=${wan[$1]}.$3 other=${wan[$2]}.$3 near=10.${site[$1]}.0.$3 far=10.${site[$2]}.0.$3
    local encap='' words=5 option
    [[ ${deliveries[$3]} == esp ]] || encap='encap espinudp 4500 4500 0.0.0.0' words=7
    # An Endpoint with a TTL of 4, which names the other by its address.
    # shellcheck disable=SC2086
    printf -v option '010200040001%02x%02x%02x%02x0000' ${other//./ }
    local cipher="proto esp mode tunnel replay-window 32 $encap aead rfc4106(gcm(aes))"
    batch "$1" <<EOF
address add $own/24 dev eth0
address add $near/32 dev lo
route add $other encap ip id 7 src $own dst ${wan[$1]}.1 ttl 64 geneve_opts 0x163:0x81:$option dev geneve
route add $far dev geneve src $near
xfrm state add src $own dst $other ${cipher/esp/esp spi 0x${site[$1]}00$3} 0x$(key "${site[$1]}$3" 36) 128
xfrm state add src $other dst $own ${cipher/esp/esp spi 0x${site[$2]}00$3} 0x$(key "${site[$2]}$3" 36) 128
xfrm policy add src $near dst $far dir out tmpl src $own dst $other proto esp mode tunnel
xfrm policy add src $far dst $near dir in tmpl src $other dst $own proto esp mode tunnel
EOF
    # The options' length, the C bit and Protocol Type 50; then an experimental option's header.
    ip netns exec "$1" nft "table ip geneve { chain out { type filter hook output priority filter;
        ip saddr $own udp dport 6081 @th,64,32 set $(((4 + words) << 24 | 0x400032)) \
            @th,256,32 set $((0xffff0000 | words - 1)); }; }"
    cat >>node.toml <<EOF
[[edge]]
id = "$near"
tenant = "acme"
address = "$own"
deliver = "${deliveries[$3]}"
EOF
}

scenario() {
    local name n
    cat >node.toml <<EOF
node = { role = "gateway", id = "10.255.0.1", run-dir = "run" }
port = [
    { name = "west", device = "west", addresses = "${wan[west]}.1/24" },
    { name = "east", device = "east", addresses = "${wan[east]}.1/24" },
]
tenant = [{ name = "acme", vni = 7, auth = { mode = "none" } }]
EOF
    for name in west east; do
        cable "$name" "$name"
        ip -netns "$name" link add geneve up mtu 1464 type geneve external innerprotoinherit
        start "$name" ip netns exec "$name" python3 "$root/scripts/vm.d/ipsec/esp_in_udp.py"
    done
    for n in 2 3; do
        endpoint west east "$n"
        endpoint east west "$n"
    done
    start_forwarder

    # Linux takes ESP only in the form that its SA has, so an answer shows how it was delivered.
    for n in 2 3; do
        await "a ping is answered as ${deliveries[n]}" pings west "10.2.0.$n"
        expect "so is a large one, the other way" pings east -M 'do' -s 1360 "10.1.0.$n"
    done
    expect "the gateway has forwarded them" test "$(show counters | jq .forwarded)" -ge 8
    kill "$forwarder"
    wait "$forwarder"
    expect "there is no way around it" not pings west 10.2.0.2
}
