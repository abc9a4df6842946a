# shellcheck shell=bash
# The guest has what the other scenarios count on. If this one fails, the fault is not Stitch's.

scenario() {
    say "Linux $(uname --kernel-release)"
    expect "modules load" modprobe --all esp4 esp6 ah4 ip_gre mpls_router mpls_iptunnel vfio-pci
    expect "there are namespaces" ip netns add far
    expect "the kernel loads a module that it needs" ip link add near type veth peer name far netns far
    expect "there are TAP devices" ip tuntap add tap0 mode tap
    expect "files can be written" touch /tmp/written /etc/written
    expect "the programs run" prints '^stitch-fwd [0-9]' stitch-fwd --version
}
