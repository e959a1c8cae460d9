"""Which hosts and connections fill each class, from a sample of the packets.

A router's sFlow does the same. Packets are picked at random, each standing for so many others, and
more rarely as they come faster. So the work and the memory are bounded, whatever the rate and
however many addresses there are. Each class has a sample of its own, so that a fast one does not
blur the others, and one that is slow enough has every packet counted.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from ipaddress import ip_address
from random import Random

from ofc.services.gateway import icmp, ip
from protocol.wire.messages import ClassHosts, ConnectionStatus, HostStatus

SAMPLES, SPAN = 1000, 1.0  # so many in so many seconds, which put a tenth of the traffic within 10%
LEAST_SAMPLES = 50  # for each class, however many there are
HOSTS, CONNECTIONS = 5, 3  # that are named: of each class, and of each host
MAX_NAMED = 100  # hosts in all
_PROTOCOLS = {ip.TCP: "tcp", ip.UDP: "udp", icmp.ICMP: "icmp", icmp.ICMPV6: "icmp"}

_Key = tuple[str, str, int]  # the node that sends, the one that receives, and the class's tag


@dataclass(slots=True)
class _Sample:
    stride: int = 1  # packets for each that is taken
    packets: int = 0
    next: int = 0  # of those, the one to take
    taken: int = 0
    sizes: Counter[ip.Connection] = field(default_factory=Counter)  # bytes, times the stride


class Busiest:
    def __init__(self, node: str, is_named: Callable[[bytes], bool]) -> None:
        """Hosts that are not `is_named` in the file are the Internet's."""
        self._node, self._is_named = node, is_named
        self._reader, self._random = ip.Reader(), Random(0)
        self._samples, self._each, self._began = defaultdict[_Key, _Sample](_Sample), SAMPLES, 0.0

    def add(self, key: _Key, packets: list[bytes]) -> None:
        sample = self._samples[key]
        sample.packets += len(packets)
        while sample.next < sample.packets:
            packet = packets[sample.next - sample.packets]
            if connection := self._reader.read(packet):
                sample.sizes[connection] += sample.stride * len(packet)
            sample.taken += 1
            if sample.taken % self._each == 0:  # the rate has risen
                sample.stride *= 2
            sample.next += self._random.randrange(1, 2 * sample.stride)

    def report(self, now: float) -> list[ClassHosts] | None:
        """Of the packets since the last report, if `SPAN` has passed."""
        if now < self._began + SPAN:
            return None
        busy = {key: sample for key, sample in self._samples.items() if sample.packets}
        self._each = max(SAMPLES // (len(busy) or 1), LEAST_SAMPLES)
        wanted, self._began = self._each * (now - self._began) / SPAN, now
        self._samples.clear()
        self._samples |= {key: _Sample(1 + int(e.packets / wanted)) for key, e in busy.items()}
        hosts = [(key, *each) for key in busy for each in self._hosts(key, busy[key].sizes)]
        named = defaultdict[_Key, list[HostStatus]](list)
        for key, _, host in sorted(hosts, key=lambda each: -each[1])[:MAX_NAMED]:
            named[key].append(host)
        return [ClassHosts(*key, each) for key, each in named.items()]

    def _hosts(self, key: _Key, sizes: Counter[ip.Connection]) -> list[tuple[int, HostStatus]]:
        """With their bytes. A host is the near end, unless that is in the Internet."""
        total, is_leaving = sizes.total(), key[0] == self._node
        ends = defaultdict[bytes, Counter[ip.Connection]](Counter)
        for connection, size in sizes.items():
            own = connection if is_leaving else connection.reversed()
            own = own if self._is_named(own.source) else own.reversed()
            ends[own.source][own._replace(dscp=0)] += size
        hosts = []
        for address, own_sizes in sorted(ends.items(), key=lambda e: -e[1].total())[:HOSTS]:
            most = [_connection(each, n / total) for each, n in own_sizes.most_common(CONNECTIONS)]
            size = own_sizes.total()
            hosts.append((size, HostStatus(str(ip_address(address)), round(size / total, 4), most)))
        return hosts


def _connection(connection: ip.Connection, fraction: float) -> ConnectionStatus:
    port, far_port = connection.port_numbers or (None, None)
    protocol = _PROTOCOLS.get(connection.protocol) or str(connection.protocol)
    far = str(ip_address(connection.destination))
    return ConnectionStatus(protocol, port, far, far_port, round(fraction, 4))
