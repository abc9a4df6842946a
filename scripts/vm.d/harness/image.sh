# shellcheck shell=bash
# Makes what a guest boots from, out of Debian's packages. They are unpacked, and never installed on the host.

# unpack_kernel BZIMAGE: prints the ELF image inside, which spares the guest from decompressing it at every boot.
unpack_kernel() {
    local setup_sectors offset length
    # The offsets are those of Linux's x86 boot protocol.
    setup_sectors=$(od --address-radix=n --format=u1 --skip-bytes=0x1f1 --read-bytes=1 "$1")
    read -r offset length < <(od --address-radix=n --format=u4 --skip-bytes=0x248 --read-bytes=8 "$1")
    # The payload ends with its size.
    dd if="$1" iflag=skip_bytes,count_bytes skip=$(((setup_sectors + 1) * 512 + offset)) count=$((length - 4)) bs=1M \
        status=none | if grep -q '^CONFIG_KERNEL_ZSTD=y' "${1/vmlinuz/config}"; then zstd -d; else xz -d; fi
}

fetch_kernel() {
    local package each
    package=$(apt-cache depends linux-image-amd64 | awk '$1 == "Depends:" { print $2; exit }')
    [[ -n $package ]] || die "apt knows no linux-image-amd64 (run apt-get update, on Debian)"
    apt-get download --quiet=2 --option APT::Sandbox::User="$(id -un)" "$package" busybox-static
    # Debian 13 has moved both packages' files under /usr.
    mkdir -p files/usr/{bin,lib}
    ln -s usr/bin usr/lib files
    for each in *.deb; do dpkg-deb --fsys-tarfile "$each" | tar --extract --keep-directory-symlink --directory files; done
    rm ./*.deb
    depmod --basedir files "$(basename files/lib/modules/*)"
    unpack_kernel files/boot/vmlinuz-* >vmlinux.new
    mv vmlinux.new vmlinux
}

make_initrd() {
    local module number=10
    rm -rf early
    mkdir -p early/modules
    cp files/bin/busybox "$1" early
    # Numbered in the order in which they load.
    while read -r module; do
        xz --decompress --stdout --force "$module" >"early/modules/$number.ko"
        number=$((number + 1))
    done < <(modprobe --dirname files --set-version "$(basename files/lib/modules/*)" --all --show-depends \
        virtio_pci 9pnet_virtio 9p overlay | awk '$1 == "insmod" && !seen[$2]++ { print $2 }')
    (cd early && find . | ./busybox cpio -o -H newc -R 0:0 2>/dev/null) >initrd.new
    mv initrd.new initrd
}

# make_image DIRECTORY: leaves vmlinux, initrd and files/lib/modules there. Remove it to get a newer kernel.
make_image() (
    local init
    init=$(realpath "${BASH_SOURCE[0]%/*}/init")
    mkdir -p "$1"
    cd "$1" || exit
    exec 9<.
    flock 9
    if [[ ! -e vmlinux ]]; then
        echo "Unpacking Debian's kernel into $1" >&2
        rm -rf files initrd ./*.deb
        fetch_kernel
    fi
    [[ initrd -nt $init ]] || make_initrd "$init"
)
