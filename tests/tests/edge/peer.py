"""Other vendors' edges, played by scapy.

usage: peer.py send|receive PEERS CAPTURE

PEERS is a JSON list. `send` writes what a host on the LAN sends to each peer's site, and what each peer sends back in
ESP. `receive` reads what the edge made of those, and prints the layers and the text of each packet.
"""

import json
import struct
import sys

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.ipsec import AUTH_ALGOS, ESP, SecurityAssociation
from scapy.layers.l2 import GRE, Ether
from scapy.layers.vxlan import VXLAN
from scapy.packet import Raw
from scapy.utils import rdpcap, wrpcap

EDGE = "192.0.2.1"
FROM_WAN = Ether(src="02:00:00:00:00:fe", dst="02:00:00:00:00:01")
FROM_LAN = Ether(src="02:00:00:00:00:fd", dst="02:00:00:00:00:02")
CIPHERS = {"gcm": "AES-GCM", "cbc": "AES-CBC", "poly1305": "CHACHA20-POLY1305"}
HMACS = {"sha256": "SHA2-256-128", "sha384": "SHA2-384-192", "sha512": "SHA2-512-256"}


class Sa:
    """One direction. It works in scapy's transport mode, so that any protocol can follow ESP's header."""

    def __init__(self, peer, direction):
        _, mode, *digest = peer["transform"].split("-")
        key, hmac = bytes.fromhex(peer[direction]["key"]), HMACS[digest[0]] if digest else None
        split = len(key) - (2 * AUTH_ALGOS[hmac].icv_size if hmac else 0)
        self.esn, self.hmac_key = peer["esn"], key[split:]
        # scapy 2.5 leaves the high half of the sequence number out of ESP's HMAC, so that one ICV is made here.
        self.own_hmac = AUTH_ALGOS[hmac] if hmac and self.esn else None
        self.sa = SecurityAssociation(
            ESP,
            spi=peer[direction]["spi"],
            crypt_algo=CIPHERS[mode],
            crypt_key=key[:split],
            auth_algo=None if self.own_hmac else hmac,
            auth_key=self.hmac_key,
            esn_en=self.esn,
        )

    def icv(self, esp, high):
        """RFC 4303, section 3.3.2.1."""
        mac = self.own_hmac.new_mac(self.hmac_key)
        mac.update(esp + struct.pack("!I", high))
        return mac.finalize()[: self.own_hmac.icv_size]

    def seal(self, packet, number):
        high, low = divmod(number, 1 << 32)
        esp = bytes(self.sa.encrypt(IP(bytes(packet)), seq_num=low, esn=high)[ESP])
        if self.own_hmac:
            esp += self.icv(esp, high)
        return IP(src=packet.src, dst=packet.dst, proto=50) / Raw(esp)

    def open(self, packet):
        if self.own_hmac:
            esp, size = bytes(packet[ESP]), self.own_hmac.icv_size
            if esp[-size:] != self.icv(esp[:-size], 0):
                sys.exit(f"wrong ICV towards {packet.dst}")
            packet[ESP].data = packet[ESP].data[:-size]
        return IP(bytes(self.sa.decrypt(packet))).payload


def datagram(source, destination, text):
    layer = IPv6 if ":" in source else IP
    return layer(src=source, dst=destination) / UDP(sport=9, dport=9) / Raw(text.encode())


def wrapped(peer, vpn, packet):
    if peer["encapsulation"] == "none":
        return packet
    if peer["encapsulation"] == "gre":
        packet = GRE(key_present=1, key=vpn) / packet
    else:
        ethernet = Ether(src="02:00:00:00:00:0a", dst="02:00:00:00:00:0b")
        packet = UDP(sport=49152, dport=4789, chksum=0) / VXLAN(flags=8, vni=vpn) / ethernet / packet
    return IP(src=peer["id"], dst="10.0.0.1") / packet if peer["mode"] == "tunnel" else packet


def send(peers):
    for peer in peers:
        sa = Sa(peer, "receive")
        for source, destination, text in peer["from_lan"]:
            yield FROM_LAN / datagram(source, destination, text)
        for source, destination, text, number, vpn, damaged in peer["from_wan"]:
            inner = wrapped(peer, vpn, datagram(source, destination, text))
            frame = bytearray(bytes(FROM_WAN / sa.seal(IP(src=peer["address"], dst=EDGE) / inner, number)))
            frame[-1] ^= damaged
            yield Ether(bytes(frame))


def describe(packet):
    words = []
    for layer in packet.iterpayloads():
        if isinstance(layer, Raw):
            words.append(layer.load.decode())
        elif isinstance(layer, (GRE, VXLAN)):
            words.append(f"{type(layer).__name__}={layer.key if isinstance(layer, GRE) else layer.vni}")
        else:
            words.append(type(layer).__name__)
    return " ".join(words)


def receive(peers, frames):
    sas = {peer["address"]: Sa(peer, "send") for peer in peers}
    for packet in (frame.payload for frame in frames):
        if ESP in packet:
            print(f"{packet.dst} #{packet[ESP].seq}: {describe(sas[packet.dst].open(packet))}")
        else:
            print(f"{packet.dst}: {describe(packet)}")


if __name__ == "__main__":
    command, peers_file, capture = sys.argv[1:]
    with open(peers_file) as file:
        all_peers = json.load(file)
    if command == "send":
        wrpcap(capture, list(send(all_peers)))
    else:
        receive(all_peers, rdpcap(capture))
