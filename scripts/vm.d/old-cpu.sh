# shellcheck shell=bash disable=SC2154
# The same binaries on the oldest CPU that DPDK supports, which has SSE4.2 and no AES-NI, PCLMULQDQ, AVX or SHA.
# The emulator faults on any instruction that the model lacks.

prepare() { with_cpu Nehalem; }

scenario() {
    # shellcheck source=scripts/vm.d/parts/sites.sh
    source "$root/scripts/vm.d/parts/sites.sh"
    expect "the CPU is an old one" not grep -qwE 'aes|pclmulqdq|avx|bmi2|sha_ni|rdrand' /proc/cpuinfo
    make_sites
    run_gateway_on_veths
    await_traffic "TLS, key exchange, ESP and the gateway's MACs all work"
    await "also for large packets" carries 20 1300
    expect "doctor names the paths in use" prints 'HMAC-SHA-256 uses portable.*AES-GCM uses AWS-LC' \
        stitch-fwd doctor --config edge1/node.toml
}
