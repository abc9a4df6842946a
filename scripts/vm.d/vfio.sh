# shellcheck shell=bash disable=SC2154
# A gateway on two PCI NICs, through vfio-pci and hugepages. Its BGP session, ARP and the tunnels share a port.

prepare() {
    with_iommu
    with_cable west 4 5
    with_cable east 6 7
}

link_is() { shows fwd ports ".[0].link == \"$1\""; }
session_is_up() { shows bgp peers '.[0].state | ascii_downcase == "established"'; }

scenario() {
    # shellcheck source=scripts/vm.d/parts/sites.sh
    source "$root/scripts/vm.d/parts/sites.sh"
    sysctl --quiet vm.nr_hugepages=64
    driverctl set-override 0000:00:04.0 vfio-pci
    driverctl set-override 0000:00:06.0 vfio-pci
    make_sites
    modprobe e1000e
    join "$(ls /sys/bus/pci/devices/0000:00:05.0/net)" west
    join "$(ls /sys/bus/pci/devices/0000:00:07.0/net)" east
    run_gateway 0000:00:04.0 0000:00:06.0

    await "the forwarder has hugepages" shows fwd status .hugepages
    expect "DPDK drives both NICs" shows fwd ports '[.[].driver] == ["net_e1000_em", "net_e1000_em"]'
    expect "it holds them through VFIO" prints '/dev/vfio/[0-9].*/dev/vfio/[0-9]' ls -l "/proc/$forwarder/fd"
    await "BGP is up through the west NIC" session_is_up
    expect "the NIC has answered ARP" prints 52:54:00:00:00:04 ip -n stitch-switch neighbour show 192.0.2.1
    await_traffic
    await "so do 200 large packets, with none lost" carries 200 1300

    monitor set_link nic4 off
    await "the forwarder sees the link go" link_is down
    await "the twin loses its carrier" prints NO-CARRIER ip link show st-wan
    expect "no traffic passes" prints ' 0 received' inside host1 ping -qn -c 3 -W 2 10.2.1.2
    monitor set_link nic4 on
    await "it sees the link return" link_is up
    await_traffic "traffic returns"

    stitch-fwd reset wan --config "$gateway"
    await "a reset closes the NIC and opens it again" prints 'port wan: .*been reset' cat gw1.fwd.log
    await_traffic "traffic returns"
    stitch-bgp clear peer rr --config "$gateway"
    await "a new BGP session comes up through it" session_is_up

    kill -KILL "$forwarder"
    await "a killed forwarder lets go of its hugepages" prints '^64$' cat /sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages
    start gw1.fwd stitch-fwd run --config "$gateway"
    forwarder=$!
    await_traffic "the next one takes the NICs over"
    kill -TERM "$forwarder"
    expect "it stops cleanly" wait "$forwarder"
}
