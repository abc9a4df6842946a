"""Has each edge send GENEVE to the next through the gateway, until all have been heard. Linux's policies do the rest.

usage: ring.py NAMESPACE,ADDRESS...      The edge at place N, from 1, has the ID 10.0.0.N.
"""

import ctypes
import select
import socket
import struct
import sys
import time

from esp_in_udp import listen

CLONE_NEWNET = 0x40000000
PATIENCE = 120


def enter(namespace: str) -> None:
    with open(f"/run/netns/{namespace}") as file:
        if ctypes.CDLL(None).setns(file.fileno(), CLONE_NEWNET) != 0:
            sys.exit(f"cannot enter {namespace}")


def datagram(to: int, ttl: int, number: int) -> bytes:
    """A single hop in VNI 7, around what passes for ESP."""
    header = struct.pack("!BBHIHBBBBBBH4BH", 4, 0x40, 50, 7 << 8, 0x163, 0x81, 3, 1, 2, 0, ttl, 1, 10, 0, 0, to, 0)
    return header + struct.pack("!II", 4096, number) + bytes(range(256)) * 5


def main() -> None:
    edges, listeners = [], {}
    for namespace, address in (argument.split(",") for argument in sys.argv[1:]):
        enter(namespace)
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        if (namespace, family) not in listeners:
            listeners[namespace, family] = listen(family)
        edges.append(socket.socket(family, socket.SOCK_DGRAM))
        edges[-1].bind((address, 6081))

    waiting, deadline, number = set(edges), time.monotonic() + PATIENCE, 0
    while waiting:
        if time.monotonic() > deadline:
            sys.exit(f"nothing came to {sorted(edge.getsockname()[0] for edge in waiting)}")
        # It rises from one run to the next, for the gateway's window.
        number = max(number + 1, int(time.monotonic() * 10))
        for place, edge in enumerate(edges, 1):
            gateway = "2001:db8::1" if edge.family == socket.AF_INET6 else "192.0.2.1"
            edge.sendto(datagram(place % len(edges) + 1, 5, number), (gateway, 6081))
        while ready := select.select(edges, [], [], 1)[0]:
            for edge in ready:
                data = edge.recv(2000)
                assert data == datagram(edges.index(edge) + 1, 4, int.from_bytes(data[28:32]))
                waiting.discard(edge)


if __name__ == "__main__":
    main()
