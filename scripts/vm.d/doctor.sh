# shellcheck shell=bash disable=SC2154
# A bare server with two NUMA nodes is set up by nothing but the commands that doctor prints, across two reboots.

nic=0000:81:00.0
config=/etc/stitch/node.toml

prepare() {
    local node
    with_systemd
    with_qemu -machine kernel-irqchip=split -device intel-iommu,intremap=on
    with_kernel intel_iommu=off
    for node in 0 1; do
        with_qemu -object "memory-backend-ram,id=ram$node,size=1536M" -numa "node,nodeid=$node,memdev=ram$node"
    done
    with_cpus 4,sockets=2,cores=2
    with_qemu -numa cpu,node-id=0,socket-id=0 -numa cpu,node-id=1,socket-id=1
    with_qemu -device pxb-pcie,id=far,bus_nr=0x80,numa_node=1 -device pcie-root-port,id=riser,bus=far,chassis=1
    with_qemu -netdev hubport,id=nowhere,hubid=0 -device e1000e,bus=riser,netdev=nowhere,romfile=
}

# The guest has no boot loader. This reads the settings as update-grub does, and notes the result for the next boot.
update-grub() {
    # shellcheck disable=SC2016
    sh -c 'for file in /etc/default/grub /etc/default/grub.d/*.cfg; do . "$file"; done; echo $GRUB_CMDLINE_LINUX' \
        >"$out/arguments"
}

# finds CHECKS: exactly these are not ok.
finds() {
    stitch-fwd doctor >text 2>&1 || true
    cat text
    stitch-fwd doctor --json >findings.json 2>/dev/null || true
    [[ $(jq --raw-output '[.findings[] | select(.status != "ok" and .check != "crypto") | .check] | join(" ")' \
        findings.json) == "$1" ]]
}

# Runs the commands as they were printed.
cure() { eval "$(sed -n 's/^ \{21\}//p' text)"; }

# Only /etc outlasts a reboot.
restart() {
    tar --create --file "$out/etc.tar" --ignore-failed-read --directory /etc stitch sysctl.d driverctl.d 2>/dev/null
    reboot_with "$(<"$out/arguments")"
}

scenario() {
    # Of a normal boot, the parts that act on doctor's settings.
    ((boots == 1)) || tar --extract --file "$out/etc.tar" --directory /etc
    systemctl start systemd-sysctl systemd-udevd
    udevadm trigger --action add --settle "/sys/bus/pci/devices/$nic"
    case $boots in
    1)
        mkdir --parents /etc/default
        echo 'GRUB_CMDLINE_LINUX="intel_iommu=off"' >/etc/default/grub
        stitch-fwd init gateway --device $nic >/dev/null
        sed -i 's/^# workers = .*/workers = [1]/' $config
        expect "doctor fails" not sh -c "stitch-fwd doctor >/dev/null"
        expect "a bare server lacks everything" finds 'hugepages iommu driver numa isolation'
        cure
        expect "two fixes take effect at once" finds 'iommu driver isolation'
        restart
        ;;
    2)
        expect "after a reboot only the driver is left" finds driver
        cure
        expect "all is well" finds ''
        restart
        ;;
    3)
        await "the NIC is bound at boot" prints vfio-pci readlink "/sys/bus/pci/devices/$nic/driver"
        expect "all is still well" finds ''
        start forwarder stitch-fwd run --config $config
        await "the forwarder runs on the isolated CPU, in the hugepages that doctor asked for" \
            prints '"cpus":\[3\],"hugepages":true' sh -c 'stitch-fwd show status --json | jq --compact-output'
        expect "it warns of nothing" not grep WARN forwarder.log
        expect "doctor passes beside it" stitch-fwd doctor
        ;;
    esac
}
