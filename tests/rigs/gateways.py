"""IP packets, and gateways on the virtual clock with lists for devices."""

import struct
from ipaddress import ip_address

from ofc.services.gateway import ip
from ofc.services.gateway.core import Gateway
from ofc.services.gateway.queue import keys_of
from ofc.transport.packing import IpPackets
from protocol.wire import packet
from protocol.wire.messages import SERVICE_PORT
from protocol.wire.packet import Envelope, Kind
from tests.rigs.fakenet import Net

NODES = {
    "a": 'ip = ["10.201.0.1/24", "fd88::1/64"]\nsubnets = ["10.1.0.0/16"]',
    "b": 'ip = ["10.201.0.2/24", "fd88::2/64"]\nsubnets = ["10.2.0.0/16"]',
    "c": 'ip = "10.201.0.3/24"',
}


HEAD = packet.head(Kind.FRAGMENT, Envelope())


def checksum(header):
    """RFC 1071, word by word."""
    total = sum(struct.unpack(f">{len(header) // 2}H", header))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def datagram(source="10.1.0.1", to="10.2.0.1", port=9, size=1500, tos=0, protocol=17, **more):
    ends, body = ip_address(source).packed + ip_address(to).packed, struct.pack(">HH", 999, port)
    if ":" in source:
        start = struct.pack(">IHBB", 6 << 28 | tos << 20, size - 40, protocol, 64) + ends
        return (start + more.get("extension", b"") + body).ljust(size, b".")
    fields = 0x45, tos, size, more.get("number", 0), more.get("fragment", 0), 64, protocol
    start = struct.pack(">BBHHHBB", *fields)
    return (start + checksum(start + ends).to_bytes(2) + ends + body).ljust(size, b".")


def fill(queue, ip_packet, now=0.0):
    queue.push(keys_of(ip.Reader().read(ip_packet)), [ip_packet], now)


def unpack(batches):
    receiver, got = IpPackets(1), []
    receiver.deliver = got.extend
    for batch in batches:
        receiver.put(batch, 0)
    return got


class Site:
    def __init__(self, net, node):
        self.net, self.got, self.endpoint = net, [], net.client(node, SERVICE_PORT)
        self.gateway = Gateway(self.endpoint, node, self.got.extend)
        self.endpoint.listen(None, self.gateway.accept)
        self.configure()

    def configure(self):
        self.gateway.configure(self.net.network, self.net.traffic, self.net.now)

    def send(self, *ip_packets):
        self.gateway.send([[each] for each in ip_packets], self.net.now)
        self.net.poll(self.endpoint.address)


def sites(classes=""):
    net = Net("ab bc", "1000pps", nodes=NODES, end=classes)
    net.delay, net.timeout = 0.01, float("inf")
    return net, *(Site(net, node) for node in "abc")
