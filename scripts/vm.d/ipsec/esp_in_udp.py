"""Linux takes ESP in UDP only while some socket asks for it, as an IKE daemon's does."""

import signal
import socket

UDP_ENCAP, UDP_ENCAP_ESPINUDP = 100, 2


def listen(family: socket.AddressFamily) -> socket.socket:
    own = socket.socket(family, socket.SOCK_DGRAM)
    if family == socket.AF_INET6:
        own.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    own.setsockopt(socket.IPPROTO_UDP, UDP_ENCAP, UDP_ENCAP_ESPINUDP)
    own.bind(("", 4500))
    return own


if __name__ == "__main__":
    with listen(socket.AF_INET):
        signal.pause()
