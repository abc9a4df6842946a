"""A gateway's neighbours that put AH or ESP-NULL around GENEVE, played by scapy.

usage: jacket.py send|receive EDGES CAPTURE

EDGES is a JSON list. `send` writes what each edge sends to the next. `receive` opens what the gateway made of that, and
prints each packet's addressee, sequence number and text.
"""

import json
import struct
import sys
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.ipsec import AH, AUTH_ALGOS, ESP, SecurityAssociation
from scapy.layers.l2 import Ether
from scapy.packet import Packet, Raw
from scapy.utils import rdpcap, wrpcap

HMACS = {"sha256": "SHA2-256-128", "sha384": "SHA2-384-192", "sha512": "SHA2-512-256"}
Edge = dict[str, Any]


def header(packet: Packet, protocol: int) -> Packet:
    """The same addresses, as a router may leave them."""
    if packet.version == 4:
        return IP(src=packet.src, dst=packet.dst, proto=protocol, ttl=9, tos=0x2A)
    return IPv6(src=packet.src, dst=packet.dst, nh=protocol, hlim=9, tc=0x2A, fl=77)


class Sa:
    """One direction, by the name that it has in the gateway's config."""

    def __init__(self, edge: Edge, direction: str) -> None:
        self.edge, self.key, hmac = edge, bytes.fromhex(edge[direction]["key"]), HMACS[edge["hash"]]
        self.is_ah = edge["mode"] == "ah"
        # scapy 2.5 leaves the high half of the sequence number out of ESP's HMAC, so that one ICV is made here.
        self.own_hmac = AUTH_ALGOS[hmac] if edge["esn"] and not self.is_ah else None
        self.sa = SecurityAssociation(
            AH if self.is_ah else ESP,
            spi=edge[direction]["spi"],
            auth_algo=None if self.own_hmac else hmac,
            auth_key=self.key,
            esn_en=edge["esn"],
        )

    def icv(self, esp: bytes, high: int) -> bytes:
        mac = self.own_hmac.new_mac(self.key)
        mac.update(esp + struct.pack("!I", high))
        return mac.finalize()[: self.own_hmac.icv_size]

    def seal(self, packet: Packet, number: int) -> bytes:
        high, low = divmod(number, 1 << 32)
        sealed = self.sa.encrypt(type(packet)(bytes(packet)), seq_num=low, esn=high)
        if self.is_ah:
            return bytes(header(packet, 51) / Raw(bytes(sealed[AH])))
        esp = bytes(sealed[ESP])
        esp += self.icv(esp, high) if self.own_hmac else b""
        if self.edge["udp"]:
            return bytes(header(packet, 17) / UDP(sport=4500, dport=4500) / Raw(esp))
        return bytes(header(packet, 50) / Raw(esp))

    def open(self, packet: Packet) -> tuple[int, Packet]:
        if self.is_ah:
            assert len(packet[AH]) - len(packet[AH].payload) == 12 + len(self.key) // 2 + 4 * (packet.version == 6)
            return packet[AH].seq, self.sa.decrypt(packet)
        assert isinstance(packet.payload, UDP) == self.edge["udp"]
        if self.edge["udp"]:
            assert (packet.sport, packet.dport) == (4500, 4500)
            check_udp(packet)
        esp = bytes(packet[ESP])
        if self.own_hmac:
            esp, icv = esp[: -self.own_hmac.icv_size], esp[-self.own_hmac.icv_size :]
            assert icv == self.icv(esp, 0)
        return packet[ESP].seq, self.sa.decrypt(type(packet)(bytes(header(packet, 50) / Raw(esp))))


def check_udp(packet: Packet) -> None:
    datagram = bytes(packet.payload)
    remade = header(packet, 17) / UDP(sport=packet.sport, dport=packet.dport) / Raw(datagram[8:])
    right = bytes(remade)[-len(datagram) :]
    assert datagram == (right if packet.version == 6 else right[:6] + bytes(2) + right[8:])


def geneve(endpoint: str, ttl: int) -> bytes:
    """A single hop in VNI 7, with no MAC."""
    return struct.pack(
        "!BBHIHBBBBBBH4sH", 4, 0x40, 50, 7 << 8, 0x163, 0x81, 3, 1, 2, 0, ttl, 1, ip_address(endpoint).packed, 0
    )


def send(edges: list[Edge], capture: str) -> None:
    frames = []
    for edge, to in zip(edges, edges[1:] + edges[:1]):
        sa, is_ipv6 = Sa(edge, "receive"), ":" in edge["address"]
        ip = IPv6(src=edge["address"], dst="2001:db8::1") if is_ipv6 else IP(src=edge["address"], dst="192.0.2.1")
        for inner, (number, text, trick) in enumerate(edge["packets"], 1):
            bare = (
                ip
                / UDP(sport=6081, dport=6081)
                / Raw(geneve(to["id"], 5) + struct.pack("!II", 4096, inner) + text.encode())
            )
            packet = bytes(bare) if trick == "bare" else sa.seal(bare, number)
            if trick == "damaged":
                packet = packet.replace(b"xxxxxxxx", b"xxxxxxxy")
            link = Ether(src="02:00:00:00:00:fe", dst="02:00:00:00:00:01", type=0x86DD if is_ipv6 else 0x800)
            frames.append((inner, link / Raw(packet)))
    # The edges take turns, so that no burst has two packets of one.
    wrpcap(capture, [frame for _, frame in sorted(frames, key=lambda pair: pair[0])])


def receive(edges: list[Edge], capture: str) -> None:
    by_address = {edge["address"]: edge for edge in edges}
    for frame in rdpcap(capture):
        edge = by_address[frame.payload.dst]
        number, packet = Sa(edge, "send").open(frame.payload)
        packet = type(packet)(bytes(packet))
        check_udp(packet)
        expected, datagram = geneve(edge["id"], 4), bytes(packet.payload)[8:]
        assert packet.dport == 6081 and datagram.startswith(expected)
        print(edge["id"], f"#{number}", datagram[len(expected) + 8 :].decode())


if __name__ == "__main__":
    {"send": send, "receive": receive}[sys.argv[1]](json.loads(Path(sys.argv[2]).read_text()), sys.argv[3])
