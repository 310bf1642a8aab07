"""A peer on eth0 whose packets are made and checked by scapy, not by sixhop's own code.

Usage: scapy_peer.py authenticate KEY_FILE | solicit-ipv4
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from select import select
from time import monotonic

from scapy.arch.linux import L2Socket
from scapy.layers import inet6
from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import IPv6
from scapy.layers.ipsec import AH, SecurityAssociation
from scapy.layers.l2 import Ether
from scapy.packet import Packet

MAC = "02:00:00:00:00:99"
PATIENCE = 50
ICMPV6 = 58
ND_TYPES = range(133, 138)


def received(link: L2Socket) -> Iterator[Packet]:
    """Yield the frames of other nodes, and exit with an error on a timeout."""
    end = monotonic() + PATIENCE
    while select([link], [], [], max(0, end - monotonic()))[0]:
        frame = link.recv()
        if frame is not None and frame.src != MAC:
            yield frame
    sys.exit("the awaited message did not come")


def association(spi: int, key: bytes) -> SecurityAssociation:
    return SecurityAssociation(AH, spi=spi, auth_algo="SHA2-256-128", auth_key=key)


def advertisement(number: int) -> Packet:
    """Advertise fd00:NUMBER::/64, with header fields that the signature must leave out."""
    header = IPv6(src="fe80::99", dst="ff02::1", tc=0xC0, fl=0x12345)
    prefix = inet6.ICMPv6NDOptPrefixInfo(prefix=f"fd00:{number}::")
    return header / inet6.ICMPv6ND_RA() / prefix


def authenticate(link: L2Socket, key_file: str) -> None:
    """Send correctly and incorrectly signed messages, then verify what the node at fe80::1 sends."""
    lines = [line.split() for line in Path(key_file).read_text().splitlines()]
    first, second = (association(int(spi), bytes.fromhex(key)) for spi, key in lines)
    altered = bytes(first.encrypt(advertisement(5)))[:-1] + b"\x01"
    solicitation = (
        IPv6(src="fe80::99", dst="ff02::1:ff00:1")
        / inet6.ICMPv6ND_NS(tgt="fe80::1")
        / inet6.ICMPv6NDOptSrcLLAddr(lladdr=MAC)
    )
    for packet in [
        first.encrypt(advertisement(1)),
        second.encrypt(advertisement(2)),
        association(first.spi, bytes(32)).encrypt(advertisement(3)),
        association(999, first.auth_key).encrypt(advertisement(4)),
        altered,
        advertisement(6),
        first.encrypt(solicitation),
    ]:
        link.send(Ether(src=MAC, dst="33:33:00:00:00:01", type=0x86DD) / bytes(packet))

    awaited = {inet6.ICMPv6ND_NA, inet6.ICMPv6ND_NS}
    for frame in received(link):
        if AH in frame:
            # This raises an error if the check value is wrong.
            message = IPv6(bytes(first.decrypt(frame[IPv6]))).payload
            print("verified", type(message).__name__)
            awaited.discard(type(message))
        elif IPv6 in frame and frame.nh == ICMPV6 and frame[IPv6].payload.type in ND_TYPES:
            sys.exit(f"not signed: {frame.summary()}")
        if not awaited:
            return


def solicit_ipv4(link: L2Socket) -> None:
    """Solicit as a host without an address: twice wrongly by multicast, then by broadcast."""
    for mac, destination, message in [
        ("01:00:5e:00:00:02", "224.0.0.2", ICMP(type=10, code=1)),
        ("01:00:5e:00:00:02", "224.0.0.2", ICMP(type=10, chksum=1)),
        ("ff:ff:ff:ff:ff:ff", "255.255.255.255", ICMP(type=10)),
    ]:
        link.send(Ether(src=MAC, dst=mac) / IP(src="0.0.0.0", dst=destination, ttl=1) / message)


if __name__ == "__main__":
    job = {"authenticate": authenticate, "solicit-ipv4": solicit_ipv4}[sys.argv[1]]
    job(L2Socket(iface="eth0"), *sys.argv[2:])
