"""Other vendors' branches and the hosts of two clouds, played by scapy around a gateway that ends tunnels.

usage: branches.py send|receive SAS CAPTURE

SAS is a JSON object with each branch's SAs by its address. `send` writes one packet for each way into the gateway, with
the name of that way as its text. `receive` reads what the gateway made of those, and prints a line for each.
"""

import hmac
import json
import struct
import sys
from collections.abc import Iterator
from socket import inet_aton, inet_ntoa
from typing import Any

from peer import Sa, datagram, describe
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether
from scapy.packet import Packet, Raw
from scapy.utils import rdpcap, wrpcap

WAN, DIRECT = "192.0.2.1", "172.16.0.1"
# Branches 1 of two tenants, with one ID and one SPI. The others are the first tenant's.
ACME, ZETA, IN_GENEVE, PRIVATE = "198.51.100.1", "198.51.100.2", "198.51.100.3", "172.16.0.5"
HOP_KEY = bytes([0x55] * 16)
ESP_TYPE, IP_TYPES = 50, {0x0800: IP, 0x86DD: IPv6}


def ethernet(device: int) -> Packet:
    return Ether(src="02:00:00:00:00:fe", dst=f"02:00:00:00:00:0{device}")


def mac(header: bytes, protocol: int, payload: bytes) -> bytes:
    covered = payload[:8] if protocol == ESP_TYPE else payload
    return hmac.digest(HOP_KEY, header + struct.pack("!H", len(payload)) + covered, "sha256")[:4]


def geneve(source: str, endpoint: str, protocol: int, payload: bytes) -> Packet:
    header = struct.pack("!BBHI", 6, 0x40, protocol, 7 << 8) + bytes([0x01, 0x63, 0x81, 5])
    header += bytes([1, 2, 0, 1, 0, 1]) + inet_aton(endpoint) + bytes(2)
    body = header + bytes([6, 6, 0, 0]) + mac(header, protocol, payload) + payload
    device, gateway = (3, DIRECT) if source == PRIVATE else (1, WAN)
    return ethernet(device) / IP(src=source, dst=gateway) / UDP(sport=6081, dport=6081) / Raw(body)


def send(branches: dict[str, Any]) -> Iterator[Packet]:
    numbers = iter(range(1, 100))

    def esp(address: str, inner: Packet) -> bytes:
        sealed = Sa(branches[address], "receive").seal(IP(src=address, dst=WAN) / inner, next(numbers))
        return bytes(sealed.payload)

    def outer(address: str, layer: Packet, **fields: int) -> Packet:
        return ethernet(1) / IP(src=address, dst=WAN, **fields) / layer

    for template, protocol in [("10.{}.1.2", 0x0800), ("fd00:{}::2", 0x86DD)]:
        one, three, five, cloud = (template.format(site) for site in (1, 3, 5, 9))
        yield outer(ACME, Raw(esp(ACME, datagram(one, cloud, "bare"))), proto=50)
        yield outer(ZETA, UDP(sport=4500, dport=4500) / Raw(esp(ZETA, datagram(one, cloud, "udp"))))
        unmarked = struct.pack("!BBHI", 0, 0, ESP_TYPE, 8 << 8) + esp(ZETA, datagram(one, cloud, "unmarked"))
        yield outer(ZETA, UDP(sport=6081, dport=6081) / Raw(unmarked))
        yield geneve(IN_GENEVE, "10.255.0.1", ESP_TYPE, esp(IN_GENEVE, datagram(three, cloud, "named")))
        for vlan in (7, 8):
            yield ethernet(2) / Dot1Q(vlan=vlan) / datagram(cloud, one, f"from-{vlan}")

        yield geneve(PRIVATE, "10.0.0.1", protocol, bytes(datagram(five, one, "to-esp")))
        yield geneve(PRIVATE, "10.0.0.3", protocol, bytes(datagram(five, three, "to-geneve")))
        yield outer(ACME, Raw(esp(ACME, datagram(one, five, "routed"))), proto=50)
        yield geneve(IN_GENEVE, "10.0.0.5", ESP_TYPE, esp(IN_GENEVE, datagram(three, five, "directed")))

        yield geneve(IN_GENEVE, "10.0.0.5", protocol, bytes(datagram(three, five, "not-private")))
        yield geneve(IN_GENEVE, "10.0.0.5", ESP_TYPE, struct.pack("!II", 999, next(numbers)) + b"transit")
        yield outer(ACME, Raw(struct.pack("!II", 999, 1) + bytes(40)), proto=50)


def receive(branches: dict[str, Any], frame: Packet) -> str:
    if Dot1Q in frame:
        return f"vlan {frame[Dot1Q].vlan}: {describe(frame[Dot1Q].payload)}"
    packet = frame[IP]
    where, protocol, payload = f"{packet.dst} esp", ESP_TYPE, bytes(packet)[20:]
    if packet.proto == 17:
        where, payload = f"{packet.dst} udp {packet.dport}", payload[8:]
    if where.endswith("6081"):
        end, protocol = 8 + 4 * payload[0], struct.unpack_from("!H", payload, 2)[0]
        header, payload = payload[:end], payload[end:]
        if header[-4:] != mac(header[:-8], protocol, payload):
            sys.exit(f"wrong MAC towards {packet.dst}")
        where += f" for {inet_ntoa(header[18:22])}"
    if protocol != ESP_TYPE:
        return f"{where} clear: {describe(IP_TYPES[protocol](payload))}"
    if packet.dst not in branches:
        return f"{where}: {payload[8:].decode()}"
    sealed = IP(bytes(IP(src=packet.src, dst=packet.dst, proto=50) / Raw(payload)))
    return f"{where}: {describe(Sa(branches[packet.dst], 'send').open(sealed))}"


if __name__ == "__main__":
    command, sas_file, capture = sys.argv[1:]
    with open(sas_file) as file:
        all_branches = json.load(file)
    if command == "send":
        wrpcap(capture, list(send(all_branches)))
    else:
        for each in rdpcap(capture):
            print(receive(all_branches, each))
