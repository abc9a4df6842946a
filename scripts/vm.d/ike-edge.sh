# shellcheck shell=bash disable=SC2154
# Stock strongSwan peers exchange traffic with an edge, over rekeys, a new NAT mapping, a crash and a delete.

# shellcheck source=scripts/vm.d/ipsec/strongswan.sh
source "$root/scripts/vm.d/ipsec/strongswan.sh"

scenario() { strongswan edge; }
